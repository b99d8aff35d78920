"""`simulate` and `stream`, which draw paths and choose their capacity."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, TypedDict, Unpack, overload

from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval, check_interval
from .._data.points import Points
from .._data.regions.base import AbstractRegion
from .._data.windows import Window, as_window
from .._models.base import AbstractProcess, prepared
from .._numerics import limits
from .._numerics.limits import whole_number
from .._runtime.devices import uncommitted, using
from .._runtime.memory import floor_power_of_two
from .inputs import check_model
from .paths import MAX_BYTES, MAX_EVENTS, PathSampler, own_paths
from .progress import progress_bar

_STREAMED_SLOTS = 2**22
# The ratio of a count's variance to its mean that is assumed when compiling ahead.
_USUAL_DISPERSION = 2


class _Options(TypedDict, total=False):
    max_events: int
    max_bytes: int
    mesh: Mesh | None


class _StreamOptions(_Options, total=False):
    first: int
    batch_size: int | None
    progress: bool | None


@overload
def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Interval | tuple[float, float],
    n: int | None = ...,
    *,
    families: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Events: ...
@overload
def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: AbstractRegion,
    n: int | None = ...,
    *,
    families: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Points: ...
@overload
def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window | tuple[float, float],
    n: int | None = ...,
    *,
    families: Literal[True],
    **options: Unpack[_Options],
) -> Families: ...
def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window | tuple[float, float],
    n: int | None = None,
    *,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
    mesh: Mesh | None = None,
) -> Events | Points | Families:
    """Draw `n` independent paths as a batch, or a single path if `n` is `None`.

    Path i is `model.sample(jax.random.fold_in(key, i), window, capacity=...)`, whatever `n` is. One
    that overflows is drawn again from the same key with more room, so the law is exact.

    Args:
        key: a JAX random key.
        model: the process to draw from.
        window: an `Interval` of time, a pair `(start, end)`, or a region of space.
        n: the number of paths.
        max_events: the most events that one path may have.
        max_bytes: the most memory that the result may take.
        families: whether to record each event's parent, by the model's `sample_families`.
        mesh: the devices to use, by default all. The batch is split over them if their number
            divides `n`, and is otherwise on the first. Each of several processes gets its own part.

    Returns:
        `Events` on an interval, `Points` in a region, or `Families` if `families` is true.

    Raises:
        RuntimeError: if a limit is reached, as it will be for an explosive model.

    Examples:
        >>> paths = pp.simulate(jax.random.key(0), pp.Poisson(2.0), pp.Interval(0, 5), n=2000)
        >>> paths.shape, round(float(np.mean(paths.count)))
        ((2000,), 10)
    """
    with using(mesh) as devices:
        sampler = _path_sampler("simulate", key, model, window, max_events, max_bytes, families)
        if n is None:
            return sampler.one(devices)
        return sampler.batch(own_paths(n, devices), devices.local)


@overload
def stream(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Interval | tuple[float, float],
    n: int,
    *,
    families: Literal[False] = ...,
    **options: Unpack[_StreamOptions],
) -> Iterator[tuple[range, Events]]: ...
@overload
def stream(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: AbstractRegion,
    n: int,
    *,
    families: Literal[False] = ...,
    **options: Unpack[_StreamOptions],
) -> Iterator[tuple[range, Points]]: ...
@overload
def stream(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window | tuple[float, float],
    n: int,
    *,
    families: Literal[True],
    **options: Unpack[_StreamOptions],
) -> Iterator[tuple[range, Families]]: ...
def stream(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window | tuple[float, float],
    n: int,
    *,
    first: int = 0,
    batch_size: int | None = None,
    progress: bool | None = None,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
    mesh: Mesh | None = None,
) -> Iterator[tuple[range, Events | Points | Families]]:
    """Draw the paths of `simulate` a batch at a time, in memory that does not grow with `n`.

    Args:
        key: a JAX random key.
        model: the process to draw from.
        window: an `Interval` of time, a pair `(start, end)`, or a region of space.
        n: the number of paths in all, counted from path 0.
        first: the first path to draw. To resume, give the `stop` of the last range dealt with.
        batch_size: the paths in a batch. By default a batch has about four million slots.
        progress: whether to show a progress bar. By default a long run in a terminal does.
        max_events: the most events that one path may have.
        max_bytes: the most memory that one batch may take.
        families: whether to record each event's parent, by the model's `sample_families`.
        mesh: the devices to use, as for `simulate`.

    Returns:
        An iterator of pairs: the paths' indices, as a `range`, and the batch of those paths.

    Examples:
        >>> model, window = pp.Poisson(2.0), pp.Interval(0, 5)
        >>> for indices, batch in pp.stream(jax.random.key(0), model, window, 32, batch_size=16):
        ...     print(indices, batch.shape)
        range(0, 16) (16,)
        range(16, 32) (16,)
    """
    with using(mesh) as devices:
        sampler = _path_sampler("stream", key, model, window, max_events, max_bytes, families)
    own, local = own_paths(n, devices), devices.local
    if (first := whole_number(first, "first", limits.PATHS, 0)) > n:
        raise ValueError(f"`first` is {first}, beyond `n`, which is {n} and counts from path 0.")
    if batch_size is None:
        batch_size = local.count * floor_power_of_two(_STREAMED_SLOTS // sampler.capacity)
    size = whole_number(batch_size, "batch_size", limits.PATHS)
    remaining = own[max(0, first - own.start) :]

    def batches(sampler: PathSampler) -> Iterator[tuple[range, Any]]:
        with progress_bar("stream", "path", len(own) - len(remaining), len(own), progress) as bar:
            for offset in range(0, len(remaining), size):
                indices = remaining[offset : offset + size]
                with using(mesh):
                    batch = sampler.batch(indices, local)
                # Room that was needed once is kept, so that the caller seldom compiles again.
                sampler = sampler._replace(capacity=getattr(batch, "events", batch).capacity)
                yield indices, batch
                bar.update(len(indices))

    return batches(sampler)


def compile_simulation(
    key: PRNGKeyArray, model: AbstractProcess, window: Window, n: int, count: int, mesh: Any
) -> None:
    """Begin compiling for a `simulate` of such a model, with about `count` events in a path."""
    with using(mesh) as devices:
        model, window = prepared(*uncommitted((model, window)))
        path, rough = Partial(_sample, model, window), (count, _USUAL_DISPERSION * count)
        sampler = PathSampler.of(key, path, model, window, rough)
        sampler.compile_ahead(n, devices.local)


def _path_sampler(
    verb: str,
    key: PRNGKeyArray,
    model: Any,
    window: Any,
    max_events: int,
    max_bytes: int,
    families: bool,
) -> PathSampler:
    check_model(verb, model, key, window, instead="`model.sample(key, window, capacity=...)`")
    model, window = prepared(*uncommitted((model, as_window(window))))
    if isinstance(window, Interval):
        check_interval(window)
    path = Partial(sampler_for(model, families), model, window)
    return PathSampler.of(
        key, path, model, window, model.rough_count(window), max_events, max_bytes
    )


def sampler_for(model: AbstractProcess, families: bool) -> Callable[..., Any]:
    """A function of the model, a window, a key and a capacity."""
    if families and not hasattr(model, "sample_families"):
        raise TypeError(
            f"{type(model).__name__} has no families. Give it some with `grow_families`."
        )
    return _sample_families if families else _sample


def _sample(model: AbstractProcess, window: Interval, key: PRNGKeyArray, capacity: int) -> Events:
    return model.sample(key, window, capacity=capacity)


def _sample_families(model: Any, window: Interval, key: PRNGKeyArray, capacity: int) -> Families:
    return model.sample_families(key, window, capacity=capacity)
