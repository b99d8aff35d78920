"""The forms in which a user says when they watched: an interval, a list, or lists by type."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..columns import Labels, as_numbers
from ..interval import Interval, as_interval
from ..stretches import Pairs

# For each type, its pairs of ends as they were given. The key `None` stands for every type.
Periods = dict[Any, Any]

_SEQUENCES = list | tuple | np.ndarray | jax.Array


class OverlapError(ValueError):
    """Two stretches of one list overlap."""


def is_broken(window: Any) -> bool:
    """Whether it is a list of intervals or a dictionary by type, and not one interval."""
    if not isinstance(window, _SEQUENCES) or getattr(window, "ndim", 1) == 0:
        return isinstance(window, Mapping)
    return not len(window) or _is_interval(window[0])


def _is_interval(x: Any) -> bool:
    return isinstance(x, Interval | list | tuple) or getattr(x, "ndim", 0) > 0


def periods_of(window: Any, name: str) -> Periods:
    """Each type's list of intervals, of which each is an `Interval` or a pair."""
    by_type = dict(window) if isinstance(window, Mapping) else {None: window}
    periods = {kind: list(x) if is_broken(x) else [x] for kind, x in by_type.items()}
    if not any(periods.values()):
        raise ValueError(f"`{name}` is empty. Give at least one interval.")
    for item in (x for own in periods.values() for x in own):
        if not _is_interval(item) or (not isinstance(item, Interval) and len(item) != 2):
            raise TypeError(
                f"`{name}` must be an Interval(start, end), a pair of dates, a list of either, or "
                f"a dictionary from types to those; it has {item!r:.80}."
            )
    return periods


def ends_of(periods: Periods, name: str) -> list[Any]:
    """The start and the end of each in turn."""
    pairs = (x for own in periods.values() for x in own)
    pairs = (as_interval(x, name).to_numpy() if isinstance(x, Interval) else x for x in pairs)
    return [end for pair in pairs for end in pair]


def as_ends(ends: Sequence[Any], name: str) -> np.ndarray:
    numbers = as_numbers(ends, f"An end of `{name}`").astype(np.float64)
    if not np.isfinite(numbers).all():
        raise ValueError(f"The ends of `{name}` must be finite; got {numbers}.")
    return numbers


def in_order(periods: Periods, numbers: Iterator[float], name: str) -> dict[Any, Pairs]:
    """Each type's stretches, sorted and checked. It takes as many `numbers` as it has ends."""
    found = {}
    for kind, given in periods.items():
        pairs = np.fromiter(numbers, float, 2 * len(given)).reshape(-1, 2)
        if (rows := np.flatnonzero(pairs[:, 1] < pairs[:, 0])).size:
            raise ValueError(
                f"Swap the ends of {_shown(given[rows[0]])} in `{name}`: it ends before it starts."
            )
        order = np.lexsort(pairs.T[::-1])
        found[kind] = pairs = pairs[order]
        if (rows := np.flatnonzero(pairs[1:, 0] < pairs[:-1, 1])).size:
            first, second = (_shown(given[x]) for x in order[rows[0] : rows[0] + 2])
            raise OverlapError(
                f"In `{name}`, the stretches {first} and {second} overlap, so some time would be "
                "scored twice. Merge them into one."
            )
    return found


def _shown(interval: Any) -> str:
    return repr(interval) if isinstance(interval, Interval) else "({}, {})".format(*interval)


def as_columns(
    by_type: Mapping[Any, Any], labels: Labels | None, needed: int | None, name: str
) -> list[Any]:
    """The entries in the order of the types' codes, or the one entry for every type.

    The events have `needed` types at least, or `None` if they have no types at all.
    """
    if list(by_type) == [None]:
        return [by_type[None]]
    if needed is None:
        raise ValueError(
            f"`{name}` is a dictionary by type, but the events have no types. Give a list."
        )
    kinds = labels or range(max(needed, len(by_type)))
    if set(by_type) != set(kinds):
        raise ValueError(
            f"`{name}` must have an entry for each of the types {list(kinds)}, but has "
            f"{list(by_type)}. Give an empty list for a type that is never scored."
        )
    return [by_type[kind] for kind in kinds]
