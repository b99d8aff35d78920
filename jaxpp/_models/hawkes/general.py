"""The Hawkes likelihood for any kernel and any number of types."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.special import log
from ..._parts.kernels import Terms
from ..excitation.algorithms import algorithm_for
from ..excitation.timeline import Timeline


def general_log_likelihood(
    baseline: Float[Array, " types"], terms: Terms, timeline: Timeline
) -> Float[Array, ""]:
    excitation, spent = algorithm_for(terms).at_events(terms, timeline)
    rates = own_baseline(baseline, timeline) + excitation
    logs = log(jnp.where(timeline.is_scored(timeline.slots), rates, 1))
    return jnp.sum(logs) - spent - jnp.sum(baseline) * (timeline.end - timeline.start)


def own_baseline(baseline: Float[Array, " types"], timeline: Timeline) -> Float[Array, "#slots"]:
    return baseline if len(baseline) == 1 else baseline[timeline.cleaned().codes]
