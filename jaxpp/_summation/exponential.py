"""Sums of exponentials over earlier events, in linear time, for any number of types.

The cost is proportional to events × types, whether the decay is shared or not.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.extended import Extended
from .._numerics.variates import categorical_by_row
from .._parts.kernels.terms import Exponentials
from .sources import Lookup, Sources, Sums, faded
from .timeline import PendingOffspring, Timeline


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
    spent *= sources.weights[:, None, None]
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


def pending(kernel: Exponentials, timeline: Timeline) -> PendingOffspring:
    """The children still to come at the window's end. Their delays have no memory."""
    sources = Sources.of(timeline, kernel.types)
    left = _left_at(sources, kernel, sources.look_up(timeline.end[None], timeline.count[None]))
    weight = jnp.broadcast_to(left[0], kernel.branching.shape).ravel()
    return PendingOffspring(
        weight, jnp.arange(weight.size, dtype=jnp.int32), jnp.zeros_like(weight)
    )


def excitation(
    kernel: Exponentials, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    """Σ h(t − tⱼ) over the events before each time."""
    sources = Sources.of(timeline, kernel.types)
    left = _left_at(sources, kernel, sources.look_up(t, timeline.count_before(t)))
    return _weigh(kernel.branching * kernel.decay, left)


def integrated_excitation(
    kernel: Exponentials, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    """Its integral from the window's start: what has arrived, less what is left of it."""
    sources = Sources.of(timeline, kernel.types)
    t = t.map(jnp.append, timeline.start)
    before = timeline.count_before(t)
    left = _left_at(sources, kernel, sources.look_up(t, before))
    arrived = sources.arrived(before[-1:], before[:-1])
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
