"""What each source type and term adds to each event's intensity, per unit of branching.

A *link* is one source type and term, and its *feature* is what it adds. Each feature comes as a
*jet*: its value and its first and second derivatives, in the parameters of the kernel's shape and
then those of the impact. Each is a sum over earlier events of exponentials, so each is a linear
recurrence. They are made as they are used, since writing them all to fresh memory would take longer
than computing them.
"""

import enum
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.arrays import at_valid, take
from .._numerics.jets import product_entries
from .._numerics.power_sum import PowerNodes
from .._runtime.cpu import on_cpu
from .._runtime.memory import chunk_size
from .._runtime.threads import Shard
from .._runtime.vector_math import exp
from .exponential import share_derivatives
from .moments import after_gap, running_moments
from .packing import Exposure, LastEvents, Slots, Tiles

State = TypeVar("State")
# An array for each entry of the jet. Events go last, where the products over them vectorise.
Jets = list[Float[Array, "links height"]]
Visit = Callable[[State, Int[Array, ""], Jets], State]
Integrals = Float[Array, "#types entries links"]

# On an accelerator. A CPU takes one, whose sums then stay in cache with the events as last axis.
_TARGETS_AT_ONCE = 16


class FeatureOrder(enum.Enum):
    """How the events must be packed for a kernel's features."""

    # In order of time, for `Streamed`.
    BY_TIME = enum.auto()
    # By type and then by time, for `ByPair`.
    BY_TYPE = enum.auto()
    # Not at all. The features are computed once from each sequence, and `Stored`.
    PRECOMPUTED = enum.auto()


class Features(Protocol):
    def fold(
        self, visit: Visit, state: State, tiles: Tiles, shard: Shard
    ) -> tuple[State, Integrals]:
        """Call `visit(state, tile's index, jets)` for each of this shard's tiles.

        Returns the last state, and this shard's part of the features' integrals over the windows.
        """
        ...


class Stored(NamedTuple):
    """Features that no free parameter changes, tile by tile."""

    values: Float[Any, "tiles links height"]
    integrals: Float[Any, "#types 1 links"]

    @classmethod
    def of(cls, features: Features, tiles: Tiles, links: int) -> "Stored":
        def keep(values: Array, index: Array, jets: Jets) -> Array:
            return lax.dynamic_update_index_in_dim(values, jets[0], index, 0)

        empty = jnp.zeros((len(tiles.slots), links, tiles.slots.shape[1]))
        return cls(*features.fold(keep, empty, tiles, Shard(0, 1)))

    def fold(
        self, visit: Visit, state: State, tiles: Tiles, shard: Shard
    ) -> tuple[State, Integrals]:
        def step(index: Array, state: State) -> State:
            return visit(state, index, [self.values[index]])

        state = lax.fori_loop(*shard.of(tiles.ends[-1]), step, state)
        return state, jnp.where(shard.part == 0, self.integrals, 0)


class Weighted(NamedTuple):
    """The slots, with the jet of each one's impact, and how many variables the two jets have."""

    slots: Slots
    impacts: Float[Array, "slots impact_entries"]
    types: int
    variables: tuple[int, int]

    @property
    def columns(self) -> int:
        """One, unless each type has its own scored stretches."""
        return 1 if self.slots.exposure is None else self.slots.exposure.own.shape[1]

    def combined(self, parts: list[Array], axis: int) -> list[Array]:
        """The jet of a product of the shape and the impact.

        `parts` has an array for each entry of the shape's jet, with the impact's jet along `axis`.
        """
        pairs = product_entries(*self.variables)
        return [lax.index_in_dim(parts[shape], impact, axis, False) for shape, impact in pairs]


class _Block(NamedTuple):
    gaps: Float[Array, " block"]
    ages: Float[Array, " block"] | None
    spans: Float[Array, " block"]
    exposure: Exposure | None
    # The impact of each event, and of the event before it, in the column of its type.
    own: Float[Array, "block impact_entries types"]
    arrivals: Float[Array, "block impact_entries types"]

    def sums(self, decay: Float[Array, " terms"], before: list[Array]) -> list[Array]:
        gaps, arrivals = self.gaps[:, None, None, None], self.arrivals[..., None]
        return running_moments(decay[None, None, None], gaps, arrivals, before)

    def integrals(self, decay: Float[Array, " terms"], sums: list[Array]) -> list[Array]:
        """Each at `[impact_entries, columns · types, terms]`, for columns of scored stretches."""
        if self.exposure is None:
            ages, order = take(self.ages, None), len(sums) - 1
            shares = share_derivatives(decay[:, None], ages, self.spans[None], order)
            return [jnp.tensordot(self.own, x, (0, 1), precision="highest") for x in shares]
        parts = _in_stretches(
            decay[None, None], self.exposure, self.own[..., None], sums, "bist,bct->icst"
        )
        return [x.reshape(len(x), -1, len(decay)) for x in parts]


class Streamed(NamedTuple):
    """The features of a shape that all pairs of types share, from one pass in order of time.

    `advance(sums, block)` gives the sums after the block, and for each entry of the shape's jet,
    values at `[block, impact_entries, types, terms]` and their integrals. `width` is how many
    exponentials it takes at once.
    """

    events: Weighted
    advance: Callable[[Any, _Block], tuple[Any, list[Array], list[Array]]]
    start: Any
    terms: int
    width: int

    @classmethod
    def of_exponentials(cls, events: Weighted, decay: Float[Array, " terms"]) -> "Streamed":
        order = 2 * events.variables[0]

        def advance(before: list[Array], block: _Block) -> tuple[Any, list[Array], list[Array]]:
            sums = block.sums(decay, before)
            values = _in_decay(decay[None, None, None], sums)
            return [x[-1] for x in sums], values, block.integrals(decay, sums)

        start = [jnp.zeros((events.impacts.shape[1], events.types, len(decay)))] * (order + 1)
        return cls(events, advance, start, len(decay), len(decay))

    @classmethod
    def of_power(cls, events: Weighted, rule: PowerNodes, weights: Array) -> "Streamed":
        """`weights` is the jet of the rule's weights. Its decays are constants."""
        channels, size = (events.impacts.shape[1], events.types), rule.decay.shape[1]

        def advance(before: Array, block: _Block) -> tuple[Any, list[Array], list[Array]]:
            def add(group: Array, totals: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                (carried, values, integrals), decay = totals, rule.decay[group]
                (sums,), weight = block.sums(decay, [carried[group]]), weights[:, group]
                areas = block.integrals(decay, [sums])[0] / decay[None, None]
                return (
                    lax.dynamic_update_index_in_dim(carried, sums[-1], group, 0),
                    values + jnp.matmul(sums, weight.T, precision="highest"),
                    integrals + jnp.sum(weight[None, None] * areas[:, :, None], 3),
                )

            areas = (channels[0], events.columns * channels[1], len(weights))
            shapes = ((len(block.gaps), *channels, len(weights)), areas)
            after, *found = lax.fori_loop(0, rule.used, add, (before, *map(jnp.zeros, shapes)))
            values, integrals = (jnp.split(x, len(weights), -1) for x in found)
            return after, values, integrals

        return cls(events, advance, jnp.zeros((len(rule.decay), *channels, size)), 1, size)

    def fold(
        self, visit: Visit, state: State, tiles: Tiles, shard: Shard
    ) -> tuple[State, Integrals]:
        events, slots, links = self.events, self.events.slots, self.events.types * self.terms
        span = len(slots.gaps) // (len(tiles.ends) - 1)
        numbers = events.impacts.shape[1] * events.types * self.width
        # It divides the span, and its sums stay in cache.
        length = min(span & -span, max(32, chunk_size(32 * numbers)))
        columns = (slots.gaps, slots.ages, slots.spans, slots.exposure, slots.types, events.impacts)

        def one_block(first: Array, carry: Any) -> tuple[Any, Array]:
            sums, last, integrals = carry
            gaps, ages, spans, exposure, types, impact = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first, length), columns
            )
            kinds = jax.nn.one_hot(types, events.types, dtype=impact.dtype)[:, None]
            own = impact[..., None] * kinds if events.types > 1 else impact[..., None]
            block = _Block(gaps, ages, spans, exposure, own, jnp.vstack([last[None], own[:-1]]))
            sums, values, added = self.advance(sums, block)
            added = jnp.stack(events.combined(added, 0)).reshape(-1, events.columns, links)
            integrals += jnp.swapaxes(added, 0, 1)
            values = jnp.stack([x.reshape(length, links) for x in events.combined(values, 1)])
            return (sums, own[-1], integrals), values

        def one_span(index: Array, outer: Any) -> Any:
            def fill(block: Array, inner: Any) -> Any:
                carry, values = one_block(index * span + block * length, inner[0])
                return carry, lax.dynamic_update_slice_in_dim(inner[1], values, block * length, 1)

            state, carry, table = outer
            blocks = -(-jnp.minimum(slots.count - index * span, span) // length)
            carry, table = lax.fori_loop(0, blocks, fill, (carry, table))

            def step(tile: Array, state: State) -> State:
                rows = jnp.maximum(tiles.slots[tile] - index * span, 0)
                found = at_valid(table, slice(None), rows)
                return visit(state, tile, list(jnp.unstack(jnp.swapaxes(found, 1, 2))))

            return (
                lax.fori_loop(tiles.ends[index], tiles.ends[index + 1], step, state),
                carry,
                table,
            )

        entries = len(product_entries(*events.variables))
        last = jnp.zeros((events.impacts.shape[1], events.types))
        carry = (self.start, last, jnp.zeros((events.columns, entries, links)))
        start = (state, carry, jnp.zeros((entries, span, links)))
        state, carry, _ = lax.fori_loop(0, -(-slots.count // span), one_span, start)
        return state, carry[2]


class ByPair(NamedTuple):
    """The features of exponentials whose decay differs by pair, from events packed by type.

    The sums are kept at each source's own events, and decay from there to the target's.
    """

    events: Weighted
    decay: Float[Array, "targets types terms"]
    lookup: LastEvents

    def fold(
        self, visit: Visit, state: State, tiles: Tiles, shard: Shard
    ) -> tuple[State, Integrals]:
        """A group of targets at a time, so that cores share the sums and memory stays small."""
        types, entries = len(self.decay), len(product_entries(*self.events.variables))
        width = 1 if on_cpu() else min(types, _TARGETS_AT_ONCE)
        decay = jnp.pad(self.decay, ((0, -types % width), (0, 0), (0, 0)), constant_values=1)

        def one_group(group: Array, carry: tuple[State, Integrals]) -> tuple[State, Integrals]:
            own = lax.dynamic_slice_in_dim(decay, group * width, width)
            state, integrals = self._fold_targets(own, group * width, visit, carry[0], tiles)
            return state, lax.dynamic_update_slice_in_dim(carry[1], integrals, group * width, 0)

        start = (state, jnp.zeros((len(decay), entries, decay[0].size)))
        state, integrals = lax.fori_loop(*shard.of(len(decay) // width), one_group, start)
        return state, integrals[:types]

    def _fold_targets(
        self, decay: Array, first: Array, visit: Visit, state: State, tiles: Tiles
    ) -> tuple[State, Integrals]:
        """`fold` for a few targets from `first` on, whose rows `decay` holds."""
        (sums, integrals), (width, types, terms) = self._at_sources(decay, first), decay.shape

        def tiles_before(target: Array) -> Array:
            used = jnp.arange(len(tiles.target), dtype=jnp.int32) < tiles.ends[-1]
            return jnp.sum(used & (tiles.target < target), dtype=jnp.int32)

        def step(index: Array, state: State) -> State:
            target = tiles.target[index] - first
            last, lag = (x[index][None, :, None] for x in (self.lookup.slots, self.lookup.lags))
            rates = decay[target][None, :, :, None]
            factor = jnp.where(last < 0, 0, exp(-rates * lag))
            channel, _, term, _ = jnp.indices((sums[0].shape[1], 1, terms, 1), sparse=True)
            moments = [at_valid(x, last.clip(0), channel, target, term) for x in sums]
            values = self.events.combined(_in_decay(rates, after_gap(moments, lag, factor)), 0)
            return visit(state, index, [x.reshape(types * terms, -1) for x in values])

        state = lax.fori_loop(tiles_before(first), tiles_before(first + width), step, state)
        return state, integrals

    def _at_sources(self, decays: Array, first_target: Array) -> tuple[list[Array], Integrals]:
        """The moments just after each event, at `[slots, impact_entries, targets, terms]`."""
        events, slots, order = self.events, self.events.slots, 2 * self.events.variables[0]
        (targets, types, terms), length = decays.shape, self.lookup.block
        columns = (slots.gaps, slots.ages, slots.spans, slots.exposure, events.impacts)
        own_columns = jnp.int32(first_target) + jnp.arange(targets, dtype=jnp.int32)
        own_columns = jnp.minimum(own_columns, events.columns - 1)

        def step(index: Array, carry: Any) -> Any:
            (before, sums, integrals), first = carry, index * length
            gaps, ages, spans, exposure, own = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first, length), columns
            )
            source, own = slots.types[first], own[:, :, None, None]
            decay, arrivals = decays[:, source], jnp.pad(own[:-1], [(1, 0), *[(0, 0)] * 3])
            found = running_moments(decay[None, None], gaps[:, None, None, None], arrivals, before)
            if exposure is None:
                ages, impacts = take(ages, (None, None)), own[..., 0, 0]
                shares = share_derivatives(decay[..., None], ages, spans[None, None], order)
                parts = [jnp.tensordot(impacts, x, (0, 2), precision="highest") for x in shares]
            else:
                exposure = Exposure(exposure.is_event, *take(exposure[1:], np.s_[:, own_columns]))
                parts = _in_stretches(decay[None], exposure, own, found, "bict,bct->ict")
            found[0] += own
            added = jnp.stack(events.combined(parts, 0), 1)
            return (
                [x[-1] for x in found],
                [
                    lax.dynamic_update_slice_in_dim(*x, first, 0)
                    for x in zip(sums, found, strict=True)
                ],
                lax.dynamic_update_index_in_dim(integrals, integrals[source] + added, source, 0),
            )

        shape = (events.impacts.shape[1], targets, terms)
        entries = product_entries(*events.variables)
        before, sums = ([jnp.zeros(x)] * (order + 1) for x in (shape, (len(slots.gaps), *shape)))
        start = (before, sums, jnp.zeros((types, targets, len(entries), terms)))
        _, sums, integrals = lax.fori_loop(0, -(-slots.count // length), step, start)
        return sums, jnp.moveaxis(integrals, 0, 2).reshape(targets, len(entries), -1)


def _in_stretches(
    decay: Array, exposure: Exposure, impacts: Array, sums: list[Array], subscripts: str
) -> list[Array]:
    """The integral of the excitation over the scored stretches, and its derivatives in the decay.

    `sums` are the moments at each slot, and the `subscripts` add over the block b.
    """
    total = partial(jnp.einsum, subscripts, precision="highest")
    own, carried = (
        share_derivatives(decay, None, x[..., None], len(sums) - 1) for x in exposure[1:]
    )
    # Each derivative of a moment in the decay is minus the next moment.
    return [
        total(jnp.broadcast_to(impacts, sums[0].shape), own[order])
        + sum(
            (-1) ** k * math.comb(order, k) * total(sums[k], carried[order - k])
            for k in range(order + 1)
        )
        for order in range(len(sums))
    ]


def _in_decay(decay: Array, sums: list[Array]) -> list[Array]:
    """Σ impact · decay · exp(−decay · lag) and its derivatives in the decay, from the moments."""
    if len(sums) == 1:
        return [decay * sums[0]]
    return [decay * sums[0], sums[0] - decay * sums[1], decay * sums[2] - 2 * sums[1]]
