"""Read events from a data frame."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from .columns import as_numbers, missing, reject_rows
from .dates import Date, Instants, seconds_in
from .interval import Interval, as_interval
from .listing import Listing


def read_frame(
    frame: Any,
    time: str,
    window: Any,
    unit: Any,
    types: str | None,
    marks: str | Sequence[str] | None,
    labels: Sequence[Any] | None,
) -> Listing:
    if not isinstance(frame, Mapping):
        frame = nw.from_native(frame, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise TypeError(
                f"`frame` must be a data frame or a dictionary of columns; got {type(frame)}. For "
                "an array of times, use `Events.from_times`."
            )
    names = (
        f"Column {time!r}",
        f"Column {types!r}",
        f"Column {marks!r}" if isinstance(marks, str) else "frame",
    )
    stamps, zone = _column(frame, time)
    unit_seconds = 1.0 if unit is None else seconds_in(unit)

    if _is_pair_of_dates(window):
        times, window = _since_start(stamps, zone, window, unit_seconds, names[0])
    elif _holds_dates(stamps):
        raise TypeError(
            f"{names[0]} holds dates or text, so `window` must be a pair of dates, such as "
            "('2019-07-04', '2019-08-03'). Numbers stored as text need converting first."
        )
    else:
        times, window = _durations_as_numbers(stamps, unit_seconds), as_interval(window)

    if marks is None:
        mark_values = None
    elif isinstance(marks, str | int):
        mark_values = _column(frame, marks)[0]
    else:
        mark_values = {name: _column(frame, name)[0] for name in marks}
    type_values = None if types is None else _column(frame, types)[0]
    if labels is None and types is not None:
        labels = _declared_labels(_series(frame, types))
    return Listing.from_columns(times, window, type_values, mark_values, labels, names)


def _column(frame: Any, name: str) -> tuple[np.ndarray, dt.tzinfo | None]:
    """A column with nothing missing, and its time zone. Datetimes that have one come as UTC."""
    available = list(frame if isinstance(frame, Mapping) else frame.columns)
    if name not in available:
        raise ValueError(f"The frame has no column {name!r}. Its columns are {available}.")
    column, zone = _series(frame, name), None
    if isinstance(column, nw.Series):
        if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
            zone = _zone(column.dtype.time_zone)
            column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        values = column.to_numpy()
        absent = column.is_null().to_numpy()
    else:
        values = np.asarray(column)
        if values.dtype.kind == "U":
            values = np.asarray(column, object)
        absent = np.zeros(values.shape, bool)
    remedy = "Drop or fill those rows."
    reject_rows(
        absent | missing(values), values, f"Column {name!r}", "missing (null or NaN)", remedy
    )
    return values, zone


def _series(frame: Any, name: str) -> Any:
    return frame[name] if isinstance(frame, Mapping) else frame.get_column(name)


def _declared_labels(column: Any) -> Sequence[Any] | None:
    """The categories of an enum or of pandas. Those of polars may belong to other columns."""
    if not isinstance(column, nw.Series):
        return None
    if isinstance(column.dtype, nw.Enum):
        return column.dtype.categories
    if isinstance(column.dtype, nw.Categorical) and column.implementation.is_pandas_like():
        return column.cat.get_categories().to_list()
    return None


def _zone(name: str) -> dt.tzinfo | None:
    offset = name.removeprefix("UTC")
    if offset[:1] in ("+", "-"):
        return dt.datetime.strptime(offset, "%z").tzinfo
    return ZoneInfo(name.removeprefix("dateutil/")) if offset else dt.UTC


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


def _durations_as_numbers(stamps: np.ndarray, unit_seconds: float) -> np.ndarray:
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "s") / unit_seconds
    return stamps


def _since_start(
    stamps: np.ndarray, zone: dt.tzinfo | None, window: Any, unit_seconds: float, name: str
) -> tuple[np.ndarray, Interval]:
    """The stamps and the window, both measured from the window's start."""
    if stamps.dtype.kind == "M":
        tick = np.datetime_data(stamps.dtype)[0]
        tick = tick if tick in ("ms", "us", "ns") else "s"
        instants = Instants.from_ticks(
            stamps.astype(f"datetime64[{tick}]").astype(np.int64), seconds_in(tick)
        )
        zones = [zone]
    elif _holds_dates(stamps):
        dates = [_parse(value, f"{name} at row {row}") for row, value in enumerate(stamps)]
        has_zone = np.array([date.moment.tzinfo is not None for date in dates])
        problem = "with a time zone in some rows and without in others, first differing"
        reject_rows(has_zone != has_zone[0], stamps, name, problem, "Give every row one, or none.")
        instants, zones = Instants.from_dates(dates), _distinct_zones(dates)
    else:
        numbers = as_numbers(stamps, name)
        reject_rows(np.isinf(numbers), numbers, name, "infinite", "Drop those rows.")
        instants, zones = Instants.from_ticks(numbers, unit_seconds), [dt.UTC]

    ends = [_parse(value, "`window`") for value in window]
    bounds = Instants.from_dates(ends, _zone_for(ends, zones, name))
    seconds, length = instants.seconds_since(bounds), bounds.seconds_since(bounds)[1]
    span = f"the window from {window[0]} to {window[1]}"
    if length < 0:
        raise ValueError(f"Swap the ends of {span}: it ends before it starts.")
    remedy = "Widen the window, or drop those rows."
    reject_rows((seconds < 0) | (seconds > length), stamps, name, f"outside {span}", remedy)
    return seconds / unit_seconds, Interval(0.0, length / unit_seconds)


def _distinct_zones(dates: list[Date]) -> list[dt.tzinfo | None]:
    """The first, and one more if there is any. Some kinds of zone cannot go in a set."""
    first = dates[0].moment.tzinfo
    return [first, *[date.moment.tzinfo for date in dates if date.moment.tzinfo != first][:1]]


def _parse(value: Any, where: str) -> Date:
    try:
        return Date.parse(value)
    except ValueError as error:
        raise ValueError(
            f"{where} holds {str(value)!r}, which is not an ISO 8601 date such as "
            "'2019-07-04T17:33:49Z'. Convert it to a datetime first, stating its format."
        ) from error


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
