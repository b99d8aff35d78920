"""The exponential law."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from ..parameters import Domain, InitialValues, as_scalar
from .base import AbstractLaw
from .evaluation import Values


@final
class Exponential(AbstractLaw):
    """The exponential law: f(t) = rate · exp(−rate · t).

    Args:
        rate: the constant hazard, which is 1 / mean. It is positive.
    """

    rate: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = as_scalar(rate, "rate", Domain.POSITIVE)

    def log_sf(self, t: Values) -> Values:
        return -self.rate * t

    def log_pdf(self, t: Values) -> Values:
        return jnp.log(self.rate) - self.rate * t

    def _log_hazard(self, t: Values) -> Values:
        return jnp.broadcast_to(jnp.log(self.rate), t.shape)

    def invert_hazard(self, hazard: Values) -> Values:
        return hazard / self.rate

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(gammaln(1 + order)) / self.rate**order

    def _log_overshoot(self, t: Values) -> Values:
        return -self.rate * t - jnp.log(self.rate)

    def _typical(self) -> Float[Array, ""]:
        return 1 / self.rate

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        return {"rate": 1 / mean}
