"""Make pickles name public paths alone, so that they outlive any move of the code.

Pickle writes a class's `__module__`, but `inspect.getsource` reads that too, so it must stay true.
Classes are therefore written as calls of `restore_pickled`, through `copyreg`.
"""

import copyreg
import enum
import pickle
import sys
from types import FunctionType
from typing import Any

import equinox as eqx

from ..._numerics.extended import Extended
from .names import is_ours, name_of, named


def restore_pickled(name: str, arguments: tuple[Any, ...] | None = None) -> Any:
    """The class with a lasting name, or an instance that awaits its state. Only pickles call it."""
    kind = named(name)
    if arguments is None:
        return kind
    if kind is Extended:
        return Extended.of(*arguments) if len(arguments) == 1 else Extended(*arguments)
    return kind.__new__(kind, *arguments)


def publish(module: str) -> None:
    """Have the functions and plain classes now in a public module pickled under its name."""
    contents = vars(sys.modules[module])
    for member in map(contents.get, contents["__all__"]):
        if isinstance(member, FunctionType):
            member.__module__ = module
        elif isinstance(member, type) and not issubclass(member, eqx.Module):
            copyreg.pickle(member, _reduce_instance)
            # Pickle offers no hook for a class itself unless it has a metaclass, as an enum has.
            if type(member) is not type:
                copyreg.pickle(type(member), _reduce_class)


def install() -> None:
    """Cover every Equinox module of ours, whenever it is loaded, and the private plain classes."""
    copyreg.pickle(type(eqx.Module), _reduce_class)
    copyreg.pickle(type(_Example().method), _reduce_method)
    for tag in ("exact", "fit details", "uncertainty", "factored matrix", "metadata", "calendar"):
        copyreg.pickle(named(tag), _reduce_instance)
    restore_pickled.__module__ = "jaxpp"


class _Example(eqx.Module):
    """Equinox does not export the class of its bound methods."""

    def method(self) -> None: ...


def _reduce_class(kind: Any) -> Any:
    name = is_ours(kind) and name_of(kind)
    # For anyone else's class, a string asks for just what pickle would have done.
    return (restore_pickled, (name,)) if name else kind.__qualname__


def _reduce_method(method: Any) -> Any:
    function, owner = method.__func__, method.__self__
    if is_ours(function) and getattr(type(owner), function.__name__, None) is function:
        return getattr, (owner, function.__name__)
    return method.__reduce_ex__(pickle.DEFAULT_PROTOCOL)


def _reduce_instance(x: Any) -> Any:
    name = name_of(type(x))
    if isinstance(x, Extended):
        return restore_pickled, (name, x.__reduce__()[1])
    if isinstance(x, enum.Enum):
        return restore_pickled, (name, (x.value,))
    if isinstance(x, tuple):
        return restore_pickled, (name, tuple(x))
    return restore_pickled, (name, x.args if isinstance(x, BaseException) else ()), vars(x)
