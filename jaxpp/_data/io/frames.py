"""Read events from a data frame."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..columns import check_length, reject_rows
from .listing import Listing
from .periods import OverlapError
from .series import Column, declared_labels, narwhals
from .timing import Timing

Ids = tuple[Any, ...]


def read_frame(
    frame: Any,
    time: str,
    timing: Timing,
    types: str | None,
    marks: str | Sequence[str] | None,
    labels: Sequence[Any] | None,
    by: str | Sequence[str] | None,
) -> tuple[Listing, Ids | None]:
    """The events, and with `by` the identifier of each sequence."""
    columns = columns_of(frame, "frame")

    def column(name: Any) -> Column:
        if name not in columns:
            raise ValueError(f"The frame has no column {name!r}. Its columns are {list(columns)}.")
        return Column.of(columns[name], f"Column {name!r}")

    ids, owners, stamps = None, 0, column(time)
    if by is not None:
        keys = [column(x) for x in (by if isinstance(by, list | tuple) else [by])]
        for key in keys:
            check_length(key.values, len(stamps.values), key.name)
        (window,) = timing.windows
        declared = None if isinstance(by, list | tuple) else declared_labels(columns[by])
        ids, owners = _identifiers(keys, window if isinstance(window, Mapping) else declared)
        timing = timing._replace(windows=_windows(window, ids, owners, columns, column))
    is_shared = len(timing.windows) == 1
    try:
        times, observation = timing.read(stamps, 0 if is_shared else owners)
    except OverlapError as error:
        if ids is None or not is_shared:
            raise
        remedy = "For a window for each sequence, give a dictionary from identifiers to windows."
        raise ValueError(f"{error} {remedy}") from None
    if ids is not None and is_shared:
        observation = observation.repeated(len(ids))
    type_values = None if types is None else column(types).values
    if labels is None and types is not None:
        labels = declared_labels(columns[types])
    if isinstance(marks, str | int):
        mark_values, mark_name = column(marks).values, f"Column {marks!r}"
    else:
        mark_values = None if marks is None else {x: column(x).values for x in marks}
        mark_name = "frame"
    names = (f"Column {time!r}", f"Column {types!r}", mark_name)
    return Listing.from_columns(
        times, observation, type_values, mark_values, labels, names, owners
    ), ids


def _identifiers(keys: list[Column], listed: Any) -> tuple[Ids, np.ndarray]:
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


def _windows(
    window: Any, ids: Ids, owners: np.ndarray, columns: Any, column: Callable[[str], Column]
) -> list[Any]:
    """One window for all, or each sequence's: from a dictionary, or from two columns."""
    if isinstance(window, Mapping):
        return list(window.values())
    is_pair = isinstance(window, list | tuple) and len(window) == 2
    if not (is_pair and all(isinstance(x, str) and x in columns for x in window)):
        return [window]
    occupied, first = np.unique(owners, return_index=True)
    if len(occupied) < len(ids):
        raise ValueError(
            f"{ids[np.setdiff1d(range(len(ids)), occupied)[0]]!r} has no rows, so no window. Drop "
            "that category, or give `window` as a dictionary."
        )
    ends = []
    for values, name, zone in map(column, window):
        remedy = "Give all the rows of a sequence the same window."
        reject_rows(values != values[first][owners], values, name, "unlike an earlier row", remedy)
        ends.append(
            values[first] if zone is None else np.datetime_as_string(values[first], timezone="UTC")
        )
    return list(zip(*ends, strict=True))


def columns_of(frame: Any, argument: str) -> Mapping[Any, Any]:
    """Any supported frame's columns by name. `argument` names the frame in error messages."""
    if isinstance(frame, Mapping):
        return frame
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return {name: frame[name] for name in frame.dtype.names}
    if isinstance(frame, list | tuple) and all(isinstance(row, Mapping) for row in frame):
        names = dict.fromkeys(name for row in frame for name in row)
        return {name: [row.get(name) for row in frame] for name in names}
    nw = narwhals()
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(frame, arrow.RecordBatch):
        frame = arrow.table(frame)
    table = nw.from_native(frame, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if not isinstance(table, nw.DataFrame):
        raise TypeError(
            f"`{argument}` must be a data frame, a dictionary of columns or a list of rows that "
            f"are dictionaries; got {type(frame)}. For an array of times, use `Events.from_times`."
        )
    index = nw.maybe_get_index(table)
    levels = {} if index is None else {x: index.get_level_values(x) for x in index.names if x}
    return levels | {name: table.get_column(name) for name in table.columns}
