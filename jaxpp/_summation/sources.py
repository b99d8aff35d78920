"""Events grouped by type, with running sums of exponentials along each group.

A recurrence gives Σ exp(−decay · lag) over a type, as seen at each of its events. At any other
time, take the sum at the type's last event and let it decay.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.extended import Extended
from .._numerics.recurrence import (
    extended_running_sum,
    running_counts,
    running_max,
    running_sum,
)
from .._runtime.modules import PrivateModule
from .moments import running_zeroth
from .timeline import Timeline

Sums = Float[Array, "slots #types terms"]


class Lookup(NamedTuple):
    """For each query and type, the slot of the last earlier event (or −1) and the lag from it."""

    slot: Int[Array, "*queries types"]
    lag: Float[Array, "*queries types"]


class Sources(PrivateModule):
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

    @property
    def weights(self) -> Float[Array, " slots"]:
        if self.timeline.impacts is None:
            return jnp.ones_like(self.times.high)
        return self.timeline.weights[self.order]

    def gaps(self) -> tuple[Float[Array, " slots"], Bool[Array, " slots"]]:
        """The time since the last event of the same type, and whether there is one."""
        earlier = self.times.map(lambda word: jnp.roll(word, 1))
        same_type = (self.types == jnp.roll(self.types, 1)) & (self.timeline.slots > 0)
        continues = self.live & same_type
        return jnp.where(continues, self.times - earlier, 0), continues

    def running_sums(self, decay: Float[Array, "#types #types terms"]) -> Sums:
        """Σ weight · exp(−decay · lag) at each event, over it and the earlier ones of its type."""
        gaps, continues, own = (x[:, None, None] for x in (*self.gaps(), self.weights))
        factors = jnp.where(continues, jnp.exp(-self.per_source(decay) * gaps), 0)
        return running_zeroth(factors, jnp.broadcast_to(own, factors.shape))

    def sum_between(
        self,
        values: Float[Array, " slots"],
        lower: Int[Array, " #queries"],
        upper: Int[Array, " queries"],
    ) -> Float[Array, "queries types"]:
        """Σ values over each type's events between two slots of the timeline."""
        totals = extended_running_sum(jnp.pad(jnp.where(self.live, values, 0), (1, 0)))
        first, last = (totals[self.offsets[None] + self.seen[x]] for x in (lower, upper))
        return last - first

    def weight_between(
        self, lower: Int[Array, " #queries"], upper: Int[Array, " queries"]
    ) -> Float[Array, "queries types"]:
        """The total weight of each type's events between two slots of the timeline."""
        if self.timeline.impacts is None:
            return (self.seen[upper] - self.seen[lower]).astype(self.times.high.dtype)
        return self.sum_between(self.weights, lower, upper)

    def strictly_before(self) -> Int[Array, " slots"]:
        """How many events come strictly before each slot of the timeline."""
        times, slots = self.timeline.times, jnp.arange(self.timeline.size, dtype=jnp.int32)
        return running_max(
            jnp.where(times - times.map(lambda word: jnp.roll(word, 1)) > 0, slots, 0)
        )

    def look_up(self, t: Extended, before: Int[Array, "*queries"]) -> Lookup:
        """Each type's last event before each time in `t`, which has `before` events before it."""
        seen = self.seen[before]
        slot = jnp.where(seen > 0, jnp.broadcast_to(self.offsets, seen.shape) + seen - 1, -1)
        return Lookup(slot, jnp.where(seen > 0, t[..., None] - self.times[slot], 0))


def _offsets(seen: Array) -> Array:
    return running_sum(seen[-1]) - seen[-1]


def decay_factors(
    lookup: Lookup, decay: Float[Array, "#queries #types terms"]
) -> Float[Array, "queries types terms"]:
    """exp(−decay · lag) for each looked-up event, or 0 where there is none."""
    return jnp.where(lookup.slot[..., None] >= 0, jnp.exp(-decay * lookup.lag[..., None]), 0)
