"""Parse dates, and columns of them or of Unix times."""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..columns import as_numbers, reject_rows
from .date_formats import as_iso
from .dates import EPOCH_UNITS, Date, Instants, holds_dates, seconds_in
from .series import Column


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
        if holds_dates(values):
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


def instants_of(values: Any, zones: Sequence[dt.tzinfo | None], name: str, column: str) -> Instants:
    """Dates that go with a column which has these `zones`. One that has no zone is in that."""
    dates = _parse(as_iso(values, lambda _: name, None), values, lambda _: name)
    if zones[0] is None and any(x.moment.utcoffset() for x in dates):
        raise ValueError(
            f"{name} has a time zone, but {column} has none. Give both one, or neither."
        )
    if len(zones) > 1 and any(x.moment.tzinfo is None for x in dates):
        raise ValueError(
            f"{column} has several UTC offsets, so the dates in {name} need theirs too."
        )
    return Instants.from_dates(dates, zones[0] or dt.UTC)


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
