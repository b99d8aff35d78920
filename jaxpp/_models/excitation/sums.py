"""Sums of exponentials over earlier events, in linear time, for any number of types.

Group the events by type. A recurrence along each group gives Σ exp(−decay · lag) over that type,
as seen at each of its events. At any other time, take the sum at the type's last event and let it
decay. The cost is proportional to events × types, whether the decay is shared or not.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.extended import Extended, search_sorted
from ..._numerics.recurrence import linear_recurrence, running_counts, running_max
from ..._numerics.variates import categorical_by_row
from ..._parts.kernels import Exponentials
from .timeline import Owed, Timeline

Sums = Float[Array, "slots #types terms"]


class Lookup(NamedTuple):
    """For each query and each type, where the last earlier event is (−1 for none) and how far."""

    slot: Int[Array, "*queries types"]
    lag: Float[Array, "*queries types"]


class Sources(eqx.Module):
    """The events ordered by type and then by time, with the padding last."""

    timeline: Timeline
    times: Extended
    types: Int[Array, " slots"]
    live: Bool[Array, " slots"]
    # Each one's slot on the timeline.
    order: Int[Array, " slots"]
    # seen[n, j] is the number of type-j events in the timeline's first n slots.
    seen: Int[Array, "slots+1 types"]

    @classmethod
    def of(cls, timeline: Timeline, types: int) -> Self:
        timeline = timeline.cleaned()
        slots, times = timeline.slots, timeline.times
        live = slots < timeline.count
        if types == 1 or timeline.types is None:
            seen = jnp.minimum(jnp.arange(timeline.size + 1, dtype=jnp.int32), timeline.count)
            return cls(timeline, times, jnp.zeros_like(slots), live, slots, seen[:, None])

        # A counting sort: comparison sorts are slow on the CPU.
        codes = jnp.where(live, timeline.types, -1)
        seen = running_counts(jnp.pad(codes, (1, 0), constant_values=-1), types)
        places = jnp.where(live, _offsets(seen)[codes] + seen[slots, codes], slots)
        order = jnp.zeros_like(slots).at[places].set(slots)
        return cls(timeline, times[order], jnp.maximum(codes, 0)[order], live, order, seen)

    @property
    def offsets(self) -> Int[Array, " types"]:
        """Where each type's group begins."""
        return _offsets(self.seen)

    def in_time_order(self, values: Array) -> Array:
        if self.seen.shape[1] == 1:
            return values
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)

    def per_source(self, table: Float[Array, "#types #types terms"]) -> Sums:
        """The column of a table over pairs that belongs to each event."""
        columns = jnp.swapaxes(table, 0, 1)
        if len(columns) == 1:
            return jnp.broadcast_to(columns, (self.timeline.size, *columns.shape[1:]))
        return columns[self.types]

    def moments(self, decay: Float[Array, "#types #types terms"], order: int) -> list[Sums]:
        """Σ lagᵐ exp(−decay · lag) for m = 0 (and 1 and 2), over each event and its forerunners."""
        earlier = self.times.map(lambda word: jnp.roll(word, 1))
        continues = (
            self.live
            & (self.types == jnp.roll(self.types, 1))
            & (jnp.arange(self.timeline.size) > 0)
        )
        gaps = jnp.where(continues, self.times - earlier, 0)[:, None, None]
        factors = jnp.where(continues[:, None, None], jnp.exp(-self.per_source(decay) * gaps), 0)
        zeroth = linear_recurrence(factors, jnp.ones_like(factors))
        if not order:
            return [zeroth]
        first = linear_recurrence(factors, gaps * (zeroth - 1))
        return [zeroth, first, linear_recurrence(factors, gaps * (2 * first - gaps * (zeroth - 1)))]

    def strictly_before(self) -> Int[Array, " slots"]:
        """How many events come strictly before each slot of the timeline."""
        times, slots = self.timeline.times, jnp.arange(self.timeline.size, dtype=jnp.int32)
        return running_max(
            jnp.where(times - times.map(lambda word: jnp.roll(word, 1)) > 0, slots, 0)
        )

    def look_up(self, t: Extended, before: Int[Array, "*queries"]) -> Lookup:
        """`before` counts the events that excite each time in `t`."""
        seen = self.seen[before]
        slot = jnp.where(seen > 0, jnp.broadcast_to(self.offsets, seen.shape) + seen - 1, -1)
        return Lookup(slot, jnp.where(seen > 0, t[..., None] - self.times[slot], 0))

    def count_before(self, t: Extended) -> Int[Array, " queries"]:
        return jnp.minimum(search_sorted(self.timeline.times, t), self.timeline.count)


def _offsets(seen: Array) -> Array:
    return jnp.cumsum(seen[-1], dtype=jnp.int32) - seen[-1]


def faded(
    lookup: Lookup, decay: Float[Array, "#queries #types terms"]
) -> Float[Array, "queries types terms"]:
    """How much of each looked-up sum is left."""
    return jnp.where(lookup.slot[..., None] >= 0, jnp.exp(-decay * lookup.lag[..., None]), 0)


def _own_type_terms(
    sources: Sources, kernel: Exponentials
) -> tuple[Float[Array, "slots types terms"], Lookup, Sums]:
    """What each type and term adds to each event's own intensity, in the sources' order."""
    (sums,) = sources.moments(kernel.decay, 0)
    lookup = sources.look_up(sources.times, sources.strictly_before()[sources.order])

    def own_row(table: Array) -> Array:
        return table if len(table) == 1 else table[sources.types]

    column = 0 if kernel.shares_decay else sources.types[:, None]
    left = sums[lookup.slot, column] * faded(lookup, own_row(kernel.decay))
    return own_row(kernel.branching * kernel.decay) * left, lookup, sums


def at_events(
    kernel: Exponentials, timeline: Timeline
) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    """Each event's own excitation, and the integral of every type's over the window."""
    sources = Sources.of(timeline, kernel.types)
    own = jnp.sum(_own_type_terms(sources, kernel)[0], (1, 2))
    children = (
        jnp.sum(kernel.branching, 0, keepdims=True) if kernel.shares_decay else kernel.branching
    )
    spent = sources.per_source(children) * timeline.spent(
        sources.times, sources.per_source(kernel.decay)
    )
    return sources.in_time_order(own), jnp.sum(jnp.where(sources.live[:, None, None], spent, 0))


def parents(
    kernel: Exponentials, timeline: Timeline, uniforms: Float[Array, "2 slots"]
) -> Int[Array, " slots"]:
    """For each event, the slot of an earlier one, drawn by its share of the excitation."""
    sources = Sources.of(timeline, kernel.types)
    terms, lookup, sums = _own_type_terms(sources, kernel)
    rows, uniforms = timeline.slots, uniforms[:, sources.order]
    chosen = categorical_by_row(uniforms[0], terms.reshape(timeline.size, -1), rows)
    source, term = jnp.divmod(chosen, terms.shape[-1])
    last, first = lookup.slot[rows, source], sources.offsets[source]
    target = 0 if kernel.shares_decay else sources.types
    decay = kernel.decay[target, 0 if kernel.shares_decay else source, term]

    # The sum at any earlier event of that type, once decayed, is the share of those up to it.
    found, threshold = last, uniforms[1] * sums[last, target, term]
    for power in reversed(range(timeline.size.bit_length())):
        trial = jnp.maximum(found - (1 << power), first)
        share = sums[trial, target, term] * jnp.exp(
            -decay * (sources.times[last] - sources.times[trial])
        )
        found = jnp.where(share >= threshold, trial, found)
    return sources.in_time_order(sources.order[found])


def owed(kernel: Exponentials, timeline: Timeline) -> Owed:
    """The children still to come at the window's end. Their delays have no memory."""
    sources = Sources.of(timeline, kernel.types)
    left = _left_at(sources, kernel, sources.look_up(timeline.end[None], timeline.count[None]))
    mass = (kernel.branching * left[0]).ravel()
    return Owed(mass, jnp.arange(mass.size, dtype=jnp.int32), jnp.zeros_like(mass))


def excitation(
    kernel: Exponentials, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    """Σ h(t − tⱼ) over the events before each time."""
    sources = Sources.of(timeline, kernel.types)
    left = _left_at(sources, kernel, sources.look_up(t, sources.count_before(t)))
    return _weigh(kernel.branching * kernel.decay, left)


def integrated_excitation(
    kernel: Exponentials, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    """Its integral from the window's start: what has arrived, less what is left of it."""
    sources = Sources.of(timeline, kernel.types)
    t = t.map(jnp.append, timeline.start)
    before = sources.count_before(t)
    left = _left_at(sources, kernel, sources.look_up(t, before))
    arrived = (sources.seen[before[:-1]] - sources.seen[before[-1:]]).astype(left.dtype)
    return _weigh(kernel.branching, arrived[:, None, :, None] - (left[:-1] - left[-1:]))


def _left_at(
    sources: Sources, kernel: Exponentials, lookup: Lookup
) -> Float[Array, "times #types types terms"]:
    (sums,) = sources.moments(kernel.decay, 0)
    for_every_target = Lookup(lookup.slot[:, None], lookup.lag[:, None])
    return jnp.swapaxes(sums[lookup.slot], 1, 2) * faded(for_every_target, kernel.decay[None])


def _weigh(table: Array, sums: Array) -> Array:
    if sums.shape[1] == 1:
        return jnp.einsum("ijk,njk->ni", table, sums[:, 0], precision="highest")
    return jnp.sum(table[None] * sums, axis=(2, 3))
