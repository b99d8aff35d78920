"""The first two moments of a Hawkes process that has run for ever."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays import nonzero
from ..._numerics.failure import nan_unless
from ..._numerics.loops import map_in_batches
from ..._numerics.small_matrices import inverse_and_log_determinant
from ..._parts.kernels.terms import Exponentials, Terms
from ..._runtime.cpu import by_platform
from ..branching.ancestors import stationary_rates

_DOUBLINGS = 48
_MOST_UNROLLED = 3


def spectral_radius(offspring: Float[Array, "types types"]) -> Float[Array, ""]:
    if offspring.size == 1:
        return offspring.reshape(())
    finite = jnp.all(offspring != jnp.inf)
    matrix = jnp.where(finite, offspring, 0)
    radius = by_platform(matrix, cpu=radius_by_eigenvalues, default=radius_by_squaring)
    return jnp.where(finite, radius, jnp.inf)


def radius_by_eigenvalues(matrix: Float[Array, "types types"]) -> Float[Array, ""]:
    return jnp.max(jnp.linalg.eigvals(matrix).real)


def radius_by_squaring(matrix: Float[Array, "types types"]) -> Float[Array, ""]:
    """Gelfand's ‖Aⁿ‖^(1/n), since accelerators leave general eigenvalues to the host."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.sum(power)
        power /= nonzero(size)
        return jnp.matmul(power, power, precision="highest"), size

    rounds = jnp.finfo(matrix.dtype).nmant + 8
    _, sizes = lax.scan(square, matrix, length=rounds)
    limit = jnp.exp(jnp.sum(jnp.log(nonzero(sizes)) * 0.5 ** np.arange(rounds, dtype=sizes.dtype)))
    # The powers of a triangular matrix can vanish, or underflow.
    return jnp.where(sizes[-1] > 0, limit, jnp.max(jnp.diag(matrix)))


class Regime(NamedTuple):
    """A stationary Hawkes process. Every result is NaN if it has no stationary regime."""

    baseline: Float[Array, " types"]
    terms: Terms
    # The variance of an impact, scaled to a mean of 1.
    spread: Float[Array, ""]

    @jax.jit
    def rates(self) -> Float[Array, " types"]:
        rates, stationary = stationary_rates(self.terms.branching, self.baseline)
        return nan_unless(stationary, rates)

    @jax.jit
    def spectrum(
        self, frequency: Float[Array, " n"], surplus: Float[Array, "n types"] | None = None
    ) -> Complex[Array, "n types types"]:
        """`surplus` is the immigrants' own spectrum less their rate, if they are not Poisson."""
        terms, rates = self.terms, self.rates()

        def at(row: tuple[Array, Array | None]) -> Array:
            frequency, surplus = row
            delays = terms.delay_transforms(frequency)
            kernel = jnp.sum(terms.branching.astype(delays.dtype) * delays, axis=-1)
            identity = jnp.eye(len(kernel), dtype=kernel.dtype)
            gain, _ = inverse_and_log_determinant(identity - kernel)
            noise = rates if surplus is None else rates + surplus
            # Impacts that vary add noise that enters through gain · kernel, which is gain − I.
            return _gram(gain, noise) + _gram(gain - identity, self.spread * rates)

        with jax.default_matmul_precision("highest"):
            return map_in_batches(at, (frequency, surplus), 256)

    @jax.jit
    def covariance_density(self, lag: Float[Array, " n"]) -> Float[Array, "n types types"]:
        """From the linear state-space form λ = baseline + C x, dx = −decay · x dt + E dN."""
        if not isinstance(self.terms, Exponentials):
            raise TypeError(
                "Only exponential kernels have a covariance density in closed form. Use "
                "`spectrum`, or `count_covariance` with `start='stationary'`."
            )
        with jax.default_matmul_precision("highest"):
            decay, readout, jumps = _state_space(self.terms)
            drift, kicks = jumps @ readout - jnp.diag(decay), jumps * self.rates()[None]
            noise = (1 + self.spread) * kicks @ jumps.T
            covariance = _lyapunov(drift, noise, jnp.exp(jnp.mean(jnp.log(decay))))
            after_event = covariance @ readout.T + kicks

            def at(lag: Array) -> Array:
                values = readout @ expm(drift * jnp.abs(lag), max_squarings=64) @ after_event
                return jnp.where(lag >= 0, values, values.T)

            return map_in_batches(at, lag, 64)


def _gram(matrix: Complex[Array, "types types"], weights: Float[Array, " types"]) -> Array:
    """matrix · diag(weights) · matrixᴴ. A batch of tiny products is far quicker term by term."""
    scaled = matrix * weights.astype(matrix.dtype)[None]
    if len(matrix) > _MOST_UNROLLED:
        return scaled @ matrix.conj().T
    first, *others = map(jnp.outer, scaled.T, matrix.conj().T)
    return sum(others, first)


def _state_space(terms: Exponentials) -> tuple[Array, Array, Array]:
    """The decay of each running sum, C and E. Targets that share a decay share a sum."""
    types, _, layers = terms.branching.shape
    shape = (1 if terms.shares_decay else types, types, layers)
    target, source, _ = np.indices(shape).reshape(3, -1)
    heights = (terms.branching * terms.decay).reshape(types, -1)
    if not terms.shares_decay:
        heights = jnp.where(np.arange(types)[:, None] == target, heights.reshape(1, -1), 0)
    jumps = jnp.asarray(source[:, None] == np.arange(types), heights.dtype)
    return jnp.broadcast_to(terms.decay, shape).ravel(), heights, jumps


def _lyapunov(drift: Array, noise: Array, shift: Array) -> Array:
    """Solve drift · X + X · driftᵀ + noise = 0, by Smith's doubling of its Cayley transform."""
    identity = shift * jnp.eye(len(drift), dtype=drift.dtype)
    resolvent = jnp.linalg.inv(identity - drift)

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, power = state
        return (total + power @ total @ power.T, power @ power), None

    start = (2 * shift * resolvent @ noise @ resolvent.T, resolvent @ (identity + drift))
    return lax.scan(double, start, length=_DOUBLINGS)[0][0]
