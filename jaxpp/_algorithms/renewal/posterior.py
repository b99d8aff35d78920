"""Inference about the hidden immigrants from the forward filter: their rate, and who they were."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.extended import Extended, with_three_words
from ..._numerics.failure import nan_unless
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival
from ..pgfl.renewals import FirstGap
from .clock import LawFunction
from .clocked_events import Waits
from .filtering import Filter, Terms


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


def over_waits(
    filtered: Filter, waits: Waits
) -> tuple[Float[Array, " capacity"], Float[Array, " capacity+1"]]:
    """The log immigration rate at each event, or `NEVER`, and its integral over each wait."""
    seen = jnp.hstack([waits.seen, waits.seen, waits.seen_by_rate])
    t = waits.ends[:-1].map(lambda *x: jnp.hstack(x), waits.ends[1:], waits.times)
    totals, levels = (
        jnp.split(x, [len(waits.seen), 2 * len(waits.seen)])
        for x in _log_sums(filtered, log_survival, seen, t)
    )
    total, level = _log_sums(filtered, log_density, waits.seen_by_rate, waits.times, waits.scored)
    logs = jnp.where(level > NEVER / 2, (total - totals[2]) + (level - levels[2]), NEVER)
    integrals = (totals[0] - totals[1]) + (levels[0] - levels[1])
    integrals = jnp.where(levels[1] > NEVER / 2, integrals, jnp.inf)
    return nan_unless(filtered.is_sound, logs), nan_unless(filtered.is_sound, integrals)


def integral_after(
    filtered: Filter, seen: Int[Array, ""], now: Extended, waits: Float[Array, " waits"]
) -> Float[Array, " waits"]:
    """The integral of the immigration rate over each wait from `now`, if no event comes."""
    # With all three words even in float64, so that a short wait is not rounded away.
    t = with_three_words(now) + Extended.of(jnp.append(0, waits))
    logs, level = _log_sums(filtered, log_survival, jnp.full(t.shape, seen), t)
    return nan_unless(filtered.is_sound, (logs[0] - logs[1:]) + (level[0] - level[1:]))


def _log_sums(filtered: Filter, *query: Any) -> tuple[Array, Array]:
    """The logarithms of `filtered.sums`, each as a small part and a level to add to it."""
    total, level = filtered.sums(*query)
    return jnp.log(jnp.where(level > NEVER / 2, total, 1)), level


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


def last_immigrant(filtered: Filter) -> FirstGap:
    """The law of the clock's age at the window's end, with the newest candidate first.

    Candidates of negligible probability have odds and an age of zero.
    """
    end = filtered.timeline.end
    terms = filtered.survival_terms(filtered.timeline.count, end)
    level = jnp.max(terms.levels)
    odds = nan_unless(filtered.is_sound & (level > NEVER / 2), terms.relative_to(level))
    ages = jnp.where(terms.logs > NEVER / 2, end - filtered.candidates.resets[terms.candidate], 0)
    return FirstGap(odds, ages, terms.candidate == 0)


def is_possible(filtered: Filter) -> Bool[Array, ""]:
    """Whether the events have a finite log-likelihood."""
    return jnp.isfinite(lax.stop_gradient(filtered).log_likelihood())
