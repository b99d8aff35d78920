"""Sums over every pair of events, for a kernel with no recursion: quadratic time, linear memory.

The functions do what their namesakes in `sums` do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._data.checks import type_count
from .._numerics.extended import Extended
from .._numerics.loops import map_in_batches
from .._numerics.variates import categorical
from .._parts.kernels.base import AbstractKernel
from .timeline import PendingOffspring, Timeline

_PAIRS_AT_ONCE = 2**16


def at_events(
    kernel: AbstractKernel, timeline: Timeline
) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    timeline = timeline.cleaned()
    rows = (timeline.times, timeline.codes)
    own = _for_each(lambda x: jnp.sum(_terms(kernel, timeline, x[0], x[1][None])), rows, timeline)
    return own, total_spent(kernel, timeline)


def total_spent(kernel: AbstractKernel, timeline: Timeline) -> Float[Array, ""]:
    """The integral over the window of every type's excitation, in closed form."""
    return jnp.sum(_spent(kernel, timeline.cleaned(), timeline.end))


def excitation(
    kernel: AbstractKernel, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    timeline, targets = timeline.cleaned(), jnp.arange(type_count(kernel), dtype=jnp.int32)
    return _for_each(lambda t: jnp.sum(_terms(kernel, timeline, t, targets), axis=1), t, timeline)


def integrated_excitation(
    kernel: AbstractKernel, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    timeline = timeline.cleaned()
    return _for_each(lambda t: _spent(kernel, timeline, t), t, timeline)


def parents(
    kernel: AbstractKernel, timeline: Timeline, uniforms: Float[Array, "2 slots"]
) -> Int[Array, " slots"]:
    timeline = timeline.cleaned()

    def draw(row: tuple[Array, Extended, Array]) -> Array:
        chance, t, kind = row
        return categorical(chance, _terms(kernel, timeline, t, kind[None])[0])

    return _for_each(draw, (uniforms[0], timeline.times, timeline.codes), timeline)


def pending(kernel: AbstractKernel, timeline: Timeline) -> PendingOffspring:
    timeline = timeline.cleaned()
    types, _, layers = jax.eval_shape(lambda x: x._terms(), kernel).branching.shape
    target, layer, slot = jnp.indices((types, layers, timeline.size), jnp.int32).reshape(3, -1)
    term = (target * types + timeline.codes[slot]) * layers + layer
    return PendingOffspring(timeline.weights[slot], term, (timeline.end - timeline.times)[slot])


def _for_each(row: Callable[[Any], Array], queries: Any, timeline: Timeline) -> Array:
    # Reverse mode computes each block again instead of keeping it.
    return map_in_batches(jax.checkpoint(row), queries, max(1, _PAIRS_AT_ONCE // timeline.size))


def _terms(
    kernel: AbstractKernel, timeline: Timeline, t: Extended, targets: Int[Array, " targets"]
) -> Float[Array, "targets slots"]:
    lags = jnp.where(timeline.slots < timeline.count, t - timeline.times, 0)
    return timeline.weights[None] * kernel._at(lags[None], targets[:, None], timeline.codes[None])


def _spent(kernel: AbstractKernel, timeline: Timeline, t: Extended) -> Float[Array, " types"]:
    upper = (t - timeline.times)[None]
    has_history = timeline.first_scored is not None
    lower = (timeline.start - timeline.times)[None] if has_history else jnp.zeros_like(upper)
    targets = jnp.arange(type_count(kernel), dtype=jnp.int32)[:, None]
    areas = kernel._between(lower, upper, targets, timeline.codes[None])
    return jnp.sum(timeline.weights[None] * areas, axis=1)
