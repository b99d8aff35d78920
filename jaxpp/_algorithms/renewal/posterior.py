"""Inference about the hidden immigrants from the forward filter: their rate, and who they were."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.extended import Extended, with_three_words
from ..._numerics.failure import nan_unless
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival
from .clock import LawFunction
from .filtering import Filter, Terms


class LastImmigrant(NamedTuple):
    """The law of the last immigrant at the window's end, with the newest candidate first.

    Candidates of negligible probability have odds and an age of zero.
    """

    odds: Float[Array, " candidates"]
    age: Float[Array, " candidates"]
    is_start: Bool[Array, " candidates"]


def immigration_rate(filtered: Filter, t: Extended) -> Float[Array, " times"]:
    """The hazard, averaged over the candidates for the last immigrant."""
    seen = filtered.timeline.count_before(t)
    density, survival = (filtered.sums(x, seen, t) for x in (log_density, log_survival))
    rate = density[0] / survival[0] * jnp.exp(density[1] - survival[1])
    return nan_unless(is_possible(filtered), rate)


def integrated_immigration(filtered: Filter, t: Extended) -> Float[Array, " times"]:
    """The integral of `immigration_rate` from the window's start to each time.

    Between events, it is minus the logarithm of the probability that no immigrant came.
    """
    timeline, t = filtered.timeline, t.map(jnp.append, filtered.timeline.start)
    seen = timeline.count_before(t)
    rows = jnp.append(jnp.minimum(timeline.slots, timeline.count), seen)
    ends = filtered.candidates.resets[rows].map(
        lambda *x: jnp.hstack(x), timeline.cleaned().times, t
    )
    total, level = filtered.sums(log_survival, jnp.tile(rows, 2), ends)
    before, after = jnp.split(jnp.log(total) + level, 2)
    gaps, rest = jnp.split(before - after, [timeline.size])
    totals = extended_running_sum(jnp.pad(gaps, (1, 0)))[seen]
    return nan_unless(is_possible(filtered), (totals[:-1] - totals[-1:]) + (rest[:-1] - rest[-1:]))


def log_predictives(filtered: Filter) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    """The filter's log-likelihood as a term for each event and one for the empty tail.

    Each is the change in the total weight of the candidates that have survived so far.
    """
    timeline = filtered.timeline
    seen = jnp.append(jnp.minimum(timeline.slots + 1, timeline.count), timeline.counts_at_ends)
    t = timeline.cleaned().times.map(lambda *x: jnp.hstack(x), timeline.start, timeline.end)
    total, level = filtered.sums(log_survival, seen, t)
    logs = jnp.where(level > NEVER / 2, jnp.log(total) + level, -jnp.inf)
    (first, last), after, (opening, closing) = timeline.counts_at_ends, logs[:-2], logs[-2:]
    before = jnp.where(
        jnp.arange(timeline.size + 1, dtype=jnp.int32) == first, opening, jnp.append(0, after)
    )
    events = filtered.weights.shift[: timeline.size] + after - before[:-1]
    return nan_unless(filtered.is_sound, events), nan_unless(
        filtered.is_sound, closing - before[last]
    )


def integral_after(filtered: Filter, seen: Int[Array, ""], waits: Array) -> Float[Array, " waits"]:
    """The integral of the immigration rate over each wait after `seen` events, if none comes."""
    last, waits = filtered.candidates.resets[seen], jnp.append(0, waits)
    # With all three words even in float64, so that a short wait is not rounded away.
    t = with_three_words(last) + Extended.of(waits)
    total, level = filtered.sums(log_survival, jnp.full(waits.shape, seen), t)
    logs = jnp.log(jnp.where(level > NEVER / 2, total, 1))
    return nan_unless(filtered.is_sound, (logs[0] - logs[1:]) + (level[0] - level[1:]))


def draw_immigrants(filtered: Filter, uniforms: Float[Array, " slots+1"]) -> Bool[Array, " slots"]:
    """Backward sampling: draw the last immigrant, then the one before it, and so on."""
    timeline = filtered.timeline

    def predecessors(
        function: LawFunction, seen: Array, t: Extended, chances: Array, wanted: Any
    ) -> Array:
        total, level = filtered.sums(function, seen, t, wanted)

        def visit(state: tuple[Array, Array], terms: Terms) -> tuple[Array, Array]:
            (chosen, remaining), weight = state, terms.relative_to(level)
            chosen = jnp.where((remaining > 0) & (weight > 0), terms.candidate, chosen)
            return chosen, remaining - weight

        return filtered.fold(visit, (seen, chances * total), function, seen, t, wanted)[0] - 1

    slots, count = timeline.slots, timeline.count[None]
    previous = predecessors(log_density, slots, timeline.times, uniforms[:-1], slots < count)
    (last,) = predecessors(log_survival, count, timeline.end[None], uniforms[-1:], True)

    def step(wanted: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(wanted == event[0], event[1], wanted), wanted == event[0]

    return lax.scan(step, last, (slots, previous), reverse=True)[1]


def last_immigrant(filtered: Filter) -> LastImmigrant:
    end = filtered.timeline.end
    terms = filtered.survival_terms(filtered.timeline.count, end)
    level = jnp.max(terms.levels)
    odds = nan_unless(filtered.is_sound & (level > NEVER / 2), terms.relative_to(level))
    ages = jnp.where(terms.logs > NEVER / 2, end - filtered.candidates.resets[terms.candidate], 0)
    return LastImmigrant(odds, ages, terms.candidate == 0)


def is_possible(filtered: Filter) -> Bool[Array, ""]:
    """Whether the events have a finite log-likelihood."""
    return jnp.isfinite(lax.stop_gradient(filtered).log_likelihood())
