"""Draw a cluster for each centre, a few at a time, into one buffer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._data.events import Events
from .._data.interval import Interval
from .._data.points import Points
from .._data.realisation import columns_of, places_of, with_clean_padding
from .._data.rearranging import merged, selected
from .._data.status import Status, first_failure, first_of
from .._numerics.arrays import take
from .._numerics.blocks import Buffer
from .._numerics.extended import Extended
from .._numerics.loops import any_in_batch
from .._numerics.sorting import argsort
from .._numerics.variates import Seed, child_seed

State = TypeVar("State")

_BLOCK = 8
# A cluster gets this much room first, and the whole capacity only if it needs more.
_SMALL_ROOM = 128


class _Block(NamedTuple):
    """The clusters of a few centres, with each one's events measured from its centre."""

    centres: Any
    live: Bool[Array, " block"]
    events: Any
    latent: PyTree


class Satellites(NamedTuple):
    """An independent realisation of `model` about each centre, fixed by the seed."""

    model: Any
    # Whether the model's law up to any time is the same on a longer window.
    is_consistent: bool
    span: Any
    seed: Seed
    centres: Any
    window: Any

    def draw(self, capacity: int, keep_centres: bool) -> Any:
        """The satellites that fall in the window, and with `keep_centres` the centres there."""
        window, in_time = self.window, isinstance(self.window, Interval)

        def append(state: tuple[Buffer, Array], block: _Block) -> tuple[Buffer, Array]:
            _, types, marks = columns_of(block.events)
            rows = (block.centres[:, None] + places_of(block.events), types, marks)
            places, *rest = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rows)
            wanted = (block.live[:, None] & block.events.mask).ravel() & window.indicator(places)
            statuses = jnp.where(block.live, block.events.status, 0)
            rows = (places + -window.exact_start if in_time else Extended(places, ()), *rest)
            return state[0].extended(rows, wanted), first_of(state[1], jnp.max(statuses))

        row = jax.eval_shape(
            lambda: take(columns_of(self.model.draw(self.seed, self.span or window, 1)), 0)
        )
        start = (Buffer.empty(row, capacity), self.centres.status)
        (columns, count), status = self._fold(self.model, self.span, append, start, capacity)
        status = first_of(status, first_failure((count > capacity, Status.OVERFLOW)))
        count = jnp.minimum(count, capacity)
        if in_time:
            times, types, marks = take(columns, argsort(lax.stop_gradient(columns[0]), count))
            events = Events(window.exact_start + times, count, window, status, types, marks)
        else:
            events = Points(columns[0].high, count, window, status, columns[2], _types=columns[1])
        if not keep_centres:
            return events
        inside = selected(self.centres, window.indicator(places_of(self.centres)))
        return merged([replace(inside, window=window), events], capacity)

    def log_density(self) -> Float[Array, ""]:
        """The log density of the clusters' random choices.

        They are drawn again, since keeping them all would take quadratic memory.
        """

        def add(total: Array, block: _Block) -> Array:
            return total + jnp.sum(
                jnp.where(block.live, jax.vmap(self.model.latent_log_density)(block.latent), 0)
            )

        model, span = lax.stop_gradient((self.model, self.span))
        return self._fold(model, span, add, jnp.zeros(()), self.centres.capacity)

    def _fold(
        self,
        model: Any,
        span: Any,
        visit: Callable[[State, _Block], State],
        state: State,
        capacity: int,
    ) -> State:
        """Draws the clusters a block at a time, and folds `visit` over the blocks."""
        centres = with_clean_padding(self.centres)

        def draw(slots: Int[Array, " block"], room: int) -> _Block:
            def one(slot: Array, centre: Any) -> tuple[Events, PyTree]:
                reach = offsets_within(span, centre, self.window, self.is_consistent)
                return model.draw_latent(child_seed(self.seed, slot), reach, room)

            times = places_of(centres)[slots]
            return _Block(times, slots < centres.count, *jax.vmap(one)(slots, times))

        def advance(state: State, slots: Array) -> State:
            if capacity <= 4 * _SMALL_ROOM:
                return visit(state, draw(slots, capacity))
            small = draw(slots, _SMALL_ROOM)
            overflowed = jnp.any(small.live & (small.events.status == int(Status.OVERFLOW)))
            return lax.cond(
                any_in_batch(overflowed),
                lambda: visit(state, draw(slots, capacity)),
                lambda: visit(state, small),
            )

        @jax.checkpoint
        def step(state: State, first: Array) -> tuple[State, None]:
            slots = first + jnp.arange(_BLOCK, dtype=jnp.int32)
            needed = any_in_batch(first < centres.count)
            return lax.cond(needed, advance, lambda state, _: state, state, slots), None

        return lax.scan(step, state, jnp.arange(0, centres.capacity, _BLOCK, dtype=jnp.int32))[0]


def offsets_within(span: Any, centre: Any, window: Any, is_consistent: bool) -> Any:
    """The window on which a centre's satellites run, measured from that centre.

    In time it stops at the outer window's end, unless a shorter span would change their law.
    """
    if not isinstance(window, Interval) or (span is not None and not is_consistent):
        return span
    room = window.exact_end + -centre
    if span is None:
        zero = Extended.of(0.0)
        return Interval(zero, room.where(room.high > 0, zero))
    return Interval(span.exact_start, room.clip(span.exact_start, span.exact_end))
