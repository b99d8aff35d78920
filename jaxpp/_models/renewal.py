"""The renewal process."""

from functools import partial
from typing import Any, ClassVar, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._algorithms.branching.density import censoring_lag
from .._algorithms.next_event import Hazard
from .._algorithms.pgfl.mesh import Mesh
from .._algorithms.pgfl.renewals import FirstGap, shortest_gap
from .._algorithms.pgfl.test_function import Discretisation, TestFunction
from .._algorithms.renewal.clock import STARTS, Clock, LawFunction, StartName, origin_of
from .._algorithms.renewal.ties import check_ties
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.interval import Interval
from .._data.status import Status, first_failure
from .._numerics import limits
from .._numerics.arrays import float_dtype
from .._numerics.extended import Extended, search_sorted, to_working_precision
from .._numerics.failure import nan_unless
from .._numerics.limits import whole_number
from .._numerics.loops import map_in_batches
from .._numerics.recurrence import extended_running_sum
from .._numerics.renewal_equation import solve_renewal
from .._numerics.scaled import Scaled
from .._numerics.variates import Seed
from .._numerics.walk import Walk
from .._parts.laws.base import AbstractLaw, initial_values_from_moments, require_law
from .._parts.laws.evaluation import (
    log_density,
    log_density_as_drawn,
    log_hazard,
    log_survival,
    mean_of,
    typical_value,
)
from .._parts.parameters import is_in_domain, prefixed
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._summation.timeline import Timeline
from .base import AbstractForecastingProcess
from .branching import check_start
from .fit_specification import FitSpecification, IntensityFit, Start
from .terms import LikelihoodTerms

# The clock's age at the end of the events, and whether it is still in its first gap.
ForecastState = tuple[Float[Array, ""], Bool[Array, ""]]


@final
class Renewal(AbstractForecastingProcess):
    """A process with independent gaps: λ(t) = hazard(t − the time of the last event).

    Args:
        gaps: their law, from `laws`.
        start: `"fresh"` starts the clock with the window. `"event"` does too, and that instant is
            itself an event, which is given and not scored. `"delayed"` and `"stationary"` both draw
            the first gap from the density P(gap > t) / E gap, which makes the process stationary.

    Examples:
        >>> model = pp.Renewal(pp.laws.Weibull(2.0, 1.0))
        >>> events = pp.Events.from_times([1.0, 2.0], pp.Interval(0, 3))
        >>> round(float(model.log_likelihood(events)), 4)  # 2 log 2 − 3
        -1.6137
    """

    gaps: AbstractLaw
    start: str = eqx.field(static=True)

    def __init__(self, gaps: AbstractLaw, start: StartName = "fresh") -> None:
        self.gaps = require_law(gaps, "gaps")
        self.start = check_start(start, STARTS)
        Clock(gaps, start).check()

    @shardable
    def renewal_function(self, t: ArrayLike, *, resolution: int = 4096) -> Float[Array, "*times"]:
        """The mean number of events within `t` of the start, counting the one of `start="event"`.

        For a fresh start it solves the renewal equation M(t) = F(t) + ∫ M(t − u) dF(u), where F is
        the gaps' distribution function. For a delayed start it is t / E gap.

        Args:
            t: times since the start, of any shape.
            resolution: the number of steps in each `t`, a multiple of 16.

        Returns:
            An array shaped like `t`. It is NaN where the estimated relative error is over 1e-6
                (1e-3 in float32), as happens when `t` is hundreds of gaps long. Then raise
                `resolution`.
        """
        return _function_and_density(self, t, resolution)[0]

    @shardable
    def renewal_density(self, t: ArrayLike, *, resolution: int = 4096) -> Float[Array, "*times"]:
        """The mean rate of events `t` after the start: the derivative of `renewal_function`.

        Args:
            t: times since the start, of any shape.
            resolution: the number of steps in each `t`, a multiple of 16.

        Returns:
            An array shaped like `t`. It is NaN where the estimated relative error is over 1e-6
                (1e-3 in float32), as happens when `t` is hundreds of gaps long. Then raise
                `resolution`.
        """
        return _function_and_density(self, t, resolution)[1]

    @property
    def _clock(self) -> Clock:
        return Clock(self.gaps, self.start)

    @property
    def type_shape(self) -> tuple[int, ...]:
        return ()

    def _as_events(self, steps: Walk, window: Interval) -> Events:
        status = first_failure(
            (~self._clock.is_possible(), Status.NOT_STATIONARY), (steps.overflowed, Status.OVERFLOW)
        )
        return Events(window.exact_start + steps.positions, steps.count, window, status)

    def draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        return self._as_events(self._clock.renewals(seed, window, capacity), window)

    def forecast_state(self, events: Events) -> ForecastState:
        timeline, resets = self._resets(events)
        return timeline.end - resets[timeline.count], timeline.count == 0

    def draw_next(
        self, seed: Seed, forecast_state: ForecastState, window: Interval, capacity: int
    ) -> Events:
        return self._as_events(
            self._clock.renewals_from_age(seed, *forecast_state, window, capacity), window
        )

    def _log_pgfl(self, z: TestFunction, window: Interval, grid: Discretisation) -> Scaled:
        later = self._pgfl_from(self._clock.fresh_gap(), z, window, grid)
        if self.start != "event":
            return later
        return later._replace(factor=later.factor * z.at_instant(window.exact_start).value[0])

    def _log_pgfl_next(
        self, z: TestFunction, forecast_state: ForecastState, window: Interval, grid: Discretisation
    ) -> Scaled:
        return self._pgfl_from(self._clock.first_gap(1.0, *forecast_state), z, window, grid)

    def _pgfl_from(
        self, first: FirstGap | None, z: TestFunction, window: Interval, grid: Discretisation
    ) -> Scaled:
        mesh = Mesh.of(z, window, grid, shortest_gap(self.gaps))
        return self._clock.pgfl(first, mesh, mesh.sample(z, 1), grid)

    def _resets(self, events: Events) -> tuple[Timeline, Extended]:
        """The events to explain, and when the clock was last reset after each number of them."""
        timeline = self._clock.without_founder(self._clock.timeline(events)[0])
        return timeline, origin_of(events).map(jnp.append, timeline.times)

    def _log_survival(
        self, resets: Extended, seen: Int[Array, " n"], t: Extended
    ) -> Float[Array, " n"]:
        """The log probability of no event between the reset after `seen` events and `t`."""
        return self._clock.evaluate(log_survival, t - resets[seen], seen == 0)

    def latent_log_density(self, latent: Events) -> Float[Array, ""]:
        floor = censoring_lag(latent.window)
        return self._sum_over_gaps(latent, partial(log_density_as_drawn, floor=floor))

    def log_density(self, events: Events) -> Float[Array, ""]:
        return self._sum_over_gaps(events, log_density)

    def _sum_over_gaps(self, events: Events, density: LawFunction) -> Float[Array, ""]:
        densities, (opening, closing) = self._gap_terms(events, density)
        return nan_unless(self._clock.is_possible(), jnp.sum(densities) + closing - opening)

    def _gap_terms(
        self, events: Events, density: LawFunction
    ) -> tuple[Float[Array, " slots"], Float[Array, "2"]]:
        """The log density of each scored gap, and the log survival to each end of the window."""
        timeline, resets = self._resets(events)
        scored = timeline.is_scored(timeline.slots)
        gaps = jnp.where(scored, timeline.times - resets[:-1], typical_value(self.gaps))
        densities = self._clock.evaluate(density, gaps, timeline.slots == 0)
        ends = timeline.start.map(jnp.append, timeline.end)
        return jnp.where(scored, densities, 0), self._log_survival(
            resets, timeline.counts_at_ends, ends
        )

    def _terms(self, events: Events) -> LikelihoodTerms:
        densities, (opening, closing) = self._gap_terms(events, log_density)
        first, last = self._resets(events)[0].counts_at_ends
        # The first gap is known to have lasted until the window opened.
        time = densities.at[first].add(jnp.where(last > first, -opening, 0), mode="drop")
        tail = closing - jnp.where(last > first, 0, opening)
        return one_type_terms(self._clock, events, time, tail)

    def _hazard(self, events: Events) -> Hazard:
        return Hazard(lambda slot, waits: -log_survival(self.gaps, waits)[:, None])

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, " times"]:
        timeline, resets = self._resets(events)
        seen = search_sorted(timeline.times, t, count=timeline.count)
        return jnp.exp(self._clock.evaluate(log_hazard, t - resets[seen], seen == 0))

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, " times"]:
        timeline, resets = self._resets(events)
        gaps = timeline.times - resets[:-1]
        first = self._log_survival(resets, timeline.slots[:1], timeline.times[:1])
        live = timeline.slots < timeline.count
        hazards = -log_survival(self.gaps, jnp.where(live, gaps, 0)).at[:1].set(first)
        t = t.map(jnp.append, timeline.start)
        seen = search_sorted(timeline.times, t, count=timeline.count)
        totals = extended_running_sum(jnp.pad(hazards, (1, 0)))[seen]
        partial_gap = -self._log_survival(resets, seen, t)
        return (totals[:-1] - totals[-1:]) + (partial_gap[:-1] - partial_gap[-1:])

    def rough_count(self, window: Interval) -> tuple[float, float]:
        mean, dispersion = self._clock.rough_count(window)
        return mean, mean * max(dispersion, 0.1)

    def fit_specification(self) -> FitSpecification:
        return _RenewalFit(self)


def one_type_terms(
    clock: Clock, events: Events, time: Float[Array, " slots"], tail: Float[Array, ""]
) -> LikelihoodTerms:
    """From a term for each slot of the clock's timeline without its founder."""
    slots = clock.explained_slots(events)
    time = jnp.where(clock.scored(events), time[slots.clip(0, len(time) - 1)], 0)
    time, tail = (nan_unless(clock.is_possible(), x) for x in (time, tail))
    return LikelihoodTerms(time, jnp.zeros_like(time), jnp.zeros_like(time), tail)


Model = TypeVar("Model", bound=Any)


class ClockFit(IntensityFit[Model]):
    """For a model with `gaps` and a `start`, whose founding event, if any, is not scored."""

    has_children: ClassVar[bool] = False

    @property
    def clock(self) -> Clock:
        return Clock(self.model.gaps, self.model.start)

    def scored(self, events: Events) -> Bool[Array, " capacity"]:
        return self.clock.scored(events)

    def count_scored(self, events: Events) -> Int[np.ndarray, "*batch"]:
        return self.clock.count_scored(events)

    def check(self, events: Events, free: tuple[str, ...] = ()) -> None:
        check_ties(self.clock, events, free, has_children=self.has_children)


class _RenewalFit(ClockFit[Renewal]):
    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        mean, variation = gap_moments(data)
        each = (
            initial_values_from_moments(self.model.gaps, mean, x)
            for x in (variation, np.ones_like(mean))
        )
        return [Start(prefixed("gaps", values), mean > 0) for values in each if values]


def gap_moments(
    data: Datasets,
) -> tuple[Float[np.ndarray, " datasets"], Float[np.ndarray, " datasets"]]:
    """Each dataset's mean gap, and its coefficient of variation clipped to sensible limits."""
    count = data.counts_by_type(1)[:, 0]
    first, second = (x.sum(1) / count for x in data.each(_gap_sums))
    variation = np.sqrt(np.maximum(second / np.where(first > 0, first, 1) ** 2 - 1, 0))
    return data.length() / count, np.clip(variation, 0.05, 4)


def _gap_sums(_: None, events: Events) -> tuple[Array, Array]:
    return jnp.sum(events.gaps), jnp.sum(events.gaps**2)


def _function_and_density(
    model: Renewal, t: ArrayLike, resolution: int
) -> Float[Array, "2 *times"]:
    if (resolution := whole_number(resolution, "resolution", limits.RENEWAL_RESOLUTION)) % 16:
        raise ValueError(f"`resolution` must be a positive multiple of 16; got {resolution!r}.")
    return _solve_renewal_equation(
        to_working_precision(model), jnp.asarray(t, float_dtype()), resolution
    )


@program("resolution")
def _solve_renewal_equation(model: Renewal, t: Array, resolution: int) -> Array:
    gaps, clock = model.gaps, Clock(model.gaps, model.start)
    valid = is_in_domain(model) & clock.is_possible()
    if clock.is_delayed:
        return nan_unless(
            valid, jnp.stack([jnp.maximum(t, 0), (t >= 0).astype(t.dtype)]) / mean_of(gaps)
        )

    def at(t: Array) -> Array:
        safe = jnp.where(t > 0, t, typical_value(gaps))
        pair = solve_renewal(lambda x: -jnp.expm1(log_survival(gaps, x)), safe, resolution)
        pair = jnp.where(
            t > 0, pair, jnp.stack([0 * t, jnp.exp(log_density(gaps, jnp.minimum(t, 0)))])
        )
        return pair.at[0].add(jnp.where(t >= 0, float(model.start == "event"), 0))

    return nan_unless(valid, map_in_batches(at, t.ravel(), 8).T.reshape(2, *t.shape))
