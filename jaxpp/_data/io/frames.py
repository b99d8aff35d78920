"""Read events from a data frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .listing import Listing
from .series import Column, declared_labels, narwhals
from .stamps import Timing


def read_frame(
    frame: Any,
    time: str,
    timing: Timing,
    types: str | None,
    marks: str | Sequence[str] | None,
    labels: Sequence[Any] | None,
) -> Listing:
    columns = columns_of(frame, "frame")

    def column(name: Any) -> Column:
        if name not in columns:
            raise ValueError(f"The frame has no column {name!r}. Its columns are {list(columns)}.")
        return Column.of(columns[name], f"Column {name!r}")

    times, window = timing.read(column(time))
    type_values = None if types is None else column(types).values
    if labels is None and types is not None:
        labels = declared_labels(columns[types])
    if isinstance(marks, str | int):
        mark_values, mark_name = column(marks).values, f"Column {marks!r}"
    else:
        mark_values = None if marks is None else {x: column(x).values for x in marks}
        mark_name = "frame"
    names = (f"Column {time!r}", f"Column {types!r}", mark_name)
    return Listing.from_columns(times, window, type_values, mark_values, labels, names)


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
