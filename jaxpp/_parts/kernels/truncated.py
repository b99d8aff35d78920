"""The law of a delay, for a kernel that has no law of its own or whose mass is infinite."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import nonzero
from ..laws.base import AbstractLaw
from ..laws.evaluation import Values


class Truncated(AbstractLaw):
    """f(t) ∝ h(t) for t ≤ `longest`, where h is the kernel between one pair of types."""

    # A `KernelInternals`, which is defined in terms of this class.
    kernel: Any
    target: Int[Array, ""]
    source: Int[Array, ""]
    longest: Float[Array, ""]

    @property
    def mass(self) -> Float[Array, ""]:
        return self.area(self.longest)

    def area(self, t: Values) -> Values:
        return self.kernel.integral(jnp.zeros_like(t), t, self.target, self.source)

    def log_sf(self, t: Values) -> Values:
        cdf = self.area(jnp.minimum(t, self.longest)) / nonzero(self.mass)
        return jnp.where(cdf < 1, jnp.log1p(-jnp.where(cdf < 1, cdf, 0)), -jnp.inf)

    def log_pdf(self, t: Values) -> Values:
        density = self.kernel.value(t, self.target, self.source) / nonzero(self.mass)
        return jnp.where((density > 0) & (t <= self.longest), jnp.log(nonzero(density)), -jnp.inf)

    def invert_hazard(self, hazard: Values) -> Values:
        return self.kernel.inverse_integral(self, -jnp.expm1(-hazard) * self.mass)

    def _typical(self) -> Float[Array, ""]:
        return self.longest / 4
