"""Adaptive quadrature in fixed memory, differentiable in both modes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .arrays import float_dtype
from .derivatives import without_derivatives

Integrand = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]

_MAX_ROUNDS = 300
_INSET = 1e-15


def _clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]: the weights that integrate Chebyshev polynomials exactly."""
    angles = np.linspace(0, np.pi, intervals + 1)
    degrees = np.arange(intervals + 1)
    moments = [0.0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
    weights = np.linalg.solve(np.cos(np.outer(degrees, angles)), moments)
    return (1 - np.cos(angles)) / 2, weights


# A rule with nodes at its ends sees a jump anywhere in a panel, which Gauss's rules do not. The
# ends are set in by a hair, for integrands that are infinite at zero.
NODES, WEIGHTS = _clenshaw_curtis(16)
NODES = np.clip(NODES, _INSET, 1 - _INSET)
ERROR_WEIGHTS = WEIGHTS.copy()
ERROR_WEIGHTS[::2] -= _clenshaw_curtis(8)[1]


class Partition(NamedTuple):
    """Panels that the rule integrates well. Spare ones have no width and sit at the upper end."""

    edges: Float[Array, " panels+1"]
    converged: Bool[Array, ""]


def integrate_panel(
    f: Integrand, left: Float[Array, "*shape"], width: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """∫ f from `left` to `left + width`, by one 17-point Clenshaw-Curtis rule."""
    return _weigh(_samples(f, left, width), WEIGHTS) * width


def partition(
    f: Integrand, lower: Float[Array, ""], upper: Float[Array, ""], panels: int
) -> Partition:
    """Start from `panels / 2` equal panels and halve the worst until the error is within tolerance.

    The edges carry no derivatives, so differentiating a sum over the panels differentiates under
    the integral sign.
    """
    tolerance, noise_tolerance = (1e-10, 1e-7) if float_dtype() == np.float64 else (1e-5, 1e-3)
    low, high = lax.stop_gradient((lower, upper))
    fractions = np.arange(panels + 1, dtype=float_dtype()) / (panels // 2)
    edges = jnp.where(fractions < 1, jnp.minimum(low + (high - low) * fractions, high), high)

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        edges, _, _, rounds = state
        left, width = edges[:-1], jnp.diff(edges)
        samples = _samples(f, left, width)
        size = jnp.sum(_weigh(jnp.abs(samples), WEIGHTS) * width)
        # Rounding the nodes makes a noise that no finer panel removes.
        variation = jnp.where(width > 0, jnp.sum(jnp.abs(jnp.diff(samples)), axis=-1), 0)
        noise = variation * jnp.abs(left) * jnp.finfo(left.dtype).eps / 2
        errors = jnp.maximum(jnp.abs(_weigh(samples, ERROR_WEIGHTS)) * width - noise, 0)
        allowed = tolerance * size
        converged = jnp.isfinite(size) & (jnp.sum(errors) <= allowed)
        converged &= jnp.sum(noise) <= noise_tolerance * size

        middle = left + width / 2
        splittable = (left < middle) & (middle < edges[1:])
        errors = jnp.where(splittable, errors, 0)
        split = (errors > jnp.maximum(allowed / panels, jnp.max(errors) / 8)) & ~converged
        split &= jnp.cumsum(split) <= jnp.sum(left == high)
        moved = jnp.arange(panels) + jnp.cumsum(split)
        edges = jnp.full_like(edges, high).at[moved - split.astype(int)].set(left, mode="drop")
        edges = edges.at[jnp.where(split, moved, panels + 1)].set(middle, mode="drop")
        return edges, converged, jnp.any(split) & (rounds < _MAX_ROUNDS), rounds + 1

    start = (edges, jnp.array(False), jnp.array(True), jnp.array(0))
    edges, converged, _, _ = without_derivatives(
        lambda: lax.while_loop(lambda state: state[2], refine, start)
    )
    return Partition(edges, converged)


def _samples(f: Integrand, left: Array, width: Array) -> Array:
    width += jnp.where(width == 0, _INSET, 0)
    return f(left[..., None] + width[..., None] * _along_last_axis(NODES, width.ndim + 1))


def _weigh(samples: Array, weights: np.ndarray) -> Array:
    return jnp.sum(samples * _along_last_axis(weights, samples.ndim), axis=-1)


def _along_last_axis(values: np.ndarray, ndim: int) -> np.ndarray:
    return values.astype(float_dtype()).reshape((1,) * (ndim - 1) + (-1,))
