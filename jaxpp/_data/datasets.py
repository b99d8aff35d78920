"""Sum a compiled function of one sequence over groups of sequences."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.arrays import concatenate, take
from .._runtime.cpu import map_rows, on_cpu
from .._runtime.devices import Devices, fetched
from .._runtime.memory import chunk_size, floor_power_of_two, standard_size
from .._runtime.options import Tuning
from .._runtime.programs import program
from .._runtime.threads import Pace, core_count, in_parallel
from .events import Events
from .interval import during
from .realisation import columns_of, type_codes, with_columns
from .scoring import without_gaps
from .stacking import resized
from .stretches import count_scored, scored_on_host, stretches_of
from .windows import host_measures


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
    _pace: Pace = field(default_factory=Pace, compare=False)

    @classmethod
    def of(
        cls, batch: Events, *, pooled: bool, devices: Devices | None = None, least: int = 0
    ) -> Self:
        """Wrap a batch on the host, cut to standard sizes. Only a pool may span processes.

        A lone sequence gets at least `least` slots, so that everyday sizes share their programs.
        """
        devices = devices or Devices()
        needed = batch.count + (batch.history.count if batch.history else 0)
        longest, joined = zip(*devices.exchange((batch.count.max(), needed.max())), strict=True)
        least *= len(batch) == len(longest) == 1
        batch = resized(batch, standard_size(max(least, *longest)))
        if batch.history:
            room = standard_size(max(least, *joined))
            batch = replace(batch, history=resized(batch.history, room))
        return cls._of_rows(batch, pooled, devices)

    @classmethod
    def _of_rows(cls, batch: PyTree, pooled: bool, devices: Devices) -> Self:
        size = len(jax.tree.leaves(batch)[0])
        held = tuple(devices.exchange(size))
        if sum(held) == 1:
            return cls(devices.first.put_whole(take(batch, 0)), 1, 1, Devices(), held)
        local = devices.local
        turns = np.arange(_round_rows(-(-max(held) // local.count)) * local.count)
        rows = np.minimum(turns.reshape(-1, local.count).T.ravel(), size - 1)
        shape = (1, sum(held)) if pooled else (size, 1)
        return cls(local.put(take(batch, rows)), *shape, devices, held)

    def packed_rows(self) -> tuple[Int[np.ndarray, " sequences"], int]:
        """A row for each of this process's sequences, and how many rows there are.

        A pool is dealt into one row for each device, with about as many events in each.
        """
        counts = self._own(np.asarray(self.sequences.count))
        if self.count > 1:
            return np.arange(len(counts)) // self.sequences_each, self.count
        rows = min(len(counts), self.devices.local.count)
        return (np.cumsum(counts) - counts) * rows // (counts.sum() + 1), rows

    def with_rows(self, rows: PyTree) -> Self:
        """The same datasets, held as these host arrays with an entry for each packed row."""
        if self.is_lone:
            (device,) = jax.tree.leaves(self.sequences)[0].devices()
            own = device if jax.tree.leaves(self.sequences)[0].committed else None
            return replace(self, sequences=jax.device_put(take(rows, 0), own, may_alias=True))
        return self._of_rows(rows, self.count == 1, self.devices)

    def on_host(self) -> PyTree:
        """This process's sequences in their order, as a batch."""
        return self._own(fetched(self.sequences))

    def _own(self, rows: PyTree) -> PyTree:
        if self.is_lone:
            return take(rows, None)
        size, count = self.held[self.devices.process], self.devices.local.count
        slots, owners = np.divmod(np.arange(size), count)
        return take(rows, slice(size) if count == 1 else owners * self._rows_each + slots)

    @property
    def is_lone(self) -> bool:
        """Whether there is just one sequence, which is then held without a leading axis."""
        return self.count * self.sequences_each == 1

    @property
    def slots(self) -> int:
        """The capacity of a sequence together with its history."""
        return (self.sequences.history or self.sequences).capacity

    @property
    def longest(self) -> int:
        """The most events in a sequence together with its history."""
        parts = filter(None, (self.sequences, self.sequences.history))
        return int(self.grouped(sum(np.asarray(x.count) for x in parts)).max())

    def first_events(self, events: int) -> Self:
        """Keep only the first `events` events of each sequence, without history or stretches."""
        return self.transformed(_first_events, np.zeros(events))

    def with_each(self, values: PyTree) -> Self:
        """Pair each sequence with its dataset's row of `values`."""
        turns = np.arange(self.sequences.count.size).reshape(-1, self.devices.local.count).T.ravel()
        rows = np.minimum(turns // self.sequences_each, self.count - 1)
        return replace(self, sequences=(take(values, 0 if self.is_lone else rows), self.sequences))

    def transformed(self, function: Callable[[Any, Any], PyTree], argument: PyTree) -> Self:
        """Replace each sequence with `function(argument, sequence)`."""
        if self.is_lone:
            return replace(self, sequences=_evaluate_lone(function, argument, self.sequences))
        found = _transform(function, self.devices.local, argument, self.sequences)
        return replace(self, sequences=found)

    def each(self, function: Callable[[Any, Any], PyTree], argument: PyTree = None) -> PyTree:
        """`transformed`, fetched to the host with the leading axes `[count, sequences_each]`."""
        return self.grouped(self.transformed(function, argument).sequences)

    def each_on_host(self, function: Callable[[Any], PyTree]) -> PyTree:
        """`each`, for a NumPy function of a whole batch, which needs no compilation."""
        return self._joined(function(self.on_host()))

    def length(self) -> Float[np.ndarray, " datasets"]:
        """The total measure of each dataset's windows."""
        return self._measures.sum(1)

    @cached_property
    def _measures(self) -> Float[np.ndarray, "datasets sequences"]:
        return self.grouped(host_measures(self.sequences))

    @cached_property
    def _counts(self) -> Int[np.ndarray, "datasets sequences"]:
        return self.grouped(count_scored(self.sequences))

    def mean_rate(self) -> Float[np.ndarray, " datasets"]:
        """Each dataset's events per unit of measure, kept above zero where there are none."""
        return np.maximum(self.counts_by_type(1)[:, 0], 0.5) / self.length()

    def counts_by_type(self, types: int) -> Int[np.ndarray, "datasets types"]:
        """Each dataset's number of scored events of each type. With `types=1` it is the total."""
        if types == 1:
            return self._counts.sum(1, keepdims=True)
        return self.each_on_host(partial(_counts_by_type, types)).sum(1)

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
        if self.is_lone:
            return self._lone_totals(function, common, arguments, len(datasets), is_shared)
        local, each = self.devices.local, self.held[self.devices.process] // self.count
        rows = np.repeat(np.arange(len(datasets)), each)
        slots, owners = np.divmod((datasets[:, None] * each + np.arange(each)).ravel(), local.count)
        queues, chunk = queued(owners, local.count), self._chunk_size(output_size)
        queues = np.pad(queues, ((0, 0), (0, -queues.shape[1] % chunk)), constant_values=-1)
        is_crowded = self._rows_each > chunk
        compiled = _evaluate.tuned(Tuning.AMONG_THREADS if is_crowded else Tuning.ALONE)

        def run(first: int) -> tuple[np.ndarray, PyTree]:
            tasks = queues[:, first : first + chunk].ravel()
            chosen = (take(arguments, rows[tasks]), slots[tasks])
            values = compiled(function, local, common, self.sequences, chosen, tasks >= 0)
            order = np.argsort(tasks)[np.count_nonzero(tasks < 0) :]
            return _sum_by_row(rows[tasks[order]], take(fetched(values), order))

        totals = _added(in_parallel(run, range(0, queues.shape[1], chunk)), len(datasets))
        if self.devices.processes == 1:
            return totals
        return _added(((slice(None), x) for x in self.devices.exchange(totals)), len(datasets))

    def compile_ahead(
        self, function: Callable[..., PyTree], common: Any, arguments: Any, is_shared: bool
    ) -> None:
        """Begin compiling the program of a `total`, while the caller compiles others."""
        if self.is_lone:
            example = take(arguments, 0)
            _lone_program(is_shared).compile_ahead(function, common, example, self.sequences)

    def _lone_totals(
        self, function: Callable[..., PyTree], common: Any, arguments: Any, rows: int, shared: bool
    ) -> PyTree:
        compiled = _lone_program(shared)

        def run(row: int) -> PyTree:
            return fetched(compiled(function, common, take(arguments, row), self.sequences))

        if rows == 1:
            return take(run(0), None)
        return jax.tree.map(lambda *x: np.array(x), *self._pace.map(run, range(rows), shared))

    def grouped(self, rows: PyTree) -> PyTree:
        """Arrays laid out like `sequences`, on the host as `[count, sequences_each]`."""
        return self._joined(self._own(fetched(rows)))

    def _joined(self, own: PyTree) -> PyTree:
        everyones = self.devices.exchange(own)
        shape = (self.count, self.sequences_each)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), concatenate(everyones))

    def places(self, members: Int[np.ndarray, "..."]) -> tuple[np.ndarray, np.ndarray]:
        """Locate some of a pool's sequences: the device, among all processes, and its row."""
        starts = np.cumsum([0, *self.held])
        process, count = np.searchsorted(starts, members, "right") - 1, self.devices.local.count
        slots, owners = np.divmod(members - starts[process], count)
        return process * count + owners, slots

    @property
    def _rows_each(self) -> int:
        return len(jax.tree.leaves(self.sequences)[0]) // self.devices.local.count

    def _chunk_size(self, output_size: int) -> int:
        leaves = jax.tree.leaves(self.sequences)
        numbers = max(x.size // len(x) for x in leaves) + output_size
        size = chunk_size(8 * numbers)
        if on_cpu():
            # Rows go one by one, so the cache sets no limit, and each call has a fixed cost.
            for_every_thread = floor_power_of_two(self._rows_each // (2 * core_count()))
            size = max(size, min(4 * size, for_every_thread))
        return min(size, self._rows_each)


def closed_up(data: Datasets) -> Datasets:
    """Without any unscored time, which a search for starting values would take for a lull."""
    return data if stretches_of(data.sequences) is None else data.transformed(_without_gaps, None)


def _without_gaps(_: None, events: Events) -> Events:
    return without_gaps(events)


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


def _first_events(one_for_each_event: Array, events: Events) -> Events:
    size = len(one_for_each_event)
    end = events.exact_times[size].where(events.count > size, events.window.exact_end)
    return with_columns(
        events,
        take(columns_of(events), slice(size)),
        count=jnp.minimum(events.count, size),
        window=during(events.window, events.window.exact_start, end),
        history=None,
        _stretches=None,
    )


def _counts_by_type(types: int, batch: Events) -> Int[np.ndarray, "sequences types"]:
    sequence, slot = np.nonzero(scored_on_host(batch))
    codes = 0 if type_codes(batch) is None else type_codes(batch)[sequence, slot]
    return np.bincount(sequence * types + codes, minlength=len(batch) * types).reshape(-1, types)


def _lone_program(is_shared: bool) -> Any:
    return _evaluate_lone.tuned(Tuning.AMONG_THREADS if is_shared else Tuning.ALONE)


@program("function")
def _evaluate_lone(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*arguments)


@program("function", "devices")
def _transform(
    function: Callable[..., PyTree], devices: Devices, argument: PyTree, sequences: PyTree
) -> PyTree:
    return devices.map(lambda x, own: map_rows(partial(function, x), own), argument, sequences)


@program("function", "devices")
def _evaluate(
    function: Callable[..., PyTree], devices: Devices, common: PyTree, *rows: PyTree
) -> PyTree:
    return devices.map(partial(_evaluate_own, function), common, rows)


def _evaluate_own(function: Callable[..., PyTree], common: PyTree, rows: PyTree) -> PyTree:
    sequences, tasks, wanted = rows

    @jax.jit
    def perform(task: PyTree) -> PyTree:
        argument, member = task
        return function(common, argument, take(sequences, member))

    if len(wanted) == 1:
        return take(perform(take(tasks, 0)), None)
    blank = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(perform, take(tasks, 0))
    )
    return map_rows(lambda x: lax.cond(x[0], perform, lambda _: blank, x[1]), (wanted, tasks))
