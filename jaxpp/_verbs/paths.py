"""Draw many paths on every core and device, with as much room as they turn out to need."""

import itertools
import math
import numbers
import re
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval, host_time_resolution
from .._data.stacking import resized
from .._data.status import PrecisionWarning, Status
from .._data.windows import Window
from .._models.base import AbstractProcess
from .._numerics import limits
from .._numerics.arrays import parts_of, spectral_radius, take
from .._numerics.limits import whole_number
from .._numerics.variates import path_key, require_key
from .._parts.fields.base import grid_size
from .._parts.kernels.exponential import AbstractExponentials
from .._parts.laws.base import AbstractLaw
from .._runtime.cpu import aligned_empty, map_paths, on_cpu
from .._runtime.devices import Devices, fetched, uncommitted
from .._runtime.memory import chunk_size, standard_size
from .._runtime.options import Tuning
from .._runtime.programs import program
from .._runtime.threads import in_parallel

MAX_EVENTS, MAX_BYTES = 2**24, 2**32

# The capacity is multiplied by this after an overflow.
GROWTH = 4
# The first capacity is this far above the mean count.
_STANDARD_DEVIATIONS = 6.5
_SHORT_PATH = 256
_ROWS_ESTIMATED = 32
# The slots that even the smallest job gets: one path alone, or a whole batch.
_LONE_SLOTS, _BATCH_SLOTS = 4096, 2**18
# The fraction of gaps that may be too short for the window to resolve, without a warning.
_HARMLESS_FRACTION = 0.002


class PathSampler(NamedTuple):
    """Draws paths of `model` by `path(key, capacity)`, within the limits that the user set.

    If there are `rows`, such as a batch of models, it calls `path(row, key, capacity)`. Path i then
    belongs to row i, or with `each` paths to a row, to row i // `each`.
    """

    key: PRNGKeyArray
    path: Partial
    model: AbstractProcess
    max_events: int
    max_bytes: int
    capacity: int
    # How many numbers the random fields of one path hold.
    grid: int
    rows: Any = None
    each: int | None = None

    @classmethod
    def of(
        cls,
        key: PRNGKeyArray,
        path: Partial,
        model: AbstractProcess,
        window: Window,
        rough_count: tuple[float, float],
        max_events: int = MAX_EVENTS,
        max_bytes: int = MAX_BYTES,
    ) -> Self:
        """Check the limits, and choose a capacity from the rough mean and variance of the count."""
        key, max_events = require_key(key), whole_number(max_events, "max_events", 2**63)
        max_events = min(max_events, limits.CAPACITY)
        if not isinstance(max_bytes, numbers.Real) or not max_bytes > 0:
            raise ValueError(f"`max_bytes` must be a positive number; got {max_bytes!r}.")
        if isinstance(window, Interval):
            _warn_if_unresolved(model, window)
        capacity = min(first_capacity(model, rough_count, max_events), max_events)
        key, path = uncommitted((key, path))
        return cls(key, path, model, max_events, max_bytes, capacity, grid_size(model, window))

    def for_rows(self, rows: Any, each: int | None) -> Self:
        """The same sampler for these rows on the host, of which `model` is one."""
        size = sum(x[0].nbytes for x in jax.tree.leaves(rows))
        return self._replace(rows=rows, each=each, grid=self.grid + size)

    def of_all_rows(self, devices: Devices) -> Any:
        """Every row's paths, with an axis for the rows and one for `each`."""
        rows = len(jax.tree.leaves(self.rows)[0])
        shape = (rows,) if self.each is None else (rows, self.each)
        batch = self.paths(range(path_count(math.prod(shape))), devices)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), batch)

    def one(self, devices: Devices) -> Any:
        """Path 0, with no batch axis, on the first device."""
        return devices.first.put_whole(take(self.paths(range(1), devices.first), 0))

    def batch(self, indices: range, devices: Devices) -> Any:
        """These paths, split among the devices."""
        return devices.put(self.paths(indices, devices))

    def paths(self, indices: range, devices: Devices) -> Any:
        """These paths, at a capacity that holds them all. An accelerator keeps those it draws."""
        size, waiting, pieces = len(indices), np.arange(len(indices)), []
        capacity = first = max(self.capacity, self._least_capacity(size))
        while True:
            # Rows may differ widely, so their result will be cut to fit the longest path.
            kept = capacity if self.rows is None or capacity == first else capacity // GROWTH
            self._check_bytes(self._shapes(size, capacity, devices), size, kept)
            drawn = self._attempt(indices.start + waiting, size, capacity, devices)
            if drawn is not None:
                pieces.append((waiting, drawn))
                if not (waiting := waiting[np.flatnonzero(np.asarray(_status(drawn)))]).size:
                    break
            if capacity == self.max_events:
                raise _limit_error(self.model, f"max_events={capacity}", "a path has more events")
            capacity = min(GROWTH * capacity, self.max_events)
        if self.rows is not None or self.capacity < first == capacity:
            longest = _events(drawn).count.max()
            fitting = self.capacity if longest <= self.capacity else standard_size(longest)
            self._check_bytes(drawn, size, capacity := min(capacity, fitting))
        return _assembled(pieces, capacity)

    def _least_capacity(self, paths: int) -> int:
        """A small job is drawn with room to spare, so that everyday sizes share one program."""
        if not on_cpu() or self.max_bytes < MAX_BYTES:
            return 0
        least = (
            _LONE_SLOTS if paths == 1 else min(_SHORT_PATH, _BATCH_SLOTS // standard_size(paths))
        )
        return min(least, self.max_events)

    def compile_ahead(self, paths: int, devices: Devices) -> None:
        """If the job is small enough to use the program of all small jobs, begin compiling that."""
        if (capacity := self._least_capacity(paths)) >= self.capacity:
            compiled, arguments = self._chunk(paths, capacity, devices)
            compiled.compile_ahead(*arguments)

    def _shapes(self, paths: int, capacity: int, devices: Devices) -> Any:
        """The shapes and types of one chunk of paths."""
        compiled, arguments = self._chunk(paths, capacity, devices)
        return compiled.eval_shape(*arguments)

    def _chunk(self, paths: int, capacity: int, devices: Devices) -> tuple[Any, tuple[Any, ...]]:
        """The program that draws one chunk of paths, and example arguments for it."""
        each = -(-paths // devices.count)
        each = (
            1 if each == 1 else min(chunk_size(4 * capacity + self.grid + 8), standard_size(each))
        )
        indices = np.zeros(each * devices.count, np.uint32)
        return self._program(paths, len(indices)), self._arguments(indices, capacity, devices)

    def _arguments(self, indices: np.ndarray, capacity: int, devices: Devices) -> tuple[Any, ...]:
        """Those of `_draw_chunk`. A path's key has each of its numbers folded in, in turn."""
        numbers = (indices,) if self.each is None else np.divmod(indices, np.uint32(self.each))
        rows = () if self.rows is None else (take(self.rows, numbers[0]),)
        return self.key, self.path, (numbers, rows), capacity, devices

    def _program(self, paths: int, chunk: int) -> Any:
        return _draw_chunk.tuned(Tuning.AMONG_THREADS if paths > chunk else Tuning.ALONE)

    def _check_bytes(self, example: Any, paths: int, capacity: int) -> None:
        """Raise if so many paths like those of `example` would take too much at this capacity."""
        size = 0
        for x in jax.tree.leaves(example):
            has_slots = x.shape[1:2] == (_events(example).capacity,)
            numbers = capacity * math.prod(x.shape[2:]) if has_slots else math.prod(x.shape[1:])
            size += paths * numbers * x.dtype.itemsize
        if size > self.max_bytes:
            finding = f"{paths} paths with room for {capacity} events each would take {size} bytes"
            raise _limit_error(self.model, f"max_bytes={self.max_bytes}", finding)

    def _attempt(self, indices: np.ndarray, paths: int, capacity: int, devices: Devices) -> Any:
        """Draw the paths at `indices`, out of `paths` in the whole job.

        Returns `None` if most of them overflow, or on an accelerator if any does.
        """
        shapes = self._shapes(paths, capacity, devices)
        chunk = len(_status(shapes))
        compiled = self._program(paths, chunk)

        def draw(own: np.ndarray) -> Any:
            filled = np.resize(own, chunk).astype(np.uint32)
            return compiled(*self._arguments(filled, capacity, devices))

        if not on_cpu():
            parts = [
                draw(indices[first : first + chunk]) for first in range(0, len(indices), chunk)
            ]
            batch = jax.tree.map(lambda *x: jnp.concatenate(x)[: len(indices)], *parts)
            overflows = self._count_overflows(np.asarray(_status(batch)), indices)
            return None if overflows else batch
        if paths == chunk == 1:
            batch = fetched(draw(indices))
            return None if self._count_overflows(_status(batch), indices) else batch

        # Each chunk is copied into place while it is still in cache.
        batch = jax.tree.map(lambda x: aligned_empty((len(indices), *x.shape[1:]), x.dtype), shapes)

        def fill(first: int) -> int:
            own = indices[first : first + chunk]
            for whole, part in zip(*map(jax.tree.leaves, (batch, draw(own))), strict=True):
                whole[first : first + chunk] = np.asarray(part)[: len(own)]
            return self._count_overflows(_status(batch)[first : first + chunk], own)

        with closing(in_parallel(fill, range(0, len(indices), chunk))) as outcomes:
            totals = enumerate(itertools.accumulate(outcomes), 1)
            return None if any(2 * total > chunk * seen for seen, total in totals) else batch

    def _count_overflows(self, status: Any, indices: np.ndarray) -> int:
        """How many of the paths overflowed. Any other failure raises an error."""
        failed = np.flatnonzero((status != Status.OK) & (status != Status.OVERFLOW))
        if failed.size:
            index, message = indices[failed[0]], Status(status[failed[0]]).message
            which = (
                f"Path {index}"
                if self.rows is None
                else f"Row {index // (self.each or 1)} of the batch"
            )
            raise ValueError(f"{which} cannot be drawn. {message}")
        return int(np.count_nonzero(status))


def own_paths(n: int, devices: Devices) -> range:
    """The indices of the paths that this process draws, out of `n` in all."""
    if (n := path_count(n)) < devices.processes:
        raise ValueError(f"`n` is {n}, but each of the {devices.processes} processes needs a path.")
    return devices.share(n)


def path_count(n: int, least: int = 1) -> int:
    return whole_number(
        n, "n", limits.PATHS, least, "A key numbers no more paths: use several keys."
    )


def draw_each(draw: Callable[[Any], Any], rows: Any, capacity: int, window: Any) -> Any:
    """`vmap(draw)(rows)`, arranged to suit the device. `window` is any pytree that holds one."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return take(draw(take(rows, 0)), None)
    return map_paths(draw, rows, capacity > _SHORT_PATH and bool(parts_of(window, Interval)))


def first_capacity(
    model: AbstractProcess, rough_count: tuple[float, float], max_events: int
) -> int:
    """A capacity that a path seldom exceeds, from the rough mean and variance of its count."""
    mean, variance = rough_count
    if mean > 2 * max_events + 100:
        finding = f"about {mean:.3g} events are expected in a path"
        raise _limit_error(model, f"max_events={max_events}", finding)
    # A rate that cannot be integrated gives NaN here; the sampler then says what is wrong.
    wanted = np.nan_to_num(mean + _STANDARD_DEVIATIONS * np.sqrt(max(variance, 0)) + 8, nan=1024)
    return standard_size(min(wanted, max_events))


def roughly_largest(
    rough_count: Callable[[int], tuple[float, float]], rows: int
) -> tuple[float, float]:
    """The largest rough count among a few of the rows. Any larger one only costs another draw."""
    return max(map(rough_count, range(0, rows, -(-rows // _ROWS_ESTIMATED))))


def _warn_if_unresolved(model: AbstractProcess, window: Interval) -> None:
    """Warn if many gaps or lags would be shorter than the resolution of the window's times."""
    resolution = host_time_resolution(window)
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda x: isinstance(x, AbstractLaw))
    fractions = {
        type(law).__name__: -np.expm1(float(law.log_survival(resolution)))
        for path, law in nodes
        if isinstance(law, AbstractLaw) and re.search("gaps|kernel", jax.tree_util.keystr(path))
    }
    for kernel in parts_of(model, AbstractExponentials):
        fractions[type(kernel).__name__] = -np.expm1(-resolution * np.max(np.asarray(kernel.decay)))
    for name, fraction in fractions.items():
        if fraction > _HARMLESS_FRACTION:
            warnings.warn(
                f"{fraction:.1%} of the draws from {name} are shorter than this window can resolve "
                f"({resolution:.2g}), and are lengthened to that. A shorter window, nearer to "
                "zero, resolves more, and so may JAX's 64-bit mode.",
                PrecisionWarning,
                stacklevel=5,
            )


@program("capacity", "devices")
def _draw_chunk(
    key: PRNGKeyArray, path: Partial, rows: Any, capacity: int, devices: Devices
) -> Any:
    def draw_own(common: tuple[PRNGKeyArray, Partial], own: Any) -> Any:
        (key, path), (numbers, rows) = common, own
        keys = jax.vmap(lambda numbers: reduce(path_key, numbers, key))(numbers)
        return draw_each(lambda row: path(*row, capacity), (*rows, keys), capacity, (path, rows))

    return devices.map(draw_own, (key, path), rows)


def _events(batch: Events | Families) -> Any:
    return batch.events if isinstance(batch, Families) else batch


def _status(batch: Events | Families) -> Any:
    return _events(batch).status


def _resized(batch: Any, capacity: int) -> Any:
    if not isinstance(batch, Families):
        return resized(batch, capacity)
    spare = ((0, 0), (0, max(0, capacity - batch.events.capacity)))
    columns = zip((batch.parent, batch.generation, batch.family), (-1, 0, -1), strict=True)
    padded: Any = (np.pad(x[:, :capacity], spare, constant_values=filler) for x, filler in columns)
    return Families(resized(batch.events, capacity), *padded)


def _assembled(pieces: list[tuple[np.ndarray, Any]], capacity: int) -> Any:
    """One batch from the first attempt, and from later ones at some of its rows."""
    (_, batch), *later = pieces
    if _events(batch).capacity != capacity:
        batch = _resized(batch, capacity)
    for rows, redrawn in later:
        parts = jax.tree.leaves(_resized(redrawn, capacity))
        for whole, part in zip(jax.tree.leaves(batch), parts, strict=True):
            whole[rows] = part
    return batch


def _limit_error(model: AbstractProcess, limit: str, finding: str) -> RuntimeError:
    radius = spectral_radius(model.mean_offspring())
    remedy = "Shorten the window, draw fewer paths at a time with `stream`, or raise the limit."
    if radius >= 1:
        remedy = (
            f"The model is explosive: its branching ratio (spectral radius) is {radius:.4g}. Bring "
            "that below 1, shorten the window, or raise the limit."
        )
    return RuntimeError(f"The simulation stopped at its limit of {limit}: {finding}. {remedy}")
