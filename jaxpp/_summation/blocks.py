"""A pass over a timeline in blocks that fit in a CPU's cache."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.extended import Extended
from .._numerics.loops import any_in_batch
from .._runtime.cpu import VECTOR_LANES
from .._runtime.threads import Shard
from .timeline import Timeline

State = TypeVar("State")


class Block(NamedTuple):
    """Consecutive slots. Those that hold no event of this block may have any time."""

    times: Extended
    # Since the last event, or −1 where there is none.
    gaps: Float[Array, " block"]
    live: Bool[Array, " block"]
    scored: Bool[Array, " block"]


class Stretch(NamedTuple):
    """The slots from `first` up to `stop`. The events from slot `lead_in` on can excite them."""

    lead_in: Int[Array, ""]
    first: Int[Array, ""]
    stop: Int[Array, ""]

    @classmethod
    def of(cls, timeline: Timeline, shard: Shard, memory: Float[Array, ""]) -> Self:
        """A shard's equal part of the events, if no event matters for longer than `memory`."""
        length = -(-timeline.count // shard.parts)
        first = shard.part * length
        cutoff = timeline.times[jnp.minimum(first, timeline.size - 1)] + Extended.of(-memory)
        return cls(timeline.count_before(cutoff), first, first + length)


def fold_timeline(
    timeline: Timeline,
    visit: Callable[[State, Block], State],
    state: State,
    longest: int,
    stretch: Stretch | None = None,
) -> State:
    """Visit blocks of about `longest` slots, up to the last event or over just a stretch."""
    lead_in, first, stop = stretch or (0, 0, timeline.count)
    blocks = -(-timeline.size // longest)
    length = -(-timeline.size // (blocks * VECTOR_LANES)) * VECTOR_LANES
    # Only a short sequence is padded. A long one's last block overlaps the one before.
    whole = timeline.times.map(lambda word: jnp.pad(word, (0, max(0, length - timeline.size))))

    def step(index: Array, carry: tuple[State, Extended]) -> tuple[State, Extended]:
        (state, last_time), begin = carry, jnp.minimum(index * length, whole.shape[0] - length)
        slots = begin + jnp.arange(length, dtype=jnp.int32)
        live = (slots >= index * length) & (slots < timeline.count)
        part = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        times = whole.map(lambda word: part(word, begin, length))
        gaps = jnp.where(live, times - last_time.map(jnp.append, times[:-1]), -1)
        own = live & (slots >= first) & (slots < stop) if stretch else live
        return visit(state, Block(times, gaps, own, own & timeline.is_scored(slots))), times[-1]

    start = (state, timeline.times[0])
    if blocks == 1:
        return step(jnp.zeros((), jnp.int32), start)[0]

    def step_if_needed(carry: Any, index: Array) -> tuple[Any, None]:
        needed = any_in_batch((index * length < stop) & ((index + 1) * length > lead_in))
        return lax.cond(needed, step, lambda _, carry: carry, index, carry), None

    return lax.scan(step_if_needed, start, jnp.arange(blocks, dtype=jnp.int32))[0][0]
