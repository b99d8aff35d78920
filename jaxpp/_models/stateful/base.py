"""Processes defined by a state, its update at an event, an intensity and a bound on that."""

import abc
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._algorithms.objective import AbstractObjective, AutomaticObjective
from ..._algorithms.ogata import Dynamics, draw_by_thinning
from ..._data.checks import type_count
from ..._data.events import Events
from ..._data.interval import Interval
from ..._numerics.arrays import float_dtype, take
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.quadrature import integrate_segments
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.variates import Seed
from ..._runtime.programs import program
from ..._summation.timeline import Timeline
from ..base import AbstractIntensityProcess
from ..fit_specification import IntensityFit

Scalar = Float[Array, ""]

# A rough count is no larger than this, since an intensity may begin at a peak.
_LARGEST_ROUGH_COUNT = 1e6


class _StatePath(NamedTuple):
    """Row k is the state after k events, and the time at which it took effect."""

    timeline: Timeline
    states: PyTree
    since: Extended
    # The shortest real wait. Padding uses it, since the model is known to be valid for that long.
    padding_wait: Scalar


class AbstractStatefulProcess(AbstractIntensityProcess):
    """A process whose intensity depends on the past only through a state that events update.

    It samples by Ogata's thinning. In every hook, `elapsed` is the time since the last update.
    """

    @abc.abstractmethod
    def _initial_state(self, start: Scalar) -> PyTree:
        """The state at the time `start`, before any event."""

    @abc.abstractmethod
    def _updated(self, state: PyTree, elapsed: Scalar, kind: Int[Array, ""]) -> PyTree:
        """The state just after an event of type `kind`."""

    @abc.abstractmethod
    def _rates(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        """The conditional intensity of each type."""

    @abc.abstractmethod
    def _bound(self, state: PyTree, elapsed: Scalar) -> tuple[Scalar, Scalar]:
        """An upper bound on the total intensity from now on, and how much longer it holds."""

    @property
    @abc.abstractmethod
    def _has_integral(self) -> bool:
        """Whether `_integral` applies. If not, the compensator comes from adaptive quadrature."""

    @abc.abstractmethod
    def _integral(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        """The integral of `_rates` from 0 to `elapsed`, in closed form."""

    def _log_rate(self, state: PyTree, elapsed: Scalar, kind: Array, scored: Array) -> Scalar:
        """The log intensity of type `kind`, or 0 for an event that is not `scored`."""
        return jnp.log(jnp.where(scored, self._rates(state, elapsed)[kind], 1))

    def draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        forecast_state = (self._initial_state(window.start), jnp.zeros((), float_dtype()))
        return self.draw_next(seed, forecast_state, window, capacity)

    def forecast_state(self, events: Events) -> tuple[PyTree, Scalar]:
        timeline, states, since, _ = self._state_path(events)
        return take(states, timeline.count), timeline.end - since[timeline.count]

    def draw_next(
        self, seed: Seed, forecast_state: PyTree, window: Interval, capacity: int
    ) -> Events:
        state, age = forecast_state
        dynamics = Dynamics(self._rates, self._bound, self._updated, bool(self.type_shape))
        return without_derivatives(
            lambda: draw_by_thinning(dynamics, seed, state, age, window, capacity)
        )

    def _state_path(self, events: Events) -> _StatePath:
        timeline, origin = (
            Timeline.of(events).cleaned(),
            (events.history or events).window.exact_start,
        )
        since, live = origin.map(jnp.append, timeline.times), timeline.slots < timeline.count

        def step(state: PyTree, event: tuple[Array, Array, Array]) -> tuple[PyTree, PyTree]:
            is_live, *arguments = event
            updated = self._updated(state, *arguments)
            state = jax.tree.map(lambda new, old: jnp.where(is_live, new, old), updated, state)
            return state, state

        waits = timeline.times.map(jnp.append, timeline.end) - since
        padding_wait = lax.stop_gradient(jnp.min(waits, where=waits > 0, initial=jnp.inf))
        padding_wait = jnp.where(padding_wait < jnp.inf, padding_wait, 1)
        first, gaps = self._initial_state(origin.high), jnp.where(live, waits[:-1], padding_wait)
        _, later = lax.scan(step, first, (live, gaps, timeline.codes))
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, later)
        return _StatePath(timeline, states, since, padding_wait)

    def _integrals(
        self, path: _StatePath, t: Extended
    ) -> tuple[Float[Array, "slots types"], Float[Array, "times types"]]:
        """∫ λ over the gap before each event, and to each `t` from the last event before it."""
        timeline = path.timeline
        rows = jnp.append(timeline.slots, timeline.count_before(t))
        since = path.since[rows]
        wanted = jnp.append(timeline.is_scored(timeline.slots), jnp.ones(t.shape, bool))
        lower = jnp.where(timeline.start - since > 0, timeline.start - since, 0)
        upper = jnp.where(wanted, timeline.times.map(jnp.append, t) - since, 0)
        if self._has_integral:

            def upto(x: Array) -> Array:
                used = (upper > lower) & (x > 0)
                waits = jnp.where(used, x, path.padding_wait)
                values = jax.vmap(self._integral)(take(path.states, rows), waits)
                return jnp.where(used[:, None], values, 0)

            parts = upto(upper) if timeline.first_scored is None else upto(upper) - upto(lower)
        else:
            parts = integrate_segments(
                lambda segment, x: self._rates(take(path.states, rows[segment]), x),
                lower,
                upper,
                type_count(self),
            )
        return parts[: timeline.size], parts[timeline.size :]

    def log_density(self, events: Events) -> Scalar:
        path = self._state_path(events)
        timeline, scored = path.timeline, path.timeline.is_scored(path.timeline.slots)
        rows = timeline.count_before(timeline.times)
        elapsed = jnp.where(scored, timeline.times - path.since[rows], path.padding_wait)
        logs = jax.vmap(self._log_rate)(take(path.states, rows), elapsed, timeline.codes, scored)
        gaps, last = self._integrals(path, timeline.end[None])
        # The last stretch covers the gap before any event at the window's very end.
        gaps = jnp.where((timeline.end - timeline.times > 0)[:, None], gaps, 0)
        return jnp.sum(logs) - jnp.sum(gaps) - jnp.sum(last)

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        timeline, states, since, _ = self._state_path(events)
        rows = timeline.count_before(t)
        return jax.vmap(self._rates)(take(states, rows), t - since[rows])

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        path = self._state_path(events)
        gaps, rest = self._integrals(path, t)
        totals = jax.vmap(extended_running_sum, 1, 1)(jnp.pad(gaps, ((1, 0), (0, 0))))
        return totals.high[path.timeline.count_before(t)] + rest

    def rough_count(self, window: Interval) -> tuple[float, float]:
        mean = float(np.fmin(self._count_at_first_rate(self, window), _LARGEST_ROUGH_COUNT))
        return 2 * max(mean, 0), 8 * max(mean, 0)

    # A program is not bound as a method is, so its caller passes `self`.
    @program
    def _count_at_first_rate(self, window: Interval) -> Scalar:
        """The window's length over the first wait in which about one event is expected."""
        waits = window.measure * 2.0 ** jnp.arange(-24.0, 1.0)
        rates = jax.vmap(self._rates, (None, 0))(self._initial_state(window.start), waits).sum(1)
        enough = rates * waits >= 1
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
