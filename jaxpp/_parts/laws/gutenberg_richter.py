"""The law of earthquake magnitudes."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..parameters import Domain, as_scalar
from .base import AbstractLaw
from .evaluation import Values


@final
class GutenbergRichter(AbstractLaw):
    """f(x) ∝ 10^(−b · x), where x is a magnitude less that at which the catalogue begins.

    For rounded magnitudes, that is half a step below the least of them.

    Args:
        b: the b-value, usually near 1.
        limit: the largest x, if there is one. It is never estimated.
    """

    b: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    limit: Float[Array, ""] | None = eqx.field(metadata=Domain.EDGE.tag)

    def __init__(self, b: ArrayLike, limit: ArrayLike | None = None) -> None:
        self.b = as_scalar(b, "b", Domain.POSITIVE)
        self.limit = None if limit is None else as_scalar(limit, "limit", Domain.POSITIVE)

    @property
    def _rate(self) -> Float[Array, ""]:
        return self.b * math.log(10)

    @property
    def _mass_below_limit(self) -> Float[Array, ""]:
        """The probability that the law without a limit gives to values below the limit."""
        return jnp.ones_like(self.b) if self.limit is None else -jnp.expm1(-self._rate * self.limit)

    def is_valid(self) -> Bool[Array, ""] | bool:
        return self.limit is None or self.limit > 0

    def log_sf(self, t: Values) -> Values:
        if self.limit is None:
            return -self._rate * t
        inside = jnp.where(t < self.limit, t, 0)
        lost = jnp.expm1(self._rate * inside) / jnp.expm1(self._rate * self.limit)
        return jnp.where(t < self.limit, jnp.log1p(-lost) - self._rate * inside, -jnp.inf)

    def log_pdf(self, t: Values) -> Values:
        logs = self._log_density_at_zero() - self._rate * t
        if self.limit is None:
            return logs
        # The largest magnitude less the least may round to just over the limit.
        return jnp.where(t <= self.limit + 1e-6, logs, -jnp.inf)

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return jnp.log(self._rate / self._mass_below_limit)

    def invert_hazard(self, hazard: Values) -> Values:
        if self.limit is None:
            return hazard / self._rate
        floor = -self._rate * self.limit
        early = hazard < 1
        near = jnp.log1p(jnp.expm1(-jnp.where(early, hazard, 0)) * self._mass_below_limit)
        far = jnp.logaddexp(jnp.log(self._mass_below_limit) - hazard, floor)
        return jnp.minimum(-jnp.where(early, near, far) / self._rate, self.limit)

    def support_end(self) -> Float[Array, ""] | None:
        return self.limit

    def _jumps(self) -> Float[Array, " jumps"]:
        return super()._jumps() if self.limit is None else self.limit[None]

    def _typical(self) -> Float[Array, ""]:
        return self._mass_below_limit / (2 * self._rate)
