"""Sums over the recent events alone, for a kernel that is zero beyond some lag.

The cost is the number of queries times the most events that any of them has within that lag. The
functions do what their namesakes in `sums` do.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._data.checks import type_count
from .._numerics.extended import Extended
from .._numerics.loops import bounded_loop
from .._parts.kernels.base import AbstractKernel
from .._parts.kernels.histogram import Histogram
from .pairs import pending as pending
from .pairs import total_spent
from .sources import Sources
from .timeline import Timeline

State = TypeVar("State")

_OFFSETS_AT_ONCE = 8


class _Diagonals(NamedTuple):
    """A few earlier events for each query. Where there are none, the weight is zero."""

    slot: Int[Array, "offsets queries"]
    lag: Float[Array, "offsets queries"]
    source: Int[Array, "offsets queries"]
    weight: Float[Array, "offsets queries"]

    def rates(self, kernel: AbstractKernel, target: Int[Array, " #queries"]) -> Array:
        return self.weight * kernel._at(self.lag, target[None], self.source)


class _Band(NamedTuple):
    """For each time, the slots from `first` up to `before` hold all the events within reach."""

    timeline: Timeline
    t: Extended
    first: Int[Array, " queries"]
    before: Int[Array, " queries"]

    @classmethod
    def of(cls, kernel: AbstractKernel, timeline: Timeline, t: Extended | None = None) -> "_Band":
        """By default, at the events themselves."""
        timeline = timeline.cleaned()
        before = timeline.slots if t is None else timeline.count_before(t)
        live = True if t is not None else timeline.slots < timeline.count
        t = timeline.times if t is None else t
        support = lax.stop_gradient(jnp.asarray(kernel._bound()))
        # A little further, since a lag is rounded before it is compared with the support.
        reach = support * (1 + 4 * jnp.finfo(support.dtype).eps) + 2.0**-51 * jnp.abs(t.high)
        first = timeline.count_before(t + Extended.of(-reach))
        return cls(timeline, t, jnp.where(live, first, before), before)

    def fold(self, visit: Callable[[State, _Diagonals], State], state: State) -> State:
        timeline, codes, weights = self.timeline, self.timeline.codes, self.timeline.weights

        def step(state: State, index: Array) -> State:
            offsets = index * _OFFSETS_AT_ONCE + jnp.arange(_OFFSETS_AT_ONCE, dtype=jnp.int32)
            slot = self.before[None] - 1 - offsets[:, None]
            inside, slot = slot >= self.first[None], jnp.maximum(slot, 0)
            lag = jnp.where(inside, self.t[None] - timeline.times[slot], 0)
            return visit(
                state, _Diagonals(slot, lag, codes[slot], jnp.where(inside, weights[slot], 0))
            )

        steps = -(-jnp.max(self.before - self.first, initial=0) // _OFFSETS_AT_ONCE)
        return bounded_loop(step, state, steps, -(-timeline.size // _OFFSETS_AT_ONCE))

    def total(self, term: Callable[[_Diagonals], Array]) -> Float[Array, " queries"]:
        return self.fold(lambda total, x: total + term(x).sum(0), jnp.zeros_like(self.t.high))


def at_events(
    kernel: AbstractKernel, timeline: Timeline
) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    band = _Band.of(kernel, timeline)
    return band.total(lambda x: x.rates(kernel, band.timeline.codes)), total_spent(kernel, timeline)


def excitation(
    kernel: AbstractKernel, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    band = _Band.of(kernel, timeline, t)
    return _for_each_type(kernel, lambda kind: band.total(lambda x: x.rates(kernel, kind[None])))


def integrated_excitation(
    kernel: AbstractKernel, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    """Events that have left the band have spent all that they had."""
    band = _Band.of(kernel, timeline, t.map(jnp.append, timeline.start))
    expired = Sources.of(timeline, type_count(kernel)).arrived(band.first[-1:], band.first[:-1])
    whole = kernel.integral(jnp.asarray(kernel._bound())).reshape(type_count(kernel), -1)

    def spent(x: _Diagonals, kind: Array) -> Array:
        return x.weight * kernel._between(jnp.zeros_like(x.lag), x.lag, kind[None, None], x.source)

    recent = _for_each_type(kernel, lambda kind: band.total(lambda x: spent(x, kind)))
    return jnp.matmul(expired, whole.T, precision="highest") + (recent[:-1] - recent[-1:])


def parents(
    kernel: AbstractKernel, timeline: Timeline, uniforms: Float[Array, "2 slots"]
) -> Int[Array, " slots"]:
    band = _Band.of(kernel, timeline)

    def visit(state: tuple[Array, Array], diagonals: _Diagonals) -> tuple[Array, Array]:
        parent, unspent = state
        rates = diagonals.rates(kernel, band.timeline.codes)
        for slot, rate in zip(diagonals.slot, rates, strict=True):
            parent, unspent = jnp.where((unspent > 0) & (rate > 0), slot, parent), unspent - rate
        return parent, unspent

    own = band.total(lambda x: x.rates(kernel, band.timeline.codes))
    return band.fold(visit, (jnp.zeros_like(band.before), uniforms[0] * own))[0]


def by_bin(
    kernel: Histogram, timeline: Timeline
) -> tuple[Float[Array, "slots types bins"], Float[Array, "types bins"]]:
    """Per unit of each `branching`: the excitation at each event, and its integral."""
    band, edges = _Band.of(kernel, timeline), kernel.edges
    timeline, shape = band.timeline, kernel._table.shape[1:]

    def add(total: Array, x: _Diagonals) -> Array:
        index, density, _ = kernel._bin(x.lag)
        return total.at[timeline.slots[None], x.source, index].add(x.weight * density)

    lower, upper = (
        jnp.clip((x - timeline.times)[:, None], edges[None, :-1], edges[None, 1:])
        for x in (timeline.start, timeline.end)
    )
    shares = timeline.weights[:, None] * (upper - lower) / jnp.diff(edges)[None]
    rates = band.fold(add, jnp.zeros((timeline.size, *shape), edges.dtype))
    return rates, jax.ops.segment_sum(shares, timeline.codes, shape[0])


def _for_each_type(kernel: AbstractKernel, function: Callable[[Array], Array]) -> Array:
    return jax.vmap(function, out_axes=1)(jnp.arange(type_count(kernel), dtype=jnp.int32))
