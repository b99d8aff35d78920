"""Equinox modules whose methods are cheap to call.

Equinox makes every bound method a pytree, which takes longer than most of ours do to run or trace.
"""

from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx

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
