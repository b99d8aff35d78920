"""Predict the next event after every prefix of a sequence, and score a model on held-out data."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algorithms.next_event import NextEvent, next_event
from .._data.buckets import scoring_batches
from .._data.checks import require_events
from .._data.events import Events
from .._data.queries import joined_to_history
from .._data.realisation import with_clean_padding
from .._data.stretches import stretches_of
from .._models.base import AbstractIntensityProcess, check_past, hazard_of
from .._models.terms import waits_of
from .._models.validity import is_usable, scorable
from .._numerics.derivatives import jvp_of_moving
from .._numerics.extended import to_working_precision
from .._numerics.failure import or_nan
from .._runtime.batch_axes import batch_in_front
from .._runtime.cpu import map_rows
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.threads import in_parallel
from .inputs import model_and_batch, require_kind
from .tables import format_table

_SLOTS_AT_ONCE = 2**12


@shardable
def predict_next(model: AbstractIntensityProcess, events: Events) -> NextEvent:
    """Predict the next event after each one, given the events up to and including it.

    The wait has the survival function exp(−∫ λ), where λ is the intensity if no event comes. The
    end of the window plays no part. This is a pure function, for `jit`, `vmap` and `grad`.

    It integrates by adaptive quadrature over waits from 1e-25 to 1e25, with an estimated error of
    1e-7 for each panel (1e-4 in float32), and gives NaN where it cannot reach that.

    Args:
        model: any model with a conditional intensity.
        events: one sequence, or a batch. Any history counts as earlier events.

    Returns:
        The mean wait, the median wait and the probabilities of the types, for each slot. They are
        NaN if the events are not `ok` or a parameter is outside its domain.

    Examples:
        >>> model = pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 1.0))
        >>> events = pp.Events.from_times([0.0], pp.Interval(0, 1))
        >>> round(float(pp.predict_next(model, events).mean_wait[0]), 4)
        0.7869
    """
    require_kind("predict_next", model, AbstractIntensityProcess)
    model.check_data(require_events(events))
    check_past(model, events)
    return _predict_each(*to_working_precision((model, events)))


@program
def _predict_each(model: AbstractIntensityProcess, events: Events) -> NextEvent:
    if events.ndim:
        return map_rows(partial(_predict_each, model), events)
    found = _predict(model, with_clean_padding(scorable(events)))
    return jax.tree.map(partial(or_nan, is_usable(model, events)), found)


@batch_in_front
def _by_quadrature(differentiable: bool, model: Any, events: Events) -> NextEvent:
    return next_event(hazard_of(model, events), events.mask, differentiable)


_predict = jax.custom_jvp(partial(_by_quadrature, False))
_predict.defjvp(partial(jvp_of_moving, partial(_by_quadrature, True)), symbolic_zeros=True)


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class PredictionScores:
    """How well a model predicts events, one step ahead. Print it for a table.

    The errors and the accuracy are over the events that have one before them, in their window or
    their history, and are NaN if none has. A wait that is not wholly in one stretch is left out.

    Attributes:
        log_likelihood: the log-likelihood for each event, which is the sum of the next three.
        time: the part from the waits, and from the stretch after each sequence's last event.
        type: the part from the types, given the times.
        mark: the part from the marks.
        wait_rmse: the root mean squared error of the mean wait.
        wait_mae: the mean absolute error of the median wait.
        type_accuracy: how often the most probable type, not knowing the time, was the right one.
        count: the number of events scored.
    """

    log_likelihood: float
    time: float
    type: float
    mark: float
    wait_rmse: float
    wait_mae: float
    type_accuracy: float
    count: int

    def __repr__(self) -> str:
        rows = [(x.name, f"{getattr(self, x.name):.6g}") for x in fields(self)[:-1]]
        table = format_table(("score", "for each event"), rows, "<>")
        return f"Predictions of {self.count} events, one step ahead\n{table}"


def prediction_scores(model: AbstractIntensityProcess, events: Events) -> PredictionScores:
    """Score a model's prediction of each event from those before it.

    To take each sequence's first event as given, as benchmarks often do, score the second part of
    `events.split(t)`, with `t` the times of those events.

    Args:
        model: any model with a conditional intensity.
        events: one sequence, or a batch or a list of them.

    Returns:
        The log-likelihood for each event with its parts, the errors in the wait, and the accuracy
        of the type.

    Examples:
        >>> events = pp.Events.from_times([1.0, 2.0, 4.0], pp.Interval(0, 4))
        >>> scores = pp.prediction_scores(pp.Poisson(1.0), events)
        >>> round(scores.log_likelihood, 4), round(scores.wait_rmse, 4)
        (-1.3333, 0.7071)
    """
    instead = "`predict_next` and `model.log_likelihood_terms`"
    model, batch = model_and_batch("prediction_scores", model, events, instead=instead)
    check_past(model, batch)
    model.fit_specification().check(batch)
    if not (count := int(model.fit_specification().count_scored(batch).sum())):
        raise ValueError("There are no events to score. Check the window and any filters.")
    parts = scoring_batches(batch, _SLOTS_AT_ONCE)
    sums = in_parallel(lambda part: np.asarray(_sums_of_each(model, part), float).sum(0), parts)
    time, kind, mark, squares, errors, hits, predicted = np.sum(list(sums), axis=0).tolist()
    if np.isnan([time, kind, mark, squares]).any():
        raise ValueError(
            "The model's intensity or its integral is not finite on these events or after them. "
            "`predict_next` and `model.log_likelihood_terms` show where."
        )
    squares, errors, hits = (x / (predicted or np.nan) for x in (squares, errors, hits))
    time, kind, mark = (x / count for x in (time, kind, mark))
    return PredictionScores(time + kind + mark, time, kind, mark, squares**0.5, errors, hits, count)


@program
def _sums_of_each(model: AbstractIntensityProcess, batch: Events) -> Float[Array, "rows 7"]:
    return map_rows(partial(_sums, model), batch)


def _sums(model: AbstractIntensityProcess, events: Events) -> Float[Array, "7"]:
    terms, whole = model.log_likelihood_terms(events), with_clean_padding(joined_to_history(events))
    slots, first = jnp.arange(whole.capacity, dtype=jnp.int32), whole.count - events.count
    # The slots that a scored event follows.
    wanted = (slots + 1 >= first) & (slots + 1 < whole.count)
    if (stretches := stretches_of(events)) is not None:
        index, is_open = stretches.locate(whole.exact_times)
        wanted &= jnp.all(is_open & jnp.roll(is_open, -1, 0) & (index == jnp.roll(index, -1, 0)), 1)
    found, waits = next_event(hazard_of(model, whole), wanted, False), waits_of(whole)[1:]
    is_right = jnp.argmax(found.type_probabilities, 1).astype(jnp.int32) == jnp.roll(
        whole.types, -1
    )
    each = [(found.mean_wait - waits) ** 2, jnp.abs(found.median_wait - waits), is_right, wanted]
    totals = [jnp.sum(jnp.where(wanted, x.astype(waits.dtype), 0)) for x in each]
    return jnp.stack([terms.time.sum() + terms.tail, terms.type.sum(), terms.mark.sum(), *totals])
