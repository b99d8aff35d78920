"""The NumPy form of one event sequence, from which `Events` are built."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..._numerics import limits
from ..._numerics.arrays import take
from ..._numerics.limits import check_limit
from ..._runtime.memory import standard_size
from ..columns import Labels, as_labels, as_marks, as_times, as_type_codes
from ..interval import Interval
from .series import Column
from .stamps import Timing


class Listing(NamedTuple):
    """One validated event sequence, sorted by time, in float64 and without padding."""

    times: Float[np.ndarray, " events"]
    window: Interval
    types: Int[np.ndarray, " events"] | None
    marks: PyTree | None
    labels: Labels | None

    @classmethod
    def from_columns(
        cls,
        times: Any,
        window: Interval,
        types: Any,
        marks: Any,
        labels: Sequence[Any] | None,
        names: tuple[str, str, str] = ("`times`", "`types`", "`marks`"),
    ) -> Self:
        times = as_times(times, window.to_numpy(), names[0])
        codes, known = None, None
        if types is not None:
            codes, known = as_type_codes(types, labels, len(times), names[1])
        elif labels is not None:
            raise ValueError("`labels` names the types, so it needs `types` too.")
        if marks is not None:
            marks = as_marks(marks, len(times), names[2])
        return cls(times, window, codes, marks, known).sorted()

    @classmethod
    def from_streams(cls, streams: Sequence[Any] | Mapping[Any, Any], timing: Timing) -> Self:
        named = dict(streams if isinstance(streams, Mapping) else enumerate(streams))
        if not named:
            raise ValueError("`streams` is empty. Give one array of times for each type.")
        columns = [Column.of(times, f"Stream {key!r}") for key, times in named.items()]
        read = [(*timing.read(column), column.name) for column in columns]
        if len({tuple(map(float, x.to_numpy())) for times, x, _ in read if times.size}) > 1:
            raise ValueError("The streams have different time zones, so `window` needs its own.")
        window = next((x for times, x, _ in read if times.size), read[0][1])
        each = [as_times(times, window.to_numpy(), name) for times, _, name in read]
        types = np.repeat(np.arange(len(each), dtype=np.int32), [len(x) for x in each])
        labels = as_labels(list(named)) if isinstance(streams, Mapping) else None
        times = np.concatenate(each)
        order = np.argsort(times, kind="stable")
        return cls(times[order], window, types[order], None, labels)

    def sorted(self) -> Self:
        if np.all(self.times[1:] >= self.times[:-1]):
            return self
        # Input that is newest first is reversed whole, so that tied events are reversed too.
        is_backwards = np.all(self.times[1:] <= self.times[:-1])
        order = slice(None, None, -1) if is_backwards else np.argsort(self.times, kind="stable")
        times, types, marks = take((self.times, self.types, self.marks), order)
        return self._replace(times=times, types=types, marks=marks)

    def padded(self, capacity: int | None) -> tuple[np.ndarray, np.ndarray | None, PyTree | None]:
        """The times, types and marks, padded to `capacity` with the window's end and zeros."""
        count = len(self.times)
        capacity = standard_size(count) if capacity is None else as_capacity(capacity)
        if capacity < count:
            raise ValueError(
                f"`capacity` is {capacity}, but there are {count} events. Raise it or omit it."
            )

        def pad(column: np.ndarray, value: Any = 0) -> np.ndarray:
            spare = np.full((capacity - count, *column.shape[1:]), value, column.dtype)
            return np.concatenate([column, spare])

        return pad(self.times, self.window.to_numpy()[1]), *jax.tree.map(
            pad, (self.types, self.marks)
        )

    def spread_ties(self, resolution: float) -> Self:
        if not 0 < resolution < np.inf:
            raise ValueError(f"`resolution` must be positive and finite; got {resolution}.")
        _, first, group, sizes = np.unique(
            self.times, return_index=True, return_inverse=True, return_counts=True
        )
        fraction = (np.arange(len(self.times)) - first[group] + 0.5) / sizes[group]
        start, end = self.window.to_numpy()
        below = np.minimum(resolution / 2, self.times - start)
        above = np.minimum(resolution / 2, end - self.times)
        tied = sizes[group] > 1
        times = self.times + tied * (fraction * (below + above) - below)
        spread = self._replace(times=times).sorted()
        if np.any(np.diff(spread.times) == 0):
            raise ValueError(
                f"Spreading by a `resolution` of {resolution} leaves ties. Give the step to which "
                "the times were rounded, in their own unit."
            )
        return spread


def as_capacity(capacity: Any) -> int:
    """A user's `capacity`, checked to be a positive integer within the library's limit."""
    try:
        capacity = operator.index(capacity)
    except TypeError as error:
        raise TypeError(
            f"`capacity` sets a shape, so it must be a Python int; got {capacity!r}."
        ) from error
    if capacity < 1:
        raise ValueError(f"`capacity` must be at least 1; got {capacity}.")
    check_limit(capacity, "`capacity`", limits.CAPACITY, "Cut the window into shorter ones.")
    return capacity
