"""Draw paths without choosing a capacity."""

import operator
from contextlib import closing
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.interval import Interval, as_interval
from .._data.status import Status
from .._models.base import AbstractProcess
from .._numerics.arrays import aligned_empty, standard_size, take
from .._numerics.extended import to_working_precision
from .._numerics.threads import in_parallel, on_cpu
from .inputs import check_model

_GROWTH = 4
_STANDARD_DEVIATIONS = 6.5
# Slots in one call: on a CPU, about what a core's cache holds.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**26


def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Interval,
    n: int | None = None,
    *,
    max_events: int = 2**24,
    max_bytes: int = 2**32,
) -> Events:
    """Draw `n` independent paths as a batch, or a single path if `n` is `None`.

    Path i is `model.sample(jax.random.fold_in(key, i), window, capacity=...)`, whatever `n` is. If
    one overflows, all are drawn again from the same keys with more room, so the law is exact.

    Args:
        max_events: the most events that one path may have.
        max_bytes: the most memory that the result may take.

    Raises:
        RuntimeError: if a limit is reached, as it will be for an explosive model.
    """
    check_model("simulate", model, key, window, instead="`model.sample(key, window, capacity=...)`")
    model, window = to_working_precision((model, as_interval(window)))
    window._check()
    paths = 1 if n is None else _positive_integer(n, "n")
    max_events = _positive_integer(max_events, "max_events")

    mean, variance = model._rough_count(window)
    # A rate that cannot be integrated gives NaN here; the sampler then says what is wrong.
    wanted = np.nan_to_num(mean + _STANDARD_DEVIATIONS * np.sqrt(max(variance, 0)) + 8, nan=1024)
    capacity = standard_size(min(wanted, max_events))
    if mean > 2 * max_events + 100:
        raise _limit_error(
            model, f"about {mean:.3g} events are expected in a path", max_events, max_bytes
        )
    while True:
        capacity = min(capacity, max_events)
        batch = _draw_all(key, model, window, paths, capacity, max_bytes)
        if isinstance(batch, Events):
            return jax.device_put(take(batch, 0) if n is None else batch, may_alias=True)
        if isinstance(batch, int):
            raise _limit_error(
                model,
                f"{paths} paths with room for {capacity} events each would take {batch} bytes",
                max_events,
                max_bytes,
            )
        if capacity == max_events:
            raise _limit_error(
                model, f"a path has more than {max_events} events", max_events, max_bytes
            )
        capacity *= _GROWTH


def _draw_all(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Interval,
    paths: int,
    capacity: int,
    max_bytes: int,
) -> Events | int | None:
    """Every path; or `None` as soon as one overflows; or the size in bytes, if that is too large."""
    fitting = max(1, (_CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK) // capacity)
    chunk = 1 if paths == 1 else min(1 << (fitting.bit_length() - 1), standard_size(paths))
    draw = partial(_draw_chunk, key, model, window, size=chunk, capacity=capacity)
    shapes = _draw_chunk.eval_shape(key, model, window, np.uint32(0), size=chunk, capacity=capacity)
    size = paths * sum(x.size // chunk * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > max_bytes:
        return size
    if paths == 1:
        batch = jax.device_get(draw(np.uint32(0)))
        return batch if _all_fit(batch.status, 0) else None

    # Each chunk is copied into place while it is still in cache.
    batch = jax.tree.map(lambda x: aligned_empty((paths, *x.shape[1:]), x.dtype), shapes)

    def fill(first: int) -> bool:
        part = draw(np.uint32(first))
        for whole, piece in zip(jax.tree.leaves(batch), jax.tree.leaves(part), strict=True):
            whole[first : first + chunk] = np.asarray(piece)[: paths - first]
        return _all_fit(batch.status[first : first + chunk], first)

    with closing(in_parallel(fill, range(0, paths, chunk))) as outcomes:
        return batch if all(outcomes) else None


@partial(jax.jit, static_argnames=("size", "capacity"))
def _draw_chunk(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Interval,
    first: Any,
    *,
    size: int,
    capacity: int,
) -> Events:
    def draw(index: Any) -> Events:
        return model.sample(jax.random.fold_in(key, index), window, capacity=capacity)

    return (
        take(draw(first), None)
        if size == 1
        else jax.vmap(draw)(first + jnp.arange(size, dtype=jnp.uint32))
    )


def _all_fit(status: Any, first: int) -> bool:
    """Whether no path overflowed. Any other failure is an error."""
    failed = np.flatnonzero((status != Status.OK) & (status != Status.OVERFLOW))
    if failed.size:
        raise ValueError(
            f"Path {first + failed[0]} cannot be drawn. {Status(status[failed[0]]).message}"
        )
    return not status.any()


def _positive_integer(value: Any, name: str) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not hasattr(value, "__index__") or operator.index(value) < 1:
        raise ValueError(f"`{name}` must be a positive whole number; got {value!r}.")
    return operator.index(value)


def _limit_error(
    model: AbstractProcess, finding: str, max_events: int, max_bytes: int
) -> RuntimeError:
    radius = np.abs(np.linalg.eigvals(np.asarray(model._offspring()))).max()
    remedy = "Shorten the window, draw fewer paths at a time, or raise the limit."
    if radius >= 1:
        remedy = (
            f"The model is explosive: its branching ratio (spectral radius) is {radius:.4g}, so its "
            "rate grows without bound. Bring that below 1, shorten the window, or raise the limit."
        )
    return RuntimeError(
        f"`simulate` stopped at its limit (max_events={max_events}, max_bytes={max_bytes}): {finding}. {remedy}"
    )
