"""Turn a column of numbers, durations or dates into times in a window."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..columns import as_numbers, reject_rows
from ..interval import Interval, as_interval
from .dates import EPOCH_UNITS, Date, Instants, seconds_in
from .series import Column
from .spellings import as_iso


class Timing(NamedTuple):
    """The user's say on how times are read."""

    window: Any
    unit: Any = None
    date_format: str | None = None

    def read(self, column: Column) -> tuple[np.ndarray, Interval]:
        stamps, unit_seconds = column.values, 1.0 if self.unit is None else seconds_in(self.unit)
        if _is_pair_of_dates(self.window):
            seconds, length = self._since_start(column, unit_seconds)
            return seconds / unit_seconds, Interval(0.0, length / unit_seconds)
        if _holds_dates(stamps):
            raise TypeError(
                f"{column.name} must be numeric. It holds dates or text, so `window` must be a "
                "pair of dates, such as ('2019-07-04', '2019-08-03'). Numbers stored as text need "
                "converting first."
            )
        if stamps.size and isinstance(stamps.flat[0], dt.timedelta):
            stamps = np.array([x.total_seconds() for x in stamps]) / unit_seconds
        elif stamps.dtype.kind == "m":
            stamps = stamps / np.timedelta64(1, "s") / unit_seconds
        return stamps, as_interval(self.window)

    def _since_start(self, column: Column, unit_seconds: float) -> tuple[np.ndarray, float]:
        """The stamps and the window's end, in seconds from its start."""
        (readings, zones), window = self._readings(column, unit_seconds), self.window
        ends = _parse(window, lambda _: "`window`", None)
        bounds = Instants.from_dates(ends, _zone_for(ends, zones, column.name))
        length, span = (
            bounds.seconds_since(bounds)[1],
            f"the window from {window[0]} to {window[1]}",
        )
        if length < 0:
            raise ValueError(f"Swap the ends of {span}: it ends before it starts.")
        seconds = np.array([x.seconds_since(bounds) for x in readings])
        outside = (seconds < 0) | (seconds > length)
        best, remedy = np.argmin(outside.sum(1)), "Widen the window, or drop those rows."
        reject_rows(outside[best], column.values, column.name, f"outside {span}", remedy)
        return seconds[best], length

    def _readings(
        self, column: Column, unit_seconds: float
    ) -> tuple[list[Instants], Sequence[dt.tzinfo | None]]:
        """What the stamps may mean, most likely first, and their time zones."""
        stamps, name, zone = column
        if stamps.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional; got shape {stamps.shape}.")
        if stamps.dtype.kind == "M":
            tick = np.datetime_data(stamps.dtype)[0]
            tick = tick if tick in ("ms", "us") else "ns" if tick[1:] == "s" else "s"
            ticks = stamps.astype(f"datetime64[{tick}]").astype(np.int64)
            return [Instants.from_ticks(ticks, seconds_in(tick))], [zone]
        if _holds_dates(stamps):
            dates = _parse(stamps, lambda row: f"{name} at row {row}", self.date_format)
            has_zone = np.array([date.moment.tzinfo is not None for date in dates])
            problem = "with a time zone in some rows and without in others, first differing"
            reject_rows(has_zone != has_zone[0], stamps, name, problem, "Give all one, or none.")
            return [Instants.from_dates(dates)], _distinct_zones(dates)
        if stamps.dtype.kind == "m":
            raise TypeError(f"{name} holds durations, so `window` must be an `Interval`.")
        numbers = as_numbers(stamps, name)
        reject_rows(np.isinf(numbers), numbers, name, "infinite", "Drop those rows.")
        if numbers.dtype.kind == "f" and numbers.itemsize < 8:
            raise TypeError(f"{name} is {numbers.dtype}, too coarse for Unix times. Keep 64 bits.")
        units = dict.fromkeys((unit_seconds, *EPOCH_UNITS))
        return [Instants.from_ticks(numbers, unit) for unit in units], [dt.UTC]


def _is_date(value: Any) -> bool:
    return isinstance(value, str | dt.date | np.datetime64)


def _is_pair_of_dates(window: Any) -> bool:
    return (
        isinstance(window, tuple | list | np.ndarray)
        and len(window) == 2
        and any(map(_is_date, window))
    )


def _holds_dates(stamps: np.ndarray) -> bool:
    return stamps.size > 0 and _is_date(stamps.flat[0])


def _parse(values: Any, places: Any, date_format: str | None) -> list[Date]:
    dates = []
    for row, value in enumerate(as_iso(values, places, date_format)):
        try:
            dates.append(Date.parse(value))
        except ValueError as error:
            raise ValueError(
                f"{places(row)} holds {str(values[row])!r}, which is not a date such as "
                "'2019-07-04T17:33:49Z'. Correct it, or describe the column in `date_format`."
            ) from error
    return dates


def _distinct_zones(dates: list[Date]) -> list[dt.tzinfo | None]:
    """The first, and one more if there is any. Some kinds of zone cannot go in a set."""
    first = dates[0].moment.tzinfo
    return [first, *[date.moment.tzinfo for date in dates if date.moment.tzinfo != first][:1]]


def _zone_for(ends: list[Date], zones: Sequence[dt.tzinfo | None], name: str) -> dt.tzinfo:
    """The time zone in which to read the window, where it gives none."""
    if zones[0] is None:
        if any(end.moment.utcoffset() for end in ends):
            raise ValueError(
                f"`window` has a time zone, but {name} has none. Give both one, or neither."
            )
        return dt.UTC
    if len(zones) > 1 and any(end.moment.tzinfo is None for end in ends):
        raise ValueError(
            f"{name} has several UTC offsets, so the dates in `window` need theirs too."
        )
    return zones[0]
