"""The work behind `Events.scored_in`, and what else depends on the stretches that it sets."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import take
from .._numerics.extended import Extended, to_working_precision
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .interval import Interval, as_interval
from .io.periods import Periods, as_columns, as_ends, ends_of, in_order, periods_of
from .io.timing import is_in_dates
from .metadata import calendar_of, in_own_unit
from .realisation import live_rows, type_codes, with_clean_padding
from .rearranging import selected
from .status import Status, first_failure
from .stretches import (
    Pairs,
    ScoredStretches,
    from_traced,
    intersection,
    pairs_of,
    stretches_of,
)

# The class itself imports this module.
Events = Any

_NAME = "stretches"


def scored_within(events: Events, given: Any) -> Events:
    periods = periods_of(given, _NAME)
    if is_traced((events, list(periods.values()))):
        return _under_jit(to_working_precision(events), periods)
    needed = (
        None if type_codes(events) is None else live_rows(events, events.types).max(initial=0) + 1
    )
    ends, calendar = ends_of(periods, _NAME), calendar_of(events)
    # Sequences that differ only in their events have the same stretches.
    is_alike = stretches_of(events) is None and not np.ptp(_windows(events), axis=0).any()
    is_alike &= calendar is None or calendar.common() is not None
    indices, each = list(np.ndindex(events.shape)), []
    for index in indices[: 1 if is_alike else None]:
        own = events[index] if index else events
        numbers = as_ends(in_own_unit(own, ends, _NAME), _NAME)
        by_type = in_order(periods, iter(_inside(numbers, own).tolist()), _NAME)
        each.append(_common(as_columns(by_type, events.labels, needed, _NAME), own))
    rows = np.arange(len(indices)).reshape(events.shape) % len(each)
    stretches = jax.device_put(take(jax.device_get(ScoredStretches.of(each)), rows))
    return replace(to_working_precision(events), _stretches=stretches)


def _windows(events: Events) -> Float[np.ndarray, "sequences 2"]:
    return np.reshape(events.window.to_numpy(), (2, -1)).T


def _inside(numbers: np.ndarray, events: Events) -> np.ndarray:
    """The ends of stretches, checked to be in the window."""
    start, end = _windows(events)[0]
    # In float32, `window.start` and `window.end` are rounded, perhaps outwards.
    numbers = np.where(
        np.isin(numbers, np.array([start, end], np.float32)), numbers.clip(start, end), numbers
    )
    if (outside := numbers[(numbers < start) | (numbers > end)]).size:
        raise ValueError(
            f"One of `stretches` reaches {outside[0]}, outside the window, {events.window}. Cut "
            "it to the window. To give sequences their own stretches, do so before `stack`."
        )
    return numbers


def _common(columns: list[Pairs], events: Events) -> list[Pairs]:
    """As much of each column as the events already score."""
    if stretches_of(events) is None:
        return columns
    before = pairs_of(events)
    size = max(len(columns), len(before))
    pairs = zip(*(x * (size // len(x)) for x in (columns, before)), strict=True)
    return [intersection(*x) for x in pairs]


def _under_jit(events: Events, periods: Periods) -> Events:
    if stretches_of(events) is not None:
        raise TypeError("These events have stretches already. Narrow them outside `jit`.")

    def column(intervals: list[Any], side: str) -> Extended:
        each = (as_interval(x if isinstance(x, Interval) else tuple(x), _NAME) for x in intervals)
        ends = [getattr(to_working_precision(x), side)[None] for x in each]
        return Extended.of(np.zeros(0)).map(lambda *x: jnp.concatenate(x), *ends)

    columns = as_columns(periods, events.labels, None if type_codes(events) is None else 0, _NAME)
    starts, ends = ([column(x, side) for x in columns] for side in ("exact_start", "exact_end"))
    return _with_stretches(events, starts, ends)


def _with_stretches(events: Events, starts: list[Extended], ends: list[Extended]) -> Events:
    if events.count.ndim:
        return jax.vmap(_with_stretches, (0, None, None))(events, starts, ends)
    stretches, is_valid = from_traced(starts, ends)
    for x in (*starts, *ends):
        is_rounded = (x.high == events.window.start) | (x.high == events.window.end)
        is_valid &= jnp.all(events.window.indicator(x) | is_rounded)
    status = first_failure((~events.ok, events.status), (~is_valid, Status.INVALID_WINDOW))
    return replace(events, status=status, _stretches=stretches)


@shardable
@program
def scored_of(events: Events) -> Bool[Array, "*batch capacity"]:
    if events.count.ndim:
        return jax.vmap(scored_of)(events)
    stretches = stretches_of(events)
    assert stretches is not None
    return events.mask & stretches.holds(events.exact_times, events.types)


def without_gaps(events: Events) -> Events:
    """The scored events alone, with the time in which no type is scored cut out."""
    stretches, window = stretches_of(events), events.window
    if stretches is None:
        return events
    kept = with_clean_padding(selected(replace(events, history=None), events.scored))

    def elapsed(t: Extended) -> Array:
        return jnp.outer(t - window.exact_start, jnp.ones(stretches.columns))

    lengths = stretches.integral(
        elapsed, window, kept.exact_times.map(jnp.append, window.exact_end)
    )
    times = Extended.of(jnp.cumsum(jnp.diff(lengths, axis=0, prepend=0.0).max(1).clip(0)))
    return replace(kept, _times=times[:-1], window=Interval(0.0, times[-1]), _stretches=None)


def limits_around(events: Events) -> Float[np.ndarray, "2 events"]:
    """How far each event of one sequence could move, and stay inside or outside its stretches."""
    times, columns, (window,) = events.to_numpy(), pairs_of(events), _windows(events)
    limits = np.zeros((2, len(times)))
    for column, pairs in enumerate(columns):
        own = (live_rows(events, events.types) == column) | (len(columns) == 1)
        # An event at the end of a stretch is inside it.
        passed = np.searchsorted(pairs[:, 0], times[own], "right")
        passed += np.searchsorted(pairs[:, 1], times[own], "left")
        limits[:, own] = np.hstack([window[0], pairs.ravel(), window[1]])[[passed, passed + 1]]
    return limits


def region_in_numbers(events: Events, region: Any) -> Any:
    """A pair of dates, or a list of them, on the events' scale. Anything else is left as it is."""
    if not is_in_dates(region):
        return region
    ends = in_own_unit(events, ends_of(periods_of(region, "region"), "region"), "region")
    intervals = [Interval(*x) for x in np.reshape(ends, (-1, 2))]
    return intervals if len(intervals) > 1 else intervals[0]
