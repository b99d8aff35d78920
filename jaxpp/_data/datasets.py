"""Sum a compiled function of one sequence over groups of sequences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.arrays import concatenate, standard_size, take
from .._numerics.threads import WIDE_VECTORS, chunk_size, in_parallel, map_rows
from .events import Events
from .interval import Interval
from .stacking import resized


@dataclass(frozen=True)
class Datasets:
    """The data of `count` separate fits: one that pools a batch, or one for each of its sequences.

    `sequences` is any pytree with a row for each sequence, and spare rows up to a standard size. A
    lone sequence has no such axis, since XLA would copy all of it to take the first row.
    """

    sequences: PyTree
    count: int
    sequences_each: int

    @classmethod
    def of(cls, batch: Events, *, pooled: bool) -> Self:
        """From a batch on the host, cut to standard sizes."""
        size = len(batch)
        needed = batch.count + (batch.history.count if batch.history else 0)
        batch = resized(batch, standard_size(batch.count.max()))
        if batch.history:
            batch = replace(batch, history=resized(batch.history, standard_size(needed.max())))
        rows = 0 if size == 1 else np.minimum(np.arange(_round_rows(size)), size - 1)
        return cls(jax.device_put(take(batch, rows)), *((1, size) if pooled else (size, 1)))

    @property
    def is_lone(self) -> bool:
        return self.count * self.sequences_each == 1

    @property
    def slots(self) -> int:
        """The capacity of a sequence together with its history."""
        return (self.sequences.history or self.sequences).capacity

    def opening(self, events: int) -> Self:
        """The first so many events of each sequence, without its history."""
        return self.transformed(_opening, np.zeros(events))

    def with_each(self, values: PyTree) -> Self:
        """Pair each sequence with its dataset's row of `values`."""
        rows = np.minimum(
            np.arange(self.sequences.count.size) // self.sequences_each, self.count - 1
        )
        return replace(self, sequences=(take(values, 0 if self.is_lone else rows), self.sequences))

    def transformed(self, function: Callable[[Any, Any], PyTree], argument: PyTree) -> Self:
        """Replace each sequence with `function(argument, sequence)`."""
        return replace(self, sequences=_transform(function, argument, self.sequences, self.is_lone))

    def each(self, function: Callable[[Any, Any], PyTree], argument: PyTree = None) -> PyTree:
        """The same on the host, with leading axes `[count, sequences_each]`."""
        return jax.tree.map(
            self.grouped, jax.device_get(self.transformed(function, argument).sequences)
        )

    def length(self) -> Float[np.ndarray, " datasets"]:
        """The total measure of each dataset's windows."""
        return self.grouped(self.sequences.window._host_measure()).sum(1)

    def mean_rate(self) -> Float[np.ndarray, " datasets"]:
        """Above zero even where there are no events."""
        return np.maximum(self.counts_by_type(1)[:, 0], 0.5) / self.length()

    def counts_by_type(self, types: int) -> Int[np.ndarray, "datasets types"]:
        """Asking for one type pools them all."""
        if types == 1:
            return self.grouped(np.asarray(self.sequences.count)).sum(1, keepdims=True)
        return self.each(_counts_by_type, np.zeros(types)).sum(1)

    def total(
        self,
        function: Callable[[Any, Any, Any], PyTree],
        common: PyTree,
        arguments: PyTree,
        datasets: Int[np.ndarray, " rows"],
        output_size: int = 0,
    ) -> PyTree:
        """For each row, Σ `function(common, arguments[row], sequence)` over `datasets[row]`.

        `output_size` is how many numbers one result holds, if enough to limit a chunk.
        """
        rows = np.repeat(np.arange(len(datasets)), self.sequences_each)
        members = (datasets[:, None] * self.sequences_each + np.arange(self.sequences_each)).ravel()
        chunk = self._chunk_size(output_size)

        def run(first: int) -> tuple[np.ndarray, PyTree]:
            wanted = min(chunk, len(rows) - first)
            tasks = np.minimum(np.arange(first, first + chunk), len(rows) - 1)
            chosen = (take(arguments, rows[tasks]), None if self.is_lone else members[tasks])
            values = _evaluate(function, common, self.sequences, chosen, np.arange(chunk) < wanted)
            return _sum_by_row(
                rows[first : first + wanted], take(jax.device_get(values), slice(wanted))
            )

        # Chunks that share a row are added as they arrive, so that their results do not pile up.
        pieces: list[tuple[np.ndarray, PyTree]] = []
        for piece in in_parallel(run, range(0, len(rows), chunk)):
            if pieces and pieces[-1][0][-1] == piece[0][0]:
                piece = _sum_by_row(*concatenate([pieces.pop(), piece]))
            pieces.append(piece)
        return concatenate(pieces)[1]

    def grouped(self, rows: Any) -> Any:
        shape = (self.count, self.sequences_each)
        if self.is_lone:
            return rows[None, None]
        return rows[: self.count * self.sequences_each].reshape(*shape, *rows.shape[1:])

    def _chunk_size(self, output_size: int) -> int:
        if self.is_lone:
            return 1
        leaves = jax.tree.leaves(self.sequences)
        return min(chunk_size(max(x.size // len(x) for x in leaves) + output_size), len(leaves[0]))


def _round_rows(size: int) -> int:
    return standard_size(size) if size > 8 else 1 << (size - 1).bit_length()


def _sum_by_row(rows: np.ndarray, values: PyTree) -> tuple[np.ndarray, PyTree]:
    distinct, starts = np.unique(rows, return_index=True)
    if len(distinct) == len(rows):
        return rows, values
    with np.errstate(invalid="ignore", over="ignore"):
        return distinct, jax.tree.map(
            lambda x: np.stack([run.sum(0) for run in np.split(x, starts[1:])]), values
        )


def _opening(one_for_each_event: Array, events: Events) -> Events:
    size = len(one_for_each_event)
    end = events._times[size].where(events.count > size, events.window._end)
    return events._with_columns(
        take(events._columns(), slice(size)),
        count=jnp.minimum(events.count, size),
        window=Interval(events.window._start, end),
        history=None,
    )


def _counts_by_type(one_for_each_type: Array, events: Events) -> Array:
    return events._counts_by_type(len(one_for_each_type))


@partial(jax.jit, static_argnums=(0, 3), compiler_options=WIDE_VECTORS)
def _transform(
    function: Callable[..., PyTree], argument: PyTree, sequences: PyTree, is_lone: bool
) -> PyTree:
    return (
        function(argument, sequences)
        if is_lone
        else map_rows(partial(function, argument), sequences)
    )


@partial(jax.jit, static_argnums=0, compiler_options=WIDE_VECTORS)
def _evaluate(
    function: Callable[..., PyTree], common: PyTree, sequences: PyTree, tasks: PyTree, wanted: Array
) -> PyTree:
    @jax.jit
    def perform(task: PyTree) -> PyTree:
        argument, member = task
        return function(common, argument, sequences if member is None else take(sequences, member))

    if len(wanted) == 1:
        return take(perform(take(tasks, 0)), None)
    blank = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(perform, take(tasks, 0))
    )
    return map_rows(lambda x: lax.cond(x[0], perform, lambda _: blank, x[1]), (wanted, tasks))
