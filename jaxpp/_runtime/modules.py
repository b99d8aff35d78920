"""Equinox modules whose methods are cheap to call.

Equinox makes every bound method a pytree, which takes longer than most of ours do to run or trace.
"""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx


class Module(eqx.Module):
    """Its public methods, and all of a user's subclass, are still pytrees."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType:
                return found
            is_ours = name[0] == "_" and str(found.__module__).startswith("jaxpp.")
            return found if is_ours else super().__getattribute__(name)


def share_methods(subclass: type, names: dict[str, str]) -> None:
    """Where a class defines a method under one of a pair of names, give it the other too."""
    own = vars(subclass)
    for pair in names.items():
        for given, other in (pair, pair[::-1]):
            if given in own and other not in own:
                setattr(subclass, other, own[given])


class PrivateModule(eqx.Module):
    """For a class that users never see."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
