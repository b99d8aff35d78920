"""Draw many paths on every core and device, with as much room as they turn out to need."""

import itertools
import numbers
import re
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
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

GROWTH = 4
_SHORT_PATH = 256
_LONE_SLOTS, _SHARED_SLOTS = 4096, 2**18
_HARMLESS_SHARE = 0.002
_STANDARD_DEVIATIONS = 6.5


class PathSampler(NamedTuple):
    """`path(key, capacity)` draws one path of `model`, within the user's limits."""

    key: PRNGKeyArray
    path: Partial
    model: AbstractProcess
    max_events: int
    max_bytes: int
    capacity: int
    # The numbers in the random fields of one path.
    grid: int

    @classmethod
    def of(
        cls,
        key: PRNGKeyArray,
        path: Partial,
        model: AbstractProcess,
        window: Window,
        largest: tuple[int, int],
        rough_count: tuple[float, float],
    ) -> Self:
        key, max_events = require_key(key), whole_number(largest[0], "max_events", 2**63)
        max_events = min(max_events, limits.CAPACITY)
        if not isinstance(largest[1], numbers.Real) or not largest[1] > 0:
            raise ValueError(f"`max_bytes` must be a positive number; got {largest[1]!r}.")
        if isinstance(window, Interval):
            _warn_if_unresolved(model, window)
        capacity = min(first_capacity(model, rough_count, max_events), max_events)
        return cls(
            *uncommitted((key, path)),
            model,
            max_events,
            largest[1],
            capacity,
            grid_size(model, window),
        )

    def one(self, devices: Devices) -> Any:
        return devices.first.put_whole(take(self.paths(range(1), devices.first), 0))

    def batch(self, indices: range, devices: Devices) -> Any:
        return devices.put(self.paths(indices, devices))

    def paths(self, indices: range, devices: Devices) -> Any:
        """With a capacity that holds them all. They stay on an accelerator, if one drew them."""
        size = len(indices)
        batch, capacity = None, (first := self._shared_capacity(size))
        while True:
            self._check_bytes(size, capacity, devices)
            rows = np.arange(size) if batch is None else np.flatnonzero(_status(batch))
            drawn = self._attempt(indices.start + rows, size, capacity, devices)
            if drawn is not None:
                batch = drawn if batch is None else _patched(batch, rows, drawn, capacity)
                if not np.any(np.asarray(_status(batch))):
                    break
            if capacity == self.max_events:
                raise _limit_error(self.model, f"max_events={capacity}", "a path has more events")
            capacity = min(GROWTH * capacity, self.max_events)
        if capacity > first or first == self.capacity:
            return batch
        longest = _events(batch).count.max()
        return _resized(
            batch, self.capacity if longest <= self.capacity else min(first, standard_size(longest))
        )

    def _shared_capacity(self, paths: int) -> int:
        """A small job is drawn with room to spare, so that everyday sizes share one program."""
        if not on_cpu() or self.max_bytes < MAX_BYTES:
            return self.capacity
        least = (
            _LONE_SLOTS if paths == 1 else min(_SHORT_PATH, _SHARED_SLOTS // standard_size(paths))
        )
        return min(max(self.capacity, least), self.max_events)

    def compile_ahead(self, paths: int, devices: Devices) -> None:
        """Begin on the program that any small job shares, if this is one."""
        if (capacity := self._replace(capacity=0)._shared_capacity(paths)) >= self.capacity:
            compiled, arguments = self._chunk(paths, capacity, devices)
            compiled.compile_ahead(*arguments)

    def _shapes(self, paths: int, capacity: int, devices: Devices) -> Any:
        """Of one chunk."""
        compiled, arguments = self._chunk(paths, capacity, devices)
        return compiled.eval_shape(*arguments)

    def _chunk(self, paths: int, capacity: int, devices: Devices) -> tuple[Any, tuple[Any, ...]]:
        each = -(-paths // devices.count)
        each = (
            1 if each == 1 else min(chunk_size(4 * capacity + self.grid + 8), standard_size(each))
        )
        indices = np.zeros(each * devices.count, np.uint32)
        return self._program(paths, len(indices)), (self.key, self.path, indices, capacity, devices)

    def _program(self, paths: int, chunk: int) -> Any:
        return _draw_chunk.tuned(Tuning.AMONG_THREADS if paths > chunk else Tuning.ALONE)

    def _check_bytes(self, paths: int, capacity: int, devices: Devices) -> None:
        shapes = jax.tree.leaves(self._shapes(paths, capacity, devices))
        size = paths * sum(x.size // x.shape[0] * x.dtype.itemsize for x in shapes)
        if size > self.max_bytes:
            finding = f"{paths} paths with room for {capacity} events each would take {size} bytes"
            raise _limit_error(self.model, f"max_bytes={self.max_bytes}", finding)

    def _attempt(self, indices: np.ndarray, paths: int, capacity: int, devices: Devices) -> Any:
        """These of so many paths, or `None` if most overflow, or on an accelerator if any does."""
        shapes = self._shapes(paths, capacity, devices)
        chunk = len(_status(shapes))
        compiled = self._program(paths, chunk)

        def draw(own: np.ndarray) -> Any:
            filled = np.resize(own, chunk).astype(np.uint32)
            return compiled(self.key, self.path, filled, capacity, devices)

        if not on_cpu():
            parts = [
                draw(indices[first : first + chunk]) for first in range(0, len(indices), chunk)
            ]
            batch = jax.tree.map(lambda *x: jnp.concatenate(x)[: len(indices)], *parts)
            overflows = _count_overflows(np.asarray(_status(batch)), indices)
            return None if overflows else batch
        if paths == chunk == 1:
            batch = fetched(draw(indices))
            return None if _count_overflows(_status(batch), indices) else batch

        # Each chunk is copied into place while it is still in cache.
        batch = jax.tree.map(lambda x: aligned_empty((len(indices), *x.shape[1:]), x.dtype), shapes)

        def fill(first: int) -> int:
            own = indices[first : first + chunk]
            for whole, part in zip(*map(jax.tree.leaves, (batch, draw(own))), strict=True):
                whole[first : first + chunk] = np.asarray(part)[: len(own)]
            return _count_overflows(_status(batch)[first : first + chunk], own)

        with closing(in_parallel(fill, range(0, len(indices), chunk))) as outcomes:
            totals = enumerate(itertools.accumulate(outcomes), 1)
            return None if any(2 * total > chunk * seen for seen, total in totals) else batch


def own_paths(n: int, devices: Devices) -> range:
    """The indices that this process draws."""
    if (n := path_count(n)) < devices.processes:
        raise ValueError(f"`n` is {n}, but each of the {devices.processes} processes needs a path.")
    return devices.share(n)


def path_count(n: int, least: int = 1) -> int:
    return whole_number(
        n, "n", limits.PATHS, least, "A key numbers no more paths: use several keys."
    )


def draw_each(draw: Callable[[Any], Any], rows: Any, capacity: int, window: Any) -> Any:
    """`vmap`, arranged to suit the device. `window` is any pytree that holds the window."""
    if len(rows) == 1:
        return take(draw(rows[0]), None)
    return map_paths(draw, rows, capacity > _SHORT_PATH and bool(parts_of(window, Interval)))


def first_capacity(
    model: AbstractProcess, rough_count: tuple[float, float], max_events: int
) -> int:
    mean, variance = rough_count
    if mean > 2 * max_events + 100:
        finding = f"about {mean:.3g} events are expected in a path"
        raise _limit_error(model, f"max_events={max_events}", finding)
    # A rate that cannot be integrated gives NaN here; the sampler then says what is wrong.
    wanted = np.nan_to_num(mean + _STANDARD_DEVIATIONS * np.sqrt(max(variance, 0)) + 8, nan=1024)
    return standard_size(min(wanted, max_events))


def _warn_if_unresolved(model: AbstractProcess, window: Interval) -> None:
    resolution = host_time_resolution(window)
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda x: isinstance(x, AbstractLaw))
    shares = {
        type(law).__name__: -np.expm1(float(law.log_survival(resolution)))
        for path, law in nodes
        if isinstance(law, AbstractLaw) and re.search("gaps|kernel", jax.tree_util.keystr(path))
    }
    for kernel in parts_of(model, AbstractExponentials):
        shares[type(kernel).__name__] = -np.expm1(-resolution * np.max(np.asarray(kernel.decay)))
    for name, share in shares.items():
        if share > _HARMLESS_SHARE:
            warnings.warn(
                f"{share:.1%} of the draws from {name} are shorter than this window can resolve "
                f"({resolution:.2g}), and are lengthened to that. A shorter window, nearer to "
                "zero, resolves more, and so may JAX's 64-bit mode.",
                PrecisionWarning,
                stacklevel=5,
            )


@program("capacity", "devices")
def _draw_chunk(
    key: PRNGKeyArray, path: Partial, indices: Any, capacity: int, devices: Devices
) -> Any:
    def draw_own(common: tuple[PRNGKeyArray, Partial], indices: Any) -> Any:
        key, path = common
        keys = jax.vmap(partial(path_key, key))(indices)
        return draw_each(lambda key: path(key, capacity), keys, capacity, path)

    return devices.map(draw_own, (key, path), indices)


def _events(batch: Events | Families) -> Any:
    return batch.events if isinstance(batch, Families) else batch


def _status(batch: Events | Families) -> Any:
    return _events(batch).status


def _count_overflows(status: Any, rows: np.ndarray) -> int:
    """Any other failure is an error."""
    failed = np.flatnonzero((status != Status.OK) & (status != Status.OVERFLOW))
    if failed.size:
        raise ValueError(
            f"Path {rows[failed[0]]} cannot be drawn. {Status(status[failed[0]]).message}"
        )
    return int(np.count_nonzero(status))


def _resized(batch: Any, capacity: int) -> Any:
    if not isinstance(batch, Families):
        return resized(batch, capacity)
    spare = ((0, 0), (0, max(0, capacity - batch.events.capacity)))
    columns = zip((batch.parent, batch.generation, batch.family), (-1, 0, -1), strict=True)
    padded: Any = (np.pad(x[:, :capacity], spare, constant_values=filler) for x, filler in columns)
    return Families(resized(batch.events, capacity), *padded)


def _patched(batch: Any, rows: np.ndarray, roomier: Any, capacity: int) -> Any:
    """The batch at a larger capacity, with these rows replaced."""
    batch = _resized(batch, capacity)
    for whole, piece in zip(jax.tree.leaves(batch), jax.tree.leaves(roomier), strict=True):
        whole[rows] = piece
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
