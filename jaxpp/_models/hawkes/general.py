"""The Hawkes likelihood for any kernel and any number of types."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.special import log
from ..._parts.kernels import Terms
from ..excitation.algorithms import algorithm_for
from ..excitation.timeline import Timeline
from ..poisson import Poisson


def general_log_likelihood(
    immigrants: Poisson, terms: Terms, timeline: Timeline
) -> Float[Array, ""]:
    excitation, spent = algorithm_for(terms).at_events(terms, timeline)
    rates = own_baseline(immigrants, timeline) + excitation
    logs = log(jnp.where(timeline.is_scored(timeline.slots), rates, 1))
    return (
        jnp.sum(logs) - spent - jnp.sum(immigrants._integrals(timeline.start, timeline.end[None]))
    )


def own_baseline(immigrants: Poisson, timeline: Timeline) -> Float[Array, "#slots"]:
    # A rate need not be defined before the window.
    times = timeline.times.where(timeline.is_scored(timeline.slots), timeline.end)
    return immigrants._own_rates(times, timeline.cleaned().codes)
