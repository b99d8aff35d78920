"""The compiled work behind the methods of `Events`, with every digit of the times."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numerics.extended import Extended, search_sorted
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .interval import during, in_any
from .realisation import columns_of, with_clean_padding, with_columns
from .status import PrecisionWarning, Status, first_failure
from .union import Union

# The class itself imports this module.
Events = Any


def is_rounded(t: Any) -> bool:
    """Whether `t` is float32, so that it may stand for any time which rounds to it."""
    return getattr(t, "dtype", None) == np.float32


def warn_if_ambiguous(t: Any, events: Events) -> None:
    if (
        not is_rounded(t)
        or not events.exact_times.low
        or events.count.ndim
        or is_traced((t, events))
    ):
        return
    exact = np.unique(events.exact_times.to_numpy()[: int(events.count)])
    rounded, sharing = np.unique(exact.astype(np.float32), return_counts=True)
    if np.isin(t, rounded[sharing > 1]).any():
        warnings.warn(
            "`t` has lost precision: in float32 it cannot tell some events apart. Pass float64 "
            "times, such as those of `events.to_numpy()`.",
            PrecisionWarning,
            stacklevel=4,
        )


@program
def gaps_of(events: Events) -> Array:
    previous = events.window.exact_start.map(
        lambda start, times: jnp.concatenate([start[..., None], times[..., :-1]], axis=-1),
        events.exact_times,
    )
    return jnp.where(events.mask, events.exact_times - previous, 0)


@program
def count_within(events: Events, region: Union) -> Array:
    count = jnp.sum(
        in_any(region.parts, events.exact_times) & events.mask, axis=-1, dtype=jnp.int32
    )
    return jnp.where(events.ok & region.is_valid(), count, -1)


@shardable
@program("rounded")
def split_at(events: Events, t: Extended, rounded: bool) -> tuple[Events, Events]:
    if events.count.ndim:
        t = t.map(lambda word: jnp.broadcast_to(word, events.count.shape))
        return jax.vmap(lambda events, t: split_at(events, t, rounded))(events, t)
    start, end = events.window.exact_start, events.window.exact_end
    if rounded:
        t = restore_digits(t, events, side="right")
    outside = ~((t - start >= 0) & (end - t >= 0))
    status = first_failure((~events.ok, events.status), (outside, Status.INVALID_WINDOW))
    earlier = jnp.sum((t - events.exact_times >= 0) & events.mask, dtype=jnp.int32)

    past = replace(events, count=earlier, window=during(events.window, start, t), status=status)
    future = with_columns(
        events,
        jax.tree.map(lambda column: jnp.roll(column, -earlier, axis=0), columns_of(events)),
        count=events.count - earlier,
        window=during(events.window, t, end),
        status=status,
        history=with_clean_padding(joined_to_history(past)),
    )
    return with_clean_padding(past), with_clean_padding(future)


def restore_digits(t: Extended, events: Events, side: str = "left") -> Extended:
    """Read a float32 time as the event, or end of the window, that rounds to it.

    Otherwise `events.times[i]` would fall just after its own event half of the time.
    """
    if not t.low:
        return t
    times = events.exact_times.where(events.mask, events.window.exact_end)
    below = jnp.searchsorted(times.high, t.high, side=side, method="scan_unrolled")
    nearest = times[jnp.clip(below - int(side == "right"), 0, events.capacity - 1)]
    for known in (events.window.exact_start, events.window.exact_end, nearest):
        t = known.where(known.high == t.high, t)
    return t


def joined_to_history(events: Events) -> Events:
    """Lay a sequence end to end with its history.

    Args:
        events: one sequence.

    Returns:
        One sequence over both windows, with no history. Without one it is `events` itself.
    """
    if (history := events.history) is None:
        return events
    slots = jnp.arange(history.capacity, dtype=jnp.int32)
    later = jnp.minimum(
        history.capacity + slots - history.count, history.capacity + events.capacity - 1
    )
    source = jnp.where(slots < history.count, slots, later)
    columns = jax.tree.map(
        lambda *parts: jnp.concatenate(parts)[source], columns_of(history), columns_of(events)
    )
    window = during(events.window, history.window.exact_start, events.window.exact_end)
    count, status = (
        history.count + events.count,
        jnp.where(events.ok, history.status, events.status),
    )
    return with_columns(events, columns, count=count, window=window, status=status, history=None)


def count_before(events: Events, t: Extended) -> Int[Array, "*times"]:
    """Count the events strictly before each time, by binary search.

    Args:
        events: one sequence. Its history is not counted, unless `joined_to_history` has added it.
        t: exact times, in an array of any shape.

    Returns:
        Whole numbers, shaped like `t`.
    """
    return search_sorted(events.exact_times, t, count=events.count)
