"""Goodness of fit that allows for the parameters having been fitted to the same events."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.checks import type_count
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.stacking import resized
from .._data.stretches import stretches_of
from .._models.base import AbstractIntensityProcess
from .._numerics import limits
from .._numerics.arrays import concatenate, take
from .._numerics.limits import whole_number
from .._numerics.variates import require_key
from .._parts.parameters import InitialValues, with_values
from .._runtime.devices import own_mesh
from .diagnostics import GoodnessOfFit, goodness_of_fit, rescale, residuals_from, statistics_of
from .fitting.fit import FitStructure, fit, schedule_for, search
from .fitting.result import FitWarning
from .forecast import forecast
from .inputs import model_and_batch
from .simulate import simulate

_EVENTS_AT_ONCE = 2**22


def bootstrap_goodness_of_fit(
    key: PRNGKeyArray,
    model: AbstractIntensityProcess,
    events: Events,
    *,
    n: int = 199,
    fixed: str | Iterable[str] = (),
    mask: Any = None,
    penalty: Any = None,
) -> GoodnessOfFit:
    """The tests of `goodness_of_fit` for the fitted model, with p-values by a parametric bootstrap.

    It fits the model, draws `n` datasets from that fit on the same windows and after the same
    histories, and fits and tests each of those. A p-value is (1 + k) / (1 + n), where k of them do
    at least as badly as the events did.

    Args:
        key: a JAX random key.
        model: the model to fit, which must have a conditional intensity.
        events: one sequence, or a batch that shares its parameters.
        n: the number of simulated datasets.
        fixed: the parameters that keep the model's values, as for `fit`.
        mask: the entries that are held at zero, as for `fit`.
        penalty: what is subtracted from the log-likelihood, as for `fit`.

    Returns:
        The statistics and their p-values. A simulation that has no events, or whose fit does not
        converge, is left out with a `FitWarning`, and the result's `n` counts the others.
    """
    key, n = require_key(key), whole_number(n, "n", limits.REPLICATES)
    fixed = fixed if isinstance(fixed, str) else tuple(fixed)
    structure = FitStructure(fixed, mask, penalty)
    with jax.enable_x64(True):
        model, batch = model_and_batch("bootstrap_goodness_of_fit", model, events, instead="`fit`")
        result = fit(model, batch, fixed=fixed, mask=mask, penalty=penalty, mesh=own_mesh())
        fitted = result.model
        observed = goodness_of_fit(fitted, batch)
        size = max(1, _EVENTS_AT_ONCE // (len(batch) * (batch.history or batch).capacity))
        firsts, rounds = range(0, n, size), []
        for first, own_key in zip(firsts, jax.random.split(key, len(firsts)), strict=True):
            paths = _draw_replicates(own_key, fitted, batch, min(size, n - first))
            rounds.append(_refit_and_test(structure, fitted, paths, len(batch)))
    simulated = np.concatenate(rounds)
    if len(simulated) < n:
        warnings.warn(
            f"{n - len(simulated)} of the {n} simulations had no events or a fit that did not "
            "converge, and are left out of the p-values. Hold weak parameters with `fixed`.",
            FitWarning,
            stacklevel=2,
        )
    actual = np.array([observed.statistic, observed.independence_statistic]).reshape(2, -1)
    p_values = (1 + np.sum(simulated >= actual, 0)) / (1 + np.sum(np.isfinite(simulated), 0))
    p_values = np.where(np.isnan(actual), np.nan, p_values)
    first, second = (x if model.type_shape else x.item() for x in p_values)
    return replace(observed, p_value=first, independence_p_value=second, n=len(simulated))


def _draw_replicates(
    key: PRNGKeyArray, model: AbstractIntensityProcess, batch: Events, n: int
) -> Events:
    """`n` datasets in a row, each with the windows, stretches and histories of `batch`."""

    def paths_like(events: Events, key: PRNGKeyArray) -> Events:
        if events.history is None:
            return jax.device_get(simulate(key, model, events.window, n, mesh=own_mesh()))
        start, end = events.window.to_numpy()
        return jax.device_get(
            forecast(key, model, events.history, float(end - start), n, keep_history=True)
        )

    keys = jax.random.split(key, len(batch))
    parts = [paths_like(take(batch, row), keys[row]) for row in range(len(batch))]
    capacity = max(x.capacity for x in parts)
    room = max((x.history or x).capacity for x in parts)
    joined = concatenate(
        [
            replace(resized(x, capacity), history=x.history and resized(x.history, room))
            for x in parts
        ]
    )
    stretches = take(stretches_of(batch), np.arange(len(batch)).repeat(n))
    joined = replace(joined, _stretches=stretches)
    return take(joined, np.arange(len(joined)).reshape(-1, n).T.ravel())


def _refit_and_test(
    structure: FitStructure, model: AbstractIntensityProcess, paths: Events, sequences_each: int
) -> Float[np.ndarray, "datasets 2 types"]:
    """Fit each dataset in `paths`, and return the test statistics of those whose fit succeeds."""
    occupied = model.fit_specification().count_scored(paths).reshape(-1, sequences_each).any(1)
    shape = (-1, 2, type_count(model))
    if not occupied.any():
        return np.zeros((0, *shape[1:]))
    data = Datasets.of(take(paths, occupied.repeat(sequences_each)), pooled=False)
    problem = structure.problem(
        model, replace(data, count=int(occupied.sum()), sequences_each=sequences_each)
    )
    optimum, _ = search(problem, schedule_for(problem, progress=False))
    data = problem.data.with_each(problem.values(optimum.position))
    rescaled = data.each(_rescale_by_own_fit, problem.model)
    # Far along a ridge, the fitted intensity has all but reached its limit.
    rows = np.flatnonzero(optimum.converged | optimum.on_ridge)
    return np.reshape([statistics_of(residuals_from(take(rescaled, row))) for row in rows], shape)


def _rescale_by_own_fit(model: Any, row: tuple[InitialValues, Events]) -> tuple[Array, ...]:
    values, events = row
    return rescale(with_values(model, values), events)
