"""The uniform law."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.failure import nan_unless
from ..._runtime.tracing import is_traced
from ..parameters import Domain, as_scalar
from .base import AbstractLaw
from .evaluation import Values, mean_of


@final
class Uniform(AbstractLaw):
    """The uniform law: f(t) = 1 / (high − low) for low ≤ t ≤ high. The ends are never estimated.

    Args:
        low: the least value, which is not negative.
        high: the largest value, which is above `low`.
    """

    low: Float[Array, ""] = eqx.field(metadata=Domain.EDGE.tag)
    high: Float[Array, ""] = eqx.field(metadata=Domain.EDGE.tag)

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = as_scalar(low, "low", Domain.NON_NEGATIVE)
        self.high = as_scalar(high, "high", Domain.POSITIVE)
        if not is_traced((self.low, self.high)) and float(self.low) >= float(self.high):
            raise ValueError(f"`low` must be below `high`; got {low} and {high}.")

    @property
    def _width(self) -> Float[Array, ""]:
        return nan_unless(self.is_valid(), self.high - self.low)

    def is_valid(self) -> Bool[Array, ""]:
        return (self.low >= 0) & (self.low < self.high)

    def log_sf(self, t: Values) -> Values:
        cdf = jnp.where((t > self.low) & (t < self.high), t - self.low, 0) / self._width
        return jnp.where(t < self.high, jnp.log1p(-cdf), -jnp.inf)

    def log_pdf(self, t: Values) -> Values:
        return jnp.where((t < self.low) | (t > self.high), -jnp.inf, -jnp.log(self._width))

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return self.log_pdf(jnp.zeros_like(self.low))

    def _log_hazard(self, t: Values) -> Values:
        inside = -jnp.log(jnp.where(t < self.high, self.high - t, 1))
        return jnp.where(t < self.low, -jnp.inf, jnp.where(t < self.high, inside, jnp.inf))

    def invert_hazard(self, hazard: Values) -> Values:
        return self.low - self._width * jnp.expm1(-hazard)

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return (self.high ** (order + 1) - self.low ** (order + 1)) / ((order + 1) * self._width)

    def _variance(self) -> Float[Array, ""]:
        return self._width**2 / 12

    def _log_overshoot(self, t: Values) -> Values:
        left = jnp.where(t < self.high, self.high - t, 1)
        overshoot = jnp.where(t < self.low, mean_of(self) - t, left**2 / (2 * self._width))
        return jnp.where(t < self.high, jnp.log(overshoot), -jnp.inf)

    def support_end(self) -> Float[Array, ""]:
        return self.high

    def _jumps(self) -> Float[Array, " jumps"]:
        return jnp.stack([self.low, self.high])

    def _typical(self) -> Float[Array, ""]:
        return (self.low + self.high) / 2
