"""Assemble a `FitResult` from the optimum that a search found."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..._algorithms.binned.likelihood import ScoreMoments
from ..._algorithms.objective import GradientObjective
from ..._data.checks import type_count
from ..._data.status import PrecisionWarning
from ..._models.base import AbstractLikelihoodProcess
from ..._numerics.arrays import spectral_radius, take, with_blank_rows
from ..._numerics.extended import to_working_precision
from ..._numerics.newton import OptimisationResult
from ..._parts.parameters import with_values
from ..._runtime.devices import fetched
from ..._runtime.programs import program
from .coordinates import Coordinates, Mask
from .result import Details, FitResult, FitWarning, TrainingRecord, map_fits
from .sandwich import sandwiched
from .search import Problem
from .summary import NEARLY_CRITICAL
from .uncertainty import Uncertainty, is_beyond_precision, uncertainty_at, unknown_uncertainty

# Rounding an estimate to float32 should move it by less than this many conditional standard errors.
_HARMLESS_ROUNDING = 0.05


def result_of(
    problem: Problem,
    optimum: OptimisationResult,
    max_steps: int,
    labels: Any,
    penalty: np.ndarray,
    impact: np.ndarray | None,
    ridge_gain: np.ndarray,
    score: ScoreMoments | None = None,
) -> FitResult:
    """`score` is given for Whittle's likelihood, whose curvature is not its score's variance."""
    coordinates, count = problem.coordinates, problem.data.count
    if problem.objective.has_curvature:
        uncertainty = uncertainty_at(optimum, coordinates, problem.limits)
    else:
        uncertainty = unknown_uncertainty(count, coordinates.free)
    if score is not None:
        uncertainty = sandwiched(uncertainty, optimum, coordinates, score)
    is_lost = is_beyond_precision(optimum, coordinates, uncertainty.unidentified)
    # A ridge or an unbounded likelihood is the cause, whatever else ended the search.
    has_maximum = ~optimum.on_ridge & ~is_lost
    uncertainty = uncertainty._replace(at_saddle=uncertainty.at_saddle & has_maximum)
    at_step_limit = (optimum.steps >= max_steps) & has_maximum
    zeroed = uncertainty.on_boundary & (problem.penalised is not None and problem.penalised.l1 > 0)
    model = to_working_precision(problem.model)
    fitted = with_values(_repeated(model, count), problem.values(optimum.position))
    ratio = spectral_radius(_offspring_of_each(fitted)) * (1 if impact is None else impact)
    if score is not None and np.any(optimum.converged & (ratio > NEARLY_CRITICAL)):
        warnings.warn(
            "The branching ratio is almost 1, where Whittle's estimates and their errors cannot be "
            "trusted. A trend or a cycle in the counts can cause this. Fit a steadier stretch.",
            FitWarning,
            stacklevel=4,
        )
    return FitResult(
        **_estimates(fitted, coordinates, uncertainty),
        log_likelihood=optimum.quadratic.value + penalty,
        penalty=penalty,
        converged=optimum.converged & ~uncertainty.at_saddle & ~is_lost,
        stationary=ratio < 1,
        steps=optimum.steps,
        count=problem.counts,
        _details=Details(
            uncertainty, at_step_limit, ratio, ridge_gain if ridge_gain.any() else None
        ),
        _parameter_count=coordinates.free.sum() - zeroed.sum(1),
        _has_curvature=problem.objective.has_curvature,
        _ratio_is_observed=impact is not None,
        _type_count=type_count(problem.model),
        labels=labels,
        _is_whittle=score is not None,
    )


def result_of_training(
    model: Any,
    free: tuple[str, ...],
    mask: Mask,
    log_likelihood: float,
    penalty: float,
    count: int,
    labels: Any,
    record: TrainingRecord,
) -> FitResult:
    fitted = _repeated(fetched(model), 1)
    coordinates = Coordinates.of(take(fitted, 0), free, GradientObjective(free), mask)
    uncertainty = unknown_uncertainty(1, coordinates.free)
    ratio = spectral_radius(_offspring_of_each(fitted))
    result = FitResult(
        **_estimates(fitted, coordinates, uncertainty),
        log_likelihood=np.array([log_likelihood]),
        penalty=np.array([penalty]),
        converged=np.array([record.outcome == "levelled off"]),
        stationary=ratio < 1,
        steps=record.steps[-1:],
        count=np.array([count]),
        _details=Details(uncertainty, np.array([record.outcome == "step limit"]), ratio),
        _parameter_count=coordinates.free.sum(keepdims=True),
        _has_curvature=False,
        _ratio_is_observed=False,
        _type_count=type_count(model),
        labels=labels,
        training=record,
    )
    return on_device(result[0])


def on_device(result: FitResult) -> FitResult:
    """With the model and its errors as JAX arrays of the working type."""
    trees = {name: getattr(result, name) for name in ("model", "standard_errors")}
    return replace(result, **jax.device_put(to_working_precision(trees)))


def _repeated(model: Any, count: int) -> Any:
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), model)


def _estimates(fitted: Any, coordinates: Coordinates, uncertainty: Uncertainty) -> dict[str, Any]:
    """The fields of a result that have an entry for each parameter."""

    def like_model(vectors: np.ndarray) -> Any:
        blank = jax.tree.map(lambda x: np.zeros(x.shape, vectors.dtype), fitted)
        return with_values(blank, coordinates.by_name(vectors))

    numbers = coordinates.by_name(np.arange(coordinates.order.size)[None])
    return {
        "model": fitted,
        "standard_errors": like_model(uncertainty.standard_errors()),
        "on_boundary": like_model(uncertainty.on_boundary),
        "unidentified": like_model(uncertainty.unidentified),
        "_columns": {name: x[0] for name, x in numbers.items()},
    }


@program
def _offspring_of_each(models: AbstractLikelihoodProcess) -> Any:
    return jax.vmap(lambda model: model.mean_offspring())(models)


def with_blanks(result: FitResult, occupied: np.ndarray) -> FitResult:
    """Give the sequences without events a row of NaN, false or zero."""
    if occupied.all():
        return result
    return map_fits(result, lambda rows: with_blank_rows(rows, occupied))


def warn_if_rounding_matters(problem: Problem, optimum: OptimisationResult) -> None:
    coordinates = problem.coordinates
    exact = coordinates.natural(optimum.position)
    with np.errstate(over="ignore", invalid="ignore"):
        moved = (exact.astype(np.float32) - exact) / coordinates.jacobian(optimum.position)
        distance = np.vecdot(moved, optimum.quadratic.curvature.times(moved))
    if not np.all((distance < _HARMLESS_ROUNDING**2) | optimum.on_ridge):
        warnings.warn(
            "The fit is exact, but `result.model` has lost precision: float32 cannot hold these "
            "estimates closely enough. Measure places from near the data (a `LogLinear` rate takes "
            "an `origin`), or enable JAX's 64-bit mode.",
            PrecisionWarning,
            stacklevel=5,
        )
