"""Turn a column of numbers, durations or dates into times in their windows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..._numerics.arrays import take
from ..columns import reject_rows
from ..interval import as_interval
from ..stretches import Pairs
from .calendar import Calendar
from .dates import holds_dates, holds_durations, in_seconds, is_date, seconds_in
from .periods import as_ends, ends_of, in_order, is_broken, periods_of
from .series import Column
from .timestamps import Timestamps, instants_of

# Which sequence each row belongs to, or 0 for all.
Owners = Int[np.ndarray, " rows"] | int


class Observation(NamedTuple):
    """When each of some sequences was watched, in numbers.

    Attributes:
        ends: from the first instant to the last.
        stretches: each sequence's stretches by type, unless all were given as single intervals.
        calendar: the dates that the numbers count from, if they were dates.
    """

    ends: Float[np.ndarray, "sequences 2"]
    stretches: list[dict[Any, Pairs]] | None = None
    calendar: Calendar | None = None

    @classmethod
    def of(cls, windows: Sequence[Any], numbers: np.ndarray | None = None) -> Self:
        """From windows in numbers, or in dates whose ends are these `numbers`."""
        if numbers is None and len(windows) == 1 and not is_broken(windows[0]):
            return cls(np.array([as_interval(windows[0]).to_numpy()]))
        numbers = as_ends(_all_ends(windows)[0], "window") if numbers is None else numbers
        queue = iter(numbers.tolist())
        each = [in_order(periods_of(x, "window"), queue, "window") for x in windows]
        spans = (np.vstack(list(x.values())) for x in each)
        ends = np.array([(x.min(), x.max()) for x in spans])
        return cls(ends, each if any(map(is_broken, windows)) else None)

    def repeated(self, count: int) -> Self:
        """One sequence's, for so many."""
        rows = np.zeros(count, int)
        calendar = self.calendar and self.calendar.taken(rows)
        return type(self)(self.ends[rows], self.stretches and self.stretches * count, calendar)


class Timing(NamedTuple):
    """The user's `window`, `unit` and `date_format`, which say how to read a column of times.

    There is one window for all the rows, or one for each sequence.
    """

    windows: Sequence[Any]
    unit: Any = None
    date_format: str | None = None

    def read(self, column: Column, owners: Owners = 0) -> tuple[np.ndarray, Observation]:
        """`convert`, with an error in the user's own terms for a date outside its window."""
        times, observation = self.convert(column, owners)
        if observation.calendar is not None:
            outside = (times < 0) | (times > observation.ends[owners, 1])
            if outside.any():
                window = self.windows[int(np.broadcast_to(owners, times.shape)[outside][0])]
                remedy = "Widen the window, or drop those rows."
                reject_rows(
                    outside, column.values, column.name, f"outside {describe(window)}", remedy
                )
        return times, observation

    def convert(self, column: Column, owners: Owners = 0) -> tuple[np.ndarray, Observation]:
        """The times as numbers, and the windows on the same scale."""
        values, unit = column.values, seconds_in(self.unit)
        if is_in_dates(self.windows[0]):
            return self._from_dates(Timestamps.parse(column, unit, self.date_format), owners, unit)
        if holds_dates(values):
            raise TypeError(
                f"{column.name} must be numeric. It holds dates or text, so `window` must be a "
                "pair of dates, such as ('2019-07-04', '2019-08-03'). Numbers stored as text need "
                "converting first."
            )
        values = in_seconds(values) / unit if holds_durations(values) else values
        return values, Observation.of(self.windows)

    def _from_dates(
        self, stamps: Timestamps, owners: Owners, unit: float
    ) -> tuple[np.ndarray, Observation]:
        """Unix times are read in the unit that puts the most of them in their windows."""
        ends, windows = _all_ends(self.windows)
        bounds = instants_of(ends, stamps.zones, "`window`", stamps.name)
        order = np.lexsort((bounds.nanoseconds, bounds.seconds, windows))
        origins = take(bounds, order[np.unique(windows, return_index=True)[1]])
        numbers = bounds.seconds_since(take(origins, windows)) / unit
        observation = Observation.of(self.windows, numbers)
        times = np.array([x.seconds_since(take(origins, owners)) for x in stamps.candidates]) / unit
        misses = ((times < 0) | (times > observation.ends[owners, 1])).sum(1)
        calendar = Calendar.of(origins, unit, stamps.zones[0])
        return times[np.argmin(misses)], observation._replace(calendar=calendar)


def _all_ends(windows: Sequence[Any]) -> tuple[list[Any], Int[np.ndarray, " ends"]]:
    """Every end of every window, and the window that each belongs to."""
    each = [ends_of(periods_of(x, "window"), "window") for x in windows]
    return [x for own in each for x in own], np.arange(len(each)).repeat(list(map(len, each)))


def describe(window: Any) -> str:
    if is_broken(window):
        return "every stretch of the window"
    return f"the window from {window[0]} to {window[1]}"


def is_in_dates(window: Any) -> bool:
    """Whether it is a pair of dates, or a list or a dictionary that has one."""
    if is_broken(window):
        return any(map(is_in_dates, window.values() if isinstance(window, Mapping) else window))
    is_pair = isinstance(window, tuple | list | np.ndarray) and np.ndim(window) and len(window) == 2
    return bool(is_pair) and any(map(is_date, window))
