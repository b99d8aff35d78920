"""Draw what may happen next."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.datasets import Datasets
from .._data.events import Events
from .._data.interval import Interval
from .._models.base import AbstractIntensityProcess, finished
from .._numerics.arrays import take
from .._numerics.variates import seed_from
from .inputs import accurate_enough, model_and_batch
from .simulate import MAX_BYTES, MAX_EVENTS, draw_paths


def forecast(
    key: PRNGKeyArray,
    model: AbstractIntensityProcess,
    events: Events,
    horizon: float,
    n: int,
    *,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
) -> Events:
    """Draw `n` paths over the `horizon` after the events' window, given the events.

    Whatever the events leave hidden, such as the last immigrant, is drawn afresh for each path. The
    parameters are taken as known. The result is a batch, with `count_quantiles` and `time_to_next`.
    The limits are those of `simulate`.
    """
    model, batch = model_and_batch("forecast", model, events, instead="`model.sample`")
    if not isinstance(events, Events) or events.count.ndim:
        raise ValueError(
            "`forecast` continues one sequence. Take one from a batch with `batch[i]`."
        )
    if np.ndim(horizon) or np.asarray(horizon).dtype.kind not in "iuf" or not 0 < horizon < np.inf:
        raise ValueError(
            f"`horizon` must be a positive, finite length in the events' unit; got {horizon!r}."
        )
    data = Datasets.of(batch, pooled=True)
    model = accurate_enough(model, data)
    outlook = data.transformed(type(model)._outlook, model).sequences
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outlook)):
        raise ValueError(
            "The events are impossible under this model, so it cannot continue them. If some are "
            "tied, separate them with `events.spread_ties(resolution)`."
        )
    end = take(batch.window.to_numpy(), 0)[1]
    window = Interval(end, end + float(horizon))
    paths = draw_paths(
        key, Partial(_continue, model, outlook, window), model, window, n, max_events, max_bytes
    )
    return replace(paths, labels=events.labels)


def _continue(
    model: AbstractIntensityProcess,
    outlook: Any,
    window: Interval,
    key: PRNGKeyArray,
    capacity: int,
) -> Events:
    return finished(model, model._draw_next(seed_from(key), outlook, window, capacity))
