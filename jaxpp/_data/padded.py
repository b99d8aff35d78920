"""Build `Events` from padded arrays, which may be traced, and report bad ones by status."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.extended import Extended, to_working_precision
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .interval import Interval, as_interval
from .realisation import with_clean_padding
from .regions.base import contains_exactly
from .space_time import SpaceTime
from .status import Status, first_failure


def from_padded(
    kind: type, times: Any, count: Any, window: Any, types: Any, marks: Any, coords: Any
) -> Any:
    """Check what is static, and leave the values to a compiled program."""
    is_rounded = getattr(times, "dtype", None) == np.float32
    times = times if isinstance(times, Extended) else Extended.of(times)
    window = window if isinstance(window, Interval) else as_interval(window)
    count, types = (x if x is None else jnp.asarray(x) for x in (count, types))
    marks = jax.tree.map(jnp.asarray, marks, is_leaf=lambda x: isinstance(x, list))
    shape = times.shape
    if not shape or not shape[-1]:
        raise ValueError(f"`times` must have a last axis with at least one slot; got {shape}.")
    if count.shape != shape[:-1] or window.start.shape not in ((), shape[:-1]):
        raise ValueError(
            f"Mismatched shapes: `times` has {shape}, `count` {count.shape} and the window's ends "
            f"{window.start.shape}. Give one count for each row, and a window for all or for each."
        )
    columns = [x.shape[: len(shape)] for x in jax.tree.leaves(marks)]
    if any(x != shape for x in columns) or (types is not None and types.shape != shape):
        raise ValueError(
            f"Mismatched shapes: `types` and `marks` must have an entry for each of the {shape} "
            "slots of `times`."
        )
    if any(x is not None and x.dtype.kind not in "iu" for x in (count, types)):
        raise TypeError("`count` and `types` must be whole numbers. Convert them with `astype`.")
    if (coords is not None) != isinstance(window, SpaceTime):
        raise TypeError("`coords` and a window that is a `SpaceTime` go together.")
    if coords is not None:
        coords = coords if isinstance(coords, Extended) else Extended.of(coords)
        if coords.shape != (*shape, 2):
            raise ValueError(f"`coords` must have shape {(*shape, 2)}; got {coords.shape}.")
    times, window, marks, coords = to_working_precision((times, window, marks, coords))
    return _checked(kind, is_rounded, times, window, marks, coords, count, types)


@shardable
@program("kind", "is_rounded")
def _checked(
    kind: type,
    is_rounded: bool,
    times: Extended,
    window: Interval,
    marks: PyTree,
    coords: Extended | None,
    count: Array,
    types: Array | None,
) -> Any:
    if count.ndim:
        axes = (0, 0 if window.start.shape else None, 0, 0, 0, 0)
        each = jax.vmap(partial(_checked, kind, is_rounded), axes)
        return each(times, window, marks, coords, count, types)
    if is_rounded:
        # A float32 time stands for an end of the window that rounds to it.
        for end in (window.exact_start, window.exact_end):
            times = end.where(end.high == times.high, times)
    capacity = times.shape[0]
    is_valid = window.indicator(times) & jnp.append(True, times[1:] - times[:-1] >= 0)
    if types is not None:
        types = types.astype(jnp.int32)
        is_valid &= types >= 0
    for column in jax.tree.leaves(marks):
        is_valid &= jnp.isfinite(column).reshape(capacity, -1).all(1)
    if isinstance(window, SpaceTime) and coords is not None:
        is_valid &= contains_exactly(window.region, Extended(coords.high, ()))
    kept = jnp.clip(count.astype(jnp.int32), 0, capacity)
    is_valid |= jnp.arange(capacity, dtype=jnp.int32) >= kept
    status = first_failure(
        (~window.is_valid(), Status.INVALID_WINDOW),
        (~jnp.all(is_valid) | (count < 0), Status.INVALID_DATA),
        (count > capacity, Status.OVERFLOW),
    )
    is_usable = (status == int(Status.OK)) | (status == int(Status.OVERFLOW))
    events = kind(
        times, jnp.where(is_usable, kept, 0), window, status, types, marks, _coords=coords
    )
    return with_clean_padding(events)
