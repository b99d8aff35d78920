"""A sequence laid end to end with its history, as the Hawkes algorithms read it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.events import Events
from .._data.interval import Interval
from .._data.queries import joined_to_history
from .._data.realisation import type_codes
from .._numerics.extended import Extended, search_sorted
from .._numerics.loops import any_in_batch
from .._numerics.special import exp_and_complement
from .._runtime.cpu import VECTOR_LANES
from .._runtime.modules import PrivateModule

State = TypeVar("State")


class Block(NamedTuple):
    """Consecutive slots. Those that hold no event of this block may have any time."""

    times: Extended
    # Since the last event, or −1 where there is none.
    gaps: Float[Array, " block"]
    live: Bool[Array, " block"]
    scored: Bool[Array, " block"]


def arrivals(waiting: Float[Array, ""], gap: Float[Array, ""]) -> tuple[Array, Array]:
    """How many events start to excite over a block's gap, and how many then wait at its end."""
    arrived = jnp.where(gap > 0, waiting, 0)
    return arrived, jnp.where(gap > 0, 1, waiting + (gap == 0).astype(waiting.dtype))


class Stretch(NamedTuple):
    """The slots from `first` up to `stop`. Those from `lead_in` on still excite them."""

    lead_in: Int[Array, ""]
    first: Int[Array, ""]
    stop: Int[Array, ""]


class PendingOffspring(NamedTuple):
    """Parents of some age, who together have `weight` times a term's usual children."""

    weight: Float[Array, " debts"]
    term: Int[Array, " debts"]
    age: Float[Array, " debts"]

    def longest_lag(self, window: Interval) -> Float[Array, ""]:
        return jnp.max(self.age) + window.measure


class Timeline(PrivateModule):
    """The first `count` slots excite. Those from `first_scored` on are in the window."""

    times: Extended
    types: Int[Array, " slots"] | None
    count: Int[Array, ""]
    first_scored: Int[Array, ""] | None
    start: Extended
    end: Extended
    # How many times the usual children each event has, if they differ.
    impacts: Float[Array, " slots"] | None = None

    @classmethod
    def of(cls, events: Events, impacts_of: Callable[[Events], Any] = lambda _: None) -> Self:
        joined, window = joined_to_history(events), events.window
        first_scored = None if events.history is None else events.history.count
        ends, impacts = (window.exact_start, window.exact_end), impacts_of(joined)
        return cls(
            joined.exact_times, type_codes(joined), joined.count, first_scored, *ends, impacts
        )

    def cleaned(self) -> Self:
        """With the padding at the window's end, and of type 0."""
        live = self.slots < self.count
        types = None if self.types is None else jnp.where(live, self.types, 0)
        return replace(self, times=self.times.where(live, self.end), types=types)

    @property
    def slots(self) -> Int[Array, " slots"]:
        return jnp.arange(self.size, dtype=jnp.int32)

    @property
    def counts_at_ends(self) -> Int[Array, "2"]:
        """How many events there have been when the window opens, and when it closes."""
        first = jnp.zeros_like(self.count) if self.first_scored is None else self.first_scored
        return jnp.stack([first, self.count])

    @property
    def codes(self) -> Int[Array, " slots"]:
        return jnp.zeros(self.size, jnp.int32) if self.types is None else self.types

    @property
    def weights(self) -> Float[Array, " slots"]:
        """The impacts, and zero for padding."""
        impacts = jnp.ones_like(self.times.high) if self.impacts is None else self.impacts
        return jnp.where(self.slots < self.count, impacts, 0)

    def count_before(self, t: Extended) -> Int[Array, " queries"]:
        return search_sorted(self.times, t, count=self.count)

    @property
    def size(self) -> int:
        return self.times.shape[0]

    def is_scored(self, slots: Int[Array, " n"]) -> Bool[Array, " n"]:
        live = slots < self.count
        return live if self.first_scored is None else live & (slots >= self.first_scored)

    def spent(self, times: Extended, decay: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """The share of each event's exponential that falls in the window."""
        axes = tuple(range(1, decay.ndim))
        remaining = jnp.expand_dims(self.end - times, axes)
        if self.first_scored is None:
            return -jnp.expm1(-decay * remaining)
        age = jnp.expand_dims(self.start - times, axes)
        span = jnp.where(age > 0, self.end - self.start, remaining)
        return jnp.exp(-decay * jnp.where(age > 0, age, 0)) * -jnp.expm1(-decay * span)

    def stretch(self, part: Array, parts: Array, memory: Float[Array, ""]) -> Stretch:
        """One of some equal parts, where no event matters for longer than `memory`."""
        length = -(-self.count // parts)
        first = part * length
        cutoff = self.times[jnp.minimum(first, self.size - 1)] + Extended.of(-memory)
        return Stretch(self.count_before(cutoff), first, first + length)

    def fold(
        self,
        visit: Callable[[State, Block], State],
        state: State,
        longest: int,
        stretch: Stretch | None = None,
    ) -> State:
        """Pass over cache-sized blocks as far as the last event, or over those of a stretch."""
        lead_in, first, stop = stretch or (0, 0, self.count)
        blocks = -(-self.size // longest)
        length = -(-self.size // (blocks * VECTOR_LANES)) * VECTOR_LANES
        # Only a short sequence is padded. A long one's last block overlaps the one before.
        whole = self.times.map(lambda word: jnp.pad(word, (0, max(0, length - self.size))))

        def step(index: Array, carry: tuple[State, Extended]) -> tuple[State, Extended]:
            (state, last_time), begin = carry, jnp.minimum(index * length, whole.shape[0] - length)
            slots = begin + jnp.arange(length, dtype=jnp.int32)
            live = (slots >= index * length) & (slots < self.count)
            part = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
            times = whole.map(lambda word: part(word, begin, length))
            gaps = jnp.where(live, times - last_time.map(jnp.append, times[:-1]), -1)
            own = live & (slots >= first) & (slots < stop) if stretch else live
            return visit(state, Block(times, gaps, own, own & self.is_scored(slots))), times[-1]

        start = (state, self.times[0])
        if blocks == 1:
            return step(jnp.zeros((), jnp.int32), start)[0]

        def step_if_needed(carry: Any, index: Array) -> tuple[Any, None]:
            needed = any_in_batch((index * length < stop) & ((index + 1) * length > lead_in))
            return lax.cond(needed, step, lambda _, carry: carry, index, carry), None

        return lax.scan(step_if_needed, start, jnp.arange(blocks, dtype=jnp.int32))[0][0]


def window_shares(decay: Array, ages: Array | None, spans: Array, order: int) -> list[Array]:
    """The share of an exponential delay that falls in the window, and its derivatives."""
    left, share = exp_and_complement(-decay * spans)
    shares = [share, spans * left, -(spans**2) * left]
    if ages is not None:
        slope = shares[1] - ages * share
        shares = [share, slope, shares[2] - ages * (shares[1] + slope)]
        shares = [jnp.exp(-decay * ages) * x for x in shares]
    return shares[: order + 1]
