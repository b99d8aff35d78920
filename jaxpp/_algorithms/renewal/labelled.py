"""The renewal Hawkes likelihood when the immigrants are known."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._data.events import Events
from ..._numerics.recurrence import running_max
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from .clock import Clock, LawFunction, origin_of


def labelled_log_likelihood(
    clock: Clock,
    events: Events,
    excitation: Float[Array, " slots"],
    is_immigrant: Bool[Array, " flags"],
    density: LawFunction = log_density,
) -> Float[Array, ""]:
    """The log-likelihood of times and labels, without the term for the kernel's integral.

    `excitation` follows the slots of `clock.timeline(events)`, and `is_immigrant` the events' own.
    """
    whole, first = clock.timeline(events)
    timeline = clock.without_founder(whole)
    excitation, offset = excitation[-timeline.size :], whole.size - timeline.size - first
    is_immigrant = jnp.append(is_immigrant, False)[timeline.slots + offset]
    slots = timeline.slots
    immigrant, child = ((slots < timeline.count) & x for x in (is_immigrant, ~is_immigrant))
    # Reset k is the clock's start for k = 0, and else event k − 1.
    last = jnp.pad(running_max(jnp.where(immigrant, slots + 1, 0)), (1, 0))
    resets = origin_of(events).map(jnp.append, timeline.times)[last]
    gaps = jnp.where(immigrant, timeline.times - resets[:-1], typical_value(clock.gaps))
    logs = jnp.where(
        immigrant,
        clock.evaluate(density, gaps, last[:-1] == 0),
        jnp.log(jnp.where(child, excitation, 1)),
    )
    return jnp.sum(logs) + clock.evaluate(log_survival, timeline.end - resets[-1], last[-1] == 0)
