"""Draw paths without choosing a capacity."""

from collections.abc import Iterator
from typing import Any

from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval, check_interval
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
_USUAL_DISPERSION = 2


def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window,
    n: int | None = None,
    *,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
    mesh: Mesh | None = None,
) -> Any:
    """Draw `n` independent paths as a batch, or a single path if `n` is `None`.

    Path i is `model.sample(jax.random.fold_in(key, i), window, capacity=...)`, whatever `n` is. One
    that overflows is drawn again from the same key with more room, so the law is exact.

    Args:
        max_events: the most events that one path may have.
        max_bytes: the most memory that the result may take.
        families: return `Families`, from the model's `sample_families`, in place of `Events`.
        mesh: the devices to use, by default all. The batch is split over them if their number
            divides `n`, and is otherwise on the first. Each of several processes gets its share.

    Raises:
        RuntimeError: if a limit is reached, as it will be for an explosive model.
    """
    with using(mesh) as devices:
        drawing = _drawing("simulate", key, model, window, (max_events, max_bytes), families)
        if n is None:
            return drawing.one(devices)
        return drawing.batch(own_paths(n, devices), devices.local)


def stream(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window,
    n: int,
    *,
    first: int = 0,
    batch_size: int | None = None,
    progress: bool | None = None,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
    mesh: Mesh | None = None,
) -> Iterator[tuple[range, Any]]:
    """The paths of `simulate`, a batch at a time, in memory that does not grow with `n`.

    It yields each batch's path indices, as a `range`, and the batch. The other arguments are those
    of `simulate`.

    Args:
        first: the first path to draw. To resume, give the `stop` of the last range dealt with.
        batch_size: the paths in a batch. By default, about four million slots' worth.
        progress: whether to show a progress bar. By default a long run in a terminal does.
    """
    with using(mesh) as devices:
        drawing = _drawing("stream", key, model, window, (max_events, max_bytes), families)
    own, local = own_paths(n, devices), devices.local
    if (first := whole_number(first, "first", limits.PATHS, 0)) > n:
        raise ValueError(f"`first` is {first}, beyond `n`, which is {n} and counts from path 0.")
    if batch_size is None:
        batch_size = local.count * floor_power_of_two(_STREAMED_SLOTS // drawing.capacity)
    size, remaining = (
        whole_number(batch_size, "batch_size", limits.PATHS),
        own[max(0, first - own.start) :],
    )

    def batches(drawing: PathSampler) -> Iterator[tuple[range, Any]]:
        with progress_bar("stream", "path", len(own) - len(remaining), len(own), progress) as bar:
            for offset in range(0, len(remaining), size):
                indices = remaining[offset : offset + size]
                with using(mesh):
                    batch = drawing.batch(indices, local)
                # Room that was needed once is kept, so that the caller seldom compiles again.
                drawing = drawing._replace(capacity=getattr(batch, "events", batch).capacity)
                yield indices, batch
                bar.update(len(indices))

    return batches(drawing)


def compile_simulation(
    key: PRNGKeyArray, model: AbstractProcess, window: Window, n: int, count: int, mesh: Any
) -> None:
    """Begin compiling for a `simulate` of such a model, with about `count` events in a path."""
    with using(mesh) as devices:
        model, window = prepared(*uncommitted((model, window)))
        path, rough = Partial(_sample, model, window), (count, _USUAL_DISPERSION * count)
        drawing = PathSampler.of(key, path, model, window, (MAX_EVENTS, MAX_BYTES), rough)
        drawing.compile_ahead(n, devices.local)


def _drawing(
    verb: str, key: PRNGKeyArray, model: Any, window: Any, largest: tuple[int, int], families: bool
) -> PathSampler:
    check_model(verb, model, key, window, instead="`model.sample(key, window, capacity=...)`")
    model, window = prepared(*uncommitted((model, as_window(window))))
    if isinstance(window, Interval):
        check_interval(window)
    if families and not hasattr(model, "sample_families"):
        raise TypeError(
            f"{type(model).__name__} has no families. Give it some with `grow_families`."
        )
    path = Partial(_sample_families if families else _sample, model, window)
    return PathSampler.of(key, path, model, window, largest, model.rough_count(window))


def _sample(model: AbstractProcess, window: Interval, key: PRNGKeyArray, capacity: int) -> Events:
    return model.sample(key, window, capacity=capacity)


def _sample_families(model: Any, window: Interval, key: PRNGKeyArray, capacity: int) -> Families:
    return model.sample_families(key, window, capacity=capacity)
