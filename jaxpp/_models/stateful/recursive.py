"""Processes whose state is updated one event at a time, and which are sampled by thinning."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._algorithms.ogata import Dynamics, draw_by_thinning
from ..._data.events import Events
from ..._data.interval import Interval
from ..._numerics.arrays import float_dtype, take
from ..._numerics.derivatives import without_derivatives
from ..._numerics.variates import Seed
from .base import AbstractStatefulProcess, InterEventGaps, Scalar, Updates


class AbstractRecursiveProcess(AbstractStatefulProcess):
    """A stateful process that is defined by its update, and by a bound for Ogata's thinning."""

    @abc.abstractmethod
    def _initial_state(self, start: Scalar, mark: PyTree) -> PyTree:
        """The state at the time `start`, before any event. `mark` is shaped as marks will be."""

    @abc.abstractmethod
    def _updated(
        self, state: PyTree, elapsed: Scalar, kind: Int[Array, ""], mark: PyTree
    ) -> PyTree:
        """The state just after an event of type `kind`."""

    @abc.abstractmethod
    def _bound(self, state: PyTree, elapsed: Scalar) -> tuple[Scalar, Scalar]:
        """An upper bound on the total intensity from now on, and how much longer it holds."""

    def _mark_sampler(self) -> Callable[..., Scalar] | None:
        """`Dynamics.mark`, or `None` if the events have no marks. It raises if it cannot draw."""
        return None

    def _states(self, updates: Updates) -> PyTree:
        def step(state: PyTree, event: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            is_live, *arguments = event
            updated = self._updated(state, *arguments)
            state = jax.tree.map(lambda new, old: jnp.where(is_live, new, old), updated, state)
            return state, state

        first = self._initial_state(updates.start, take(updates.marks, 0))
        _, later = lax.scan(step, first, updates[1:])
        return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, later)

    def draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        zero = jnp.zeros((), float_dtype())
        state = self._initial_state(window.start, None if self._mark_sampler() is None else zero)
        return self.draw_next(seed, (state, zero), window, capacity)

    def forecast_state(self, events: Events) -> tuple[PyTree, Scalar]:
        gaps = InterEventGaps.of(events)
        return take((self._states(gaps.updates), gaps.lengths), gaps.timeline.count)

    def draw_next(
        self, seed: Seed, forecast_state: PyTree, window: Interval, capacity: int
    ) -> Events:
        state, age = forecast_state
        has_types, mark = bool(self.type_shape), self._mark_sampler()
        dynamics = Dynamics(self._rates, self._bound, self._updated, has_types, mark)
        return without_derivatives(
            lambda: draw_by_thinning(dynamics, seed, state, age, window, capacity)
        )

    def rough_count(self, window: Interval) -> tuple[float, float]:
        self._mark_sampler()
        return super().rough_count(window)
