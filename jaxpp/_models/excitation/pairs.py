"""Sums over every pair of events, for a kernel with no recursion: quadratic time, linear memory.

The functions do what their namesakes in `sums` do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.extended import Extended
from ..._numerics.variates import categorical
from ..._parts.kernels import Delays
from ..._parts.laws.evaluation import log_survival, typical_value
from .timeline import Owed, Timeline

_PAIRS_AT_ONCE = 2**16


def at_events(
    kernel: Delays, timeline: Timeline
) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    timeline = timeline.cleaned()
    own = _for_each(
        lambda x: jnp.sum(_own_terms(kernel, timeline, *x)),
        (timeline.times, timeline.codes),
        timeline,
    )
    return own, jnp.sum(_weigh(kernel, timeline, _gone_since_start(kernel, timeline, timeline.end)))


def excitation(kernel: Delays, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
    timeline = timeline.cleaned()
    return _for_each(
        lambda t: _weigh(kernel, timeline, _densities(kernel, timeline, t)), t, timeline
    )


def integrated_excitation(
    kernel: Delays, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    timeline = timeline.cleaned()
    return _for_each(
        lambda t: _weigh(kernel, timeline, _gone_since_start(kernel, timeline, t)), t, timeline
    )


def parents(
    kernel: Delays, timeline: Timeline, uniforms: Float[Array, "2 slots"]
) -> Int[Array, " slots"]:
    timeline = timeline.cleaned()
    rows = (uniforms[0], timeline.times, timeline.codes)
    return _for_each(
        lambda x: categorical(x[0], _own_terms(kernel, timeline, *x[1:])), rows, timeline
    )


def owed(kernel: Delays, timeline: Timeline) -> Owed:
    timeline = timeline.cleaned()
    types, age = len(kernel.branching), timeline.end - timeline.times
    left = jnp.where(timeline.slots < timeline.count, jnp.exp(log_survival(kernel.law, age)), 0)
    term = jnp.arange(types, dtype=jnp.int32)[:, None] * types + timeline.codes[None]
    return Owed(
        (kernel.branching.ravel()[term] * left[None]).ravel(), term.ravel(), jnp.tile(age, types)
    )


def _for_each(row: Callable[[Any], Array], queries: Any, timeline: Timeline) -> Array:
    # Reverse mode computes each block again instead of keeping it.
    return lax.map(jax.checkpoint(row), queries, batch_size=max(1, _PAIRS_AT_ONCE // timeline.size))


def _densities(kernel: Delays, timeline: Timeline, t: Extended) -> Float[Array, " slots"]:
    lags = t - timeline.times
    earlier = (lags > 0) & (timeline.slots < timeline.count)
    logs = kernel.law._log_density(jnp.where(earlier, lags, typical_value(kernel.law)))
    return jnp.where(earlier, jnp.exp(logs), 0)


def _own_terms(
    kernel: Delays, timeline: Timeline, t: Extended, kind: Array
) -> Float[Array, " slots"]:
    row = kernel.branching[kind, :, 0]
    return (row if len(row) == 1 else row[timeline.codes]) * _densities(kernel, timeline, t)


def _gone_since_start(kernel: Delays, timeline: Timeline, t: Extended) -> Float[Array, " slots"]:
    gone = -jnp.expm1(log_survival(kernel.law, t - timeline.times))
    if timeline.first_scored is not None:
        gone += jnp.expm1(log_survival(kernel.law, timeline.start - timeline.times))
    return jnp.where(timeline.slots < timeline.count, gone, 0)


def _weigh(
    kernel: Delays, timeline: Timeline, values: Float[Array, " slots"]
) -> Float[Array, " types"]:
    table = kernel.branching[..., 0]
    if len(table) == 1:
        return table[0] * jnp.sum(values)
    return jnp.matmul(
        table, jax.ops.segment_sum(values, timeline.codes, len(table)), precision="highest"
    )
