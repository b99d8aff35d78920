"""`simulate_each`, which draws paths from every model of a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval, check_interval
from .._data.points import Points
from .._data.windows import Window, as_window
from .._models.base import AbstractProcess, prepared
from .._numerics.arrays import parts_of, take
from .._numerics.extended import to_working_precision
from .._parts.fields.base import AbstractField, grid_size
from .._parts.parameters import Domain, check_domains, leaves_of
from .._runtime.devices import to_host, uncommitted, using
from .._runtime.tracing import require_untraced
from .inputs import require_model
from .paths import MAX_BYTES, MAX_EVENTS, PathSampler, path_count, roughly_largest
from .simulate import sampler_for

_BUILD = "Build them under `jax.vmap`, take `fit_each(...).model`, or give a list of models."


def simulate_each(
    key: PRNGKeyArray,
    models: AbstractProcess | Sequence[AbstractProcess],
    window: Window | tuple[float, float],
    n: int | None = None,
    *,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
    mesh: Mesh | None = None,
) -> Events | Points | Families:
    """Draw one path, or `n` paths, from each model of a batch.

    The path of model j is `models[j].sample(jax.random.fold_in(key, j), ...)`, and its `n` paths
    are those that `simulate` draws from that key. A path that overflows is drawn again with more
    room, so the law is exact however unequal the counts are.

    Args:
        key: a JAX random key.
        models: one model whose arrays all have a leading axis, as from `jax.vmap` or `fit_each`. Or
            a list of models of one form.
        window: one window for all, or an `Interval` with a pair of ends for each model.
        n: the number of paths from each model.
        max_events: the most events that one path may have.
        max_bytes: the most memory that the result may take. Every path gets the longest one's room.
        families: whether to record each event's parent, by the models' `sample_families`.
        mesh: the devices to use, as for `simulate`, but each process draws all the paths itself.

    Returns:
        A batch with a row for each model, and a second axis for the paths if `n` is given.

    Raises:
        RuntimeError: if a limit is reached, as it will be if any model is explosive.

    Examples:
        >>> models = jax.vmap(pp.Poisson)(jnp.array([1.0, 100.0]))
        >>> paths = pp.simulate_each(jax.random.key(0), models, pp.Interval(0, 1), n=2000)
        >>> paths.shape, np.mean(paths.count, axis=1).round(-1).tolist()
        ((2, 2000), [0.0, 100.0])
    """
    require_untraced("simulate_each", (key, models, window), "`jax.vmap` over `model.sample`")
    batch, size = _as_batch(models)
    windows = _as_windows(window, size)
    rows = (_with_finest_grids(batch, windows, size), windows)

    def rough_count(row: int) -> tuple[float, float]:
        model, window = take(rows, row)
        return model.rough_count(window)

    model, first = take(rows, 0)
    prepared(model, first)
    path = Partial(partial(_of_row, sampler_for(model, families)))
    rough = roughly_largest(rough_count, size)
    with using(mesh) as devices:
        sampler = PathSampler.of(key, path, model, first, rough, max_events, max_bytes)
        sampler = sampler.for_rows(rows, None if n is None else path_count(n))
        return devices.local.put(sampler.of_all_rows(devices.local))


def _of_row(sample: Callable[..., Any], row: tuple[Any, Window], *arguments: Any) -> Any:
    return sample(*row, *arguments)


def _as_batch(models: Any) -> tuple[Any, int]:
    """One checked model on the host, whose arrays have a row for each, and the number of rows."""
    if isinstance(models, list | tuple):
        models = _stacked(models)
    if not isinstance(models, AbstractProcess):
        require_model("simulate_each", models)
    models = to_host(to_working_precision(uncommitted(models)))
    sizes = {np.shape(x)[:1] for x in jax.tree.leaves(models)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            "`simulate_each` needs a batch of models, in which every array has the same leading "
            f"axis. {_BUILD} For one model, use `simulate`."
        )
    ((size,),) = sizes
    require_model("simulate_each", take(models, 0))
    for row in _doubtful_rows(models, size):
        try:
            check_domains(take(models, row))
        except ValueError as error:
            raise ValueError(f"In model {row}, {error}") from None
    return models, size


def _stacked(models: Sequence[Any]) -> Any:
    for model in models:
        require_model("simulate_each", model)
    forms = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in models}
    if len(forms) != 1:
        raise ValueError(
            "The list must hold one or more models that differ only in their numbers. Call "
            "`simulate` for each form of model, and join the paths with `stack`."
        )
    return jax.tree.map(lambda *x: np.stack(x), *to_host(to_working_precision(list(models))))


def _doubtful_rows(models: Any, size: int) -> np.ndarray:
    """The rows in which a parameter may be outside its domain."""
    is_valid = np.ones(size, bool)
    for leaf in leaves_of(models):
        domain = Domain.POSITIVE if leaf.domain is Domain.SIMPLEX else leaf.domain
        is_valid &= domain.contains(leaf.value).reshape(size, -1).all(1)
    return np.flatnonzero(~is_valid)


def _as_windows(window: Any, size: int) -> Any:
    """A window for each model, on the host."""
    is_batch = isinstance(window, Interval) and window.start.shape
    if is_batch and window.start.shape != (size,):
        raise ValueError(
            f"There are {size} models, but `window` has the shape {window.start.shape}. Give one "
            "window, or one for each."
        )
    window = to_host(to_working_precision(window if is_batch else as_window(window)))
    if isinstance(window, Interval):
        check_interval(window)
    return (
        window if is_batch else jax.tree.map(lambda x: np.broadcast_to(x, (size, *x.shape)), window)
    )


def _with_finest_grids(models: Any, windows: Any, size: int) -> Any:
    """Give every model the grids of the one whose random fields need the finest."""
    if not parts_of(models, AbstractField):
        return models
    each = (prepared(*take((models, windows), row)) for row in range(size))
    finest, _ = max(each, key=lambda x: grid_size(*x))
    return jax.tree.unflatten(jax.tree.structure(finest), jax.tree.leaves(models))
