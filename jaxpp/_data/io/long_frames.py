"""Find the sequences of a frame that holds many, and the window of each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..columns import as_numbers, reject_rows
from ..interval import Interval
from .periods import OverlapError, is_broken
from .series import Column
from .timing import Observation, Timing

Ids = tuple[Any, ...]
Owners = Int[np.ndarray, " rows"]

_ONE_EACH = "For a window for each sequence, give a dictionary from identifiers to windows."


def identifiers(keys: list[Column], listed: Any) -> tuple[Ids, Owners]:
    """The identifiers, as `listed` or else sorted, and the place among them of each row's."""
    if not keys:
        raise ValueError("`by` is an empty list. Name the column of identifiers.")
    try:
        distinct, codes = zip(
            *(np.unique(x.values, return_inverse=True) for x in keys), strict=True
        )
    except TypeError as error:
        raise TypeError("`by` mixes kinds of value. Use all numbers or all text.") from error
    found, owners = [_plain(x) for x in distinct[0]], codes[0]
    if len(keys) > 1:
        rows, owners = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        found = [tuple(_plain(x[k]) for x, k in zip(distinct, row, strict=True)) for row in rows]
    ids = tuple(found if listed is None else map(_plain, listed))
    if not ids:
        raise ValueError("The frame has no rows, so no sequences. Name them in `window`.")
    places = {x: place for place, x in enumerate(ids)}
    owners = np.array([places.get(x, -1) for x in found], int)[owners]
    remedy = "With `by`, a dictionary as `window` needs an entry for each identifier."
    reject_rows(owners < 0, keys[0].values, keys[0].name, "without a window", remedy)
    return ids, owners


def _plain(value: Any) -> Any:
    """A Python value, which a file can hold."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, np.datetime64) and np.datetime_data(value.dtype)[0] != "D":
        value = value.astype("datetime64[us]")
    if convert := getattr(value, "to_pydatetime", None):
        return convert()
    return value.item() if isinstance(value, np.generic) else value


def windows_from(columns: Sequence[Column], ids: Ids, owners: Owners) -> dict[Any, Any]:
    """Each sequence's window, from the two columns that hold its ends."""
    occupied, first = np.unique(owners, return_index=True)
    if len(occupied) < len(ids):
        raise ValueError(
            f"{ids[np.setdiff1d(range(len(ids)), occupied)[0]]!r} has no rows, so no window. Drop "
            "that category, or give `window` as a dictionary."
        )
    ends = []
    for values, name, zone in columns:
        remedy = "Give all the rows of a sequence the same window."
        reject_rows(values != values[first][owners], values, name, "unlike an earlier row", remedy)
        ends.append(
            values[first] if zone is None else np.datetime_as_string(values[first], timezone="UTC")
        )
    return dict(zip(ids, zip(*ends, strict=True), strict=True))


def read_sequences(
    stamps: Column, timing: Timing, count: int, owners: Owners
) -> tuple[np.ndarray, Observation]:
    """The times, and the windows of `count` sequences: one that they share, or one for each."""
    window: Any = timing.windows[0]
    if isinstance(window, Mapping):
        return timing._replace(windows=list(window.values())).read(stamps, owners)
    if isinstance(window, Interval) and window.start.shape == (count,):
        return timing._replace(windows=list(np.transpose(window.to_numpy()))).read(stamps, owners)
    entries: Any = window if is_broken(window) else ()
    # Such a list may be the stretches that all share, or a window for each.
    if is_doubtful := len(entries) == count > 1:
        times, observation = timing._replace(windows=list(entries)).convert(stamps, owners)
        times, (start, end) = as_numbers(times, stamps.name), observation.ends[owners].T
        if np.all((start <= times) & (times <= end)):
            return times, observation
    try:
        times, observation = timing.read(stamps)
    except OverlapError as error:
        raise ValueError(f"{error} {_ONE_EACH}") from None
    if is_doubtful and observation.stretches:
        homes = np.searchsorted(observation.stretches[0][None][:, 0], times, side="right")
        if np.unique([owners, homes], axis=1).shape[1] == len(set(owners)) == len(set(homes)) > 1:
            raise ValueError(
                "Each sequence lies in its own entry of `window`, but not in the order of their "
                f"identifiers, which are sorted. {_ONE_EACH}"
            )
    return times, observation.repeated(count)
