"""The base class of rates in time, and the algorithms that follow from its public methods."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.datasets import Datasets
from ..._data.interval import Interval
from ..._data.regions.coordinates import AbstractLocated, is_resolved, relative_to
from ..._numerics.arrays import float_dtype, nonzero
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.panels import weights_for
from ..._numerics.roots import finest_scale, increasing_root
from ..._numerics.variates import Seed
from ..._runtime.modules import Module
from ..._runtime.programs import program
from ..parameters import InitialValues, is_in_domain
from .thinning import thinned_times, time_grid
from .time_change import Arrivals, cut_at, subdivided, time_change

# Rounding the times may change a user's rate, or its integral, by this share on average.
_LARGEST_CHANGE = 1e-3
# A window is cut into at least so many cells, to integrate a user's rate against anything.
USER_CELLS = 1024


class AbstractRandomRate(Module):
    """A field, which must not be given where a known rate is wanted."""


class AbstractKnownRate(Module, AbstractLocated):
    """A deterministic rate, in time or in space."""

    def _relative_to(self, origin: Extended) -> Any:
        # Only places are measured from near the window. Times keep every digit as they are.
        return self


class AbstractRate(AbstractKnownRate):
    """A deterministic rate λ(t) in time. Calling it with times gives its values.

    A subclass is an Equinox module that defines `value_at` and `cumulative` with JAX, and declares
    the fields for `fit` with `parameter`. It may also define `upper_bound`, `inverse_cumulative`
    and `jump_times`. Samples come from inverting the integral, or from thinning if it has a bound.

    Times are `Extended` numbers: `t - start` is a plain array that has every digit, and `t.high` is
    the time rounded to the working type. If that rounding changes the rate or its integral by 1e-3,
    results are NaN and samples have the status `FUNCTION_UNRESOLVED`. A rate that is negative or
    NaN at an event, or on a grid of 1025 times, gives NaN and the status `INVALID_RATE`.

    Examples:
        >>> from jaxpp.extend import AbstractRate
        >>> class Ramp(AbstractRate):
        ...     slope: jax.Array = pp.parameter("positive")
        ...
        ...     def value_at(self, t):
        ...         return self.slope * t.high
        ...
        ...     def cumulative(self, start, t):
        ...         return self.slope * (t - start) * (t.high + start.high) / 2
        >>> float(Ramp(2.0)(3.0))
        6.0
    """

    def __call__(self, t: ArrayLike) -> Float[Array, "*times"]:
        """The rate at times of any shape. It is NaN if a parameter is outside its domain."""
        return _at_times(to_working_precision(self), Extended.of(t))

    @abc.abstractmethod
    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        """λ(t), for times of any shape."""

    @abc.abstractmethod
    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        """∫ λ from one `start` to each `t`, or NaN where that is not known to tolerance.

        It is negative for a `t` before `start`.
        """

    def upper_bound(self, window: Interval, /) -> Float[Array, ""] | None:
        """A number that λ does not exceed in the window, or by default `None`.

        If a subclass gives one, it is sampled by thinning, and a bound that is too low is reported.
        """
        return None

    def inverse_cumulative(
        self, start: Extended, integral: Float[Array, ""], limit: Float[Array, ""]
    ) -> Float[Array, ""]:
        """The wait w at which `cumulative(start, start + w)` reaches `integral`.

        By default it is found by Newton's method inside a bracket.

        Args:
            start: one time.
            integral: one number that is not negative.
            limit: a wait that is known to be long enough.
        """

        def integral_to(wait: Array) -> Array:
            return self.cumulative(start, start + Extended.of(wait))

        guess = lax.stop_gradient(limit * jnp.clip(integral / nonzero(integral_to(limit)), 0, 1))
        return increasing_root(
            lambda x: integral_to(x) - integral, guess, 0 * limit, limit, finest_scale(limit)
        )

    def jump_times(self) -> Extended:
        """The increasing times at which λ jumps, where integrals are cut. By default, none."""
        return Extended.of(np.zeros(0))

    def _is_resolved(self, window: Any) -> Bool[Array, ""] | bool:
        """Two ways to write one time must agree, though their rounded words are neighbours."""
        if not isinstance(window, Interval):
            return super()._is_resolved(window)
        rate, window = lax.stop_gradient((_UserRate(self), window))
        exact = time_grid(window.exact_start, window.measure)[1:-1]
        beside = jnp.nextafter(exact.high, jnp.inf)
        other = Extended(beside, (exact.high - beside, exact.low[0]))
        exact = Extended(exact.high, (exact.low[0], jnp.zeros_like(beside)))
        resolved = jnp.array(True)
        for f in (rate.value_at, lambda t: rate.rate.cumulative(window.exact_start, t)):
            change, size = (jnp.nansum(jnp.abs(x)) for x in (f(other) - f(exact), f(exact)))
            resolved &= ~(change > _LARGEST_CHANGE * size)
        return resolved | (window.measure == 0)


class AbstractBuiltIn(AbstractKnownRate):
    """One of the library's own rates, which needs none of the checks that a user's one gets."""

    def _relative_to(self, origin: Extended) -> Any:
        fields, structure = eqx.tree_flatten_one_level(self)
        return structure.unflatten(relative_to(origin, fields))

    def _is_resolved(self, window: Any) -> Bool[Array, ""] | bool:
        return is_resolved(window, eqx.tree_flatten_one_level(self)[0])

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        """Rough values for any of the fields, to account for a `share` of each dataset's events."""
        return {}


class AbstractBuiltInRate(AbstractBuiltIn, AbstractRate):
    """A rate in time with a sampler of its own."""

    # Whether `cumulative` is a formula that keeps its digits over a short stretch.
    _has_closed_integral: ClassVar[bool] = True

    @abc.abstractmethod
    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals: ...

    def _sum_of_logs(self, t: Extended, mask: Bool[Array, " times"]) -> Float[Array, ""]:
        return jnp.sum(jnp.log(jnp.where(mask, self.value_at(t), 1)))

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        return self._weights_between(window, edges, self._knots(window))

    def _knots(self, window: Interval) -> Float[Array, " knots"]:
        return self.jump_times() - window.exact_start

    def _weights_between(
        self, window: Interval, edges: Extended, knots: Float[Array, " knots"]
    ) -> Float[Array, "panels nodes"]:
        """`panel_weights`, for a rate that is smooth between sorted offsets from the start."""
        return weights_for(
            lambda x: self.value_at(window.exact_start + Extended.of(x)), edges.high, knots
        )


class _UserRate(AbstractBuiltInRate):
    """A user's rate, with NaN where it is negative, and with the default algorithms."""

    rate: AbstractRate
    _has_closed_integral: ClassVar[bool] = False

    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        return non_negative(jnp.broadcast_to(self.rate.value_at(t), t.shape))

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        # A formula for the integral would not show that the rate is negative on the way.
        lags = lax.stop_gradient(jnp.nan_to_num(t - start, posinf=0, neginf=0))
        earliest, latest = jnp.min(lags, initial=0), jnp.max(lags, initial=0)
        is_sound = self._is_sound(start + Extended.of(earliest), latest - earliest)
        return nan_unless(is_sound, jnp.asarray(self.rate.cumulative(start, t), float_dtype()))

    def jump_times(self) -> Extended:
        return self.rate.jump_times()

    def _is_sound(self, start: Extended, length: Float[Array, ""]) -> Bool[Array, ""]:
        # The ends are left out, since rounding could put them where the rate is not defined.
        return ~jnp.any(jnp.isnan(self.value_at(time_grid(start, length)[1:-1])))

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        if (bound := self.rate.upper_bound(window)) is not None:
            bound = non_negative(jnp.asarray(bound))
            return thinned_times(seed, self.value_at, bound, window, capacity)
        edges = subdivided(cut_at(self.rate.jump_times(), window.exact_start, window.exact_end))
        starts, widths = edges[:-1], edges[1:] - edges[:-1]
        masses = jax.vmap(self.rate.cumulative)(starts, edges[1:])
        # Rounding can leave a little less than nothing in a cell.
        is_sound = jnp.all(masses >= -1e-5 * jnp.sum(masses))
        is_sound &= self._is_sound(window.exact_start, window.measure)
        masses = nan_unless(is_sound, jnp.maximum(masses, 0))

        def invert(cell: Array, mass: Array) -> Array:
            waits = jax.vmap(self.rate.inverse_cumulative)(starts[cell], mass, widths[cell])
            return jnp.nan_to_num(waits)

        return time_change(seed, edges, masses, invert, capacity)

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        """They are NaN unless their sum is the rate's own integral."""
        even = lax.stop_gradient(window.measure) * jnp.linspace(0, 1, USER_CELLS + 1)[1:-1]
        knots = jnp.sort(jnp.append(even, self.rate.jump_times() - window.exact_start))
        weights = self._weights_between(window, edges, knots)
        total = self.cumulative(window.exact_start + edges[0], window.exact_start + edges[-1])
        tolerance = 1e-6 if float_dtype() == np.float64 else _LARGEST_CHANGE
        return nan_unless(jnp.abs(jnp.sum(weights) - total) <= tolerance * total, weights)


def non_negative(values: Array) -> Array:
    """The values as floats, with NaN for a negative one, so that it spoils any result."""
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        values = values.astype(float_dtype())
    return nan_unless(values >= 0, values)


def guarded(rate: AbstractRate) -> AbstractBuiltInRate:
    """The rate as the library uses it. A user's one is wrapped, to check it and to sample it."""
    return rate if isinstance(rate, AbstractBuiltInRate) else _UserRate(rate)


@program
def _at_times(rate: AbstractRate, t: Extended) -> Array:
    return or_nan(is_in_domain(rate) & ~jnp.isnan(t.high), guarded(rate).value_at(t))


def has_closed_integral(rate: AbstractRate) -> bool:
    """Whether it is cheap and exact to integrate the rate over many short stretches."""
    return guarded(rate)._has_closed_integral  # noqa: SLF001


def draw_arrivals(rate: AbstractRate, seed: Seed, window: Interval, capacity: int) -> Arrivals:
    """The times of a Poisson process of this rate."""
    return guarded(rate)._arrivals(seed, window, capacity)  # noqa: SLF001


def sum_of_logs(rate: AbstractRate, t: Extended, mask: Bool[Array, " times"]) -> Float[Array, ""]:
    """Σ log rate(t), over the times that `mask` selects."""
    return guarded(rate)._sum_of_logs(t, mask)  # noqa: SLF001


def knots_of(rate: AbstractRate, window: Interval) -> Float[Array, " knots"]:
    """The increasing offsets from the window's start at which the rate may not be smooth."""
    return guarded(rate)._knots(window)  # noqa: SLF001


def panel_weights(
    rate: AbstractRate, window: Interval, edges: Extended
) -> Float[Array, "panels nodes"]:
    """∫ rate · each node's polynomial, on panels measured from the window's start."""
    return guarded(rate)._weights(window, edges)  # noqa: SLF001


def initial_values_of(
    rate: AbstractKnownRate, data: Datasets, share: Float[np.ndarray, " datasets"]
) -> InitialValues:
    """Where to start a fit in which the rate accounts for a `share` of each dataset's events."""
    if not isinstance(rate, AbstractBuiltIn):
        return {}
    return rate._initial_values(data, share)  # noqa: SLF001
