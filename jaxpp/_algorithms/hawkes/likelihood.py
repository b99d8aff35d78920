"""The Hawkes likelihood for any kernel and any number of types."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._parts.kernels.base import AbstractKernel
from ..._parts.rates.baseline import Baseline
from ..._runtime.vector_math import log
from ..._summation.base import Excitation
from ..._summation.timeline import Timeline


def general_log_likelihood(
    immigrants: Baseline, kernel: AbstractKernel, timeline: Timeline
) -> Float[Array, ""]:
    excitation, integral = Excitation.of(kernel, timeline).at_events()
    rates = own_baseline(immigrants, timeline) + excitation
    logs = log(jnp.where(timeline.is_scored(timeline.slots), rates, 1))
    return (
        jnp.sum(logs)
        - integral
        - jnp.sum(immigrants.cumulative(timeline.start, timeline.end[None]))
    )


def own_baseline(immigrants: Baseline, timeline: Timeline) -> Float[Array, "#slots"]:
    """The baseline of each event's own type, at its time."""
    # A rate need not be defined before the window.
    times = timeline.times.where(timeline.is_scored(timeline.slots), timeline.end)
    return immigrants.own_rates(times, timeline.cleaned().codes)
