"""The renewal Hawkes likelihood when the immigrants are known."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.recurrence import running_max
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from .filtering import Filter


def labelled_log_likelihood(
    hidden: Filter, flags: Bool[Array, " events"], offset: Int[Array, ""] | int
) -> Float[Array, ""]:
    """Less the kernel's integral. The filter's slot n has the flag n + `offset`."""
    clock, timeline, slots = hidden.clock, hidden.timeline, hidden.timeline.slots
    labelled = jnp.append(flags, False)[slots + offset]
    immigrant, child = ((slots < timeline.count) & x for x in (labelled, ~labelled))

    # Reset k is the clock's start for k = 0, and else event k − 1.
    last = jnp.pad(running_max(jnp.where(immigrant, slots + 1, 0)), (1, 0))
    resets = hidden.origin.map(jnp.append, timeline.times)[last]
    gaps = jnp.where(immigrant, timeline.times - resets[:-1], typical_value(clock.gaps))
    logs = jnp.where(
        immigrant,
        clock.of_gap(log_density, gaps, last[:-1] == 0),
        jnp.log(jnp.where(child, hidden.excitation, 1)),
    )
    return jnp.sum(logs) + clock.of_gap(log_survival, timeline.end - resets[-1], last[-1] == 0)
