"""Write columns as a data frame, in whichever library the user has."""

import importlib
import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np

from .series import narwhals

Library = Literal["pandas", "polars", "pyarrow"]


def frame_from(columns: Mapping[str, Any], library: Library | None) -> Any:
    """A data frame of `library`, or of the first one installed.

    Each column is an array, or a list in which `None` is a null.
    """
    if library is not None and library not in get_args(Library):
        raise ValueError(f"`library` must be one of {get_args(Library)}; got {library!r}.")
    wanted = (library,) if library else get_args(Library)
    if (found := next(filter(importlib.util.find_spec, wanted), None)) is None:
        raise ModuleNotFoundError(
            f"`to_frame` needs {' or '.join(wanted)}. Install it with `pip install {wanted[0]}`."
        )
    module = importlib.import_module(found)
    columns = {
        name: _as_text_if_mixed(x) if isinstance(x, list) else x for name, x in columns.items()
    }
    if found == "pandas":
        # A null would otherwise turn whole numbers into floats.
        columns |= {
            name: np.array(x, object)
            for name, x in columns.items()
            if isinstance(x, list) and None in x
        }
    return module.table(columns) if found == "pyarrow" else module.DataFrame(columns)


def with_zone(frame: Any, column: str, zone: str | None) -> Any:
    """Give a column of UTC datetimes its time zone. A bare offset is left as UTC."""
    if zone is None:
        return frame
    nw = narwhals()
    dates = nw.col(column).dt.replace_time_zone("UTC")
    dates = dates if zone[0] in "+-" else dates.dt.convert_time_zone(zone)
    return nw.from_native(frame).with_columns(dates).to_native()


def named(codes: Any, labels: Sequence[Any] | None) -> list[Any]:
    """The user's label for each type, or else its number. `None` stays as it is."""
    labels = labels or ()
    return [x if x is None or x >= len(labels) else labels[x] for x in np.ravel(codes).tolist()]


def spread(name: str, values: Any) -> dict[str, np.ndarray]:
    """Flatten a pytree of arrays with a row for each item into one-dimensional columns.

    Columns are named by path and index, as in `size[0]`. A bare array uses `name` as its path.
    """
    return {label: leaf[:, *index] for label, leaf, index in entries_of(name, values, batch_axes=1)}


def entries_of(name: str, tree: Any, batch_axes: int = 0) -> Iterator[tuple[str, Any, Any]]:
    """For each scalar in a pytree: its label, the array that holds it, and its index there.

    The first `batch_axes` axes are not indexed. A bare array is labelled with `name`.
    """
    for path, leaf in jax.tree.leaves_with_path(tree):
        for index in np.ndindex(leaf.shape[batch_axes:]):
            own = jax.tree_util.keystr(path, simple=True, separator=".") or name
            yield entry_name(own, index), leaf, index


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _as_text_if_mixed(values: list[Any]) -> list[Any]:
    kinds = {type(x) for x in values if x is not None}
    if len(kinds) > 1 or kinds & {tuple}:
        return [None if x is None else str(x) for x in values]
    return values
