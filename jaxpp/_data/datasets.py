"""Sum a compiled function of one sequence over groups of sequences."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.arrays import concatenate, standard_size, take
from .._numerics.devices import Devices
from .._numerics.threads import WIDE_VECTORS, Program, chunk_size, in_parallel, map_rows
from .events import Events
from .interval import Interval
from .stacking import resized


@dataclass(frozen=True)
class Datasets:
    """The data of `count` separate fits: one that pools a batch, or one for each of its sequences.

    `sequences` is any pytree with a row for each of this process's sequences. They are dealt to its
    devices in turn, and each device has spare rows up to a standard size. A lone sequence has no
    such axis, since XLA would copy all of it to take the first row.
    """

    sequences: PyTree
    count: int
    sequences_each: int
    devices: Devices
    # How many sequences each process holds.
    held: tuple[int, ...]

    @classmethod
    def of(cls, batch: Events, *, pooled: bool, devices: Devices | None = None) -> Self:
        """From a batch on the host, cut to standard sizes. Only a pool may span processes."""
        devices, size = devices or Devices(), len(batch)
        needed = batch.count + (batch.history.count if batch.history else 0)
        held, longest, joined = zip(
            *devices.exchange((size, batch.count.max(), needed.max())), strict=True
        )
        batch = resized(batch, standard_size(max(longest)))
        if batch.history:
            batch = replace(batch, history=resized(batch.history, standard_size(max(joined))))
        if sum(held) == 1:
            return cls(devices.first.put_whole(take(batch, 0)), 1, 1, Devices(), held)
        local = devices.local
        turns = np.arange(_round_rows(-(-max(held) // local.count)) * local.count)
        rows = np.minimum(turns.reshape(-1, local.count).T.ravel(), size - 1)
        shape = (1, sum(held)) if pooled else (size, 1)
        return cls(local.put(take(batch, rows)), *shape, devices, held)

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
        turns = np.arange(self.sequences.count.size).reshape(-1, self.devices.local.count).T.ravel()
        rows = np.minimum(turns // self.sequences_each, self.count - 1)
        return replace(self, sequences=(take(values, 0 if self.is_lone else rows), self.sequences))

    def transformed(self, function: Callable[[Any, Any], PyTree], argument: PyTree) -> Self:
        """Replace each sequence with `function(argument, sequence)`."""
        devices = None if self.is_lone else self.devices.local
        return replace(self, sequences=_transform(function, devices, argument, self.sequences))

    def each(self, function: Callable[[Any, Any], PyTree], argument: PyTree = None) -> PyTree:
        """The same on the host, with leading axes `[count, sequences_each]`."""
        return self.grouped(self.transformed(function, argument).sequences)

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
        is_shared: bool = False,
    ) -> PyTree:
        """For each row, Σ `function(common, arguments[row], sequence)` over `datasets[row]`.

        `output_size` is how many numbers one result holds, if enough to limit a chunk. If
        `is_shared`, the rows are parts of a lone sequence, one for each core.
        """
        local, each = self.devices.local, self.held[self.devices.process] // self.count
        rows = np.repeat(np.arange(len(datasets)), each)
        slots, owners = np.divmod((datasets[:, None] * each + np.arange(each)).ravel(), local.count)
        queues, chunk = queued(owners, local.count), self._chunk_size(output_size)
        queues = np.pad(queues, ((0, 0), (0, -queues.shape[1] % chunk)), constant_values=-1)
        is_crowded = is_shared or (not self.is_lone and self._rows_each > chunk)
        program = _evaluate.threads if is_crowded else _evaluate.alone

        def run(first: int) -> tuple[np.ndarray, PyTree]:
            tasks = queues[:, first : first + chunk].ravel()
            chosen = (take(arguments, rows[tasks]), None if self.is_lone else slots[tasks])
            values = program(function, local, common, self.sequences, chosen, tasks >= 0)
            order = np.argsort(tasks)[np.count_nonzero(tasks < 0) :]
            return _sum_by_row(rows[tasks[order]], take(jax.device_get(values), order))

        totals = _added(in_parallel(run, range(0, queues.shape[1], chunk)), len(datasets))
        if self.devices.processes == 1:
            return totals
        return _added(((slice(None), x) for x in self.devices.exchange(totals)), len(datasets))

    def grouped(self, rows: PyTree) -> PyTree:
        """Arrays laid out like `sequences`, on the host as `[count, sequences_each]`."""
        rows = jax.device_get(rows)
        if self.is_lone:
            return take(rows, (None, None))
        slots, owners = np.divmod(
            np.arange(self.held[self.devices.process]), self.devices.local.count
        )
        everyones = self.devices.exchange(take(rows, owners * self._rows_each + slots))
        shape = (self.count, self.sequences_each)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), concatenate(everyones))

    def places(self, members: Int[np.ndarray, "..."]) -> tuple[np.ndarray, np.ndarray]:
        """Of a pool's sequences: the device, among those of all processes, and the row on it."""
        starts = np.cumsum([0, *self.held])
        process, count = np.searchsorted(starts, members, "right") - 1, self.devices.local.count
        slots, owners = np.divmod(members - starts[process], count)
        return process * count + owners, slots

    @property
    def _rows_each(self) -> int:
        return len(jax.tree.leaves(self.sequences)[0]) // self.devices.local.count

    def _chunk_size(self, output_size: int) -> int:
        if self.is_lone:
            return 1
        leaves = jax.tree.leaves(self.sequences)
        return min(chunk_size(max(x.size // len(x) for x in leaves) + output_size), self._rows_each)


def queued(owners: Int[np.ndarray, " tasks"], devices: int) -> Int[np.ndarray, "devices longest"]:
    """The numbers of each device's tasks, and then −1."""
    own = [np.flatnonzero(owners == device) for device in range(devices)]
    longest = max(map(len, own))
    return np.stack([np.pad(x, (0, longest - len(x)), constant_values=-1) for x in own])


def _added(pieces: Iterable[tuple[Any, PyTree]], size: int) -> PyTree:
    """Add each piece to its rows as it arrives, so that results do not pile up."""
    totals = None
    for rows, values in pieces:
        if totals is None:
            totals = jax.tree.map(
                lambda x: np.zeros((size, *x.shape[1:]), np.result_type(x, int)), values
            )
        with np.errstate(invalid="ignore", over="ignore"):
            for total, x in zip(jax.tree.leaves(totals), jax.tree.leaves(values), strict=True):
                total[rows] += x
    return totals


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


@partial(jax.jit, static_argnums=(0, 1), compiler_options=WIDE_VECTORS)
def _transform(
    function: Callable[..., PyTree], devices: Devices | None, argument: PyTree, sequences: PyTree
) -> PyTree:
    if devices is None:
        return function(argument, sequences)
    return devices.map(lambda x, own: map_rows(partial(function, x), own), argument, sequences)


@partial(Program.of, static_argnums=(0, 1))
def _evaluate(
    function: Callable[..., PyTree], devices: Devices, common: PyTree, *rows: PyTree
) -> PyTree:
    return devices.map(partial(_evaluate_own, function), common, rows)


def _evaluate_own(function: Callable[..., PyTree], common: PyTree, rows: PyTree) -> PyTree:
    sequences, tasks, wanted = rows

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
