"""Sum a compiled function of one sequence over groups of sequences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from .._numerics.arrays import standard_size, take
from .._numerics.threads import in_parallel, on_cpu
from .events import Events
from .stacking import resized

# Numbers read or written by one call: on a CPU, about what a core's cache holds.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**26


@dataclass(frozen=True)
class Datasets:
    """The data of `count` separate fits: one that pools a batch, or one for each of its sequences.

    `sequences` is any pytree with a row for each sequence, and spare rows up to a standard size.
    """

    sequences: PyTree
    count: int
    sequences_each: int

    @classmethod
    def of(cls, batch: Events, *, pooled: bool) -> Self:
        """From a batch on the host, cut to standard sizes."""
        size = len(batch)
        needed = batch.count + (batch.history.count if batch.history else 0)
        history = batch.history and resized(batch.history, standard_size(needed.max()))
        batch = replace(resized(batch, standard_size(batch.count.max())), history=history)
        if size > 1:
            batch = take(batch, np.minimum(np.arange(_round_rows(size)), size - 1))
        return cls(jax.device_put(batch), *((1, size) if pooled else (size, 1)))

    def transformed(self, function: Callable[[Any, Any], PyTree], argument: PyTree) -> Self:
        """Replace each sequence with `function(argument, sequence)`."""
        return replace(self, sequences=_transform(function, argument, self.sequences))

    def each(self, function: Callable[[Any], PyTree]) -> PyTree:
        """`function(sequence)` on the host, with leading axes `[count, sequences_each]`."""
        return jax.tree.map(self.grouped, jax.device_get(_each(function, self.sequences)))

    def length(self) -> Float[np.ndarray, " datasets"]:
        """The total length of each dataset's windows."""
        start, end = self.sequences.window.to_numpy()
        return self.grouped(end - start).sum(1)

    def counts_by_type(self, types: int) -> Int[np.ndarray, "datasets types"]:
        """Asking for one type pools them all."""
        if types == 1:
            return self.grouped(np.asarray(self.sequences.count)).sum(1, keepdims=True)
        return self.grouped(np.asarray(_counts_by_type(self.sequences, types))).sum(1)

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
            chosen = take(arguments, rows[tasks])
            values = _evaluate(
                function, common, chosen, self.sequences, members[tasks], np.int32(wanted)
            )
            owners, starts = np.unique(rows[first : first + wanted], return_index=True)
            with np.errstate(invalid="ignore"):
                return owners, jax.tree.map(
                    lambda x: _sum_runs(np.asarray(x)[:wanted], starts), values
                )

        totals = None
        for owners, sums in in_parallel(run, range(0, len(rows), chunk)):
            totals = totals or jax.tree.map(
                lambda x: np.zeros((len(datasets), *x.shape[1:]), x.dtype), sums
            )
            for total, part in zip(jax.tree.leaves(totals), jax.tree.leaves(sums), strict=True):
                with np.errstate(invalid="ignore"):
                    total[owners[0] : owners[-1] + 1] += part
        return totals

    def grouped(self, rows: np.ndarray) -> np.ndarray:
        shape = (self.count, self.sequences_each)
        return rows[: self.count * self.sequences_each].reshape(*shape, *rows.shape[1:])

    def _chunk_size(self, output_size: int) -> int:
        leaves = jax.tree.leaves(self.sequences)
        size = max(int(np.prod(leaf.shape[1:])) for leaf in leaves) + output_size
        fitting = max(1, (_CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK) // size)
        return min(1 << (fitting.bit_length() - 1), len(leaves[0]))


def _round_rows(size: int) -> int:
    return standard_size(size) if size > 8 else 1 << (size - 1).bit_length()


def _sum_runs(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)


def _map_rows(function: Callable[[Any], PyTree], rows: PyTree) -> PyTree:
    """`vmap`, but one row after another on the CPU, where each then stays in cache."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return take(function(take(rows, 0)), None)
    return lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


@partial(jax.jit, static_argnums=0)
def _transform(function: Callable[..., PyTree], argument: PyTree, sequences: PyTree) -> PyTree:
    return _map_rows(partial(function, argument), sequences)


_each = jax.jit(_map_rows, static_argnums=0)


@partial(jax.jit, static_argnums=1)
def _counts_by_type(batch: Events, types: int) -> PyTree:
    return _map_rows(lambda events: events._counts_by_type(types), batch)


@partial(jax.jit, static_argnums=0)
def _evaluate(
    function: Callable[..., PyTree],
    common: PyTree,
    arguments: PyTree,
    sequences: PyTree,
    members: Any,
    wanted: Any,
) -> PyTree:
    only_one = len(jax.tree.leaves(sequences)[0]) == 1

    @jax.jit
    def task(index: Any) -> PyTree:
        return function(
            common, take(arguments, index), take(sequences, 0 if only_one else members[index])
        )

    def task_if_wanted(index: Any) -> PyTree:
        blank = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype), eqx.filter_eval_shape(task, index)
        )
        return lax.cond(index < wanted, task, lambda _: blank, index)

    return _map_rows(task if len(members) == 1 else task_if_wanted, np.arange(len(members)))
