"""A rate that does not change."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.interval import Interval, exact_length
from ..._data.points import Points
from ..._data.regions.area import AbstractArea, geometry_of
from ..._data.regions.base import AbstractRegion, uniform_in
from ..._data.regions.sections import Coords
from ..._data.status import Status, first_failure
from ..._numerics.extended import Extended
from ..._numerics.panels import node_weights
from ..._numerics.poisson_variates import poisson
from ..._numerics.variates import Seed, child_seed
from ..parameters import Domain
from .base import AbstractBuiltInRate
from .spatial import AbstractBuiltInSpatialRate, SpatialAlgorithms
from .thinning import COUNT, PLACES
from .time_change import Arrivals, homogeneous_walk


class Constant(AbstractBuiltInRate, AbstractBuiltInSpatialRate):
    """What a plain number means wherever a rate is wanted."""

    value: Float[Array, ""] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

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

    def upper_bound(self, window: Interval | AbstractRegion, /) -> Float[Array, ""]:
        return self.value

    @property
    def _algorithms(self) -> SpatialAlgorithms:
        return _ConstantAlgorithms(self)


class _ConstantAlgorithms(SpatialAlgorithms):
    def integral(self, area: AbstractArea, resolution: int) -> Float[Array, ""]:
        return self.rate.value * geometry_of(area).volume(resolution)

    def draw(
        self, seed: Seed, region: AbstractRegion, capacity: int, count: Array | None
    ) -> Points:
        if count is None:
            mean = self.rate.value * region.measure
            count = poisson(child_seed(seed, COUNT), jnp.zeros((), jnp.int32), mean)
        coords = uniform_in(region, child_seed(seed, PLACES), jnp.arange(capacity, dtype=jnp.int32))
        status = first_failure((count > capacity, Status.OVERFLOW))
        if geometry_of(region).rejects:
            status = jnp.where(jnp.isnan(coords).any(), int(Status.INVALID_WINDOW), status)
            coords = jnp.nan_to_num(coords)
        return Points(coords, jnp.minimum(count, capacity), region, status)
