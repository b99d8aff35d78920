"""Equinox modules whose methods are cheap to call.

Equinox makes every bound method a pytree, which takes longer than most of ours do to run or trace.
"""

import functools
import inspect
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx

Init = TypeVar("Init", bound=Callable[..., None])

# The public methods that our abstract classes leave for a subclass to define.
_HOOKS: set[str] = set()


class Module(eqx.Module):
    """The methods that users call, and all those of a user's subclass, are still pytrees."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__name__.startswith("Abstract") and cls.__module__.startswith("jaxpp."):
            methods = {k: x for k, x in vars(cls).items() if isinstance(x, FunctionType)}
            _HOOKS.update(k for k, x in methods.items() if not hasattr(x, "__final__"))

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType:
                return found
            is_internal = name[0] == "_" or (name in _HOOKS and not hasattr(found, "__final__"))
            if is_internal and str(found.__module__).startswith("jaxpp."):
                return found
            return super().__getattribute__(name)


class PrivateModule(eqx.Module):
    """For a class that users never see."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


def replaceable(init: Init) -> Init:
    """For a class with a property over private fields in place of some argument's own field.

    `dataclasses.replace` then works as if each argument were a field, and `arguments_of` too.
    """
    names = list(inspect.signature(init).parameters)[1:]

    @functools.wraps(init)
    def wrapped(self: Any, *args: Any, **given: Any) -> None:
        if private := [name for name in given if name.startswith("_")]:
            old = object.__new__(type(self))
            vars(old).update({name: given.pop(name) for name in private})
            given |= {name: getattr(old, name) for name in names if name not in given}
        init(self, *args, **given)

    vars(wrapped)["arguments"] = names
    return cast(Init, wrapped)


def arguments_of(module: Any) -> dict[str, Any]:
    """The arguments that would build it again, if its constructor is `replaceable`."""
    return {name: getattr(module, name) for name in getattr(type(module).__init__, "arguments", ())}
