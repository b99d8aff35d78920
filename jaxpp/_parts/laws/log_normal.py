"""The log-normal law."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.tails import log_difference, normal_log_density, normal_log_tail
from ..._runtime.vector_math import log
from ..parameters import Domain, InitialValues, as_scalar
from .base import AbstractLaw
from .evaluation import Values


@final
class LogNormal(AbstractLaw):
    """The log-normal law, under which log X is normal.

    Args:
        mu: the mean of log X.
        sigma: the standard deviation of log X, which is positive.
    """

    mu: Float[Array, ""] = eqx.field(metadata=Domain.REAL.tag)
    sigma: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = as_scalar(mu, "mu", Domain.REAL)
        self.sigma = as_scalar(sigma, "sigma", Domain.POSITIVE)

    def _standardised(self, t: Values) -> Values:
        return (log(t) - self.mu) / self.sigma

    def log_sf(self, t: Values) -> Values:
        return normal_log_tail(self._standardised(t))[0]

    def log_pdf(self, t: Values) -> Values:
        return normal_log_density(self._standardised(t)) - log(t) - jnp.log(self.sigma)

    def _log_hazard(self, t: Values) -> Values:
        return -normal_log_tail(self._standardised(t))[1] - log(t) - jnp.log(self.sigma)

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _variance(self) -> Float[Array, ""]:
        return jnp.expm1(self.sigma**2) * jnp.exp(2 * self.mu + self.sigma**2)

    def _log_overshoot(self, t: Values) -> Values:
        beyond = (
            self.mu + self.sigma**2 / 2 + normal_log_tail(self._standardised(t) - self.sigma)[0]
        )
        return log_difference(beyond, log(t) + self.log_sf(t))

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return jnp.full_like(self._typical(), -jnp.inf)

    def _typical(self) -> Float[Array, ""]:
        return jnp.exp(self.mu)

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        variance = np.log1p(variation**2)
        return {"mu": np.log(mean) - variance / 2, "sigma": np.sqrt(variance)}
