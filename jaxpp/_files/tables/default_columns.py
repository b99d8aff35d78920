"""Find the columns of times or coordinates that the user did not name."""

import re
from collections.abc import Sequence

from .cells import DATE_LIKE
from .delimited import Key, Table, simplified
from .messages import warn

_TIME_NAMES = ("time", "timestamp", "datetime")
_OTHER_TIME_NAMES = ("date", "datum", "t", "times")
_AXES = (("x", "y", "z"), ("easting", "northing"), ("longitude", "latitude"), ("lon", "lat"))
TIME_NAMES = (*_TIME_NAMES, *_OTHER_TIME_NAMES)
COORDINATE_NAMES = tuple(name for axes in _AXES for name in axes)

_DATE_IN_NAME = re.compile("(?<!up)date|datum", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*")


def time_columns(table: Table, time: Sequence[Key], file: str) -> list[int]:
    """The columns whose text, joined by spaces, gives each row's time."""
    if len(time) > 1:
        return [table.position(key) for key in time]
    clocks = _holding(table, _TIME_OF_DAY)
    dates = [x for x in _holding(table, DATE_LIKE) if x not in clocks]
    named = [x for x in _in_use(table) if _DATE_IN_NAME.search(str(table.names[x]))]
    dates = [x for x in dates if x in named] or dates
    index = table.position(time[0]) if time else _likeliest_time(table, dates, named, file)
    if index in clocks and (days := [x for x in dates or named if x != index]):
        if len(days) > 1:
            pair = (table.names[days[0]], table.names[index])
            warn(file, f"Several columns hold dates. Give `time`, as in {pair}, which is assumed.")
        return [days[0], index]
    if not time and clocks and index in dates and ":" not in table.examples(index)[0]:
        if not table.header_line and index + 1 in clocks:
            return [index, index + 1]
        day, clock = table.names[index], table.names[clocks[0]]
        warn(
            file,
            f"The dates in column {day!r} are read without the times of day in {clock!r}. Give "
            f"`time` as {clock!r} to join the two, or as {day!r} to confirm this.",
        )
    return [index]


def coordinate_columns(table: Table, dimension: int, file: str) -> list[int]:
    names = [simplified(x) for x in table.names]
    for axes in _AXES:
        if len(axes) >= dimension and all(names.count(x) == 1 for x in axes[:dimension]):
            return [names.index(x) for x in axes[:dimension]]
    columns = _in_use(table)
    found = [table.names[x] for x in columns]
    if len(columns) < dimension:
        raise ValueError(
            f"The window has {dimension} dimensions, but the only columns are {found!s:.500}. "
            "Give each coordinate a column."
        )
    if len(columns) > dimension:
        warn(
            file,
            f"The coordinates are assumed to be in the columns {found[:dimension]}, of {found}. "
            "Give `coords` to confirm or change that.",
        )
    return columns[:dimension]


def _likeliest_time(table: Table, dates: list[int], named: list[int], file: str) -> int:
    columns = _in_use(table)
    likely = (
        [x for x in columns if simplified(table.names[x]) in _TIME_NAMES]
        or [x for x in dates if x in named]
        or [x for x in columns if simplified(table.names[x]) in _OTHER_TIME_NAMES]
        or dates
    )
    if len(choices := likely or columns) == 1:
        return choices[0]
    if not table.header_line:
        raise ValueError(
            "The file has several columns and no header. Add one, or give `time` as a position "
            "from 0."
            + " If its commas are decimal marks, give `decimal`."
            * (table.delimiter == ",")
        )
    index = (likely or named or columns)[0]
    warn(
        file,
        f"The times are assumed to be in the column {table.names[index]!r}, of "
        f"{[table.names[x] for x in choices]}. Give `time` to confirm or change that.",
    )
    return index


def _in_use(table: Table) -> list[int]:
    """The columns, less the unnamed index or the empty last column that some programs add."""
    every = range(len(table.names))
    used = [x for x in every if (table.names[x] if table.header_line else table.examples(x))]
    return used or list(every)


def _holding(table: Table, pattern: re.Pattern[str]) -> list[int]:
    """The columns in which most of the first values match."""
    examples = {x: table.examples(x)[:20] for x in range(len(table.names))}
    return [
        x
        for x, own in examples.items()
        if 2 * sum(map(bool, map(pattern.fullmatch, own))) > len(own)
    ]
