"""Turn a column of numbers, durations or dates into times in a window."""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..columns import as_numbers, reject_rows
from ..interval import Interval, as_interval
from .date_formats import as_iso
from .dates import EPOCH_UNITS, Date, Instants, seconds_in
from .series import Column


class Timing(NamedTuple):
    """The user's `window`, `unit` and `date_format`, which say how to read a column of times."""

    window: Any
    unit: Any = None
    date_format: str | None = None

    def read(self, column: Column) -> tuple[np.ndarray, Interval]:
        """The times as numbers, and the window as an `Interval` on the same scale."""
        values, unit_seconds = column.values, seconds_in(self.unit)
        if is_pair_of_dates(self.window):
            stamps = Timestamps.parse(column, unit_seconds, self.date_format)
            seconds, length = stamps.since_start(self.window)
            outside = (seconds < 0) | (seconds > length)
            remedy = "Widen the window, or drop those rows."
            reject_rows(outside, values, column.name, f"outside {describe(self.window)}", remedy)
            return seconds / unit_seconds, Interval(0.0, length / unit_seconds)
        if _holds_dates(values):
            raise TypeError(
                f"{column.name} must be numeric. It holds dates or text, so `window` must be a "
                "pair of dates, such as ('2019-07-04', '2019-08-03'). Numbers stored as text need "
                "converting first."
            )
        if values.size and isinstance(values.flat[0], dt.timedelta):
            values = np.array([x.total_seconds() for x in values]) / unit_seconds
        elif values.dtype.kind == "m":
            values = values / np.timedelta64(1, "s") / unit_seconds
        return values, as_interval(self.window)


class Timestamps(NamedTuple):
    """A parsed column of dates or Unix times.

    Attributes:
        candidates: the instants that the column may mean, most likely first. Dates have one
            meaning, and Unix times have one for each unit in which they may be counted.
        zones: the first row's time zone, and a second one if any row differs.
        name: the column's name, for error messages.
    """

    candidates: list[Instants]
    zones: Sequence[dt.tzinfo | None]
    name: str

    @classmethod
    def parse(cls, column: Column, unit_seconds: float, date_format: str | None) -> Self:
        values, name, zone = column
        if values.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional; got shape {values.shape}.")
        if values.dtype.kind == "M":
            tick = np.datetime_data(values.dtype)[0]
            tick = tick if tick in ("ms", "us") else "ns" if tick[1:] == "s" else "s"
            ticks = values.astype(f"datetime64[{tick}]").astype(np.int64)
            return cls([Instants.from_ticks(ticks, seconds_in(tick))], [zone], name)
        if _holds_dates(values):
            return cls._from_dates(values, name, date_format)
        if values.dtype.kind == "m":
            raise TypeError(f"{name} holds durations, so `window` must be an `Interval`.")
        numbers = as_numbers(values, name)
        reject_rows(np.isinf(numbers), numbers, name, "infinite", "Drop those rows.")
        if numbers.dtype.kind == "f" and numbers.itemsize < 8:
            raise TypeError(f"{name} is {numbers.dtype}, too coarse for Unix times. Keep 64 bits.")
        units = dict.fromkeys((unit_seconds, *EPOCH_UNITS))
        return cls([Instants.from_ticks(numbers, unit) for unit in units], [dt.UTC], name)

    @classmethod
    def _from_dates(cls, values: np.ndarray, name: str, date_format: str | None) -> Self:
        def locate(row: int) -> str:
            return f"{name} at row {row}"

        iso = values.tolist()
        if date_format is not None or (instants := Instants.from_uniform_iso(iso)) is None:
            iso = as_iso(iso, locate, date_format)
            instants = Instants.from_uniform_iso(iso)
        if instants is not None:
            return cls([instants], [Date.parse(iso[0]).moment.tzinfo], name)
        dates = _parse(iso, values, locate)
        has_zone = np.array([date.moment.tzinfo is not None for date in dates])
        problem = "with a time zone in some rows and without in others, first differing"
        reject_rows(has_zone != has_zone[0], values, name, problem, "Give all one, or none.")
        return cls([Instants.from_dates(dates)], _distinct_zones(dates), name)

    def since_start(self, window: Any) -> tuple[np.ndarray, float]:
        """Each time, and the end of a window of two dates, in seconds from the window's start.

        Unix times are read in the unit that puts the most of them in the window.
        """
        ends = _parse(as_iso(window, lambda _: "`window`", None), window, lambda _: "`window`")
        bounds = Instants.from_dates(ends, _zone_for(ends, self.zones, self.name))
        if (length := bounds.seconds_since(bounds)[1]) < 0:
            raise ValueError(f"Swap the ends of {describe(window)}: it ends before it starts.")
        seconds = np.array([x.seconds_since(bounds) for x in self.candidates])
        return seconds[np.argmin(((seconds < 0) | (seconds > length)).sum(1))], length


def describe(window: Any) -> str:
    return f"the window from {window[0]} to {window[1]}"


def _is_date(value: Any) -> bool:
    return isinstance(value, str | dt.date | np.datetime64)


def is_pair_of_dates(window: Any) -> bool:
    return (
        isinstance(window, tuple | list | np.ndarray)
        and len(window) == 2
        and any(map(_is_date, window))
    )


def _holds_dates(values: np.ndarray) -> bool:
    return values.size > 0 and _is_date(values.flat[0])


def _parse(iso: list[Any], values: Any, locate: Callable[[int], str]) -> list[Date]:
    """Parse the output of `as_iso`. An error quotes the original from `values`."""
    dates = []
    for row, value in enumerate(iso):
        try:
            dates.append(Date.parse(value))
        except ValueError as error:
            raise ValueError(
                f"{locate(row)} holds {str(values[row])!r}, which is not a date such as "
                "'2019-07-04T17:33:49Z'. Correct it, or describe the column in `date_format`."
            ) from error
    return dates


def _distinct_zones(dates: list[Date]) -> list[dt.tzinfo | None]:
    """The first date's time zone, and the first that differs from it, if any does."""
    # Not a set, since dateutil's zones cannot be hashed.
    first = dates[0].moment.tzinfo
    return [first, *[date.moment.tzinfo for date in dates if date.moment.tzinfo != first][:1]]


def _zone_for(ends: list[Date], zones: Sequence[dt.tzinfo | None], name: str) -> dt.tzinfo:
    """The time zone for those of the window's ends that have none: the column's, or UTC."""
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
