"""What the filter says given the observed times only: the immigrants' rate, and who they were."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import nan_unless
from ..._numerics.extended import Extended
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival
from .filtering import Filter, Terms


def immigration_rate(hidden: Filter, t: Extended) -> Float[Array, " times"]:
    """The hazard, averaged over the candidates for the last immigrant."""
    seen = hidden.timeline.count_before(t)
    density, survival = (hidden.sums(x, seen, t) for x in (log_density, log_survival))
    rate = density[0] / survival[0] * jnp.exp(density[1] - survival[1])
    return nan_unless(is_possible(hidden), rate)


def integrated_immigration(hidden: Filter, t: Extended) -> Float[Array, " times"]:
    """Between events, it is minus the logarithm of the probability that no immigrant came."""
    timeline, t = hidden.timeline, t.map(jnp.append, hidden.timeline.start)
    seen = timeline.count_before(t)
    rows = jnp.append(jnp.minimum(timeline.slots, timeline.count), seen)
    ends = hidden.candidates.resets[rows].map(lambda *x: jnp.hstack(x), timeline.cleaned().times, t)
    total, level = hidden.sums(log_survival, jnp.tile(rows, 2), ends)
    before, after = jnp.split(jnp.log(total) + level, 2)
    gaps, rest = jnp.split(before - after, [timeline.size])
    totals = extended_running_sum(jnp.pad(gaps, (1, 0)))[seen]
    return nan_unless(is_possible(hidden), (totals[:-1] - totals[-1:]) + (rest[:-1] - rest[-1:]))


def draw_immigrants(hidden: Filter, uniforms: Float[Array, " slots+1"]) -> Bool[Array, " slots"]:
    """Draw the last immigrant, then the one before it, and so on back to the clock's start."""
    timeline = hidden.timeline

    def predecessors(function: Any, seen: Array, t: Extended, chances: Array, wanted: Any) -> Array:
        total, level = hidden.sums(function, seen, t, wanted)

        def visit(state: tuple[Array, Array], terms: Terms) -> tuple[Array, Array]:
            (chosen, unspent), weight = state, terms.over(level)
            return jnp.where(
                (unspent > 0) & (weight > 0), terms.candidate, chosen
            ), unspent - weight

        return hidden.fold(visit, (seen, chances * total), function, seen, t, wanted)[0] - 1

    slots, count = timeline.slots, timeline.count[None]
    previous = predecessors(log_density, slots, timeline.times, uniforms[:-1], slots < count)
    (last,) = predecessors(log_survival, count, timeline.end[None], uniforms[-1:], True)

    def step(wanted: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(wanted == event[0], event[1], wanted), wanted == event[0]

    return lax.scan(step, last, (slots, previous), reverse=True)[1]


def last_immigrant(
    hidden: Filter,
) -> tuple[Float[Array, " candidates"], Float[Array, " candidates"], Bool[Array, " candidates"]]:
    """At the window's end: each candidate's odds, its age, and whether it is the clock's start.

    The newest is first. Those that do not matter have odds and an age of zero.
    """
    terms, end = hidden.survivors(hidden.timeline.count, hidden.timeline.end), hidden.timeline.end
    level = jnp.max(terms.levels)
    odds = nan_unless(hidden.is_sound & (level > NEVER / 2), terms.over(level))
    ages = jnp.where(terms.logs > NEVER / 2, end - hidden.candidates.resets[terms.candidate], 0)
    return odds, ages, terms.candidate == 0


def is_possible(hidden: Filter) -> Bool[Array, ""]:
    return jnp.isfinite(lax.stop_gradient(hidden).log_likelihood())
