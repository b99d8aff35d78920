"""Processes whose intensity depends on the past only through a state that events update."""

import abc
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._algorithms.next_event import Hazard
from ..._algorithms.objective import AbstractObjective, AutomaticObjective
from ..._data.checks import type_count
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.queries import joined_to_history
from ..._numerics.arrays import take
from ..._numerics.extended import Extended
from ..._numerics.quadrature import integrate_segments
from ..._numerics.recurrence import extended_running_sum
from ..._parts.marking import with_first_as_padding
from ..._runtime.programs import program
from ..._summation.timeline import Timeline
from ..base import AbstractIntensityProcess
from ..fit_specification import IntensityFit
from ..terms import EventIntensities, log_of_rates

Scalar = Float[Array, ""]

# A rough count is no larger than this, since an intensity may begin at a peak.
LARGEST_ROUGH_COUNT = 1e6


class Updates(NamedTuple):
    """The events of a history and a window, as a state sees them. The padding is harmless."""

    start: Scalar
    live: Bool[Array, " slots"]
    waits: Float[Array, " slots"]
    kinds: Int[Array, " slots"]
    marks: PyTree


class InterEventGaps(NamedTuple):
    """Row k is the gap after k events, up to the next event or the window's end."""

    timeline: Timeline
    since: Extended
    lengths: Float[Array, " slots+1"]
    # The shortest real wait. Padding uses it, since the model is known to be valid for that long.
    padding_wait: Scalar
    updates: Updates

    @classmethod
    def of(cls, events: Events) -> Self:
        timeline, joined = Timeline.of(events).cleaned(), joined_to_history(events)
        origin, live = joined.window.exact_start, timeline.slots < timeline.count
        since = origin.map(jnp.append, timeline.times)
        lengths = timeline.times.map(jnp.append, timeline.end) - since
        shortest = lax.stop_gradient(jnp.min(lengths, where=lengths > 0, initial=jnp.inf))
        shortest = jnp.where(shortest < jnp.inf, shortest, 1)
        waits, marks = jnp.where(live, lengths[:-1], shortest), with_first_as_padding(joined)
        updates = Updates(origin.high, live, waits, timeline.codes, marks)
        return cls(timeline, since, lengths, shortest, updates)

    @property
    def first(self) -> Int[Array, ""]:
        """The row in which the window opens."""
        return self.timeline.counts_at_ends[0]

    def in_window(self, values: Array, size: int) -> Array:
        """So many rows of `values`, from the one in which the window opens."""
        if self.timeline.first_scored is None:
            return values[:size]
        return values.at[self.first + jnp.arange(size, dtype=jnp.int32)].get(mode="clip")


class AbstractStatefulProcess(AbstractIntensityProcess):
    """A process that sums up its past in a state. `elapsed` is the time since the last event."""

    @abc.abstractmethod
    def _states(self, updates: Updates) -> PyTree:
        """The state before any event and after each one, along a leading axis."""

    @abc.abstractmethod
    def _rates(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        """The conditional intensity of each type."""

    def _log_rates(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        return log_of_rates(self._rates(state, elapsed))

    @property
    @abc.abstractmethod
    def _has_integral(self) -> bool:
        """Whether `_integral` applies. If not, the compensator comes from adaptive quadrature."""

    @abc.abstractmethod
    def _integral(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        """The integral of `_rates` from 0 to `elapsed`, in closed form."""

    def _log_marks(self, states: PyTree, gaps: InterEventGaps) -> Float[Array, " slots"]:
        """The log density of each scored mark, and 0 for the other slots of the timeline."""
        return jnp.zeros_like(gaps.updates.waits)

    def _integrals(
        self, states: PyTree, gaps: InterEventGaps, rows: Array, upper: Array, safe: Array
    ) -> Float[Array, "n types"]:
        """∫ λ over the first `upper` of each of these rows, as far as that is in the window.

        `states` has an entry for each of the `rows`. `safe` is `upper` wherever that is used.
        """
        first, opening = (
            gaps.first,
            gaps.timeline.start - gaps.since[gaps.first],
        )
        lower = jnp.where(rows == first, opening, 0)
        used = (rows >= first) & (upper > lower)
        if not self._has_integral:

            def rates(segment: Array, x: Array) -> Array:
                return self._rates(take(states, segment), x)

            return integrate_segments(rates, lower, jnp.where(used, upper, 0), type_count(self))
        values = jax.vmap(self._integral)(states, safe)
        if gaps.timeline.first_scored is not None:
            wait = jnp.where(opening > 0, opening, gaps.padding_wait)
            before = self._integral(take(states, first), wait)
            values -= jnp.where(lower[:, None] > 0, before[None], 0)
        return jnp.where(used[:, None], values, 0)

    def _scoring_rows(self, timeline: Timeline) -> Int[Array, " slots"]:
        """The row whose state scores each event. Tied events all have that of the state before."""
        return timeline.count_before(timeline.times)

    def _by_row(self, gaps: InterEventGaps) -> tuple[Array, Array, Array, Array]:
        """The row that scores each event, each row's last log rates and ∫ λ, and `_log_marks`."""
        states, timeline, lengths = (
            self._states(gaps.updates),
            gaps.timeline,
            gaps.lengths,
        )
        scoring, rows = (
            self._scoring_rows(timeline),
            jnp.arange(len(lengths), dtype=jnp.int32),
        )
        is_scoring = jnp.append((scoring == timeline.slots) & gaps.updates.live, False)
        # One array of waits serves both, so that XLA computes what they share only once.
        is_late = rows >= jnp.minimum(scoring[gaps.first], gaps.first)
        safe = jnp.where(is_late & (is_scoring | (lengths > 0)), lengths, gaps.padding_wait)
        integrals = self._integrals(states, gaps, rows, lengths, safe).sum(1)
        logs = jax.vmap(self._log_rates)(states, safe)
        return scoring, logs, integrals, self._log_marks(states, gaps)

    def log_density(self, events: Events) -> Scalar:
        gaps = InterEventGaps.of(events)
        (scoring, logs, integrals, marks), timeline = self._by_row(gaps), gaps.timeline
        own = jnp.where(timeline.is_scored(timeline.slots), logs[scoring, timeline.codes], 0)
        return jnp.sum(own + marks) - jnp.sum(integrals)

    def _at_events(self, events: Events) -> EventIntensities:
        gaps, size = InterEventGaps.of(events), events.capacity
        scoring, logs, integrals, marks = self._by_row(gaps)
        scoring, marks = (gaps.in_window(x, size) for x in (scoring, marks))
        return EventIntensities(logs[scoring], gaps.in_window(integrals, size + 1), marks)

    def _hazard(self, events: Events) -> Hazard:
        gaps = InterEventGaps.of(events)
        states = self._states(gaps.updates)
        formula = self._integral if self._has_integral else self._rates

        def after(slot: Array, waits: Array) -> Array:
            return jax.vmap(formula, (None, 0))(take(states, gaps.first + slot + 1), waits)

        width = type_count(self) + sum(x[0].size for x in jax.tree.leaves(states))
        return Hazard(after, None, width) if self._has_integral else Hazard(None, after, width)

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        gaps = InterEventGaps.of(events)
        rows = gaps.timeline.count_before(t)
        states = take(self._states(gaps.updates), rows)
        return jax.vmap(self._rates)(states, t - gaps.since[rows])

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        gaps = InterEventGaps.of(events)
        timeline, last = gaps.timeline, gaps.timeline.count_before(t)
        whole = jnp.where(gaps.updates.live, gaps.lengths[:-1], 0)
        upper, rows = jnp.append(whole, t - gaps.since[last]), jnp.append(timeline.slots, last)
        safe = jnp.where((rows >= gaps.first) & (upper > 0), upper, gaps.padding_wait)
        states = take(self._states(gaps.updates), rows)
        parts = self._integrals(states, gaps, rows, upper, safe)
        before, rest = jnp.split(parts, [timeline.size])
        totals = jax.vmap(extended_running_sum, 1, 1)(jnp.pad(before, ((1, 0), (0, 0))))
        return totals.high[last] + rest

    def rough_count(self, window: Interval) -> tuple[float, float]:
        mean = float(np.fmin(self._count_at_first_rate(self, window), LARGEST_ROUGH_COUNT))
        return 2 * max(mean, 0), 8 * max(mean, 0)

    # A program is not bound as a method is, so its caller passes `self`.
    @program
    def _count_at_first_rate(self, window: Interval) -> Scalar:
        """The window's length over the first wait in which about one event is expected."""
        waits, zero = window.measure * 2.0 ** jnp.arange(-24.0, 1.0), jnp.zeros(1, jnp.int32)
        marks = waits[:1] if self.has_marks else None
        state = take(self._states(Updates(window.start, zero > 0, waits[:1], zero, marks)), 0)
        enough = jax.vmap(self._rates, (None, 0))(state, waits).sum(1) * waits >= 1
        return jnp.where(enough.any(), window.measure / waits[jnp.argmax(enough)], 1)


Model = TypeVar("Model", bound=AbstractStatefulProcess)


@dataclass(frozen=True)
class StatefulFit(IntensityFit[Model]):
    # Whether the compensator has no closed form, so that the likelihood has a quadrature error.
    by_quadrature: bool = True

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        return AutomaticObjective(free, by_quadrature=self.by_quadrature)

    @property
    def least_capacity(self) -> int:
        # Padding costs as much as events do.
        return 0
