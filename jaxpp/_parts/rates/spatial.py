"""What a rate in space must supply, and sampling from one by thinning."""

import abc
from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._data.datasets import Datasets
from ..._data.points import Points
from ..._data.regions.base import (
    AbstractArea,
    AbstractRegion,
    Coords,
    cubature_over,
    interior_point,
    uniform_in,
)
from ..._data.regions.coordinates import relative_to
from ..._data.status import Status, first_failure
from ..._numerics.arrays import float_dtype
from ..._numerics.blocks import Buffer, fold_blocks
from ..._numerics.cubature import Rule
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.poisson_variates import LARGEST_MEAN, poisson
from ..._numerics.variates import Seed, child_seed, uniform
from ..._runtime.modules import Module
from ..._runtime.programs import program
from ..parameters import InitialValues, is_in_domain
from .base import AbstractRate

_COUNT, _PLACES, _HEIGHTS = range(3)
_BLOCK = 256
_RESOLUTION = 128
_ROUNDING_SLACK = 64

# From candidates' indices to their places, and the probability of keeping each.
Proposal = Callable[[Int[Array, " block"]], tuple[Coords, Float[Array, " block"]]]


class AbstractSpatialRate(Module):
    @final
    def at_coords(self, coords: ArrayLike) -> Float[Array, "..."]:
        """The rate in space, at coordinates along a last axis. NaN where it is not defined."""
        x = Extended.of(coords)
        if not x.shape:
            raise ValueError("`coords` must have a last axis, with an entry for each coordinate.")
        self._check_dimension(x.shape[-1])
        return _at_coords(to_working_precision(self), x)

    def _own_origin(self, dimension: int) -> Extended:
        """A place from which it needs few digits."""
        return Extended(jnp.zeros(dimension, float_dtype()), ())

    @abc.abstractmethod
    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        """NaN where it is negative or not defined."""

    @abc.abstractmethod
    def upper_bound(self, region: AbstractRegion) -> Float[Array, ""]:
        """Meant to be an upper bound. Samplers check that it is."""

    def _check_dimension(self, dimension: int | None) -> None:
        """Raise unless it can be used in so many dimensions, or for `None` in time."""

    def _rule(self, area: AbstractArea, resolution: int) -> Rule:
        """For integrals against the rate."""
        nodes, weights = cubature_over(area, resolution)
        return nodes, jnp.where(weights == 0, 0, weights * self.value_at_points(nodes))

    def _total(self, area: AbstractArea, resolution: int) -> Float[Array, ""]:
        return jnp.sum(self._rule(area, resolution)[1])

    def _mass(self, region: AbstractRegion) -> Float[Array, ""]:
        """∫ rate, or NaN if a coarser rule differs by over 1e-4 of it."""
        resolution = self._resolution
        fine, coarse = (self._total(region, x) for x in (resolution, 3 * resolution // 4))
        return nan_unless(jnp.abs(fine - coarse) <= 1e-4 * fine, fine)

    @property
    def _resolution(self) -> int:
        return _RESOLUTION

    def _proposal(self, seed: Seed, region: AbstractRegion) -> tuple[Float[Array, ""], Proposal]:
        """The mean number of candidates, and how to draw them."""
        ceiling = self.upper_bound(region)

        def propose(indices: Array) -> tuple[Coords, Array]:
            x = uniform_in(region, seed, indices)
            rates = self.value_at_points(x)
            return x, jnp.where(rates == 0, 0, rates / ceiling)

        return ceiling * region.measure, propose

    def _scatter(
        self, seed: Seed, region: AbstractRegion, capacity: int, count: Array | None = None
    ) -> Points:
        """A Poisson sample, or exactly `count` independent points. They have no derivatives."""
        return without_derivatives(lambda: _thin(self, seed, region, capacity, count))

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        return {}


@program
def _at_coords(rate: AbstractSpatialRate, x: Extended) -> Array:
    origin = lax.stop_gradient(rate._own_origin(x.shape[-1]))
    rows = x.map(lambda word: word.reshape(-1, x.shape[-1])) - origin[None]
    values = relative_to(origin, rate).value_at_points(rows)
    return or_nan(is_in_domain(rate), values).reshape(x.shape[:-1])


def _thin(
    rate: AbstractSpatialRate,
    seed: Seed,
    region: AbstractRegion,
    capacity: int,
    count: Array | None,
) -> Points:
    mean, propose = rate._proposal(child_seed(seed, _PLACES), region)
    limit = 1 + _ROUNDING_SLACK * jnp.finfo(mean.dtype).eps

    def visit(state: tuple[Buffer, Array], indices: Array, live: Array) -> tuple[Buffer, Array]:
        (buffer, highest), (x, chance) = state, propose(indices)
        kept = live & (uniform(child_seed(seed, _HEIGHTS), 0, indices) < chance)
        return buffer.extended(x, kept), jnp.maximum(highest, jnp.max(jnp.where(live, chance, 0)))

    def is_over(state: tuple[Buffer, Array]) -> Array:
        enough = False if count is None else state[0].size >= count
        return state[0].overflowed | enough | ~(state[1] <= limit) | ~(mean > 0)

    # A bound far too low proposes few candidates, so they alone would not expose it.
    highest = jnp.max(propose(-1 - jnp.arange(_BLOCK, dtype=jnp.int32))[1])
    total = jnp.asarray(1e8, jnp.int32)
    if count is None:
        total = poisson(child_seed(seed, _COUNT), jnp.zeros((), jnp.int32), mean)
    start = (Buffer.empty(interior_point(region), capacity), highest)
    buffer, highest = fold_blocks(visit, start, total, _BLOCK, is_over)
    found = buffer.size if count is None else jnp.minimum(buffer.size, count)
    status = first_failure(
        (jnp.isnan(highest) | ~jnp.isfinite(mean), Status.INVALID_RATE),
        (highest > limit, Status.BOUND_EXCEEDED),
        (found > capacity, Status.OVERFLOW),
        (mean > LARGEST_MEAN if count is None else found < count, Status.BOUND_TOO_LOOSE),
    )
    return Points(buffer.columns, jnp.minimum(found, capacity), region, status)


def uniform_points(seed: Seed, region: AbstractRegion, capacity: int, count: Array) -> Points:
    coords = uniform_in(region, child_seed(seed, _PLACES), jnp.arange(capacity, dtype=jnp.int32))
    status = first_failure((count > capacity, Status.OVERFLOW))
    return Points(coords, jnp.minimum(count, capacity), region, status)


def in_space(rate: Any, dimension: int) -> AbstractSpatialRate:
    if not isinstance(rate, AbstractSpatialRate):
        raise TypeError(
            "In space a rate is one number, or a `Function`, `LogLinear`, `Raster` or "
            f"`RasterCovariates`; got {rate!r:.60}."
        )
    rate._check_dimension(dimension)
    return rate


def in_time(rate: Any) -> AbstractRate:
    if isinstance(rate, AbstractSpatialRate):
        rate._check_dimension(None)
    return rate  # pyright: ignore


AnyRate = AbstractRate | AbstractSpatialRate


def cubature_against(rate: AbstractSpatialRate, area: AbstractArea, resolution: int) -> Rule:
    return rate._rule(area, resolution)


def integral_over(
    rate: AbstractSpatialRate, area: AbstractArea, resolution: int
) -> Float[Array, ""]:
    return rate._total(area, resolution)


def checked_integral(rate: AbstractSpatialRate, region: AbstractRegion) -> Float[Array, ""]:
    return rate._mass(region)


def proposal_from(
    rate: AbstractSpatialRate, seed: Seed, region: AbstractRegion
) -> tuple[Float[Array, ""], Proposal]:
    return rate._proposal(seed, region)


def draw_points(
    rate: AbstractSpatialRate,
    seed: Seed,
    region: AbstractRegion,
    capacity: int,
    count: Array | None = None,
) -> Points:
    return rate._scatter(seed, region, capacity, count)
