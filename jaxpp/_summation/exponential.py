"""Sums of exponentials over earlier events, in linear time, for any number of types.

The cost is proportional to events × types, whether the decay is shared or not.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.extended import Extended
from .._numerics.special import exp_and_complement, expm1_ratio
from .._numerics.variates import categorical_by_row
from .direct import AbstractSums, Aftermath
from .sources import Lookup, Sources, Sums, decay_factors
from .timeline import PendingOffspring, Timeline


class ExponentialSums(AbstractSums):
    """For h[i, j](t) = Σₖ branching[i, j, k] · decay[i, j, k] · exp(−decay[i, j, k] · t).

    A decay that all pairs of types share has leading axes of length one.
    """

    branching: Float[Array, "types types terms"]
    decay: Float[Array, "#types #types terms"]

    def at_events(self, timeline: Timeline) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        sources, branching = self._sources(timeline), self.branching
        own = jnp.sum(self._own_type_terms(sources)[0], (1, 2))
        children = jnp.sum(branching, 0, keepdims=True) if self._shares_decay else branching
        shares = share_in_window(timeline, sources.times, sources.per_source(self.decay))
        areas = sources.per_source(children) * shares * sources.weights[:, None, None]
        total = jnp.sum(jnp.where(sources.live[:, None, None], areas, 0))
        return sources.in_time_order(own), total

    def at(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        sums = self._sums_at(self._sources(timeline), t, timeline.count_before(t))
        return _weigh(self.branching * self.decay, sums)

    def integral(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        # This is the weight of the events since the window's start, less the growth of the sums.
        sources, t = self._sources(timeline), t.map(jnp.append, timeline.start)
        before = timeline.count_before(t)
        sums = self._sums_at(sources, t, before)
        arrived = sources.weight_between(before[-1:], before[:-1])
        return _weigh(self.branching, arrived[:, None, :, None] - (sums[:-1] - sums[-1:]))

    def after_events(self, timeline: Timeline) -> Aftermath:
        return decaying_after_events(timeline, self.branching * self.decay, self.decay)

    def parents(self, timeline: Timeline, uniforms: Array) -> Int[Array, " slots"]:
        sources = self._sources(timeline)
        terms, lookup, sums = self._own_type_terms(sources)
        rows, uniforms = timeline.slots, uniforms[:, sources.order]
        chosen = categorical_by_row(uniforms[0], terms.reshape(timeline.size, -1), rows)
        source, term = jnp.divmod(chosen, terms.shape[-1])
        last, first = lookup.slot[rows, source], sources.offsets[source]
        target = 0 if self._shares_decay else sources.types
        decay = self.decay[target, 0 if self._shares_decay else source, term]

        # Bisect: the sum at an earlier event of that type, decayed, is the share of those up to it.
        found, threshold = last, uniforms[1] * sums[last, target, term]
        for power in reversed(range(timeline.size.bit_length())):
            trial = jnp.maximum(found - (1 << power), first)
            factor = jnp.exp(-decay * (sources.times[last] - sources.times[trial]))
            found = jnp.where(sums[trial, target, term] * factor >= threshold, trial, found)
        return sources.in_time_order(sources.order[found])

    def pending(self, timeline: Timeline) -> PendingOffspring:
        """One parent of age 0 for each term, since exponential delays have no memory."""
        sums = self._sums_at(self._sources(timeline), timeline.end[None], timeline.count[None])
        weight = jnp.broadcast_to(sums[0], self.branching.shape).ravel()
        terms = jnp.arange(weight.size, dtype=jnp.int32)
        return PendingOffspring(weight, terms, jnp.zeros_like(weight))

    @property
    def _shares_decay(self) -> bool:
        return len(self.decay) == 1

    def _sources(self, timeline: Timeline) -> Sources:
        return Sources.of(timeline, len(self.branching))

    def _own_type_terms(
        self, sources: Sources
    ) -> tuple[Float[Array, "slots types terms"], Lookup, Sums]:
        """What each type and term adds to each event's own intensity, in the sources' order."""
        sums = sources.running_sums(self.decay)
        lookup = sources.look_up(sources.times, sources.strictly_before()[sources.order])

        def own_row(table: Array) -> Array:
            return table if len(table) == 1 else table[sources.types]

        column = 0 if self._shares_decay else sources.types[:, None]
        decayed = sums[lookup.slot, column] * decay_factors(lookup, own_row(self.decay))
        return own_row(self.branching * self.decay) * decayed, lookup, sums

    def _sums_at(
        self, sources: Sources, t: Extended, before: Int[Array, " times"]
    ) -> Float[Array, "times #types types terms"]:
        slot, lag = sources.look_up(t, before)
        sums = jnp.swapaxes(sources.running_sums(self.decay)[slot], 1, 2)
        return sums * decay_factors(Lookup(slot[:, None], lag[:, None]), self.decay[None])


def decaying_after_events(
    timeline: Timeline,
    heights: Float[Array, "types types terms"],
    decay: Float[Array, "#types #types terms"],
) -> Aftermath:
    """`after_events`, for h[i, j](t) = Σₖ heights[i, j, k] · exp(−decay[i, j, k] · t)."""
    sources = Sources.of(timeline, len(heights))
    running = sources.running_sums(decay)

    def integral(slot: Array, waits: Array) -> Array:
        last, lag = sources.look_up(sources.timeline.times[slot], slot + 1)
        sums = jnp.swapaxes(running[last], 0, 1) * decay_factors(
            Lookup(last[None], lag[None]), decay
        )
        spans = waits[:, None, None, None]
        areas = spans * expm1_ratio(-spans * decay[None])
        # Without this `where`, jaxlib 0.10.2 fuses the gradient's sum wrongly on the CPU.
        levels = jnp.where(last[None, :, None] >= 0, heights * sums, 0)
        if len(decay) == 1:
            return jnp.matmul(areas[:, 0, 0], jnp.sum(levels, 1).T, precision="highest")
        return jnp.sum(areas * levels[None], axis=(2, 3))

    return Aftermath(integral, decay.size + len(heights) + heights.size // 16)


def share_in_window(
    timeline: Timeline, times: Extended, decay: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
    """The probability that an exponential delay from each of `times` ends in the window."""
    axes = tuple(range(1, decay.ndim))
    remaining = jnp.expand_dims(timeline.end - times, axes)
    if timeline.first_scored is None:
        return -jnp.expm1(-decay * remaining)
    age = jnp.expand_dims(timeline.start - times, axes)
    span = jnp.where(age > 0, timeline.end - timeline.start, remaining)
    return jnp.exp(-decay * jnp.where(age > 0, age, 0)) * -jnp.expm1(-decay * span)


def share_derivatives(decay: Array, ages: Array | None, spans: Array, order: int) -> list[Array]:
    """P(age < an exponential delay ≤ age + span), and `order` derivatives in the decay."""
    left, share = exp_and_complement(-decay * spans)
    shares = [share, spans * left, -(spans**2) * left]
    if ages is not None:
        slope = shares[1] - ages * share
        shares = [share, slope, shares[2] - ages * (shares[1] + slope)]
        shares = [jnp.exp(-decay * ages) * x for x in shares]
    return shares[: order + 1]


def _weigh(table: Array, sums: Array) -> Array:
    if sums.shape[1] == 1:
        return jnp.einsum("ijk,njk->ni", table, sums[:, 0], precision="highest")
    return jnp.sum(table[None] * sums, axis=(2, 3))
