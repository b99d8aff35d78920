"""Sums over the recent events alone, for a kernel that is zero beyond some lag.

The cost is the number of queries times the most events that any of them has within that lag.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.extended import Extended
from .._numerics.loops import bounded_loop
from .direct import AbstractSums, Aftermath, PairwiseKernel, areas_from, window_integral
from .sources import Sources
from .timeline import Timeline

State = TypeVar("State")

_OFFSETS_AT_ONCE = 8


class Diagonals(NamedTuple):
    """A few earlier events for each query. Where there are none, the weight is zero."""

    slot: Int[Array, "offsets queries"]
    lag: Float[Array, "offsets queries"]
    source: Int[Array, "offsets queries"]
    weight: Float[Array, "offsets queries"]

    def rates(self, kernel: PairwiseKernel, target: Int[Array, " #queries"]) -> Array:
        return self.weight * kernel.value(self.lag, target[None], self.source)


class Band(NamedTuple):
    """For each time in `t`, the slots from `first` up to `before` hold all that can excite it."""

    timeline: Timeline
    t: Extended
    first: Int[Array, " queries"]
    before: Int[Array, " queries"]

    @classmethod
    def of(cls, kernel: PairwiseKernel, timeline: Timeline, t: Extended | None = None) -> "Band":
        """The band at the times `t`, or by default at the events themselves."""
        timeline = timeline.cleaned()
        before = timeline.slots if t is None else timeline.count_before(t)
        live = True if t is not None else timeline.slots < timeline.count
        t = timeline.times if t is None else t
        support = lax.stop_gradient(jnp.asarray(kernel.support))
        # A little further, since a lag is rounded before it is compared with the support.
        reach = support * (1 + 4 * jnp.finfo(support.dtype).eps) + 2.0**-51 * jnp.abs(t.high)
        first = timeline.count_before(t + Extended.of(-reach))
        return cls(timeline, t, jnp.where(live, first, before), before)

    def fold(self, visit: Callable[[State, Diagonals], State], state: State) -> State:
        timeline, codes, weights = self.timeline, self.timeline.codes, self.timeline.weights

        def step(state: State, index: Array) -> State:
            offsets = index * _OFFSETS_AT_ONCE + jnp.arange(_OFFSETS_AT_ONCE, dtype=jnp.int32)
            slot = self.before[None] - 1 - offsets[:, None]
            inside, slot = slot >= self.first[None], jnp.maximum(slot, 0)
            lag = jnp.where(inside, self.t[None] - timeline.times[slot], 0)
            return visit(
                state, Diagonals(slot, lag, codes[slot], jnp.where(inside, weights[slot], 0))
            )

        steps = -(-jnp.max(self.before - self.first, initial=0) // _OFFSETS_AT_ONCE)
        return bounded_loop(step, state, steps, -(-timeline.size // _OFFSETS_AT_ONCE))

    def total(self, term: Callable[[Diagonals], Array]) -> Float[Array, " queries"]:
        return self.fold(lambda total, x: total + term(x).sum(0), jnp.zeros_like(self.t.high))


class BandedSums(AbstractSums):
    kernel: PairwiseKernel

    def at_events(self, timeline: Timeline) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        band = Band.of(self.kernel, timeline)
        own = band.total(lambda x: x.rates(self.kernel, band.timeline.codes))
        return own, window_integral(self.kernel, timeline)

    def at(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        band = Band.of(self.kernel, timeline, t)
        return self._by_type(band, lambda x, kind: x.rates(self.kernel, kind[None]))

    def integral(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        # An event that has left the band adds its kernel's whole integral.
        kernel, band = (
            self.kernel,
            Band.of(self.kernel, timeline, t.map(jnp.append, timeline.start)),
        )
        expired = Sources.of(timeline, kernel.types).weight_between(
            band.first[-1:], band.first[:-1]
        )
        target, source = jnp.indices((kernel.types,) * 2, jnp.int32)
        support = jnp.broadcast_to(jnp.asarray(kernel.support), target.shape)
        whole = kernel.integral(jnp.zeros_like(support), support, target, source)

        def so_far(x: Diagonals, kind: Array) -> Array:
            zero = jnp.zeros_like(x.lag)
            return x.weight * kernel.integral(zero, x.lag, kind[None, None], x.source)

        recent = self._by_type(band, so_far)
        return jnp.matmul(expired, whole.T, precision="highest") + (recent[:-1] - recent[-1:])

    def after_events(self, timeline: Timeline) -> Aftermath:
        whole, kernel = Band.of(self.kernel, timeline), self.kernel

        def integral(slot: Array, waits: Array) -> Array:
            def add(total: Array, x: Diagonals) -> Array:
                return total + areas_from(
                    kernel, x.lag[:, 0], x.source[:, 0], x.weight[:, 0], waits
                )

            own = slot[None]
            band = Band(whole.timeline, whole.t[own], whole.first[own], own + 1)
            return band.fold(add, jnp.zeros((len(waits), kernel.types), waits.dtype))

        return Aftermath(integral, _OFFSETS_AT_ONCE * kernel.types)

    def parents(self, timeline: Timeline, uniforms: Array) -> Int[Array, " slots"]:
        band = Band.of(self.kernel, timeline)

        def visit(state: tuple[Array, Array], diagonals: Diagonals) -> tuple[Array, Array]:
            parent, rest = state
            rates = diagonals.rates(self.kernel, band.timeline.codes)
            for slot, rate in zip(diagonals.slot, rates, strict=True):
                parent, rest = jnp.where((rest > 0) & (rate > 0), slot, parent), rest - rate
            return parent, rest

        own = band.total(lambda x: x.rates(self.kernel, band.timeline.codes))
        return band.fold(visit, (jnp.zeros_like(band.before), uniforms[0] * own))[0]

    def _by_type(
        self, band: Band, term: Callable[[Diagonals, Array], Array]
    ) -> Float[Array, "times types"]:
        kinds = jnp.arange(self.kernel.types, dtype=jnp.int32)
        return jax.vmap(lambda kind: band.total(lambda x: term(x, kind)), out_axes=1)(kinds)
