"""Rates that are constant in each cell of a grid."""

import abc
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._data.datasets import Datasets
from ..._data.regions.area import AbstractArea, clip, geometry_of
from ..._data.regions.base import AbstractRegion, local_origin, rounding_slack
from ..._data.regions.box import Box
from ..._data.regions.coordinates import FAR
from ..._data.regions.sections import Coords
from ..._numerics.arrays import nonzero
from ..._numerics.cubature import Rule, composite, grid_of, per_axis
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.variates import Seed, uniforms
from ..parameters import Domain, InitialValues, as_parameter, as_scalar
from .covariates import as_coefficients
from .spatial import AbstractBuiltInSpatialRate, SpatialAlgorithms
from .thinning import Proposal


class AbstractGridRate(AbstractBuiltInSpatialRate):
    box: eqx.AbstractVar[Box]

    @property
    @abc.abstractmethod
    def _cells(self) -> Float[Array, "*cells"]:
        """The rate in each cell."""

    def __call__(self, coords: ArrayLike) -> Float[Array, "..."]:
        """The rate at coordinates along a last axis, or NaN outside the box."""
        return self.at_coords(coords)

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        cells, (lower, upper) = self._cells, self.box.bounds
        shape = np.array(cells.shape, x.dtype)[None]
        index = jnp.clip(
            jnp.floor((x - lower[None]) * (shape / (upper - lower)[None])), 0, shape - 1
        )
        return nan_unless(
            jnp.all(self._algorithms.covers(x, x), 1), cells[*index.astype(jnp.int32).T]
        )

    def upper_bound(self, region: AbstractRegion, /) -> Float[Array, ""]:
        cells, edges = self._algorithms.within(region)
        # A point on the region's edge can round into a neighbouring cell.
        near = [x[3:] - x[:-3] for x in (jnp.pad(own, 1, "edge") for own in edges)]
        return jnp.max(
            cells * jnp.all(grid_of(near) > 0, 1).reshape(cells.shape).astype(cells.dtype)
        )

    @property
    def _algorithms(self) -> "GridAlgorithms":
        return GridAlgorithms(self, lambda: self._cells)


class GridAlgorithms(SpatialAlgorithms):
    def __init__(self, rate: AbstractGridRate, cells: Callable[[], Array]) -> None:
        # The cells are computed only when needed, since the checks run outside any program.
        super().__init__(rate)
        self.box, self.cells = rate.box, cells

    def check_dimension(self, dimension: int | None) -> None:
        if dimension != self.box.dimension:
            raise ValueError(
                f"A raster in {self.box.dimension} dimension(s) needs such a window in space. In "
                "time, use `rates.PiecewiseConstant` or `rates.Covariates`."
            )

    def origin(self, dimension: int) -> Extended:
        return local_origin(self.box)

    def covers(self, lower: Array, upper: Array) -> Array:
        """Whether the raster's box spans each row's range, along each axis."""
        # A box that is not far was rounded, and a window in it that is far was not.
        slack = (4 + FAR // 4) * rounding_slack(self.box)
        return (lower >= self.box.lower[None] - slack) & (upper <= self.box.upper[None] + slack)

    def within(self, area: AbstractArea) -> tuple[Array, list[Array]]:
        """The values, NaN unless they cover the area, and the cells' edges cut to its bounds."""
        cells, (lower, upper) = self.cells(), area.bounds
        edges = [
            clip(jnp.linspace(self.box.lower[k], self.box.upper[k], size + 1), lower[k], upper[k])
            for k, size in enumerate(cells.shape)
        ]
        return nan_unless(jnp.all(self.covers(lower[None], upper[None])), cells), edges

    def integral(self, area: AbstractArea, resolution: int) -> Float[Array, ""]:
        cells, edges = self.within(area)
        if isinstance(area, Box):
            return jnp.sum(cells * geometry_of(area).coverage(edges))
        # Coverage is exact along the last axis, so only the others are cut finer.
        _, subcells, orders = _subcells(edges, 4 * resolution, fewest=1)
        covered = geometry_of(area).coverage([*subcells[:-1], edges[-1]])
        by_cell = covered.reshape(np.ravel([cells.shape, [*orders[:-1], 1]], "F"))
        return jnp.sum(cells * by_cell.sum(range(1, by_cell.ndim, 2)))

    def checked_integral(self, region: AbstractRegion) -> Float[Array, ""]:
        return self.integral(region, self.resolution)

    def cell_means(self, edges: list[Array]) -> Float[Array, "*cells"]:
        """Exact, from running sums. Beyond its box the raster keeps the values at its edge."""
        means, (lower, upper) = self.cells(), self.box.bounds
        for axis, own in enumerate(edges):
            rows = jnp.moveaxis(means, axis, -1)
            size, spread = rows.shape[-1], range(rows.ndim - 1)
            places = (own - lower[axis]) * (size / (upper[axis] - lower[axis]))
            whole = jnp.clip(jnp.floor(places), 0, size - 1)
            index, rest = whole.astype(jnp.int32), jnp.expand_dims(places - whole, spread)
            before = jnp.diff((jnp.cumsum(rows, -1) - rows)[..., index])
            sums = before + jnp.diff(rest * rows[..., index])
            means = jnp.moveaxis(
                sums / jnp.expand_dims(nonzero(jnp.diff(places)), spread), -1, axis
            )
        return means

    def cubature(self, area: AbstractArea, resolution: int) -> Rule:
        """Gauss's rule in each cell, with each node weighed by its subcell's volume inside."""
        cells, edges = self.within(area)
        nodes, subcells, orders = _subcells(edges, resolution, max(1, resolution.bit_length() - 5))
        for axis, order in enumerate(orders):
            cells = jnp.repeat(cells, order, axis=axis)
        return grid_of(nodes), (cells * geometry_of(area).coverage(subcells)).ravel()

    def proposal(self, seed: Seed, region: AbstractRegion) -> tuple[Float[Array, ""], Proposal]:
        """Pick a cell by its mass within the region's bounds, and then a place in it."""
        cells, edges = self.within(region)
        masses = cells * geometry_of(Box(*region.bounds)).coverage(edges)
        ends = extended_running_sum(masses.ravel()).high

        def propose(indices: Array) -> tuple[Coords, Array]:
            u = uniforms(seed, indices, len(edges) + 1)
            cell = jnp.searchsorted(ends[:-1], u[:, -1] * nonzero(ends[-1]), method="scan_unrolled")
            index = jnp.unravel_index(cell, cells.shape)
            x = [
                jnp.minimum(own[k] + u[:, axis] * (own[k + 1] - own[k]), own[k + 1])
                for axis, (own, k) in enumerate(zip(edges, index, strict=True))
            ]
            x = jnp.stack(x, axis=1)
            return x, region.indicator(x).astype(x.dtype)

        return ends[-1], propose


def _subcells(
    edges: list[Array], resolution: int, fewest: int
) -> tuple[list[Array], list[Array], list[int]]:
    """For each axis: the nodes, the edges of their subcells, and how many are in a cell."""
    nodes, subcells, orders = [], [], []
    for own in edges:
        order = max(fewest, -(-per_axis(resolution, len(edges)) // (len(own) - 1)))
        places, widths = composite(own, order)
        before = jnp.cumsum(widths.reshape(-1, order), axis=1) - widths.reshape(-1, order)
        nodes.append(places)
        subcells.append(jnp.append(own[:-1, None] + before, own[-1]))
        orders.append(order)
    return nodes, subcells, orders


@final
class Raster(AbstractGridRate):
    """A rate that is constant in each of the equal cells into which a box is cut.

    Args:
        values: with an axis for each coordinate, so `values[i, j]` is cell i along x, j along y.
        box: the outer edges of the cells. It must hold the window.

    Examples:
        >>> float(pp.rates.Raster([[1.0, 2.0], [3.0, 4.0]], pp.Box([0, 0], [2, 2]))([1.5, 0.5]))
        3.0
    """

    values: Float[Array, "*cells"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    box: Box = eqx.field(metadata=Domain.EDGE.tag)

    def __init__(self, values: ArrayLike, box: Box) -> None:
        self.values, self.box = as_parameter(values, "values", Domain.NON_NEGATIVE), box
        _check_grid(self.values.shape, box)

    @property
    def _cells(self) -> Float[Array, "*cells"]:
        return self.values

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        return {"values": np.outer(share * data.mean_rate(), np.ones(self.values.size))}


@final
class RasterCovariates(AbstractGridRate):
    """rate(x) = exp(intercept + values[the cell of x] · coefficients).

    Args:
        values, box: as for `Raster`, with a last axis over the covariates. They are not estimated.
        intercept: the logarithm of the rate where every covariate is zero.
        coefficients: one for each covariate. By default all are zero.
    """

    values: Float[Array, "*cells covariates"] = eqx.field(metadata=Domain.CONSTANT.tag)
    box: Box = eqx.field(metadata=Domain.EDGE.tag)
    intercept: Float[Array, ""] = eqx.field(metadata=Domain.REAL.tag)
    coefficients: Float[Array, " covariates"] = eqx.field(metadata=Domain.REAL.tag)

    def __init__(
        self,
        values: ArrayLike,
        box: Box,
        intercept: ArrayLike = 0.0,
        coefficients: ArrayLike | None = None,
    ) -> None:
        table = as_parameter(values, "values", Domain.REAL)
        self.values = table[..., None] if table.ndim == getattr(box, "dimension", 0) else table
        _check_grid(self.values.shape[:-1], box)
        self.box, self.intercept = box, as_scalar(intercept, "intercept", Domain.REAL)
        self.coefficients = as_coefficients(coefficients, self.values.shape[-1])

    @property
    def _cells(self) -> Float[Array, "*cells"]:
        slopes = jnp.broadcast_to(self.coefficients, self.values.shape)
        return jnp.exp(self.intercept + jnp.sum(self.values * slopes, axis=-1))

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        flat = np.zeros((data.count, self.coefficients.size))
        return {"intercept": np.log(share * data.mean_rate()), "coefficients": flat}


def _check_grid(shape: tuple[int, ...], box: Box) -> None:
    if not isinstance(box, Box):
        raise TypeError(f"`box` must be a `Box`; got {box!r:.80}.")
    if len(shape) != box.dimension or 0 in shape:
        raise ValueError(
            f"`values` must have an axis for each of the box's {box.dimension}; got {shape}."
        )
