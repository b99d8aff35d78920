"""One column from any library, as a NumPy array with nothing missing."""

import datetime as dt
import importlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import jax
import numpy as np

from ..._runtime.tracing import is_traced
from ..columns import ONE_SEQUENCE_EACH, as_numbers, missing, reject_rows

_NEVER_SERIES = (np.ndarray, np.generic, jax.Array, list, tuple, range, int, float, type(None))


class Column(NamedTuple):
    """A column's values, and its `name` for error messages.

    Datetimes with a time zone are converted to UTC, and `zone` records the original one.
    """

    values: np.ndarray
    name: str
    zone: dt.tzinfo | None = None

    @classmethod
    def of(cls, given: Any, name: str) -> Self:
        column, zone, absent = _as_series(given), None, False
        if column is not None:
            if isinstance(column.dtype, narwhals().Datetime) and column.dtype.time_zone:
                zone = zone_named(column.dtype.time_zone)
                column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            values, absent = column.to_numpy(), column.is_null().to_numpy()
        else:
            values = _as_array(given, name)
        absent = np.atleast_1d(absent | missing(values))
        problem = "missing (null or NaN)"
        reject_rows(absent, np.atleast_1d(values), name, problem, "Drop or fill those rows.")
        return cls(values, name, zone)


def declared_labels(given: Any) -> Sequence[Any] | None:
    """The categories of a polars enum or a pandas categorical, in their order, or else `None`.

    A polars categorical gives `None`, since it may share its categories with other columns.
    """
    if (column := _as_series(given)) is None:
        return None
    nw = narwhals()
    if isinstance(column.dtype, nw.Enum):
        return column.dtype.categories
    if isinstance(column.dtype, nw.Categorical) and column.implementation.is_pandas_like():
        return column.cat.get_categories().to_list()
    return None


def narwhals() -> Any:
    """The narwhals module, imported on first use because importing it is slow."""
    return importlib.import_module("narwhals.stable.v2")


def _as_series(column: Any) -> Any:
    """A pandas, polars or Arrow column as a narwhals series. `None` for anything else."""
    if isinstance(column, _NEVER_SERIES):
        return None
    nw = narwhals()
    if nw.dependencies.is_pandas_index(column):
        column = column.to_series()
    elif (arrow := nw.dependencies.get_pyarrow()) and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _as_array(column: Any, name: str) -> np.ndarray:
    column = list(column) if isinstance(column, Iterator) else column
    if isinstance(column, np.ndarray) and not np.ma.is_masked(column):
        return np.asarray(column)
    if not np.ma.is_masked(column) and not is_traced(column):
        try:
            values = np.asarray(column)
        except ValueError:
            pass
        else:
            # NumPy would turn a NaN among strings into the text "nan".
            return np.asarray(column, object) if values.dtype.kind == "U" else values
    return as_numbers(column, name, ONE_SEQUENCE_EACH)


def zone_named(name: str) -> dt.tzinfo | None:
    offset = name.removeprefix("UTC")
    if offset[:1] in ("+", "-"):
        return dt.datetime.strptime(offset, "%z").tzinfo
    return ZoneInfo(name.removeprefix("dateutil/")) if offset else dt.UTC
