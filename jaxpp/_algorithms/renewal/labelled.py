"""The renewal Hawkes likelihood when the immigrants are known."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.recurrence import running_max
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from .clock import Clock, LawFunction
from .clocked_events import ClockedEvents
from .clocks import Clocks, Kind


def labelled_log_likelihood(
    clocks: Clocks,
    clocked: ClockedEvents,
    excitation: Float[Array, " slots"],
    is_immigrant: Bool[Array, " flags"],
    density: LawFunction = log_density,
) -> Float[Array, ""]:
    """The log-likelihood of times and labels, without the term for the kernel's integral.

    `excitation` follows the slots of the timeline, and `is_immigrant` those of the window's events.
    """
    is_immigrant = jnp.append(is_immigrant, False)[clocked.timeline.slots - clocked.first]

    def of_immigrants(clock: Clock, kind: Kind) -> Array:
        own = clocked.of_type(kind)
        timeline, slots = own.timeline, own.timeline.slots
        immigrant = (slots < timeline.count) & own.gather(is_immigrant)
        # Reset k is the clock's start for k = 0, and else event k − 1.
        last = jnp.pad(running_max(jnp.where(immigrant, slots + 1, 0)), (1, 0))
        resets = own.resets[last]
        gaps = jnp.where(immigrant, timeline.times - resets[:-1], typical_value(clock.gaps))
        logs = jnp.where(immigrant, clock.evaluate(density, gaps, immigrant & (last[:-1] == 0)), 0)
        return jnp.sum(logs) + clock.evaluate(
            log_survival, timeline.end - resets[-1], last[-1] == 0
        )

    of_children = jnp.log(jnp.where(clocked.is_explained & ~is_immigrant, excitation, 1))
    return jnp.sum(of_children) + jnp.sum(clocks.map(of_immigrants))
