"""Draw many paths on every core, with as much room as they turn out to need."""

import itertools
import re
import warnings
from contextlib import closing
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval
from .._data.stacking import resized
from .._data.status import PrecisionWarning, Status
from .._data.windows import Window
from .._models.base import AbstractProcess
from .._numerics.arrays import aligned_empty, spectral_radius, standard_size, take
from .._numerics.threads import WIDE_VECTORS, chunk_size, in_parallel, map_paths
from .._numerics.variates import require_key
from .._parts.laws.base import AbstractLaw
from .._parts.parameters import parts_of
from .inputs import whole_number

MAX_EVENTS, MAX_BYTES = 2**24, 2**32

GROWTH = 4
_SHORT_PATH = 256
_HARMLESS_SHARE = 0.002
_STANDARD_DEVIATIONS = 6.5


def draw_paths(
    key: PRNGKeyArray,
    path: Partial,
    model: AbstractProcess,
    window: Window,
    n: int | None,
    max_events: int,
    max_bytes: int,
    rough_count: tuple[float, float],
) -> Any:
    """Call `path(key, capacity)` for each path, with a capacity that holds them all."""
    require_key(key)
    paths = 1 if n is None else whole_number(n, "n")
    max_events = whole_number(max_events, "max_events")

    if isinstance(window, Interval):
        _warn_if_unresolved(model, window)
    capacity = first_capacity(model, rough_count, max_events)
    batch = None
    while True:
        capacity = min(capacity, max_events)
        _check_bytes(key, path, model, paths, capacity, max_bytes)
        rows = np.arange(paths) if batch is None else np.flatnonzero(_status(batch))
        if (drawn := _draw_all(key, path, rows, paths, capacity)) is not None:
            batch = drawn if batch is None else _patched(batch, rows, drawn, capacity)
            if not _status(batch).any():
                return jax.device_put(take(batch, 0) if n is None else batch, may_alias=True)
        if capacity == max_events:
            raise _limit_error(model, f"max_events={max_events}", "a path has more events")
        capacity *= GROWTH


def first_capacity(
    model: AbstractProcess, rough_count: tuple[float, float], max_events: int
) -> int:
    mean, variance = rough_count
    if mean > 2 * max_events + 100:
        finding = f"about {mean:.3g} events are expected in a path"
        raise _limit_error(model, f"max_events={max_events}", finding)
    # A rate that cannot be integrated gives NaN here; the sampler then says what is wrong.
    wanted = np.nan_to_num(mean + _STANDARD_DEVIATIONS * np.sqrt(max(variance, 0)) + 8, nan=1024)
    return standard_size(min(wanted, max_events))


def _warn_if_unresolved(model: AbstractProcess, window: Interval) -> None:
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda x: isinstance(x, AbstractLaw))
    for path, law in nodes:
        if not isinstance(law, AbstractLaw) or not re.search(
            "gaps|kernel", jax.tree_util.keystr(path)
        ):
            continue
        if (share := float(law.cdf(window._resolution))) > _HARMLESS_SHARE:
            warnings.warn(
                f"{share:.1%} of the draws from {type(law).__name__} are shorter than this window "
                f"can resolve ({window._resolution:.2g}), and are lengthened to that. A shorter "
                "window, nearer to zero, resolves more, and so may JAX's 64-bit mode.",
                PrecisionWarning,
                stacklevel=4,
            )


def _check_bytes(
    key: PRNGKeyArray, path: Partial, model: AbstractProcess, paths: int, capacity: int, limit: int
) -> None:
    shapes = _draw_chunk.eval_shape(key, path, _indices(np.zeros(1), paths, capacity), capacity)
    size = paths * sum(x.size // x.shape[0] * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > limit:
        finding = f"{paths} paths with room for {capacity} events each would take {size} bytes"
        raise _limit_error(model, f"max_bytes={limit}", finding)


def _indices(wanted: np.ndarray, paths: int, capacity: int) -> np.ndarray:
    """One chunk, filled up with repeats."""
    chunk = 1 if paths == 1 else min(chunk_size(capacity // 2 + 1), standard_size(paths))
    return np.resize(wanted[:chunk], chunk).astype(np.uint32)


def _draw_all(key: PRNGKeyArray, path: Partial, rows: np.ndarray, paths: int, capacity: int) -> Any:
    """These paths on the host, or `None` as soon as most of them are seen to overflow."""
    example = _indices(rows, paths, capacity)
    if paths == 1:
        batch = jax.device_get(_draw_chunk(key, path, example, capacity))
        return None if _count_overflows(_status(batch), rows) else batch

    # Each chunk is copied into place while it is still in cache.
    shapes, chunk = _draw_chunk.eval_shape(key, path, example, capacity), len(example)
    batch = jax.tree.map(lambda x: aligned_empty((len(rows), *x.shape[1:]), x.dtype), shapes)

    def fill(first: int) -> int:
        own = rows[first : first + chunk]
        part = _draw_chunk(key, path, _indices(own, paths, capacity), capacity)
        for whole, piece in zip(jax.tree.leaves(batch), jax.tree.leaves(part), strict=True):
            whole[first : first + chunk] = np.asarray(piece)[: len(own)]
        return _count_overflows(_status(batch)[first : first + chunk], own)

    with closing(in_parallel(fill, range(0, len(rows), chunk))) as outcomes:
        totals = enumerate(itertools.accumulate(outcomes), 1)
        return None if any(2 * total > chunk * seen for seen, total in totals) else batch


@partial(jax.jit, static_argnums=3, compiler_options=WIDE_VECTORS)
def _draw_chunk(key: PRNGKeyArray, path: Partial, indices: Any, capacity: int) -> Any:
    def draw(index: Any) -> Any:
        return path(jax.random.fold_in(key, index), capacity)

    if len(indices) == 1:
        return take(draw(indices[0]), None)
    return map_paths(draw, indices, capacity > _SHORT_PATH and bool(parts_of(path, Interval)))


def _status(batch: Events | Families) -> Any:
    return (batch.events if isinstance(batch, Families) else batch).status


def _count_overflows(status: Any, rows: np.ndarray) -> int:
    """Any other failure is an error."""
    failed = np.flatnonzero((status != Status.OK) & (status != Status.OVERFLOW))
    if failed.size:
        raise ValueError(
            f"Path {rows[failed[0]]} cannot be drawn. {Status(status[failed[0]]).message}"
        )
    return int(np.count_nonzero(status))


def _patched(batch: Any, rows: np.ndarray, roomier: Any, capacity: int) -> Any:
    """The batch at a larger capacity, with these rows replaced."""
    if isinstance(batch, Families):
        spare = ((0, 0), (0, capacity - batch.events.capacity))
        columns = zip((batch.parent, batch.generation, batch.family), (-1, 0, -1), strict=True)
        padded: Any = (np.pad(x, spare, constant_values=filler) for x, filler in columns)
        batch = Families(resized(batch.events, capacity), *padded)
    else:
        batch = resized(batch, capacity)
    for whole, piece in zip(jax.tree.leaves(batch), jax.tree.leaves(roomier), strict=True):
        whole[rows] = piece
    return batch


def _limit_error(model: AbstractProcess, limit: str, finding: str) -> RuntimeError:
    radius = spectral_radius(model._offspring())
    remedy = "Shorten the window, draw fewer paths at a time, or raise the limit."
    if radius >= 1:
        remedy = (
            f"The model is explosive: its branching ratio (spectral radius) is {radius:.4g}. Bring "
            "that below 1, shorten the window, or raise the limit."
        )
    return RuntimeError(f"`simulate` stopped at its limit of {limit}: {finding}. {remedy}")
