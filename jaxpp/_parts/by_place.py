"""Laws that depend on a time or a place: those of marks, and of a shot noise's weights."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import float_dtype, replaced
from .._numerics.extended import Extended, to_working_precision
from .._numerics.failure import nan_unless, zero_with_no_derivative
from .functions import UserFunction, arrays_and_rest
from .laws.base import AbstractLaw, require_mark_law
from .parameters import Domain, is_in_domain, leaves_of


class VaryingLaw(UserFunction):
    """A user's function from a place to a law. Calling it gives the law's numbers, for probes."""

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        super().__init__(fn, name)
        if self.reads_marks:
            raise TypeError(f"`{name}` must take one argument, the time or the position.")

    def at(self, place: Array) -> Any:
        return to_working_precision(self.original(place))

    def __call__(self, t: Array, mark: Any = None) -> Array:
        return jnp.hstack([jnp.ravel(x).astype(float_dtype()) for x in jax.tree.leaves(self.at(t))])

    def _relative_to(self, origin: Extended) -> Self:
        arrays, rest = arrays_and_rest(_Translated(self, origin))
        return replaced(self, arrays=arrays, _static=rest)


class _Translated(eqx.Module):
    function: VaryingLaw
    origin: Extended = eqx.field(metadata=Domain.CONSTANT.tag)

    def __call__(self, x: Array) -> Any:
        return self.function.at((Extended(x, ()) + self.origin).high)


class LawByPlace(NamedTuple):
    """One law for every place, or a function that gives each its own."""

    source: AbstractLaw | VaryingLaw

    @property
    def varies(self) -> bool:
        return isinstance(self.source, VaryingLaw)

    def at(self, place: Extended | Array) -> AbstractLaw:
        if not isinstance(self.source, VaryingLaw):
            return self.source
        law = self.source.at(place.high if isinstance(place, Extended) else place)
        return require_mark_law(law, "law(place)")

    def each(
        self, function: Callable[[AbstractLaw, Array], Array], places: Any, values: Array
    ) -> Float[Array, " places"]:
        """An elementwise `function(law, values)`, which is NaN where a place's law is not valid."""
        if not isinstance(self.source, VaryingLaw):
            return function(self.source, values)

        def at(place: Any, value: Array) -> Array:
            law = self.at(place)
            return nan_unless(is_in_domain(law), function(law, value))

        return jax.vmap(at)(places, values)


def zero_unless_support_moves(law: Any) -> Float[Array, ""]:
    """Zero, with a derivative of NaN if the law's ends move, which its density does not show."""
    return zero_with_no_derivative([x.value for x in leaves_of(law) if x.domain.moves_a_jump])


def checked_for(law: AbstractLaw, means: Array) -> Array:
    """Means under a law that a user's function made, which nothing else has checked."""
    zero = zero_unless_support_moves(law).astype(means.dtype)
    return nan_unless(is_in_domain(law), means) + zero


def as_law_or_function(given: Any, name: str) -> AbstractLaw | VaryingLaw:
    if callable(given) and not isinstance(given, type | AbstractLaw):
        return VaryingLaw(given, name)
    return require_mark_law(given, name)
