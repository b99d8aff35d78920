"""The Weibull law."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.tails import gamma_log_tail
from ..._runtime.vector_math import exp, log_of_positive
from ..parameters import Domain, InitialValues, as_scalar
from .base import AbstractLaw
from .evaluation import Values, mean_of, power_at_zero


@final
class Weibull(AbstractLaw):
    """The Weibull law: P(X > t) = exp(−(t / scale)^shape).

    Args:
        shape: positive. The hazard falls if it is below 1, and rises if it is above.
        scale: positive. It is the value that X exceeds with probability 1 / e.
    """

    shape: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = as_scalar(shape, "shape", Domain.POSITIVE)
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)

    def _log_ratio(self, t: Values) -> Values:
        if t.dtype == np.float32:
            return jnp.log(t / self.scale)
        return log_of_positive(t) - jnp.log(self.scale)

    def log_sf(self, t: Values) -> Values:
        # Overflow a little early, so that the derivatives do not overflow first.
        exponent = self.shape * self._log_ratio(t)
        largest = 0.9 * float(np.log(np.finfo(t.dtype).max))
        return jnp.where(exponent > largest, -jnp.inf, -exp(jnp.minimum(exponent, largest)))

    def log_pdf(self, t: Values) -> Values:
        return self._log_hazard(t) + self.log_sf(t)

    def _log_hazard(self, t: Values) -> Values:
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * self._log_ratio(t)

    def invert_hazard(self, hazard: Values) -> Values:
        return self.scale * jnp.exp(log_of_positive(hazard) / self.shape)

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return self.scale**order * jnp.exp(gammaln(1 + order / self.shape))

    def _variance(self) -> Float[Array, ""]:
        from scipy.special import zeta

        # log Γ(1 + 2x) − 2 log Γ(1 + x), by its power series where the two nearly cancel.
        x, n = 1 / self.shape, np.arange(2, 18)
        coefficients = ((-1.0) ** n * zeta(n) * (2.0**n - 2) / n).astype(x.dtype)
        series = x**2 * jnp.polyval(coefficients[::-1], jnp.minimum(x, 0.1))
        excess = jnp.where(x < 0.05, series, gammaln(1 + 2 * x) - 2 * gammaln(1 + x))
        return mean_of(self) ** 2 * jnp.expm1(excess)

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return power_at_zero(self.shape, -jnp.log(self.scale))

    def _log_overshoot(self, t: Values) -> Values:
        cumulative, limits = -self.log_sf(t), np.finfo(t.dtype)
        mean = jnp.log(self.scale) + gammaln(1 + 1 / self.shape)
        # While the survival is still 1, the overshoot is the mean less t.
        early = cumulative < limits.eps**2
        tail, _ = gamma_log_tail(
            1 / self.shape, jnp.where(early, 1, jnp.minimum(cumulative, limits.max**0.25))
        )
        return mean + jnp.where(early, jnp.log1p(-jnp.where(early, t, 0) * jnp.exp(-mean)), tail)

    def _typical(self) -> Float[Array, ""]:
        return self.scale

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        # Justus's approximation.
        shape = variation**-1.086
        factor = np.exp(np.vectorize(math.lgamma, [float])(1 + 1 / shape))
        return {"shape": shape, "scale": mean / factor}
