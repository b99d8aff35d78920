"""A Poisson process's mean measure, from which its likelihood and its intensity follow."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._data.interval import Interval, time_resolution
from ..._data.regions.base import AbstractRegion
from ..._data.regions.sections import Coords
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.quadrature import integrals_to
from ..._numerics.scaled import Scaled
from ..._parts.rates.base import knots_of
from ..._parts.rates.baseline import Baseline
from ..._parts.rates.spatial import AbstractSpatialRate, checked_integral, cubature_against
from ..._parts.step_laws import weighted_sum

Places = Extended | Coords
ByType = Float[Array, "places #types"]

# The even cuts of a stretch of time and the resolution in space, if one value of the rate is
# cheap, and if it is costly.
_CUTS, _RESOLUTION = (1024, 32), (128, 32)


class Weight(NamedTuple):
    """A function of places and marks to integrate. Unless it reads the marks, they are `None`."""

    at: Callable[[Places, Any], ByType]
    reads_marks: bool

    def times(self, other: "Weight | None") -> "Weight":
        if other is None:
            return self
        return Weight(lambda *x: self.at(*x) * other.at(*x), self.reads_marks or other.reads_marks)


class Spans(NamedTuple):
    """From one time to each of several others."""

    start: Extended
    ends: Extended


class MeanMeasure(abc.ABC):
    """Λ(d place, d mark), for each type. In space, places are measured from near the window."""

    @abc.abstractmethod
    def density(self, places: Places, marks: Any) -> Scaled:
        """Λ's density at `[places, types]`. The exponent is that of the marks, and never −∞."""

    @abc.abstractmethod
    def rate(self, places: Places, weight: Weight | None = None) -> ByType:
        """The integral of `weight` · density over the marks."""

    @abc.abstractmethod
    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        """The integral of `weight` · density over the marks and a region, for each type."""

    @abc.abstractmethod
    def knots(self, window: Interval) -> Float[Array, " knots"]:
        """The offsets from the window's start at which the rate is known not to be smooth."""

    @property
    @abc.abstractmethod
    def is_costly(self) -> bool:
        """Whether each value of `rate` takes a quadrature or a search for a root."""

    def mass(self, extent: Spans | AbstractRegion) -> Float[Array, "extents types"]:
        """The mean count in each stretch or in the region, or NaN if it is not resolved."""
        if isinstance(extent, Spans):
            return self._by_quadrature(*extent)
        resolution = _RESOLUTION[self.is_costly]
        fine, coarse = (self.cubature(extent, None, x) for x in (resolution, 3 * resolution // 4))
        return nan_unless(jnp.abs(fine - coarse) <= 1e-4 * fine, fine)[None]

    def _by_quadrature(self, start: Extended, ends: Extended) -> Float[Array, "ends types"]:
        offsets = jnp.append(ends - start, 0)
        fixed = lax.stop_gradient(jnp.nan_to_num(offsets, posinf=0, neginf=0))
        lowest, highest = jnp.min(fixed), jnp.max(fixed)
        origin = lax.stop_gradient(start)
        whole = Interval(origin + Extended.of(lowest), origin + Extended.of(highest))
        even = (highest - lowest) * np.linspace(0, 1, _CUTS[self.is_costly], dtype=fixed.dtype)
        knots = lowest + jnp.append(even, self.knots(whole))
        knots = jnp.where((knots > lowest) & (knots < highest), knots, lowest)
        cuts = jnp.sort(jnp.hstack([lowest, knots, highest]))
        widths, blur = jnp.diff(cuts), time_resolution(whole)

        def rate(segment: Array, x: Array) -> Array:
            # The rate at a cut itself may be that of the next segment.
            width = widths[segment]
            inset = jnp.minimum(blur + 4 * jnp.finfo(x.dtype).eps * width, width / 2)
            x = jnp.where(x < inset, inset, jnp.where(x > width - inset, width - inset, x))
            t = start + Extended.of(cuts[segment]) + Extended.of(x)
            return self.rate(t[None])[0]

        columns = jax.eval_shape(lambda: self.rate(start[None])).shape[1]
        totals = integrals_to(rate, cuts, jnp.where(fixed == offsets, offsets, 0), columns)
        return nan_unless((fixed == offsets)[:-1, None], totals[:-1] - totals[-1:])


@dataclass(frozen=True)
class PlainMeasure(MeanMeasure):
    """That of a `Poisson` model."""

    baseline: Baseline

    def density(self, places: Places, marks: Any) -> Scaled:
        rates = self.rate(places)
        return Scaled(rates, jnp.zeros_like(rates))

    def rate(self, places: Places, weight: Weight | None = None) -> ByType:
        if isinstance(places, Extended):
            rates = self.baseline.value_at(places)
        else:
            rates = self.baseline.value_at_points(places)
        return rates if weight is None else rates * weight.at(places, None)

    def cubature(self, region: AbstractRegion, weight: Weight | None, resolution: int) -> Array:
        def integral(rate: AbstractSpatialRate) -> Float[Array, " #types"]:
            if weight is None:
                return checked_integral(rate, region)[None]
            nodes, weights = cubature_against(rate, region, resolution)
            return jax.vmap(weighted_sum, (None, 1))(weights, weight.at(nodes, None))

        return self.baseline.by_type_in_space(region.dimension, integral)

    def knots(self, window: Interval) -> Float[Array, " knots"]:
        return jnp.hstack([jnp.zeros(0), *(knots_of(x, window) for x in self.baseline.varying)])

    @property
    def is_costly(self) -> bool:
        return False

    def mass(self, extent: Spans | AbstractRegion) -> Float[Array, "extents types"]:
        if isinstance(extent, Spans):
            return self.baseline.cumulative(*extent)
        return self.cubature(extent, None, 0)[None]
