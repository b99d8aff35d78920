"""The renewal Hawkes likelihood when the immigrants are known."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.extended import Extended
from ..._numerics.recurrence import running_max
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from ..._summation.timeline import Timeline
from .clock import Clock


def labelled_log_likelihood(
    clock: Clock,
    timeline: Timeline,
    origin: Extended,
    excitation: Float[Array, " slots"],
    is_immigrant: Bool[Array, " slots"],
    density: Callable[[Any, Array], Array] = log_density,
) -> Float[Array, ""]:
    """Less the kernel's integral."""
    slots = timeline.slots
    immigrant, child = ((slots < timeline.count) & x for x in (is_immigrant, ~is_immigrant))
    # Reset k is the clock's start for k = 0, and else event k − 1.
    last = jnp.pad(running_max(jnp.where(immigrant, slots + 1, 0)), (1, 0))
    resets = origin.map(jnp.append, timeline.times)[last]
    gaps = jnp.where(immigrant, timeline.times - resets[:-1], typical_value(clock.gaps))
    logs = jnp.where(
        immigrant,
        clock.of_gap(density, gaps, last[:-1] == 0),
        jnp.log(jnp.where(child, excitation, 1)),
    )
    return jnp.sum(logs) + clock.of_gap(log_survival, timeline.end - resets[-1], last[-1] == 0)
