"""Turn a file's column of times into numbers in a window, whose ends may have been left open."""

import math
from typing import Any

import numpy as np

from ..._data.io.dates import seconds_in
from ..._data.io.periods import is_broken
from ..._data.io.series import Column
from ..._data.io.timestamps import Timestamps
from ..._data.io.timing import Observation, Timing, is_in_dates
from .messages import warn

# With no window to say otherwise, numbers are Unix times from here up: March 1973 in seconds.
_EARLIEST_UNIX_TIME = 1e8
_LATEST_UNIX_TIME = 3.25e10  # About the year 3000.


def times_in_window(
    column: Column, timing: Timing, file: str
) -> tuple[np.ndarray, Observation, Any]:
    """The times as numbers, the window on that scale, and its ends as the user would write them.

    Times outside the window are kept. An end that is `None` is rounded out from the times.
    """
    values = column.values
    window: Any = (None, None) if timing.windows[0] is None else timing.windows[0]
    is_pair = isinstance(window, tuple | list) and len(window) == 2
    open_ends = sum(x is None for x in window) if is_pair else 0
    if open_ends and not values.size:
        raise ValueError("There are no events from which to guess the window. Give `window`.")
    is_text = values.dtype == object
    if is_in_dates(window) or (open_ends == 2 and (is_text or values.min() >= _EARLIEST_UNIX_TIME)):
        if open_ends:
            stamps = Timestamps.parse(column, seconds_in(timing.unit), timing.date_format)
            note = "" if is_text else ", which are read as Unix times"
            window = _completed(window, _whole_days(stamps), note, file)
        return *timing._replace(windows=[window]).convert(column), window
    if is_text:
        raise ValueError(
            f"{column.name} at row 0 holds {values[0]!r:.80}, which is not a number, but `window` "
            "is in numbers. For dates, give two dates, such as ('2019-07-04', '2019-08-03')."
        )
    if open_ends:
        finite = values[np.isfinite(values)].tolist() or [0]
        window = _completed(window, (math.floor(min(finite)), math.ceil(max(finite))), "", file)
    observation = Observation.of([window])
    return values, observation, window if is_broken(window) else observation.ends[0].tolist()


def _whole_days(stamps: Timestamps) -> list[str]:
    """The midnights, in UTC if the times have a zone, on either side of all the times."""
    seconds = min(
        (x.seconds for x in stamps.candidates),
        key=lambda x: np.sum((x < _EARLIEST_UNIX_TIME) | (x > _LATEST_UNIX_TIME)),
    )
    days = np.array([seconds.min() // 86400, seconds.max() // 86400 + 1], "datetime64[D]")
    return [f"{day}{'T00:00Z' if stamps.zones[0] else ''}" for day in days]


def _completed(window: Any, guesses: Any, note: str, file: str) -> tuple[Any, ...]:
    ends = tuple(guess if x is None else x for x, guess in zip(window, guesses, strict=True))
    warn(
        file,
        f"The window from {ends[0]} to {ends[1]} is rounded out from the events{note}. That "
        "overstates the rate if you watched for longer. Give the true one with `window`.",
    )
    return ends
