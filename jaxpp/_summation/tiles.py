"""Sums over every earlier event, a tile of pairs at a time, in memory linear in the events."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.extended import Extended, search_sorted
from .._numerics.loops import bounded_loop
from .._runtime.threads import Shard
from .timeline import Timeline

# A tile's intermediate arrays stay in a CPU's cache.
_TARGETS, _SOURCES = 64, 256


def sum_over_earlier(
    tile: Callable[[PyTree, PyTree], Float[Array, "targets ..."]],
    timeline: Timeline,
    sources: PyTree,
    t: Extended,
    targets: PyTree,
    wanted: Bool[Array, " targets"],
    horizon: Float[Array, ""] | None = None,
    shard: Shard | None = None,
) -> Float[Array, "targets ..."]:
    """For each `wanted` target at a time `t`, the sum of `tile(targets, sources)` over the events.

    `sources` has a row for each slot of the timeline, and `tile` sums over some of those rows. It
    must ignore rows that are all zero, and events that are not before a target. Tiles of only such
    events are skipped, as are those more than `horizon` earlier. With a `shard`, the targets that
    `in_shard` rejects are zero.
    """
    size = len(wanted)
    if not size or (max(timeline.size, size) <= _SOURCES and shard is None):
        return tile(targets, sources)
    tile, sources = jax.jit(tile), _in_blocks(sources, min(_SOURCES, timeline.size), "constant")
    count, width = jax.tree.leaves(sources)[0].shape[:2]
    ends = jnp.where(wanted & in_shard(size, shard), timeline.count_before(t), 0)
    starts = jnp.zeros_like(ends)
    if horizon is not None:
        earliest = t + Extended.of(-lax.stop_gradient(horizon))
        starts = search_sorted(timeline.times, earliest, count=timeline.count)
    rows = _in_blocks((targets, jnp.where(ends > 0, starts, timeline.size), ends), _TARGETS, "edge")
    blank = jax.eval_shape(tile, *jax.tree.map(lambda x: x[0], (rows[0], sources)))

    @jax.checkpoint
    def total(row: tuple[PyTree, Int[Array, " block"], Int[Array, " block"]]) -> Array:
        first = jnp.min(row[1]) // width
        steps = -(-jnp.max(row[2]) // width) - first

        def add(so_far: Array, step: Array) -> Array:
            own = jax.tree.map(lambda x: x[jnp.minimum(first + step, count - 1)], sources)
            return so_far + jnp.where(step < steps, tile(row[0], own), 0)

        return bounded_loop(add, jnp.zeros(blank.shape, blank.dtype), steps, count)

    return lax.collapse(lax.map(total, rows), 0, 2)[:size]


def in_shard(size: int, shard: Shard | None) -> Any:
    """Which targets a shard has. Blocks are dealt in turn, since the later ones are dearer."""
    if shard is None:
        return True
    return jnp.arange(size, dtype=jnp.int32) // _TARGETS % shard.parts == shard.part


def _in_blocks(rows: PyTree, block: int, mode: str) -> PyTree:
    def blocked(x: Array) -> Array:
        x = jnp.pad(x, [(0, -len(x) % block)] + [(0, 0)] * (x.ndim - 1), mode)
        return x.reshape(-1, block, *x.shape[1:])

    return jax.tree.map(blocked, rows)
