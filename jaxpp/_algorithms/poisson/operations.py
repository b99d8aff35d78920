"""The mean measure after thinning, superposition or marking."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._data.interval import Interval
from ..._data.regions.base import AbstractRegion
from ..._numerics.failure import nan_unless
from ..._numerics.loops import map_in_batches
from ..._numerics.scaled import NEVER, Scaled
from ..._parts.by_place import LawByPlace, checked_for
from ..._parts.laws.evaluation import log_density
from ..._parts.laws.means import mean_under
from ..._parts.profile import Profile
from ..._parts.rates.base import AbstractRate, knots_of
from ..._parts.rates.baseline import Baseline
from ..._parts.rates.spatial import AbstractSpatialRate
from .measure import ByType, MeanMeasure, Places, PlainMeasure, Spans, Weight

_PLACES_AT_ONCE = 512


def as_probability(chance: Array) -> Array:
    return nan_unless((chance >= 0) & (chance <= 1), chance)


@dataclass(frozen=True)
class ThinnedMeasure(MeanMeasure):
    """keep · Λ."""

    inner: MeanMeasure
    keep: Profile

    @property
    def _weight(self) -> Weight:
        return Weight(lambda *x: as_probability(self.keep.at(*x)), self.keep.reads_marks)

    def density(self, places: Places, marks: Any) -> Scaled:
        inner = self.inner.density(places, marks)
        return inner._replace(factor=inner.factor * self._weight.at(places, marks))

    def rate(self, places: Places, weight: Weight | None = None) -> ByType:
        return self.inner.rate(places, self._weight.times(weight))

    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        return self.inner.cubature(region, self._weight.times(weight), resolution)

    def knots(self, window: Interval) -> Float[Array, " knots"]:
        knots, source = self.inner.knots(window), self.keep.source
        return (
            jnp.append(knots, knots_of(source, window))
            if isinstance(source, AbstractRate)
            else knots
        )

    @property
    def is_costly(self) -> bool:
        return self.keep.reads_marks or self.inner.is_costly

    def mass(self, extent: Spans | AbstractRegion) -> Float[Array, "extents types"]:
        source, inner = self.keep.source, self.inner
        if not self.keep.varies:
            return inner.mass(extent) * jnp.reshape(source, (1, -1))  # pyright: ignore
        is_level = isinstance(inner, PlainMeasure) and isinstance(inner.baseline.rate, jax.Array)
        if isinstance(extent, Spans) or not (is_level and isinstance(source, AbstractSpatialRate)):
            return super().mass(extent)
        # A raster jumps, so it needs its own rule.
        own = PlainMeasure(Baseline(source))
        is_valid = ~jnp.isnan(lax.stop_gradient(own.cubature(extent, self._weight, 64)))
        return nan_unless(is_valid[None], own.mass(extent) * inner.baseline.constant[None])  # pyright: ignore


@dataclass(frozen=True)
class SuperposedMeasure(MeanMeasure):
    """Σ Λₖ."""

    parts: list[MeanMeasure]

    def density(self, places: Places, marks: Any) -> Scaled:
        each = [x.density(places, marks) for x in self.parts]
        top = lax.stop_gradient(reduce(jnp.maximum, (x.exponent for x in each)))
        return Scaled(reduce(jnp.add, (x.factor * jnp.exp(x.exponent - top) for x in each)), top)

    def rate(self, places: Places, weight: Weight | None = None) -> ByType:
        return reduce(jnp.add, (x.rate(places, weight) for x in self.parts))

    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        return reduce(jnp.add, (x.cubature(region, weight, resolution) for x in self.parts))

    def knots(self, window: Interval) -> Float[Array, " knots"]:
        return jnp.hstack([x.knots(window) for x in self.parts])

    @property
    def is_costly(self) -> bool:
        return any(x.is_costly for x in self.parts)

    def mass(self, extent: Spans | AbstractRegion) -> Float[Array, "extents types"]:
        return reduce(jnp.add, (x.mass(extent) for x in self.parts))


@dataclass(frozen=True)
class MarkedMeasure(MeanMeasure):
    """Λ(d place) · law(d mark | place)."""

    inner: MeanMeasure
    law: LawByPlace

    def _averaged(self, weight: Weight | None) -> Weight | None:
        if weight is None or not weight.reads_marks:
            return weight

        @jax.checkpoint
        def at_place(place: Any) -> Array:
            def at_marks(marks: Array) -> Array:
                places = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(marks), *x.shape)), place)
                return weight.at(places, marks)

            law = self.law.at(place)
            means = mean_under(law, at_marks)
            return checked_for(law, means) if self.law.varies else means

        return Weight(lambda places, _: map_in_batches(at_place, places, _PLACES_AT_ONCE), False)

    def density(self, places: Places, marks: Any) -> Scaled:
        inner, logs = self.inner.density(places, None), self.law.each(log_density, places, marks)
        return inner._replace(exponent=inner.exponent + jnp.maximum(logs, NEVER)[:, None])

    def rate(self, places: Places, weight: Weight | None = None) -> ByType:
        return self.inner.rate(places, self._averaged(weight))

    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        return self.inner.cubature(region, self._averaged(weight), resolution)

    def knots(self, window: Interval) -> Float[Array, " knots"]:
        return self.inner.knots(window)

    @property
    def is_costly(self) -> bool:
        return self.inner.is_costly

    def mass(self, extent: Spans | AbstractRegion) -> Float[Array, "extents types"]:
        return self.inner.mass(extent)
