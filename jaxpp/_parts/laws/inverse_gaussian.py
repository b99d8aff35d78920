"""The inverse Gaussian law."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.failure import or_nan
from ..._numerics.tails import log_difference, mills_ratio, normal_log_density, normal_log_tail
from ..._runtime.tracing import is_traced
from ..._runtime.vector_math import log
from ..parameters import Domain, InitialValues, as_scalar, is_in_domain
from .base import AbstractLaw
from .evaluation import Values


@final
class InverseGaussian(AbstractLaw):
    """The inverse Gaussian law, or Brownian passage time.

    f(t) = √(shape / 2πt³) · exp(−shape · (t − mean)² / (2 · mean² · t)).

    Args:
        mean: E X, which is positive.
        shape: positive, and often written λ. The variance is mean³ / shape.
    """

    _mean: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    shape: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, mean: ArrayLike, shape: ArrayLike) -> None:
        self._mean = as_scalar(mean, "mean", Domain.POSITIVE)
        self.shape = as_scalar(shape, "shape", Domain.POSITIVE)

    @property
    def mean(self) -> Float[Array, ""]:
        return or_nan(is_in_domain(self), self._mean) if is_traced(self) else self._mean

    def _standardised(self, t: Values) -> tuple[Values, Values]:
        """u and v, with P(X > t) = φ(u) · (R(u) − R(v)) for Mills's ratio R."""
        root = jnp.sqrt(self.shape / t)
        return root * (t / self._mean - 1), root * (t / self._mean + 1)

    def _log_tail(self, t: Values) -> tuple[Values, Values]:
        """log P(X > t), and log P(X > t) − log φ(u)."""
        u, v = self._standardised(t)
        upper = u > 0
        near, reflected = mills_ratio(jnp.where(upper, u, -u)), mills_ratio(v)
        # Far out the two ratios agree to many digits, so expand their difference instead.
        far = u > jnp.finfo(t.dtype).eps ** -0.11
        a, b = (1 / jnp.where(far, x, 1) for x in (u, v))
        aa, ab, bb = a * a, a * b, b * b
        third = aa + ab + bb
        fifth = third * aa + (ab + bb) * bb
        series = (
            2
            * jnp.sqrt(self.shape / t)
            * ab
            * (1 - third + 3 * fifth - 15 * (fifth * aa + (ab + bb) * bb**2))
        )
        ratio = jnp.log(jnp.where(far, series, jnp.where(upper, near - reflected, 1)))
        density = normal_log_density(u)
        body = jnp.log1p(-jnp.where(upper, 0, jnp.exp(density) * (near + reflected)))
        return jnp.where(upper, density + ratio, body), jnp.where(upper, ratio, body - density)

    def log_sf(self, t: Values) -> Values:
        return self._log_tail(t)[0]

    def log_pdf(self, t: Values) -> Values:
        return normal_log_density(self._standardised(t)[0]) + (jnp.log(self.shape) - 3 * log(t)) / 2

    def _log_hazard(self, t: Values) -> Values:
        return (jnp.log(self.shape) - 3 * log(t)) / 2 - self._log_tail(t)[1]

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(order == 1, self._mean, super().raw_moment(order))

    def _variance(self) -> Float[Array, ""]:
        return self._mean**3 / self.shape

    def _log_overshoot(self, t: Values) -> Values:
        u, v = self._standardised(t)
        reflected = normal_log_density(u) + jnp.log(mills_ratio(v))
        beyond = jnp.log(self._mean) + jnp.logaddexp(normal_log_tail(u)[0], reflected)
        return log_difference(beyond, log(t) + self.log_sf(t))

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return jnp.full_like(self._typical(), -jnp.inf)

    def _typical(self) -> Float[Array, ""]:
        return self._mean

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        return {"mean": mean, "shape": mean / variation**2}
