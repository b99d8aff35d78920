"""Read sequences that come one to a record, as EasyTPP's data sets do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..columns import as_numbers, as_type_codes, check_length, reject_rows
from ..interval import Interval
from .frames import columns_of
from .listing import Listing
from .periods import is_broken
from .series import Column
from .timing import Observation

_TIMES, _GAPS, _TYPES = "time_since_start", "time_since_last_event", "type_event"
_TYPE_COUNT = "dim_process"


def read_records(records: Any, window: Any, labels: Sequence[Any] | None) -> Listing:
    """One sequence for each record. A type has the same code in all of them."""
    fields = [_as_fields(record, row) for row, record in enumerate(_each_record(records))]
    if not fields:
        raise ValueError("`records` is empty. Give at least one sequence.")
    times = [_times_of(own, row) for row, own in enumerate(fields)]
    types: list[Any] = [None] * len(fields)
    if any(len(own.get(_TYPES, ())) for own in fields):
        types = [_types_of(own, len(times[row]), row) for row, own in enumerate(fields)]
    if labels is None and types[0] is not None:
        labels = _common_labels(types)
    observation, each = _observation(window, len(fields)), []
    for row, (own_times, own_types) in enumerate(zip(times, types, strict=True)):
        stretches = observation.stretches and observation.stretches[row : row + 1]
        own = Observation(observation.ends[row : row + 1], stretches)
        names = (_name(_TIMES, row), _name(_TYPES, row), "marks")
        each.append(Listing.from_columns(own_times, own, own_types, None, labels, names))
    return Listing.joined(each, observation)


def _name(field: str, row: int) -> str:
    return f"Column {field!r} of record {row}"


def _each_record(records: Any) -> Any:
    if isinstance(records, Mapping) and _TIMES not in records and _GAPS not in records:
        raise ValueError(
            f"`records` has the keys {list(records)}, but not {_TIMES!r}. Pass one split, such as "
            "`records['train']`."
        )
    if not isinstance(records, Mapping) and not hasattr(records, "columns"):
        return records
    columns = {name: _as_list(x) for name, x in columns_of(records, "records").items()}
    first = columns.get(_TIMES, columns.get(_GAPS, ()))
    if isinstance(records, Mapping) and not (len(first) and np.ndim(first[0])):
        return [records]
    wanted = [x for x in (_TIMES, _GAPS, _TYPES, _TYPE_COUNT) if isinstance(columns.get(x), list)]
    return [{name: columns[name][row] for name in wanted} for row in range(len(first))]


def _as_list(column: Any) -> Any:
    if hasattr(column, "to_list"):
        return column.to_list()
    return list(column) if isinstance(column, tuple | np.ndarray) else column


def _as_fields(record: Any, row: int) -> Mapping[str, Any]:
    """A record as a dictionary of lists, whether it came so or as a list of dictionaries."""
    fields = columns_of(record, f"records[{row}]")
    return {name: x for name, x in fields.items() if x is not None} if len(fields) else {_TIMES: []}


def _times_of(fields: Mapping[str, Any], row: int) -> np.ndarray:
    if _TIMES in fields:
        return Column.of(fields[_TIMES], _name(_TIMES, row)).values
    if _GAPS not in fields:
        raise ValueError(f"Record {row} needs {_TIMES!r} or {_GAPS!r}; it has {list(fields)}.")
    name = _name(_GAPS, row)
    gaps = as_numbers(Column.of(fields[_GAPS], name).values, name)
    reject_rows(gaps < 0, gaps, name, "negative", "Put the events in order of time.")
    return np.cumsum(gaps, dtype=np.float64)


def _types_of(fields: Mapping[str, Any], length: int, row: int) -> np.ndarray:
    name = _name(_TYPES, row)
    types = Column.of(fields.get(_TYPES, []), name).values
    check_length(types, length, name)
    if _TYPE_COUNT in fields and types.dtype.kind in "iuf":
        remedy = f"With a {_TYPE_COUNT!r} of {fields[_TYPE_COUNT]}, that is padding; drop it."
        reject_rows(types >= fields[_TYPE_COUNT], types, name, "an unknown type", remedy)
    return types


def _common_labels(types: list[np.ndarray]) -> Sequence[Any] | None:
    if all(x.dtype.kind in "iuf" for x in types):
        return None
    pooled = [label for own in types for label in own.tolist()]
    return as_type_codes(pooled, None, len(pooled), f"Column {_TYPES!r}")[1]


def _observation(window: Any, count: int) -> Observation:
    """A list has an entry for each record, which may itself be a list of stretches."""
    if isinstance(window, Interval) and window.start.shape:
        window = np.column_stack(window.to_numpy())
    if isinstance(window, Interval | Mapping) or not is_broken(window):
        return Observation.of([window]).repeated(count)
    if len(window) != count:
        raise ValueError(
            f"There are {count} records, but `window` has {len(window)} entries. For stretches "
            "that all share, repeat their list for each."
        )
    return Observation.of(list(window))
