"""Bartlett's spectrum of a stationary renewal process."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.failure import nan_unless
from ..._numerics.loops import map_in_batches
from ..._numerics.oscillatory import oscillatory_integral
from ..._parts.laws.base import AbstractLaw
from ..._parts.laws.evaluation import log_density, log_survival, mean_of
from ..._parts.laws.quadrature import fourier_cells
from ..._runtime.synonyms import formulas_of


def surplus_spectrum(gaps: AbstractLaw, frequency: Float[Array, " n"]) -> Float[Array, " n"]:
    """The spectrum less the rate m: 2 m Re(φ / (1 − φ)), where φ = E exp(−iω · gap).

    At low frequencies 1 − φ would cancel, so it is taken as iω times the transform of P(gap > t).
    """
    (rule, edges), mean = fourier_cells(gaps), mean_of(gaps)

    def at(frequency: Array) -> Array:
        is_low, speed = jnp.abs(frequency) * mean < 1, jnp.where(frequency == 0, 1, frequency)

        def integrand(x: Array) -> Array:
            return jnp.exp(jnp.where(is_low, log_survival(gaps, x), log_density(gaps, x)))

        transform = oscillatory_integral(integrand, edges, speed)
        real, imaginary = transform.real + jnp.where(is_low, edges[0], rule.head), transform.imag
        real, imaginary = (
            jnp.where(is_low, -speed * imaginary, 1 - real),
            jnp.where(is_low, speed * real, imaginary),
        )
        return real / (real**2 + imaginary**2) - 1

    at_zero = formulas_of(gaps).raw_moment(jnp.full_like(mean, 2)) / (2 * mean**2) - 1
    halves = jnp.where(frequency == 0, at_zero, map_in_batches(at, frequency, 64))
    return nan_unless(rule.accurate, 2 * halves / mean)
