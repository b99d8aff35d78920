"""Draw paths without choosing a capacity."""

import warnings
from contextlib import closing
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval, as_interval
from .._data.status import PrecisionWarning, Status
from .._models.base import AbstractProcess
from .._numerics.arrays import aligned_empty, spectral_radius, standard_size, take
from .._numerics.extended import to_working_precision
from .._numerics.threads import WIDE_VECTORS, chunk_size, in_parallel, map_in_lanes
from .._numerics.variates import require_key
from .._parts.laws.base import AbstractLaw
from .._parts.parameters import parts_of
from .inputs import check_model, whole_number

MAX_EVENTS, MAX_BYTES = 2**24, 2**32

GROWTH = 4
_HARMLESS_SHARE = 0.002
_STANDARD_DEVIATIONS = 6.5


def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Interval,
    n: int | None = None,
    *,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
) -> Any:
    """Draw `n` independent paths as a batch, or a single path if `n` is `None`.

    Path i is `model.sample(jax.random.fold_in(key, i), window, capacity=...)`, whatever `n` is. If
    one overflows, all are drawn again from the same keys with more room, so the law is exact.

    Args:
        max_events: the most events that one path may have.
        max_bytes: the most memory that the result may take.
        families: return `Families`, from the model's `sample_families`, in place of `Events`.

    Raises:
        RuntimeError: if a limit is reached, as it will be for an explosive model.
    """
    check_model("simulate", model, key, window, instead="`model.sample(key, window, capacity=...)`")
    model, window = to_working_precision((model, as_interval(window)))
    window._check()
    if families and not hasattr(model, "sample_families"):
        raise TypeError(
            f"{type(model).__name__} has no families. Give it some with `grow_families`."
        )
    path = Partial(_sample_families if families else _sample, model, window)
    return draw_paths(
        key, path, model, window, n, max_events, max_bytes, model._rough_count(window)
    )


def _sample(model: AbstractProcess, window: Interval, key: PRNGKeyArray, capacity: int) -> Events:
    return model.sample(key, window, capacity=capacity)


def _sample_families(model: Any, window: Interval, key: PRNGKeyArray, capacity: int) -> Families:
    return model.sample_families(key, window, capacity=capacity)


def draw_paths(
    key: PRNGKeyArray,
    path: Partial,
    model: AbstractProcess,
    window: Interval,
    n: int | None,
    max_events: int,
    max_bytes: int,
    rough_count: tuple[float, float],
) -> Any:
    """Call `path(key, capacity)` for each path, with a capacity that holds them all."""
    require_key(key)
    paths = 1 if n is None else whole_number(n, "n")
    max_events = whole_number(max_events, "max_events")

    _warn_if_unresolved(model, window)
    capacity = first_capacity(model, rough_count, max_events)
    while True:
        capacity = min(capacity, max_events)
        if (batch := _draw_all(key, path, model, paths, capacity, max_bytes)) is not None:
            return jax.device_put(take(batch, 0) if n is None else batch, may_alias=True)
        if capacity == max_events:
            raise _limit_error(model, f"max_events={max_events}", "a path has more events")
        capacity *= GROWTH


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
    for law in parts_of(model, AbstractLaw):
        if (share := float(law.cdf(window._resolution))) > _HARMLESS_SHARE:
            warnings.warn(
                f"{share:.1%} of the draws from {type(law).__name__} are shorter than this window "
                f"can resolve ({window._resolution:.2g}), and are lengthened to that. A shorter "
                "window, nearer to zero, resolves more, and so may JAX's 64-bit mode.",
                PrecisionWarning,
                stacklevel=4,
            )


def _draw_all(
    key: PRNGKeyArray,
    path: Partial,
    model: AbstractProcess,
    paths: int,
    capacity: int,
    max_bytes: int,
) -> Any:
    """Every path on the host, or `None` as soon as one overflows."""
    chunk = 1 if paths == 1 else min(chunk_size(capacity // 2 + 1), standard_size(paths))
    draw = partial(_draw_chunk, key, path, size=chunk, capacity=capacity)
    shapes = _draw_chunk.eval_shape(key, path, np.uint32(0), size=chunk, capacity=capacity)
    size = paths * sum(x.size // chunk * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > max_bytes:
        finding = f"{paths} paths with room for {capacity} events each would take {size} bytes"
        raise _limit_error(model, f"max_bytes={max_bytes}", finding)
    if paths == 1:
        batch = jax.device_get(draw(np.uint32(0)))
        return batch if _all_fit(_status(batch), 0) else None

    # Each chunk is copied into place while it is still in cache.
    batch = jax.tree.map(lambda x: aligned_empty((paths, *x.shape[1:]), x.dtype), shapes)

    def fill(first: int) -> bool:
        part = draw(np.uint32(first))
        for whole, piece in zip(jax.tree.leaves(batch), jax.tree.leaves(part), strict=True):
            whole[first : first + chunk] = np.asarray(piece)[: paths - first]
        return _all_fit(_status(batch)[first : first + chunk], first)

    with closing(in_parallel(fill, range(0, paths, chunk))) as outcomes:
        return batch if all(outcomes) else None


@partial(jax.jit, static_argnames=("size", "capacity"), compiler_options=WIDE_VECTORS)
def _draw_chunk(key: PRNGKeyArray, path: Partial, first: Any, *, size: int, capacity: int) -> Any:
    def draw(index: Any) -> Any:
        return path(jax.random.fold_in(key, index), capacity)

    if size == 1:
        return take(draw(first), None)
    indices = first + jnp.arange(size, dtype=jnp.uint32)
    return map_in_lanes(draw, indices)


def _status(batch: Events | Families) -> Any:
    return (batch.events if isinstance(batch, Families) else batch).status


def _all_fit(status: Any, first: int) -> bool:
    """Whether no path overflowed. Any other failure is an error."""
    failed = np.flatnonzero((status != Status.OK) & (status != Status.OVERFLOW))
    if failed.size:
        raise ValueError(
            f"Path {first + failed[0]} cannot be drawn. {Status(status[failed[0]]).message}"
        )
    return not status.any()


def _limit_error(model: AbstractProcess, limit: str, finding: str) -> RuntimeError:
    radius = spectral_radius(model._offspring())
    remedy = "Shorten the window, draw fewer paths at a time, or raise the limit."
    if radius >= 1:
        remedy = (
            f"The model is explosive: its branching ratio (spectral radius) is {radius:.4g}. Bring "
            "that below 1, shorten the window, or raise the limit."
        )
    return RuntimeError(f"`simulate` stopped at its limit of {limit}: {finding}. {remedy}")
