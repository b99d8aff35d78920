"""`forecast`, which draws continuations of observed sequences."""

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
from .._data.interval import Interval, during
from .._data.io.dates import holds_dates
from .._data.metadata import calendar_of, in_own_unit, metadata_of, with_metadata
from .._data.queries import joined_to_history
from .._data.realisation import type_codes, with_clean_padding
from .._data.stacking import resized
from .._data.status import Status
from .._models.base import AbstractIntensityProcess, rough_count_next
from .._models.validity import finished
from .._numerics.arrays import take
from .._numerics.variates import seed_from
from .._runtime.cpu import on_cpu
from .._runtime.devices import fetched, using
from .._runtime.memory import standard_size
from .inputs import model_and_batch
from .paths import MAX_BYTES, MAX_EVENTS, PathSampler, path_count, roughly_largest

_HISTORY_BYTES = 2**27


def forecast(
    key: PRNGKeyArray,
    model: AbstractIntensityProcess,
    events: Events,
    horizon: Any,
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
        events: one observed sequence, or a batch or a list of them.
        horizon: how far to look ahead, in the events' unit of time. A batch may have one for each.
            Events that came as dates also take a duration, or the date on which to stop.
        n: the number of paths for each sequence.
        keep_history: whether each path gets a copy of the events as its history, without which it
            cannot be scored or continued. By default it does if the copies take under 128 MiB.
        max_events: the most events that one path may have.
        max_bytes: the most memory that the paths may take.
        mesh: the devices to use, as for `simulate`, but each process draws all `n` paths itself.

    Returns:
        A batch of `n` paths, which `count_quantiles` and `time_to_next` summarise. For a batch of
        sequences it has two axes, and row i is the forecast of sequence i from the key
        `jax.random.fold_in(key, i)`.

    Examples:
        >>> events = pp.Events.from_times([1.0, 2.5, 4.0], pp.Interval(0, 5))
        >>> paths = pp.forecast(jax.random.key(0), pp.Poisson(2.0), events, horizon=3.0, n=2000)
        >>> paths.shape, round(float(np.mean(paths.count)))
        ((2000,), 6)
    """
    model, batch = model_and_batch("forecast", model, events, instead="`model.sample` with `given`")
    n, windows = path_count(n), _windows_after(batch, horizon)
    is_one = isinstance(events, Events) and not events.ndim
    data = Datasets.of(batch, pooled=True, least=model.fit_specification().least_capacity)
    states = data.transformed(type(model).forecast_state, model).on_host()
    _check_possible(states, is_one)

    def rough_count(row: int) -> tuple[float, float]:
        return rough_count_next(model, *take((states, windows), row))

    rough, first = roughly_largest(rough_count, len(batch)), take((states, windows), 0)
    path = Partial(_continue, model, *[first] * is_one)
    with using(mesh) as devices:
        sampler = PathSampler.of(key, path, model, first[1], rough, max_events, max_bytes)
        if is_one:
            paths = take(sampler.paths(range(n), devices.local), None)
        else:
            paths = sampler.for_rows((states, windows), n).of_all_rows(devices.local)
        paths = replace(paths, labels=batch.labels, history=_histories(data, paths, keep_history))
        paths = devices.local.put(take(paths, 0) if is_one else paths)
    metadata = metadata_of(batch)
    metadata = metadata and (metadata.taken(0) if is_one else metadata).repeated(n)
    return with_metadata(paths, metadata)


def _windows_after(batch: Events, horizon: Any) -> Interval:
    end = batch.window.to_numpy()[1]
    lengths = given = np.asarray(horizon)
    if calendar_of(batch):
        lengths = np.asarray(in_own_unit(batch, horizon, "horizon", each=True))
        lengths = lengths - end if holds_dates(given) else lengths
    is_numeric = lengths.dtype.kind in "iuf" and lengths.shape in ((), batch.shape)
    if not is_numeric or not np.all((lengths > 0) & (lengths < np.inf)):
        raise ValueError(
            "`horizon` must be a positive, finite length in the events' unit, or one for each "
            f"sequence of a batch; got {horizon!r}. Events that came as dates also take a "
            "duration, or a date after their window."
        )
    ahead = Interval(end, end + lengths.astype(float))
    return fetched(during(batch.window, ahead.exact_start, ahead.exact_end))


def _check_possible(states: Any, is_one: bool) -> None:
    for leaf in jax.tree.leaves(states):
        if (rows := np.nonzero(np.isnan(leaf))[0]).size:
            raise ValueError(
                f"The events{f' of sequence {rows[0]}' * (not is_one)} are impossible under this "
                "model, so it cannot continue them. If some are tied, separate them with "
                "`events.spread_ties(resolution)`."
            )


def _histories(data: Datasets, paths: Events, wanted: bool | None) -> Events:
    """A copy of its sequence for each path, or an empty history that says it was omitted."""
    past = (data.transformed(_joined, None) if data.sequences.history else data).on_host()
    # The paths have types and marks only if the model does.
    types = None if type_codes(paths) is None else np.asarray(past.types)
    marks = paths.marks
    if marks is not None:
        marks = jax.tree.map(lambda own, x: np.asarray(x, own.dtype), marks, past.marks)
    past = replace(past, marks=marks, _types=types, _stretches=None)
    past = resized(past, standard_size(past.count.max() + paths.capacity))
    size = paths.shape[1] * sum(leaf.nbytes for leaf in jax.tree.leaves(past))
    if not (size < _HISTORY_BYTES if wanted is None else wanted):
        omitted = np.full_like(past.status, Status.HISTORY_OMITTED)
        past = replace(resized(past, 1), count=0 * past.count, status=omitted)
    copied = np.broadcast_to if on_cpu() else jnp.broadcast_to
    return jax.tree.map(lambda x: copied(x[:, None], (*paths.shape, *x.shape[1:])), past)


def _joined(_: None, events: Events) -> Events:
    return with_clean_padding(joined_to_history(events))


def _continue(
    model: AbstractIntensityProcess, row: tuple[Any, Interval], key: PRNGKeyArray, capacity: int
) -> Events:
    """`row` is the forecast state and the window."""
    return finished(model, model.draw_next(seed_from(key), *row, capacity))
