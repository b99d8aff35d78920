"""The wait for the next event of a stationary renewal process."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.synonyms import formulas_of
from .base import AbstractLaw, log_overshoot
from .evaluation import Values, mean_of, typical_value


class Excess(AbstractLaw):
    """The equilibrium, or stationary excess, law of the gaps: f(t) = P(gap > t) / E gap."""

    gaps: AbstractLaw

    def log_sf(self, t: Values) -> Values:
        # Rounding can leave the overshoot a hair above the mean.
        logs = log_overshoot(self.gaps, t) - jnp.log(mean_of(self.gaps))
        return jnp.where(logs < 0, logs, 0)

    def log_pdf(self, t: Values) -> Values:
        return formulas_of(self.gaps).log_sf(t) - jnp.log(mean_of(self.gaps))

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return -jnp.log(mean_of(self.gaps))

    def _typical(self) -> Float[Array, ""]:
        return typical_value(self.gaps)
