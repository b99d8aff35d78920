"""Train on minibatches, in JAX's own precision, with dropout, early stopping and checkpoints."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data.buckets import bucketed
from ..._data.events import Events
from ..._models.base import AbstractLikelihoodProcess, check_past
from ..._numerics import limits
from ..._numerics.limits import whole_number
from ..._numerics.variates import require_key
from ..._parts.parameters import free_names
from ..._parts.penalties import L1
from ..._runtime.devices import Devices, fetched, uncommitted
from ..._runtime.programs import program
from ..inputs import model_and_batch, require_free
from ..progress import progress_bar
from ..rounding import warn_of_rounded_times
from .assembly import result_of_training
from .checkpoint import Checkpoint, Progress
from .coordinates import as_mask
from .dead_times import NEEDS_NEWTON, refuse_dead_times
from .loss import Loss, check_optimizer
from .optax_search import Schedule
from .penalty import Penalty
from .result import FitResult, FitWarning, TrainingRecord
from .trainer import Scorer, Trainer, first_iterates

_MAX_STEPS, _BATCH_SIZE, _PATIENCE = 10_000, 32, 10
# A smaller gain in the log-likelihood for each event does not renew the patience.
_LEAST_GAIN = 1e-4
# Each bucket is a program to compile.
_BUCKETS = 4


class TrainingOptions(NamedTuple):
    """The arguments of `fit` that only training takes."""

    key: PRNGKeyArray | None
    validation: Any
    patience: int | None
    checkpoint: Any

    @property
    def are_given(self) -> bool:
        return any(x is not None for x in self)


@functools.cache
def _default_optimizer() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))


def train(
    model: Any,
    data: Any,
    structure: Any,
    schedule: Schedule,
    options: TrainingOptions,
    devices: Devices,
) -> FitResult:
    """`fit`, by an optimiser's steps on the device. `structure` has its fixed, mask and penalty."""
    if devices.processes > 1:
        raise ValueError(
            "Training on minibatches runs in one process. Pass "
            "`mesh=Mesh(jax.local_devices(), 'batch')`, or write your own loop over `minibatches`."
        )
    model, batch = _checked(model, data, "data")
    devices = devices if len(batch) > 1 else devices.first
    held_out = _checked_validation(model, options.validation, batch)
    names = require_free(free_names(model, structure.fixed))
    for events in filter(None, (batch, held_out)):
        model.fit_specification().check(events, names)
    refuse_dead_times(model, names, NEEDS_NEWTON)
    if model.fit_specification().depends_on_the_past:
        warn_of_rounded_times(batch, "biases the fit", stacklevel=3)
    max_steps = whole_number(_or(schedule.max_steps, _MAX_STEPS), "max_steps", limits.STEPS)
    patience = whole_number(_or(options.patience, _PATIENCE), "patience", limits.STEPS)
    check_optimizer(optimizer := _or(schedule.optimizer, _default_optimizer()))
    key = uncommitted(require_key(_or(options.key, jax.random.key(0))))

    on_data = Scorer.of(model, batch, devices)
    on_held_out = None if held_out is None else Scorer.of(model, held_out, devices)
    model = _better_start(model, batch, on_data)
    loss = Loss(model, as_mask(structure.mask, model), Penalty.of(structure.penalty, model))
    if loss.penalty and any(isinstance(x, L1) for x in loss.penalty.separable):
        raise ValueError(
            "`L1` needs Newton's method to reach exact zeros, and training takes no such steps. "
            "Use `L2` or a smooth function."
        )
    size, buckets = _or(schedule.batch_size, _BATCH_SIZE), bucketed(batch, _BUCKETS)
    trainer = Trainer(optimizer, devices, loss, key, buckets, size, on_data.scored)
    iterates = first_iterates(optimizer, names, model)
    first = _score(on_held_out, model)
    progress = Progress(
        iterates, fetched(iterates.free), np.fmax(first, -np.inf).item(), np.zeros((0, 3))
    )
    checkpoint = Checkpoint.of(options.checkpoint, (loss, names, batch, held_out, key, size))
    progress = checkpoint.resumed(progress, max_steps)

    with progress_bar("fit", "step", progress.steps, max_steps, schedule.progress) as bar:
        trainer.compile_ahead(progress)
        while (outcome := _outcome(progress, first, patience, max_steps)) is None:
            steps = range(progress.steps, min(progress.steps + trainer.period, max_steps))
            iterates, running = trainer.advance(progress, steps, bar)
            score = _score(on_held_out, _model_at(loss, iterates.mean))
            progress = progress.after(iterates, steps.stop, running, score)
            bar.set_postfix(per_event=f"{score if on_held_out else running:.5f}", refresh=False)
            # A period that was cut short is left out, so that a later run can take it whole.
            if len(steps) == trainer.period and np.isfinite(running):
                checkpoint.save(progress)

    steps, running, scores = progress.history.T
    record = TrainingRecord(
        steps.astype(int), running, scores if on_held_out else None, progress.best_step, outcome
    )
    fitted = _model_at(loss, progress.best)
    totals = (on_data.total(fitted), float(_penalty(loss, fitted)), on_data.scored)
    result = result_of_training(fitted, names, loss.mask, *totals, batch.labels, record)
    if not (result.converged and result.stationary):
        warnings.warn(result.message, FitWarning, stacklevel=3)
    return result


def _or(given: Any, default: Any) -> Any:
    return default if given is None else given


def _checked(model: Any, data: Any, name: str) -> tuple[Any, Events]:
    instead, needs = "your own optimiser", AbstractLikelihoodProcess
    model, batch = model_and_batch("fit", model, data, instead=instead, needs=needs)
    if not isinstance(batch, Events):
        raise TypeError(
            "`key`, `validation`, `patience` and `checkpoint` are for `Events` in time."
        )
    check_past(model, batch)
    if not model.fit_specification().count_scored(batch).any():
        raise ValueError(f"`{name}` is empty: it has no events. Check the window and any filters.")
    if not np.any(np.not_equal(*batch.window.to_numpy())):
        raise ValueError(f"`{name}` has a window of zero length. Give the whole time observed.")
    return model, batch


def _checked_validation(model: Any, validation: Any, batch: Events) -> Events | None:
    if validation is None:
        return None
    _, held_out = _checked(model, validation, "validation")
    if held_out.labels != batch.labels:
        raise ValueError(
            f"`validation` names its types {held_out.labels}, but the data has {batch.labels}. "
            "Build both with the same `labels`."
        )
    return held_out


def _better_start(model: Any, batch: Events, scorer: Scorer) -> Any:
    starts = [x for x in (model, model.fit_specification().rescaled(batch)) if x is not None]
    totals = np.array([scorer.total(x) for x in starts])
    if not np.isfinite(totals).any():
        raise ValueError(
            "The log-likelihood is not finite at the model's own values, from which training "
            "starts. `model.log_likelihood_terms` shows at which events. Tied events may need "
            "`spread_ties`. To take a first event as given, use `events.split(t)[1]`."
        )
    return starts[np.argmax(np.where(np.isfinite(totals), totals, -np.inf))]


def _score(validation: Scorer | None, model: Any) -> float:
    """The log-likelihood for each held-out event. It is NaN only if there are none."""
    if validation is None:
        return np.nan
    return float(np.fmax(validation.total(model) / validation.scored, -np.inf))


def _outcome(progress: Progress, first: float, patience: int, max_steps: int) -> str | None:
    """Why training is over, as `TrainingRecord.outcome`, or `None` if it is not."""
    _, running, scores = progress.history.T
    if not np.isfinite(running).all():
        return "not finite"
    level, idle = np.fmax(first, -np.inf), 0
    for score in running if np.isnan(first) else scores:
        level, idle = (score, 0) if score > level + _LEAST_GAIN else (level, idle + 1)
    if idle >= patience:
        return "levelled off"
    return "step limit" if progress.steps >= max_steps else None


_model_at, _penalty = program(Loss.model_at), program(Loss.penalty_of)
