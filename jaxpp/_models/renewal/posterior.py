"""What the filter says given the observed times only: the immigrants' rate, and who they were."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import nan_unless, take
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.variates import categorical
from ..._parts.laws.evaluation import log_density, log_hazard, log_survival
from .filtering import Filter, Pass


def immigration_rate(hidden: Filter, t: Extended) -> Float[Array, " times"]:
    """The hazard, averaged over the candidates for the last immigrant."""
    final, kept = hidden.run(keep=True)
    seen = search_sorted(hidden.timeline.times, t, count=hidden.timeline.count)
    odds, _ = take(kept, seen).times_exp(hidden.logs(log_survival, seen, t))
    hazards = jnp.exp(hidden.logs(log_hazard, seen, t))
    hazards = jnp.where((odds > 0) | jnp.isfinite(hazards), hazards, 0)
    rate = jnp.sum(odds * hazards, -1) / jnp.sum(odds, -1)
    return nan_unless(_is_sound(hidden, final), rate)


def integrated_immigration(hidden: Filter, t: Extended) -> Float[Array, " times"]:
    """Between events, it is minus the logarithm of the probability that no immigrant came."""
    (final, kept), timeline = hidden.run(keep=True), hidden.timeline
    resets = hidden.origin.map(jnp.append, timeline.times)

    def since_last_event(seen: Array, t: Extended) -> Array:
        weights = take(kept, seen)
        before, after = (
            weights.log_sum(hidden.logs(log_survival, seen, x)) for x in (resets[seen], t)
        )
        return before - after

    t = t.map(jnp.append, timeline.start)
    seen = search_sorted(timeline.times, t, count=timeline.count)
    whole = jnp.minimum(timeline.slots, timeline.count)
    pieces = since_last_event(jnp.append(whole, seen), timeline.times.map(jnp.append, t))
    totals = extended_running_sum(jnp.pad(pieces[: timeline.size], (1, 0)))[seen]
    rest = pieces[timeline.size :]
    return nan_unless(
        _is_sound(hidden, final), (totals[:-1] - totals[-1:]) + (rest[:-1] - rest[-1:])
    )


def immigrant_probabilities(hidden: Filter) -> Float[Array, " slots"]:
    """The likelihood is linear in each excitation, whose share of it is the chance of a child."""

    def log_likelihood(multipliers: Array) -> tuple[Array, Array]:
        scaled = hidden._replace(excitation=hidden.excitation * multipliers)
        final, _ = scaled.run()
        return scaled.log_likelihood(final)[0], _is_sound(scaled, final)

    shares, sound = jax.grad(log_likelihood, has_aux=True)(jnp.ones_like(hidden.excitation))
    return nan_unless(sound, jnp.clip(1 - shares, 0, 1))


def draw_immigrants(hidden: Filter, uniforms: Float[Array, " slots+1"]) -> Bool[Array, " slots"]:
    """Draw the last immigrant, then the one before it, and so on back to the clock's start."""
    (_, kept), timeline = hidden.run(keep=True), hidden.timeline
    slots, count = timeline.slots, timeline.count[None]
    logs = jnp.vstack(
        [
            hidden.logs(log_density, slots, timeline.times, slots < count),
            hidden.logs(log_survival, count, timeline.end[None]),
        ]
    )
    seen = jnp.append(slots, count)
    previous = (
        seen - hidden.width + jax.vmap(categorical)(uniforms, take(kept, seen).times_exp(logs)[0])
    )

    def step(wanted: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(wanted == event[0], event[1], wanted), wanted == event[0]

    return lax.scan(step, previous[-1], (slots, previous[:-1]), reverse=True)[1]


def last_immigrant(
    hidden: Filter,
) -> tuple[Float[Array, " width"], Float[Array, " width"], Bool[Array, " width"]]:
    """At the window's end: each candidate's odds, its age, and whether it is the clock's start."""
    (final, _), now = hidden.run(), (hidden.timeline.count[None], hidden.timeline.end[None])
    odds, _ = final.closing.times_exp(hidden.logs(log_survival, *now)[0])
    ages, slots = hidden.ages(*now)
    return nan_unless(_is_sound(hidden, final), odds), ages[0], slots[0] == -1


def _is_sound(hidden: Filter, final: Pass) -> Bool[Array, ""]:
    value, accurate = hidden.log_likelihood(final)
    return accurate & jnp.isfinite(value)
