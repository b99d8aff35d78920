"""The Lomax law, whose tail is a power."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.tails import log_gamma_ratio
from ..._runtime.vector_math import log1p
from ..parameters import Domain, InitialValues, as_scalar
from .base import AbstractLaw
from .evaluation import Values


@final
class Lomax(AbstractLaw):
    """The Lomax, or Pareto type II, law: P(X > t) = (1 + t / scale)^−shape.

    Args:
        shape: the tail's positive exponent. Only moments of order below it are finite.
        scale: positive. The tail is a power of t well beyond it.
    """

    shape: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = as_scalar(shape, "shape", Domain.POSITIVE)
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)

    def log_sf(self, t: Values) -> Values:
        return -self.shape * log1p(t / self.scale)

    def log_pdf(self, t: Values) -> Values:
        return self._log_hazard(t) + self.log_sf(t)

    def _log_hazard(self, t: Values) -> Values:
        return jnp.log(self.shape / self.scale) - log1p(t / self.scale)

    def invert_hazard(self, hazard: Values) -> Values:
        largest = 0.9 * float(np.log(np.finfo(hazard.dtype).max))
        exponent = hazard / self.shape
        return jnp.where(
            exponent > largest, jnp.inf, self.scale * jnp.expm1(jnp.minimum(exponent, largest))
        )

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        spare = jnp.where(order < self.shape, self.shape - order, 1)
        logs = order * jnp.log(self.scale) + gammaln(1 + order) - log_gamma_ratio(spare, order)
        return jnp.where(order < self.shape, jnp.exp(logs), jnp.inf)

    def _log_overshoot(self, t: Values) -> Values:
        return jnp.log(self.scale / (self.shape - 1)) - (self.shape - 1) * log1p(t / self.scale)

    def _typical(self) -> Float[Array, ""]:
        return self.scale / self.shape

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        shape = 1.2 + 4 / variation**2
        return {"shape": shape, "scale": mean * (shape - 1)}
