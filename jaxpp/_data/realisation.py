"""What realisations in time and in space have in common."""

import abc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._numerics.arrays import take
from .._numerics.extended import Extended
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .io.tabulating import Library, frame_from, spread
from .regions.base import host_bounds
from .status import Status


class AbstractRealisation(abc.ABC):
    """For a module of columns of a fixed capacity, of which the first `count` rows are real."""

    count: Int[Array, "*batch"]
    status: Int[Array, "*batch"]

    @property
    @abc.abstractmethod
    def capacity(self) -> int:
        """The number of slots."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is `()` for one realisation."""
        return self.count.shape

    @property
    def ndim(self) -> int:
        """The number of batch axes."""
        return self.count.ndim

    @property
    def mask(self) -> Bool[Array, "*batch capacity"]:
        """Which slots hold events or points, as against padding."""
        slots = jnp.arange(self.capacity, dtype=jnp.int32)
        return jnp.broadcast_to(slots, (*self.count.shape, self.capacity)) < self.count[..., None]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the realisation is complete and valid. If not, `status` says why."""
        return self.status == int(Status.OK)

    def to_frame(self, library: Library | None = None) -> Any:
        """Make a table with a row for each event or point, without padding or history.

        Args:
            library: `"pandas"`, `"polars"` or `"pyarrow"`. By default it is the first of these
                that is installed.

        Returns:
            A frame of that library. Types have their labels, and a batch has a column `sequence`.
        """
        return frame_with(self, {}, library)

    def __len__(self) -> int:
        if not self.count.ndim:
            raise TypeError(
                "Only a batch has a length. The number of events or points is `.count`."
            )
        return self.count.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        """One sequence of a batch, or a smaller batch."""
        if not self.count.ndim:
            raise TypeError("Only a batch can be indexed. For single events, use `to_numpy()`.")
        if not is_traced(index):
            # NumPy checks the bounds; JAX would clamp them.
            index = np.unravel_index(
                np.arange(self.count.size).reshape(self.count.shape)[index], self.count.shape
            )
        return _take(self, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    @abc.abstractmethod
    def _table(self) -> dict[str, Any]:
        """The columns of `to_frame` that say where each is, and of what type."""

    def _facts(self) -> list[str]:
        """What else its `repr` says."""
        return []

    def _summary(self: Any) -> str:
        if is_traced(self) or not eqx.is_array(self.count) or self.count.dtype.kind != "i":
            return eqx.tree_pformat(self)
        counts, statuses = np.asarray(self.count), np.unique(self.status).tolist()
        if self.ndim:
            facts = [f"batch of {' × '.join(map(str, self.shape))}", f"{counts.sum()} in all"]
        else:
            in_space = hasattr(self.window, "bounds")
            lower, upper = host_bounds(self.window) if in_space else (None, None)
            place = (
                self.window if lower is None else f"{type(self.window).__name__} {lower} to {upper}"
            )
            facts = [f"{counts} in {place}"]
        facts += self._facts() + [f"labels={self.labels}"] * bool(self.labels)
        facts += [f"with {x}" for x in ("marks", "history") if getattr(self, x) is not None]
        facts += [f"not ok: {Status(x).name}" for x in statuses if x in set(Status) - {Status.OK}]
        return f"{type(self).__name__}({', '.join(facts)}, capacity={self.capacity})"

    def _unpadded(self, column: np.ndarray) -> Any:
        """Cut the padding from a column, which gives an array, or a list of them for a batch."""
        require_ok(self)

        def unpad(column: np.ndarray, count: np.ndarray) -> Any:
            if count.ndim:
                return [unpad(*pair) for pair in zip(column, count, strict=True)]
            return column[:count].copy()

        return unpad(column, np.asarray(self.count))

    def _filled(self, columns: PyTree) -> PyTree:
        """One realisation's columns, with zeros in the padding."""

        def fill(column: Array) -> Array:
            rows = self.mask.reshape(-1, *(1,) * (column.ndim - 1))
            return jnp.where(rows, column, jnp.zeros((), column.dtype))

        return jax.tree.map(fill, columns)

    def _emptied_unless(self: Any, valid: Bool[Array, ""]) -> Any:
        return replace(self, count=jnp.where(valid, self.count, 0))


_take = shardable(program(take))


def require_ok(data: AbstractRealisation) -> None:
    if is_traced(data.status):
        raise TypeError(
            "This removes the padding, so it cannot run under jit, vmap or grad. There, use "
            "the padded arrays with `mask`."
        )
    status = np.asarray(data.status).ravel()
    if (failed := np.flatnonzero(status)).size:
        which = f"Sequence {failed[0]} of the batch" if data.count.ndim else "The sequence"
        raise ValueError(f"{which} is not ok. {Status(status[failed[0]]).message}")


def live_exact(data: AbstractRealisation, column: Extended) -> np.ndarray:
    """`live_rows` in float64, without a float64 copy of the padding."""
    return jax.tree.map(partial(live_rows, data), column).to_numpy()


def live_rows(data: AbstractRealisation, column: Any) -> np.ndarray:
    """The entries of a column that are not padding, with a batch laid end to end."""
    return np.asarray(column)[np.arange(data.capacity) < np.asarray(data.count)[..., None]]


def frame_with(data: AbstractRealisation, others: dict[str, Any], library: Library | None) -> Any:
    """`data.to_frame`, with some `others` as further columns."""
    require_ok(data)
    counts = np.ravel(data.count)
    columns = {"sequence": np.arange(counts.size).repeat(counts)} if data.ndim else {}
    columns |= data._table() | {name: live_rows(data, x) for name, x in others.items()}  # noqa: SLF001
    marks = spread("mark", jax.tree.map(partial(live_rows, data), getattr(data, "marks", None)))
    marks = {f"mark.{name}" if name in columns else name: x for name, x in marks.items()}
    return frame_from(columns | marks, library)


def type_codes(data: Any) -> Any:
    """Each event's type, or `None` for data without types, whose `types` would be all zero."""
    return columns_of(data)[1]


def places_of(data: Any) -> Any:
    """The exact times of `Events`, or the coordinates of `Points`."""
    return data.exact_times if hasattr(data, "exact_times") else data.coords


def columns_of(data: Any) -> PyTree:
    """Everything that has a slot for each event: its time or place, its type and its marks.

    `Events` that have places too have those as a fourth column.
    """
    return data._columns()  # noqa: SLF001


def with_columns(data: Any, columns: PyTree, **changes: Any) -> Any:
    """A copy with those columns replaced, and any other fields."""
    return data._with_columns(columns, **changes)  # noqa: SLF001


def with_clean_padding(data: Any) -> Any:
    """One realisation with its unused slots inside the window, and with types and marks of zero."""
    return data._with_clean_padding()  # noqa: SLF001


def emptied_unless(data: Any, valid: Bool[Array, ""]) -> Any:
    """If not `valid`, a realisation with no events, which every model can score without a NaN."""
    return data._emptied_unless(valid)  # noqa: SLF001
