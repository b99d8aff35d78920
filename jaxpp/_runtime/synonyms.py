"""Let a kernel or a law define its formulas under their present names or under those of 0.1.0.

A class that was written for 0.1.0 may already use a present name for something of its own, such as
a `log_pdf` that calls `log_density`. So the library reads formulas through `formulas_of`.
"""

from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

Part = TypeVar("Part")

# For each class that was written with the old names, the table from those to the present ones.
_OLD_STYLE: WeakKeyDictionary[type, dict[str, str]] = WeakKeyDictionary()


def share_methods(subclass: type, names: dict[str, str]) -> None:
    """Give each of a new class's methods its other name too. The required one is listed first."""
    old, new = next(iter(names.items()))
    definer = next((x for x in subclass.__mro__ if vars(x).keys() & {old, new}), subclass)
    is_shared = vars(definer).get(old) is vars(definer).get(new)
    if definer in _OLD_STYLE or (old in vars(definer) and not is_shared):
        _OLD_STYLE[subclass] = names
    for pair in names.items():
        # The nearest class that defines either may be a plain mixin.
        own = next((vars(x) for x in subclass.__mro__ if vars(x).keys() & pair), {})
        # To ignore a support would change results, and a method of that name can mean little else.
        is_support = pair[0] == "_support" and isinstance(own.get(pair[1]), FunctionType)
        is_mutual = is_support or subclass not in _OLD_STYLE
        for given, other in (pair, pair[::-1]) if is_mutual else (pair,):
            is_field = any(other in vars(x).get("__annotations__", ()) for x in subclass.__mro__)
            if given in own and other not in own and not is_field:
                setattr(subclass, other, own[given])


def is_old_style(part: Any) -> bool:
    """Whether its class defines the required formula under the name of 0.1.0."""
    return type(part) in _OLD_STYLE


def formulas_of(part: Part) -> Part:
    """The kernel or law itself, or if it is in the old style, its formulas by present names."""
    if (names := _OLD_STYLE.get(type(part))) is None:
        return part
    formulas: Any = SimpleNamespace(**{new: getattr(part, old) for old, new in names.items()})
    return formulas
