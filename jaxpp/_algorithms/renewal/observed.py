"""The likelihood and the intensity of a clock whose every renewal is observed."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.recurrence import extended_running_sum
from ..._parts.laws.evaluation import log_density, log_hazard, log_survival, typical_value
from .clock import Clock, LawFunction
from .clocked_events import OwnEvents, Waits


def log_likelihood(
    clock: Clock, own: OwnEvents, density: LawFunction = log_density
) -> Float[Array, ""]:
    """The log density of each scored gap and of no later event, given none before the window."""
    timeline = own.timeline
    scored = timeline.is_scored(timeline.slots)
    gaps = jnp.where(scored, timeline.times - own.resets[:-1], typical_value(clock.gaps))
    densities = jnp.where(scored, clock.evaluate(density, gaps, scored & (timeline.slots == 0)), 0)
    ends = timeline.start.map(jnp.append, timeline.end)
    opening, closing = _log_survival(clock, own, timeline.counts_at_ends, ends)
    return nan_unless(clock.is_possible(), jnp.sum(densities) + closing - opening)


def hazard(clock: Clock, own: OwnEvents, t: Extended) -> Float[Array, " times"]:
    seen = own.timeline.count_before(t)
    return jnp.exp(clock.evaluate(log_hazard, t - own.resets[seen], seen == 0))


def cumulative_hazard(clock: Clock, own: OwnEvents, t: Extended) -> Float[Array, " times"]:
    """The integral of `hazard` from the window's start to each time."""
    timeline = own.timeline
    gaps, live = timeline.times - own.resets[:-1], timeline.slots < timeline.count
    first = _log_survival(clock, own, timeline.slots[:1], timeline.times[:1])
    later = log_survival(clock.gaps, jnp.where(live, gaps, 0)[1:])
    t = t.map(jnp.append, timeline.start)
    seen = timeline.count_before(t)
    totals = extended_running_sum(jnp.pad(-jnp.append(first, later), (1, 0)))[seen]
    unfinished = -_log_survival(clock, own, seen, t)
    return (totals[:-1] - totals[-1:]) + (unfinished[:-1] - unfinished[-1:])


def over_waits(
    clock: Clock, own: OwnEvents, waits: Waits
) -> tuple[Float[Array, " capacity"], Float[Array, " capacity+1"]]:
    """The log hazard at each event, and the hazard's integral over each wait."""
    ends = waits.ends[:-1].map(jnp.append, waits.ends[1:])
    before, after = jnp.split(_log_survival(clock, own, jnp.tile(waits.seen, 2), ends), 2)
    seen, scored = waits.seen_by_rate, waits.scored
    ages = jnp.where(scored, waits.times - own.resets[seen], typical_value(clock.gaps))
    logs = clock.evaluate(log_hazard, ages, scored & (seen == 0))
    # No gap outlasts its law's support, and beyond that there is no hazard.
    is_possible = after > -jnp.inf
    return jnp.where(is_possible[:-1], logs, 0), jnp.where(is_possible, before - after, jnp.inf)


def _log_survival(
    clock: Clock, own: OwnEvents, seen: Int[Array, " n"], t: Extended
) -> Float[Array, " n"]:
    """The log probability of no event between the reset after `seen` events and `t`."""
    return clock.evaluate(log_survival, t - own.resets[seen], seen == 0)
