"""Fit counts in bins, by whichever likelihood the model's specification supplies."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from ..._algorithms.binned.likelihood import BinnedLikelihood
from ..._algorithms.objective import AbstractObjective
from ..._data.checks import type_count
from ..._data.counts import Counts, stack_counts, tables_of
from ..._data.metadata import metadata_of, with_metadata
from ..._data.status import PrecisionWarning
from ..._models.base import AbstractLikelihoodProcess
from ..._models.counts_fit import AbstractCountsFit
from ..._numerics.arrays import take
from ..._numerics.arrowhead import Vectors
from ..._numerics.extended import to_working_precision
from ..._numerics.newton import OptimisationResult, maximise
from ..._runtime.devices import Devices, fetched
from ..inputs import check_model
from .coordinates import Mask
from .penalty import Penalty
from .search import Problem

# A costly likelihood is maximised from only so many starts, the best at first sight.
_COSTLY_STARTS = 2


def model_and_counts(verb: str, model: Any, data: Any) -> tuple[Any, Counts]:
    """Both on the host in the working precision, with the counts as a batch."""
    check_model(verb, model, data, instead="`unconstrain` and your own optimiser")
    is_scored = isinstance(model, AbstractLikelihoodProcess)
    if not (is_scored and isinstance(model.fit_specification(), AbstractCountsFit)):
        raise TypeError(
            f"{type(model).__name__} cannot be fitted to `Counts`. Only `Poisson` can, and "
            "`Hawkes` with a constant baseline. Use one of those, or give the times as `Events`."
        )
    counts = data if isinstance(data, Counts) else stack_counts(data)
    metadata = metadata_of(counts) if counts.ndim else None
    model, counts = fetched(to_working_precision((model, counts)))
    batch = counts if counts.ndim else take(counts, None)
    if batch.ndim > 1 or not len(batch):
        raise ValueError(
            f"`{verb}` takes one `Counts`, or a batch with one axis that is not empty."
        )
    model.check_window(take(batch, 0).window)
    if (types := batch.counts[0, 0].size) != type_count(model):
        raise ValueError(
            f"The model has {type_count(model)} type(s), but the counts have {types}. Give "
            "`Counts` a column for each type. For several sequences, give a list of `Counts`."
        )
    return model, with_metadata(batch, metadata)


def events_in_each(batch: Counts) -> Int[np.ndarray, " sequences"]:
    return np.asarray(batch.counts).reshape(len(batch), -1).sum(1, dtype=np.int64)


@dataclass(frozen=True)
class BinnedProblem(Problem):
    likelihood: BinnedLikelihood
    events: Int[np.ndarray, " datasets"]
    starts: tuple[Any, ...] = ()

    @classmethod
    def of(
        cls,
        model: Any,
        batch: Counts,
        free: tuple[str, ...],
        mask: Mask,
        penalty: Penalty | None,
        pooled: bool,
        devices: Devices,
    ) -> Self:
        likelihood = model.fit_specification().binned(free, *tables_of(batch), pooled, devices)
        events = events_in_each(batch).reshape(1 if pooled else len(batch), -1).sum(1)
        return cls(model, likelihood.data, free, mask, penalty, likelihood, events)

    @cached_property
    def objective(self) -> AbstractObjective:
        return self.likelihood.objective

    @cached_property
    def counts(self) -> Int[np.ndarray, " datasets"]:
        return self.events

    @property
    def tolerance(self) -> Float[np.ndarray, " datasets"]:
        floor = max(1e-10 * self.coordinates.free.sum(), self.objective.noise)
        return np.maximum(floor, 1e-12 * self.likelihood.size)

    @cached_property
    def is_small(self) -> bool:
        # Whittle's starts include the model's own kernel, with a baseline that suits the counts.
        return not self.likelihood.is_whittle

    @property
    def needs_pilot(self) -> bool:
        return False

    def data_starts(self) -> tuple[Vectors, Int[np.ndarray, " batch"]]:
        count = self.data.count
        positions = np.concatenate([self.coordinates.position(x, count) for x in self.starts])
        datasets = np.tile(np.arange(count), len(self.starts))
        if not self.objective.is_costly:
            return positions, datasets
        values = self.quadratic_model(positions, datasets).value.reshape(-1, count)
        best = (np.argsort(-values, axis=0)[:_COSTLY_STARTS] * count + np.arange(count)).ravel()
        return positions[best], datasets[best]

    def with_starts(self) -> Self:
        """With its starting points, and accurate at the first of them if that is cheap."""
        starts = tuple(self.likelihood.starts(self.mask))
        problem = replace(self, starts=starts)
        if self.objective.is_costly:
            return problem
        return problem.with_likelihood(self.likelihood.refined(take(starts[0], slice(1)))[0])

    def with_likelihood(self, likelihood: BinnedLikelihood) -> Self:
        return replace(self, likelihood=likelihood, data=likelihood.data)


def finished_accurately(
    problem: BinnedProblem, optimum: OptimisationResult, max_steps: int
) -> tuple[BinnedProblem, OptimisationResult]:
    """Go on from the optimum with a finer likelihood, for as long as the estimates call for one."""
    while True:
        finer, error = problem.likelihood.refined(problem.values(optimum.position))
        if finer is problem.likelihood:
            break
        problem, before = problem.with_likelihood(finer), optimum
        optimum = maximise(
            problem.quadratic_model,
            before.position,
            problem.limits,
            tolerance=problem.tolerance,
            max_steps=max_steps - before.steps,
            noise=problem.objective.noise,
        )
        diverging = optimum.diverging | (before.diverging & ~optimum.converged[:, None])
        optimum = optimum._replace(steps=before.steps + optimum.steps, diverging=diverging)
    if error:
        warnings.warn(
            f"The spectrum of the counts may be wrong by {error:.1g} of its size, since the kernel "
            "has features that are very sharp for their lag. Use a smoother or a shorter kernel.",
            PrecisionWarning,
            stacklevel=4,
        )
    return problem, optimum
