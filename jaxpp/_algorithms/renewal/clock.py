"""The renewal clock that `Renewal` and `RenewalHawkes` share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._data.events import Events
from ..._data.interval import Interval, exact_length, time_resolution
from ..._data.status import Status
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, exponential
from ..._numerics.walk import Walk, walk
from ..._parts.laws.base import AbstractLaw
from ..._parts.laws.evaluation import (
    invert,
    log_hazard,
    log_survival,
    mean_of,
    mean_over_hazards,
    typical_value,
)
from ..._parts.laws.excess import Excess
from ..._runtime.modules import PrivateModule
from ..._runtime.programs import program
from ..._runtime.synonyms import formulas_of
from ..._runtime.tracing import is_traced
from ..._summation.timeline import Timeline
from ..pgfl.mesh import Mesh
from ..pgfl.renewals import FirstGap, renewal_pgfl
from ..pgfl.test_function import Discretisation, Factor

StartName = Literal["fresh", "event", "delayed", "stationary"]
STARTS = get_args(StartName)
# Such as `log_density` or `log_survival`.
LawFunction = Callable[[AbstractLaw, Array], Array]

_GAPS_STREAM, _FIRST_STREAM = range(2)


class Clock(PrivateModule):
    """A renewal process: the law of its gaps, and which of `STARTS` it begins with."""

    gaps: AbstractLaw
    start: str = eqx.field(static=True)

    @property
    def is_delayed(self) -> bool:
        """Whether the first gap has the equilibrium law, `Excess(gaps)`."""
        return self.start in ("delayed", "stationary")

    def is_possible(self) -> Bool[Array, ""]:
        """False if the clock is delayed but its gaps have no finite mean."""
        return jnp.isfinite(mean_of(self.gaps)) if self.is_delayed else jnp.array(True)

    def evaluate(self, function: LawFunction, x: Array, is_first: Array) -> Array:
        """`function(law, x)`, with the first gap's own law where `is_first`."""
        if not self.is_delayed:
            return function(self.gaps, x)
        first = function(Excess(self.gaps), jnp.where(is_first, x, typical_value(self.gaps)))
        return jnp.where(is_first, first, function(self.gaps, x))

    def renewals(self, seed: Seed, window: Interval, capacity: int) -> Walk:
        """Draw the renewals of a clock that starts with the window."""
        if self.start == "event":
            return self._walk(seed, jnp.zeros_like(window.start), window, capacity)
        law = Excess(self.gaps) if self.is_delayed else self.gaps
        first = invert(law, exponential(seed, _FIRST_STREAM, jnp.zeros((), jnp.int32)))
        return self._walk(seed, jnp.maximum(first, time_resolution(window)), window, capacity)

    def renewals_from_age(
        self,
        seed: Seed,
        age: Float[Array, ""],
        is_first: Bool[Array, ""],
        window: Interval,
        capacity: int,
    ) -> Walk:
        """Draw the renewals of a clock that has run for `age` without one when the window opens."""
        unit = exponential(seed, _FIRST_STREAM, jnp.zeros((), jnp.int32))
        cumulative = -self.evaluate(log_survival, age, is_first)
        # Far in the tail the wait is lost in the age's rounding, but the hazard is steady over it.
        steady = cumulative * jnp.finfo(age.dtype).eps ** 0.5 > 1
        first = jnp.where(
            steady,
            unit * jnp.exp(-self.evaluate(log_hazard, age, is_first)),
            self.evaluate(invert, cumulative + unit, is_first) - age,
        )
        return self._walk(seed, jnp.maximum(first, time_resolution(window)), window, capacity)

    def _walk(self, seed: Seed, first: Array, window: Interval, capacity: int) -> Walk:
        def draw(state: None, indices: Array) -> tuple[None, Array, None]:
            # A density that is infinite at zero would otherwise make ties by rounding.
            gaps = jnp.maximum(
                invert(self.gaps, exponential(seed, _GAPS_STREAM, indices)), time_resolution(window)
            )
            return state, jnp.where(indices == 0, first, gaps), None

        return walk(draw, None, exact_length(window), capacity)

    def fresh_gap(self) -> FirstGap | None:
        """The first gap of a clock that has just started, or `None` if it is like the others."""
        return self.first_gap(1.0, 0.0, True) if self.is_delayed else None

    def first_gap(self, odds: Any, age: Any, is_first: Any) -> FirstGap:
        """The first gap of a clock that has each of these ages with these odds."""
        odds, age = (jnp.atleast_1d(jnp.asarray(x, float_dtype())) for x in (odds, age))
        return FirstGap(odds, age, jnp.atleast_1d(is_first) if self.is_delayed else None)

    def pgfl(self, first: FirstGap | None, mesh: Mesh, g: Factor, grid: Discretisation) -> Scaled:
        """The p.g.fl. of the renewals on a mesh, if one at s contributes the factor g(s)."""
        factor, exponent = renewal_pgfl(self.gaps, first, mesh, g, grid)
        return Scaled(nan_unless(self.is_possible(), factor), exponent)

    def rough_count(self, window: Interval) -> tuple[float, float]:
        """The mean number of renewals, and their variance over their mean."""
        length = float(np.subtract(*window.to_numpy()[::-1]))
        first, second = map(float, _capped_moments(self.gaps, length)) if length else (1, 1)
        return 1 + 1 / first, second / first**2 - 1

    def timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        """The events from the clock's start, and the slot there of the window's first event.

        With `start="event"`, slot 0 is the founder, whether or not the data lists it.
        """
        timeline = Timeline.of(events).cleaned()
        first = 0 if events.history is None else events.history.count
        if self.start != "event":
            return timeline, first
        origin = origin_of(events)
        added = ((timeline.count == 0) | (timeline.times[0] - origin > 0)).astype(jnp.int32)
        longer = origin.map(jnp.append, timeline.times).map(jnp.append, timeline.end)
        times = longer[jnp.arange(timeline.size + 1, dtype=jnp.int32) + 1 - added]
        count, first_scored = timeline.count + added, jnp.maximum(first + added, 1)
        return Timeline(
            times, None, count, first_scored, timeline.start, timeline.end
        ), first + added

    def without_founder(self, timeline: Timeline) -> Timeline:
        """The timeline without the given event of `start="event"`, which no gap leads to."""
        if self.start != "event" or timeline.first_scored is None:
            return timeline
        return replace(
            timeline,
            times=timeline.times[1:],
            count=timeline.count - 1,
            first_scored=timeline.first_scored - 1,
        )

    def explained_slots(self, events: Events) -> Int[Array, " capacity"]:
        """Where each event stands on the timeline `without_founder`. A founder stands at −1."""
        first = self.timeline(events)[1] - int(self.start == "event")
        return first + jnp.arange(events.capacity, dtype=jnp.int32)

    def scored(self, events: Events) -> Bool[Array, " capacity"]:
        """Which events the likelihood explains: all but the founder of `start="event"`."""
        timeline, first = self.timeline(events)
        return timeline.is_scored(first + jnp.arange(events.capacity, dtype=jnp.int32))

    def check(self) -> None:
        """Raise if the clock is known not to be possible."""
        if (
            self.is_delayed
            and not is_traced(self.gaps)
            and not is_traced(mean := self.gaps.mean)
            and not np.isfinite(mean)
        ):
            raise ValueError(f"`gaps` has no finite mean. {Status.NOT_STATIONARY.message}")

    def count_scored(self, events: Events) -> Int[np.ndarray, "*batch"]:
        """The number of `scored` events in each sequence, on the host."""
        count = np.asarray(events.count)
        if self.start != "event":
            return count
        listed = events.exact_times.to_numpy()[..., 0] == origin_of(events).to_numpy()
        return count - (listed & (count > 0))


def origin_of(events: Events) -> Extended:
    """When the clock started."""
    return (events.history or events).window.exact_start


@program
def _capped_moments(gaps: AbstractLaw, length: float) -> list[Array]:
    """The first two moments of min(gap / length, 1), which exist however heavy the tail."""
    return [
        mean_over_hazards(
            lambda hazard, order=order: (
                order * jnp.log(jnp.minimum(formulas_of(gaps).invert_hazard(hazard) / length, 1))
            )
        )
        for order in (1, 2)
    ]
