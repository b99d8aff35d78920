"""A rate that does not change."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.interval import Interval, exact_length
from ..._data.points import Points
from ..._data.regions.base import AbstractArea, AbstractRegion, Coords
from ..._data.status import Status, first_failure
from ..._numerics.extended import Extended
from ..._numerics.panels import node_weights
from ..._numerics.poisson_variates import poisson
from ..._numerics.variates import Seed, child_seed
from .base import AbstractRate, Arrivals
from .spatial import AbstractSpatialRate, uniform_points
from .time_change import homogeneous_walk

_COUNT = 0


class Constant(AbstractRate, AbstractSpatialRate):
    """What a plain number means wherever a rate is wanted."""

    value: Float[Array, ""]

    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        return jnp.broadcast_to(self.value, t.shape)

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        return self.value * (t - start)

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        return self.value * jnp.outer(edges[1:] - edges[:-1], jnp.asarray(node_weights()))

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        steps = homogeneous_walk(seed, self.value, exact_length(window), capacity)
        status = first_failure((steps.overflowed, Status.OVERFLOW))
        return Arrivals(window.exact_start + steps.positions, steps.count, status)

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        return jnp.broadcast_to(self.value, x.shape[:1])

    def upper_bound(self, region: AbstractRegion) -> Float[Array, ""]:
        return self.value

    def _total(self, area: AbstractArea, resolution: int) -> Float[Array, ""]:
        return self.value * area._volume(resolution)

    def _scatter(
        self, seed: Seed, region: AbstractRegion, capacity: int, count: Array | None = None
    ) -> Points:
        if count is None:
            count = poisson(
                child_seed(seed, _COUNT), jnp.zeros((), jnp.int32), self.value * region.measure
            )
        return uniform_points(seed, region, capacity, count)
