"""Isotropic kernels on a grid of equal cells, for convolution by FFT."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .arrays import float_dtype
from .cubature import per_axis, sphere_rule

_SHELLS, _DIRECTIONS = 512, 64


def stencil(
    cumulative: Callable[[Array], Array],
    reach: Float[Array, ""],
    spacing: Float[Array, " dimension"],
    torus: tuple[int, ...],
) -> Float[Array, "*torus"]:
    """The mass that a kernel carries from a uniform place in one cell to the cell at each lag.

    `cumulative(r)` is its mass within r, so it may be far narrower than a cell. What lies beyond
    `reach`, or more than half way round the torus, is left out.
    """
    radii = reach * np.linspace(0, 1, _SHELLS + 1, dtype=float_dtype()) ** 3
    shells = jnp.diff(cumulative(radii[1:]), prepend=0.0)
    lags, shares = lags_at((radii[1:] + radii[:-1]) / 2, spacing)
    masses, lags = jnp.outer(shells, shares).ravel(), lags.reshape(len(torus), -1)
    # A lag between cells is shared among its neighbours, as a uniform start would share it.
    corners = np.array(list(itertools.product((0, 1), repeat=len(torus))), lags.dtype).T
    cells = jnp.floor(lags)[:, None] + corners[..., None]
    sizes = np.array(torus, lags.dtype)[:, None, None]
    parts = jnp.where(2 * jnp.abs(cells) < sizes, 1 - jnp.abs(lags[:, None] - cells), 0)
    index = tuple((cells % sizes).astype(jnp.int32))
    return jnp.zeros(torus, lags.dtype).at[index].add(masses[None] * parts.prod(0))


def lags_at(
    radii: Float[Array, " radii"], spacing: Float[Array, " dimension"]
) -> tuple[Float[Array, "dimension radii directions"], Float[Array, " directions"]]:
    """A rule for averaging over spheres: its nodes in units of cells, and its weights."""
    directions, shares = sphere_rule(len(spacing), per_axis(_DIRECTIONS, len(spacing)))
    steps = jnp.asarray(directions.T) / spacing[:, None]
    return steps[:, None] * radii[None, :, None], jnp.asarray(shares)


def convolved(values: Inexact[Array, "*cells"], kernel: Float[Array, "*torus"]) -> Array:
    """The values, padded with zeros to the kernel's torus, convolved with it and cut back."""
    if jnp.iscomplexobj(values):
        parts = (convolved(x, kernel).astype(values.dtype) for x in (values.real, values.imag))
        return next(parts) + 1j * next(parts)
    transform = jnp.fft.rfftn(values, kernel.shape) * jnp.fft.rfftn(kernel)
    return jnp.fft.irfftn(transform, kernel.shape)[*map(slice, values.shape)]


def centres_of(edges: list[Array]) -> list[Array]:
    """The middles of the cells, along each axis."""
    return [(x[1:] + x[:-1]) / 2 for x in edges]


def even_edges(lower: Array, upper: Array, shape: tuple[int, ...]) -> list[Array]:
    """The edges, along each axis, that cut a box into equal cells."""
    return [jnp.linspace(lower[k], upper[k], size + 1) for k, size in enumerate(shape)]
