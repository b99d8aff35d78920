"""The mean measure after a map φ, whose density at φ(x) is that at x over |det φ′(x)|."""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._data.interval import Interval
from ..._data.regions.base import AbstractRegion, cubature_over
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.scaled import Scaled
from ..._parts.functions import UserFunction
from ..inverse_maps import InverseInSpace, earlier_times, is_increasing, preimage
from .measure import ByType, MeanMeasure, Places, Spans, Weight


@dataclass(frozen=True)
class _MappedMeasure(MeanMeasure):
    inner: MeanMeasure
    fn: UserFunction

    @abc.abstractmethod
    def _pulled_back(self, places: Any) -> tuple[Places, Float[Array, " places"]]:
        """The place that is moved to each, and the factor by which the density changes."""

    @abc.abstractmethod
    def _images(self, places: Any) -> Places: ...

    def _composed(self, weight: Weight | None) -> Weight | None:
        return weight and weight._replace(at=lambda x, marks: weight.at(self._images(x), marks))

    def density(self, places: Places, marks: Any) -> Scaled:
        sources, factors = self._pulled_back(places)
        inner = self.inner.density(sources, marks)
        return inner._replace(factor=inner.factor * factors[:, None])

    def rate(self, places: Places, weight: Weight | None = None) -> ByType:
        sources, factors = self._pulled_back(places)
        return self.inner.rate(sources, self._composed(weight)) * factors[:, None]


class MappedInTime(_MappedMeasure):
    """For an increasing map of time."""

    @property
    def is_costly(self) -> bool:
        return True

    def _pulled_back(self, places: Extended) -> tuple[Places, Float[Array, " places"]]:
        times = earlier_times(self.fn, places.high)
        _, slopes = jax.jvp(self.fn.each, (times,), (jnp.ones_like(times),))
        return Extended.of(times), nan_unless(slopes >= 0, 1 / slopes)

    def _images(self, places: Extended) -> Places:
        return Extended.of(self.fn.each(places.high))

    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        raise TypeError("`Mapped` needs a `source` in space.")

    def knots(self, window: Interval) -> Float[Array, " knots"]:
        source, _ = preimage(lax.stop_gradient(self.fn), window)
        knots = self.inner.knots(source)
        inside = (knots > 0) & (knots < source.measure)
        images = self.fn.each(source.start + jnp.where(inside, knots, source.measure / 2))
        return jnp.where(inside, images - window.start, 0)

    def mass(self, extent: Any) -> Float[Array, "extents types"]:
        times = earlier_times(self.fn, jnp.append(extent.start.high, extent.ends.high))
        fixed = lax.stop_gradient(times)
        is_valid = is_increasing(self.fn, Interval(jnp.nanmin(fixed), jnp.nanmax(fixed)))
        ends = Extended.of(times)
        return nan_unless(is_valid, self.inner.mass(Spans(ends[0], ends[1:])))


@dataclass(frozen=True)
class MappedInSpace(_MappedMeasure):
    """For a one-to-one map of `source`, to a space of its own dimension."""

    source: AbstractRegion

    @property
    def is_costly(self) -> bool:
        return self.inner.is_costly

    def _pulled_back(self, places: Array) -> tuple[Places, Float[Array, " places"]]:
        return InverseInSpace.of(self.fn, self.source).with_factors(places)

    def _images(self, places: Array) -> Array:
        return self.fn.each(places).reshape(places.shape)

    def knots(self, window: Interval) -> Float[Array, " knots"]:
        raise TypeError("`Mapped` takes no `source` in time.")

    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        """Over the source if all of it lands in the region, and otherwise over the region.

        Where each reaches beyond the other, the integrand jumps, and two rules will disagree.
        """

        def over_source() -> Array:
            return self.inner.cubature(self.source, self._composed(weight), resolution)

        def over_region() -> Array:
            nodes, weights = cubature_over(region, resolution)
            return jnp.sum(weights[:, None] * self.rate(nodes, weight), axis=0)

        nodes, weights = cubature_over(self.source, resolution)
        lands = region.indicator(lax.stop_gradient(self._images(nodes))) | (weights == 0)
        total = lax.cond(jnp.all(lands), over_source, over_region)
        return nan_unless(InverseInSpace.of(self.fn, self.source).is_one_to_one(), total)
