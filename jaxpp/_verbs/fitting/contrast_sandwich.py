"""The covariance of a Poisson fit's estimates when the points are in fact clustered.

It is J⁻¹ + J⁻¹ E J⁻¹, for the information J and E = ∫∫ ∇λ(x) ∇λ(y)ᵀ (g(x − y) − 1) dx dy. With ∇λ
taken as constant in each cell of a grid, E is a convolution.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._data.io.tabulating import entry_name
from ..._data.regions.area import geometry_of
from ..._data.regions.base import AbstractRegion, host_bounds
from ..._data.regions.coordinates import localised
from ..._data.status import PrecisionWarning
from ..._numerics.cubature import norm
from ..._numerics.lags import convolved, even_edges, stencil
from ..._parts.parameters import as_function_of, leaves_of
from ..._parts.rates.spatial import cell_means, in_space
from ..._runtime.programs import program
from .result import FitResult

FEWEST_CELLS, _MOST_CELLS = 2**16, 2**20
# The share by which a standard error may change if the cells are twice as wide.
_TOLERANCE = 0.005


def clustered_covariance(
    poisson: FitResult, free: tuple[str, ...], clusters: Any, windows: list[AbstractRegion]
) -> Float[np.ndarray, "parameters parameters"]:
    """For the `free` parameters of a Poisson fit, given the pair correlation of `clusters`."""
    shapes = {x.name: np.shape(x.value) for x in leaves_of(poisson.model)}
    names = [entry_name(x, index) for x in free for index in np.ndindex(shapes[x])]
    order = [poisson.parameter_names.index(x) for x in names]
    inverse = poisson.covariance[np.ix_(order, order)]
    if not (known := np.isfinite(np.diag(inverse))).any():
        return inverse
    flags = {x.name: np.ravel(x.value) for x in leaves_of(poisson.unidentified)}
    unidentified = np.hstack([flags[x] for x in free]).astype(bool)
    cells, bread = cells_for(poisson.model), np.nan_to_num(inverse) + np.diag(unidentified)
    while True:
        shape = grid_shape(windows[0], cells)
        each = [
            np.asarray(_excess(poisson.model, clusters, x, bread, free, shape)) for x in windows
        ]
        # The other errors depend on an unidentified parameter, unless it does nothing here.
        if np.any(np.diag(np.sum(each, axis=0)[0])[unidentified] != 0):
            return np.full_like(inverse, np.nan)
        both = inverse + np.sum(each, axis=0)
        fine, coarse = np.diagonal(both, axis1=1, axis2=2)[:, known]
        error = np.max(np.abs(np.sqrt(coarse / fine) - 1))
        if error <= _TOLERANCE or cells >= _MOST_CELLS:
            break
        cells = min(4 * cells, _MOST_CELLS)
    if not error <= _TOLERANCE:
        warnings.warn(
            f"The rate's standard errors are right only to about {error:.1%}, since the rate or "
            f"the window has detail that is too fine for a grid of {shape} cells.",
            PrecisionWarning,
            stacklevel=5,
        )
    return (both[0] + both[0].T) / 2


def cells_for(rate: Any) -> int:
    """How many cells to begin with: no fewer than any raster has."""
    largest = max((np.size(x) for x in jax.tree.leaves(rate)), default=0)
    return int(np.clip(largest, FEWEST_CELLS, _MOST_CELLS))


def grid_shape(window: AbstractRegion, cells: int) -> tuple[int, ...]:
    """Powers of two that cut the window's bounds into at least so many cells, nearly cubes."""
    lower, upper = host_bounds(window)
    shape = np.full(len(lower), 4)
    while shape.prod() < cells:
        shape[np.argmax(np.round(np.log((upper - lower) / shape), 3))] *= 2
    return tuple(shape.tolist())


@program("free", "shape")
def _excess(
    poisson: Any,
    clusters: Any,
    window: AbstractRegion,
    bread: Array,
    free: tuple[str, ...],
    shape: tuple[int, ...],
) -> Float[Array, "2 parameters parameters"]:
    """J⁻¹ E J⁻¹ on a grid, and on one whose cells are twice as wide."""
    region, dimension = localised(window, window), len(shape)
    lower, upper = geometry_of(region).bounds
    edges, spacing = even_edges(lower, upper, shape), (upper - lower) / np.array(shape, float)
    covered = geometry_of(region).coverage(edges)
    kernel = stencil(
        lambda r: clusters.excess_pairs(r, dimension, True),
        norm(upper - lower),
        spacing,
        tuple(2 * x for x in shape),
    )
    here, means = as_function_of(
        free, poisson, lambda x: cell_means(localised(window, in_space(x.rate, dimension)), edges)
    )

    def masses(direction: Array) -> Array:
        # A function may be undefined outside the window.
        slopes = jax.jvp(means, (here,), (direction,))[1]
        fine = covered * jnp.where(jnp.isfinite(slopes), slopes, 0)
        blocks = fine.reshape([y for x in shape for y in (x // 2, 2)])
        coarse = blocks.mean(range(1, blocks.ndim, 2), keepdims=True)
        return jnp.stack([fine, jnp.broadcast_to(coarse, blocks.shape).reshape(shape)])

    def row(own: Array) -> Array:
        smoothed = jax.vmap(convolved, (0, None))(own, kernel)
        return jnp.einsum("pgc,gc->gp", tables.reshape(len(bread), 2, -1), smoothed.reshape(2, -1))

    tables = lax.map(masses, bread)
    return jnp.moveaxis(lax.map(row, tables), 1, 0) / jnp.prod(spacing)
