"""A rate that grows or decays exponentially."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.datasets import Datasets
from ..._data.interval import Interval
from ..._data.regions.base import AbstractRegion
from ..._data.regions.sections import Coords
from ..._numerics.arrays import replaced
from ..._numerics.extended import Extended
from ..._numerics.special import expm1_ratio, log1p_ratio
from ..._numerics.variates import Seed
from ..parameters import Domain, InitialValues, as_exact, as_parameter, as_scalar
from .base import AbstractBuiltInRate
from .spatial import AbstractBuiltInSpatialRate, SpatialAlgorithms
from .time_change import Arrivals, subdivided, time_change


@final
class LogLinear(AbstractBuiltInRate, AbstractBuiltInSpatialRate):
    """rate(t) = exp(intercept + slope · (t − origin)).

    Args:
        intercept: the logarithm of the rate at `origin`.
        slope: its change per unit of time. In space, it and `origin` have an entry for each axis.
        origin: never estimated. Put it near the data: an intercept at a distant origin is an
            extrapolation, and needs more digits than float32 has.

    Examples:
        >>> round(float(pp.rates.LogLinear(0.0, np.log(2))(3.0)), 6)
        8.0
    """

    intercept: Float[Array, ""] = eqx.field(metadata=Domain.REAL.tag)
    slope: Float[Array, "*axes"] = eqx.field(metadata=Domain.REAL.tag)
    _origin: Extended = eqx.field(metadata=Domain.CONSTANT.tag)

    def __init__(self, intercept: ArrayLike, slope: ArrayLike, *, origin: ArrayLike = 0.0) -> None:
        self.intercept = as_scalar(intercept, "intercept", Domain.REAL)
        self.slope = as_parameter(slope, "slope", Domain.REAL)
        self._origin = as_exact(origin, "origin")
        if self.slope.ndim > 1 or self._origin.shape not in ((), self.slope.shape):
            raise ValueError(
                "`slope` must be a single number or have one for each axis, and `origin` must "
                f"match; got shapes {self.slope.shape} and {self._origin.shape}."
            )

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """The rate at times, or if `slope` is a vector at coordinates along a last axis."""
        return self.at_coords(t) if self.slope.ndim else super().__call__(t)

    @property
    def origin(self) -> Float[Array, "*axes"]:
        """The origin, rounded to the working type."""
        return self._origin.high

    @property
    def _algorithms(self) -> SpatialAlgorithms:
        return _LogLinearAlgorithms(self, self._origin)

    def _relative_to(self, origin: Extended) -> Self:
        return replaced(self, _origin=self._algorithms.origin(origin.shape[0]) + -origin)

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        # These are offsets from near the window, and adding a distant origin would round them.
        at_zero = self.intercept - jnp.sum(self.origin * self.slope)
        return jnp.exp(at_zero + jnp.sum(x * self.slope.reshape(1, -1), axis=1))

    def upper_bound(self, window: Interval | AbstractRegion, /) -> Float[Array, ""]:
        if isinstance(window, Interval):
            highest = self.value_at(window.exact_end.where(self.slope > 0, window.exact_start))
        else:
            lower, upper = window.bounds
            highest = self.value_at_points(jnp.where(self.slope.ravel() > 0, upper, lower)[None])[0]
        return highest * 1.001

    def _log_at(self, t: Extended) -> Float[Array, "*times"]:
        return self.intercept + self.slope * (t - self._origin)

    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        return jnp.exp(self._log_at(t))

    def _sum_of_logs(self, t: Extended, mask: Bool[Array, " times"]) -> Float[Array, ""]:
        return jnp.sum(jnp.where(mask, self._log_at(t), 0))

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        # Work from the end with the higher rate, where nothing overflows before the answer does.
        length = t - start
        rising = self.slope * length > 0
        fall = jnp.where(rising, -self.slope * length, self.slope * length)
        return self.value_at(t.where(rising, start)) * length * expm1_ratio(fall)

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        # A knot for every few e-folds from the higher end, until nothing is left.
        length, slope = lax.stop_gradient((window.measure, self.slope))
        steps = jnp.minimum(3 * jnp.arange(1.0, 16) / jnp.abs(slope), length)
        return self._weights_between(
            window, edges, jnp.where(slope > 0, length - steps[::-1], steps)
        )

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        edges = subdivided(window.exact_start.map(lambda *ends: jnp.stack(ends), window.exact_end))
        masses, widths = self.cumulative(edges[:-1], edges[1:]), edges[1:] - edges[:-1]
        rising = self.slope > 0

        def invert(cell: Array, mass: Array) -> Array:
            # A rising cell is a falling one seen from its far end.
            share = mass / jnp.where(masses > 0, masses, 1)[cell]
            fall = jnp.where(rising, -self.slope, self.slope) * widths[cell]
            scaled = jnp.where(rising, 1 - share, share) * expm1_ratio(fall)
            argument = jnp.maximum(scaled * fall, jnp.finfo(fall.dtype).epsneg - 1)
            fraction = scaled * log1p_ratio(argument)
            return widths[cell] * jnp.where(rising, 1 - fraction, fraction)

        return time_change(seed, edges, masses, invert, capacity)

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        return {
            "intercept": np.log(share * data.mean_rate()),
            "slope": np.zeros((data.count, self.slope.size)),
        }


class _LogLinearAlgorithms(SpatialAlgorithms):
    def __init__(self, rate: LogLinear, exact_origin: Extended) -> None:
        super().__init__(rate)
        self.exact_origin = exact_origin

    def check_dimension(self, dimension: int | None) -> None:
        axes = self.rate.slope.shape[self.rate.intercept.ndim :]
        if axes != ((dimension,) if dimension else ()) and (axes or dimension != 1):
            wanted = f"have {dimension} entries" if dimension else "be one number in time"
            raise ValueError(f"`slope` must {wanted}; it has shape {axes}.")

    def origin(self, dimension: int) -> Extended:
        return self.exact_origin.map(lambda word: jnp.broadcast_to(word, (dimension,)))
