"""`forecast`, which draws continuations of an observed sequence."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.datasets import Datasets
from .._data.events import Events
from .._data.interval import Interval
from .._data.queries import joined_to_history
from .._data.realisation import type_codes, with_clean_padding
from .._data.stacking import resized
from .._data.status import Status
from .._models.base import AbstractIntensityProcess, rough_count_next
from .._models.validity import finished
from .._numerics.arrays import take
from .._numerics.variates import seed_from
from .._runtime.cpu import on_cpu
from .._runtime.devices import using
from .._runtime.memory import standard_size
from .._runtime.programs import program
from .inputs import model_and_batch
from .paths import MAX_BYTES, MAX_EVENTS, PathSampler, path_count

_HISTORY_BYTES = 2**27


def forecast(
    key: PRNGKeyArray,
    model: AbstractIntensityProcess,
    events: Events,
    horizon: float,
    n: int,
    *,
    keep_history: bool | None = None,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    mesh: Mesh | None = None,
) -> Events:
    """Draw `n` paths over the `horizon` after the events' window, given the events.

    Whatever the events leave hidden, such as the last immigrant, is drawn afresh for each path. The
    parameters are taken as known.

    Args:
        key: a JAX random key.
        model: any model with a conditional intensity.
        events: one observed sequence.
        horizon: how far to look ahead, in the events' unit of time.
        n: the number of paths.
        keep_history: whether each path gets a copy of the events as its history, without which it
            cannot be scored or continued. By default it does if the copies take under 128 MiB.
        max_events: the most events that one path may have.
        max_bytes: the most memory that the paths may take.
        mesh: the devices to use, as for `simulate`, but each process draws all `n` paths itself.

    Returns:
        A batch of `n` paths, which `count_quantiles` and `time_to_next` summarise.

    Examples:
        >>> events = pp.Events.from_times([1.0, 2.5, 4.0], pp.Interval(0, 5))
        >>> paths = pp.forecast(jax.random.key(0), pp.Poisson(2.0), events, horizon=3.0, n=2000)
        >>> paths.shape, round(float(np.mean(paths.count)))
        ((2000,), 6)
    """
    model, batch = model_and_batch("forecast", model, events, instead="`model.sample`")
    if not isinstance(events, Events) or events.count.ndim:
        raise ValueError(
            "`forecast` continues one sequence. Take one from a batch with `batch[i]`."
        )
    n = path_count(n)
    if np.ndim(horizon) or np.asarray(horizon).dtype.kind not in "iuf" or not 0 < horizon < np.inf:
        raise ValueError(
            f"`horizon` must be a positive, finite length in the events' unit; got {horizon!r}."
        )
    data = Datasets.of(batch, pooled=True, least=model.fit_specification().least_capacity)
    forecast_state = data.transformed(type(model).forecast_state, model).sequences
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(forecast_state)):
        raise ValueError(
            "The events are impossible under this model, so it cannot continue them. If some are "
            "tied, separate them with `events.spread_ties(resolution)`."
        )
    end = take(batch.window.to_numpy(), 0)[1]
    window = Interval(end, end + float(horizon))
    path = Partial(_continue, model, forecast_state, window)
    rough = rough_count_next(model, forecast_state, window)
    with using(mesh) as devices:
        sampler = PathSampler.of(key, path, model, window, rough, max_events, max_bytes)
        paths = sampler.paths(range(n), devices.local)
        past = _histories(take(batch, 0), paths, keep_history)
        return devices.local.put(replace(paths, labels=events.labels, history=past))


def _histories(events: Events, paths: Events, wanted: bool | None) -> Events:
    """A copy of the events for each path, or an empty history that says it was omitted."""
    past = jax.device_get(_joined(events)) if events.history else resized(events, int(events.count))
    # The paths have types and marks only if the model does.
    types = None if type_codes(paths) is None else np.asarray(past.types)
    marks = None if paths.marks is None else np.asarray(past.marks, paths.marks.dtype)
    past = replace(past, marks=marks, _types=types)
    past = resized(past, standard_size(int(past.count) + paths.capacity))
    size = len(paths) * sum(leaf.nbytes for leaf in jax.tree.leaves(past))
    if not (size < _HISTORY_BYTES if wanted is None else wanted):
        past = replace(resized(past, 1), count=np.int32(0), status=np.int32(Status.HISTORY_OMITTED))
    copied = np.broadcast_to if on_cpu() else jnp.broadcast_to
    return jax.tree.map(lambda x: copied(x, (len(paths), *np.shape(x))), past)


@program
def _joined(events: Events) -> Events:
    return with_clean_padding(joined_to_history(events))


def _continue(
    model: AbstractIntensityProcess,
    forecast_state: Any,
    window: Interval,
    key: PRNGKeyArray,
    capacity: int,
) -> Events:
    return finished(model, model.draw_next(seed_from(key), forecast_state, window, capacity))
