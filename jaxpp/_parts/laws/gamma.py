"""The gamma law."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.tails import gamma_log_density, gamma_log_tail, log_gamma_ratio
from ..parameters import Domain, InitialValues, as_scalar
from .base import AbstractLaw
from .evaluation import Values, power_at_zero


@final
class Gamma(AbstractLaw):
    """The gamma law: f(t) = rate^shape · t^(shape − 1) · exp(−rate · t) / Γ(shape).

    Args:
        shape: positive. The hazard falls if it is below 1, and rises if it is above.
        rate: positive. It is the inverse of the scale, so the mean is shape / rate.

    Examples:
        >>> float(pp.laws.Gamma(3.0, 2.0).mean)
        1.5
    """

    shape: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    rate: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape = as_scalar(shape, "shape", Domain.POSITIVE)
        self.rate = as_scalar(rate, "rate", Domain.POSITIVE)

    def log_sf(self, t: Values) -> Values:
        return gamma_log_tail(self.shape, self.rate * t)[0]

    def log_pdf(self, t: Values) -> Values:
        return gamma_log_density(self.shape, self.rate * t) + jnp.log(self.rate)

    def _log_hazard(self, t: Values) -> Values:
        return -gamma_log_tail(self.shape, self.rate * t)[1] - jnp.log(t)

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        general = jnp.exp(log_gamma_ratio(self.shape, order) - order * jnp.log(self.rate))
        return jnp.where(order == 1, self.shape / self.rate, general)

    def _variance(self) -> Float[Array, ""]:
        return self.shape / self.rate**2

    def _log_overshoot(self, t: Values) -> Values:
        x = self.rate * t
        tail, ratio = gamma_log_tail(self.shape, x)
        # Far out this is a difference of large numbers that tends to 1.
        remaining = self.shape - x + jnp.exp(-ratio)
        far = x > (self.shape + 1) * jnp.finfo(x.dtype).eps ** -0.25
        return tail + jnp.log(
            jnp.where(far, 1 + (self.shape - 1) / jnp.maximum(x, 1), remaining) / self.rate
        )

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return power_at_zero(self.shape, jnp.log(self.rate))

    def _typical(self) -> Float[Array, ""]:
        return self.shape / self.rate

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        return {"shape": variation**-2, "rate": variation**-2 / mean}
