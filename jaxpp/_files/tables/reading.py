"""Read events and points from delimited text files, as people save them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..._data.columns import reject_rows
from ..._data.events import Events, from_listing
from ..._data.io.listing import Listing
from ..._data.io.places import Places, check_names, is_outside, split_window
from ..._data.io.series import Column
from ..._data.io.timing import Timing, describe
from ..._data.points import Points
from ..._data.regions.base import AbstractRegion
from ..._data.regions.polygon import as_region, is_region
from ..._data.windows import as_window
from ..._runtime.tracing import require_untraced
from .cells import Cells, NumberFormat
from .decoding import Source, name_of, read_text
from .default_columns import COORDINATE_NAMES, TIME_NAMES, coordinate_columns, time_columns
from .delimited import Key, Table, simplified
from .messages import errors_at, errors_naming, logger, warn
from .time_window import times_in_window

_REMEDY_IF_TRACED = "`model.sample` there, or read the file outside and pass the result in"


def read_events(
    path: Source,
    *,
    window: Any,
    time: Key | Sequence[Key] | None = None,
    unit: Any = None,
    types: Key | None = None,
    marks: Key | Sequence[Key] | None = None,
    capacity: int | None = None,
    labels: Sequence[Any] | None = None,
    date_format: str | None = None,
    outside: Literal["raise", "drop"] = "raise",
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    coords: Sequence[Key] | None = None,
    region: Any = None,
) -> Events:
    """Read events from a CSV file, or another table in plain text, with a row for each.

    The delimiter, header, encoding and decimal mark are found from the file. Titles, comments and
    blank rows are skipped. Columns are given by name, or by position from 0, and their values
    mean what they do in `Events.from_frame`.

    Args:
        path: a path or an open file, which may be compressed with gzip, bzip2 or xz.
        window: when you watched: an `Interval`, two numbers or two dates, or a list of these. If
            it or either end is `None`, that end is rounded out from the events to a whole number
            or day, and a warning says so.
        time: the column of numbers, dates or Unix times. Several columns are joined by spaces,
            and a time of day is joined to its date unasked. By default it is found by its name
            or its dates, with a warning if there is doubt.
        unit: that of the result if the window is in dates, such as `"days"`. Seconds by default.
        types: the column of event types. Whole numbers from 0 are codes, and all else is labels.
        marks: a column of numbers, or a list of columns for a dictionary of marks.
        capacity: the number of slots, by default a standard size that holds the events.
        labels: the types in the order that you want. Any other value is an error.
        date_format: as for `strptime`, if the dates do not show their order of day and month.
        outside: whether rows outside the window are an error, or are dropped.
        decimal: the decimal mark, if the numbers do not show it, as 1,234 does not.
        encoding: the text's encoding, if it is not UTF-8, UTF-16 or UTF-32.
        coords: the columns x and y, for events with places.
        region: where such events could have been seen. `outside` applies to it too.

    Returns:
        The events in order of time. Dates become the time since the window's start.

    Raises:
        ValueError: if the file is no table, or a value is missing, malformed, ambiguous or outside
            the window. The message names the file, the line and the remedy.
        OSError: if the file cannot be opened.

    Examples:
        >>> import io
        >>> import jaxpp as pp
        >>> file = io.StringIO("Time;Mag\\n14.03.2021 18:00;4,5\\n04.03.2021 12:00;3,5")
        >>> window = ("2021-03-04", "2021-04-01")
        >>> pp.read_events(file, window=window, unit="days", marks="mag").to_numpy().tolist()
        [0.5, 10.75]
    """
    require_untraced("read_events", (), _REMEDY_IF_TRACED)
    _check_options(outside, decimal)
    window, region = split_window(window, region)
    with errors_naming(file := name_of(path)):
        expected = [simplified(x) for x in _as_keys(time) if isinstance(x, str)] or TIME_NAMES
        table = Table.parse(read_text(path, encoding), expected, 1, decimal)
        number_format = NumberFormat.of(decimal, table.sample, table.delimiter)
        indices = time_columns(table, _as_keys(time), file)
        others = [table.position(key) for key in (*_as_keys(types), *_as_keys(marks))]
        axes = [table.position(key) for key in _as_keys(coords)]
        columns, lines = table.read([*indices, *others, *axes])
        with errors_at(lines):
            column = _time_column([columns[x] for x in indices], number_format, date_format)
            logger.info("%s holds the times.", column.name)
            timing = Timing([window], unit, date_format)
            times, observation, ends = times_in_window(column, timing, file)
            is_beyond = (times < observation.ends[0, 0]) | (times > observation.ends[0, 1])
            rows = _rows_to_keep(is_beyond, column, describe(ends), outside, file)
            located = None
            if coords is not None:
                check_names([table.names[x] for x in axes], region)
                located = np.stack([number_format.parse(columns[x]) for x in axes], 1)
            if (places := Places.of(located, region)) and outside == "drop":
                is_beyond |= is_outside(places.coords, region)
                rows = _rows_to_keep(is_beyond, column, "the window or the region", outside, file)
        with errors_at(np.take(lines, rows).tolist()):
            kinds = (
                None if types is None else columns[table.position(types)].take(rows).types(labels)
            )
            values = _marks(marks, table, columns, rows, number_format)
            listing = Listing.from_columns(
                times[rows],
                observation,
                kinds,
                values,
                labels,
                drops_unseen=outside == "drop",
                places=places and places._replace(coords=places.coords[rows]),
            )
            events = from_listing(listing, capacity)
    if unseen := len(rows) - len(listing.times):
        logger.info("Another %d are between the window's stretches.", unseen)
    if labels is None:
        _warn_of_similar(events.labels or (), file)
    return events


def read_points(
    path: Source,
    *,
    window: AbstractRegion,
    coords: Sequence[Key] | None = None,
    marks: Key | Sequence[Key] | None = None,
    capacity: int | None = None,
    outside: Literal["raise", "drop"] = "raise",
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    types: Key | None = None,
    labels: Sequence[Any] | None = None,
) -> Points:
    """Read a pattern from a CSV file, or another table in plain text, with a row for each point.

    It reads the same files as `read_events`. Coordinates keep their digits far from the origin.

    Args:
        path: a path or an open file, which may be compressed with gzip, bzip2 or xz.
        window: where you looked: a `Box`, a `Ball` or a `Polygon`.
        coords: a column for each axis, by name or by position from 0. By default they are x, y
            and z, easting and northing, or longitude and latitude, which are not projected.
            Failing those they are the first columns, with a warning if there are more.
        marks: a column of numbers, or a list of columns for a dictionary of marks.
        capacity: the number of slots, by default a standard size that holds the points.
        outside: whether rows outside the window are an error, or are dropped.
        decimal: the decimal mark, if the numbers do not show it, as 1,234 does not.
        encoding: the text's encoding, if it is not UTF-8, UTF-16 or UTF-32.
        types: the column of types. Whole numbers from 0 are codes, and all else is labels.
        labels: the types in the order that you want. Any other value is an error.

    Returns:
        The points, in the file's order.

    Raises:
        ValueError: if the file is no table, or a value is missing, malformed, ambiguous or outside
            the window. The message names the file, the line and the remedy.
        TypeError: if `window` is not a region in space.
        OSError: if the file cannot be opened.

    Examples:
        >>> import io
        >>> import jaxpp as pp
        >>> file = io.StringIO("tree,x,y\\noak,0.25,0.5\\nash,0.75,1")
        >>> pp.read_points(file, window=pp.Box([0, 0], [1, 1])).to_numpy().tolist()
        [[0.25, 0.5], [0.75, 1.0]]
    """
    require_untraced("read_points", (), _REMEDY_IF_TRACED)
    _check_options(outside, decimal)
    if not is_region(window):
        raise TypeError(
            f"`window` must be a Box, a Ball or a Polygon; got {window!r:.80}. For times, use "
            "`read_events`."
        )
    window = as_region(window)
    keys, dimension = _as_keys(coords), window.dimension
    if coords is not None and len(keys) != dimension:
        raise ValueError(f"`coords` must name {dimension} columns, one for each axis; got {keys}.")
    with errors_naming(file := name_of(path)):
        expected = [simplified(x) for x in keys if isinstance(x, str)] or COORDINATE_NAMES
        table = Table.parse(read_text(path, encoding), expected, dimension, decimal)
        number_format = NumberFormat.of(decimal, table.sample, table.delimiter)
        indices = [table.position(x) for x in keys] or coordinate_columns(table, dimension, file)
        others = [table.position(key) for key in (*_as_keys(types), *_as_keys(marks))]
        columns, lines = table.read([*indices, *others])
        with errors_at(lines):
            values = np.stack([number_format.parse(columns[x]) for x in indices], 1).astype(float)
            column = Column(values, f"The point in the columns {[table.names[x] for x in indices]}")
            rows = _rows_to_keep(
                is_outside(values, as_window(window)), column, "the window", outside, file
            )
        with errors_at(np.take(lines, rows).tolist()):
            points = Points.from_coords(
                values[rows],
                window,
                types=None if types is None else columns[others[0]].take(rows).types(labels),
                marks=_marks(marks, table, columns, rows, number_format),
                capacity=capacity,
                labels=labels,
            )
    if labels is None:
        _warn_of_similar(points.labels or (), file)
    return points


def _check_options(outside: Any, decimal: Any) -> None:
    if outside not in ("raise", "drop"):
        raise ValueError(f"`outside` must be 'raise' or 'drop'; got {outside!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ','; got {decimal!r}.")


def _as_keys(keys: Any) -> list[Key]:
    return [] if keys is None else [keys] if np.isscalar(keys) else list(keys)  # pyright: ignore


def _time_column(parts: list[Cells], number_format: NumberFormat, date_format: Any) -> Column:
    """Numbers if the cells are numbers, and otherwise their text, to be parsed as dates."""
    first = parts[0]
    if not first.texts or (len(parts) == 1 and date_format is None and first.is_numeric()):
        return Column(number_format.parse(first), first.name)
    for part in parts:
        part.reject_missing()
    texts = list(map(" ".join, zip(*(part.texts for part in parts), strict=True)))
    name = " with ".join([first.name, *(x.name.removeprefix("Column ") for x in parts[1:])])
    return Column(np.array(texts, object), name)


def _warn_of_similar(labels: Sequence[str], file: str) -> None:
    """Types that differ only in case or a final full stop are usually one type, mistyped."""
    seen: dict[str, str] = {}
    for label in labels:
        if (first := seen.setdefault(label.casefold().rstrip("."), label)) != label:
            remedy = "Spell them alike, or list both in `labels` to confirm that."
            return warn(file, f"{first!r} and {label!r} are read as different types. {remedy}")


def _rows_to_keep(
    is_outside: np.ndarray, column: Column, window: str, outside: str, file: str
) -> np.ndarray:
    if outside == "raise":
        remedy = "Widen the window, or pass `outside='drop'` to leave such rows out."
        reject_rows(is_outside, column.values, column.name, f"outside {window}", remedy)
    rows, total = np.flatnonzero(~is_outside), len(is_outside)
    logger.info(
        "Using %d of %d rows; %d are outside %s.", len(rows), total, total - len(rows), window
    )
    if not rows.size:
        cause = f"All {total} rows are outside {window}" if total else "The file has only a header"
        warn(file, f"{cause}, so the result is empty. Check that this is meant.")
    return rows


def _marks(
    marks: Any,
    table: Table,
    columns: Mapping[int, Cells],
    rows: np.ndarray,
    number_format: NumberFormat,
) -> Any:
    """An array for one column, or a dictionary of arrays for a list of columns."""
    found = {}
    for key in _as_keys(marks):
        index = table.position(key)
        name = key if isinstance(key, str) else table.names[index]
        found[name] = number_format.parse(columns[index].take(rows))
    return found.popitem()[1] if np.isscalar(marks) else found or None
