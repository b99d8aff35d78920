"""Where the immigrants of a process in time and space fall."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._data.regions.base import AbstractRegion, local_origin, uniform_in
from ..._data.regions.coordinates import relative_to
from ..._data.regions.sections import Coords
from ..._data.status import first_failure
from ..._numerics.extended import Extended, with_usual_words
from ..._numerics.variates import Seed
from ..._parts.rates.spatial import AbstractSpatialRate, checked_integral, draw_points, in_space


class Background(NamedTuple):
    """The density u = rate / ∫ rate on a region, or the uniform one if there is no rate.

    The rate and the region are measured from `origin`.
    """

    rate: AbstractSpatialRate | None
    region: AbstractRegion
    origin: Extended

    @classmethod
    def of(cls, rate: Any, region: AbstractRegion) -> Self:
        origin = local_origin(region)
        return cls(*relative_to(origin, (rate and in_space(rate, 2), region)), origin)

    def local(self, places: Extended) -> Coords:
        return places - self.origin[None]

    def density(self, places: Extended) -> Float[Array, " places"]:
        if self.rate is None:
            return jnp.broadcast_to(1 / self.region.measure, places.shape[:1])
        values = self.rate.value_at_points(self.local(places))
        return values / checked_integral(self.rate, self.region)

    def draw(self, seed: Seed, count: Int[Array, ""], capacity: int) -> tuple[Extended, Array]:
        """Independent places in the first `count` rows, and a status."""
        if self.rate is None:
            x = uniform_in(self.region, seed, jnp.arange(capacity, dtype=jnp.int32))
            status = first_failure()
        else:
            points = draw_points(self.rate, seed, self.region, capacity, count)
            x, status = points.coords, points.status
        return with_usual_words(Extended.of(x) + self.origin[None]), status
