"""Multi-start maximisation: run Newton's method from several points, and keep the best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._algorithms.objective import AbstractObjective
from ..._data.datasets import Datasets
from ..._data.stretches import stretches_of
from ..._models.base import AbstractLikelihoodProcess
from ..._numerics.arrays import concatenate, take
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import Bounds, OptimisationResult, QuadraticModel, maximise
from ..._parts.parameters import InitialValues, with_values
from ..._runtime.cpu import on_cpu
from ..._runtime.threads import Shard, core_count, in_background
from .coordinates import Coordinates, Mask
from .dead_times import rounded_down, upper_bounds
from .penalty import Penalised, Penalty

# Below this many events × parameters, every starting point is tried.
_THOROUGH_WORK = 300_000
# A costly model chooses among its starts on so many events of each sequence.
_PILOT_EVENTS = 2048
# A later start must win by this much, so that rounding never picks between equal maxima.
_CLEAR_WIN = 1e-6
# More than one gap can add to a log-likelihood, however near a dead time comes to it.
_POLE_HANDICAP = 40.0


@dataclass(frozen=True)
class Problem:
    """A penalised log-likelihood of each dataset, as a function of the search coordinates."""

    model: AbstractLikelihoodProcess
    data: Datasets
    free: tuple[str, ...]
    mask: Mask
    penalty: Penalty | None

    @cached_property
    def objective(self) -> AbstractObjective:
        specification = self.model.fit_specification()
        if stretches_of(self.data.sequences) is None:
            return specification.objective(self.free)
        return specification.objective_in_stretches(self.free)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.model, self.free, self.objective, self.mask)

    @cached_property
    def penalised(self) -> Penalised | None:
        layout = self.objective.layout(self.coordinates.numbers)
        return self.penalty and Penalised.of(self.penalty, self.model, self.coordinates, layout)

    @cached_property
    def limits(self) -> Bounds:
        upper = upper_bounds(self.model, self.data, self.coordinates)
        limits = self.coordinates.limits._replace(upper=upper)
        return limits._replace(kinked=self.penalised.kinked) if self.penalised else limits

    @cached_property
    def _prepared(self) -> Datasets:
        return self.objective.prepare(self.model, self.data)

    @cached_property
    def counts(self) -> Int[np.ndarray, " datasets"]:
        return self.data.grouped(
            self.model.fit_specification().count_scored(self.data.sequences)
        ).sum(1)

    @property
    def tolerance(self) -> Float[np.ndarray, " datasets"]:
        """A search has converged if a full Newton step would add less log-likelihood than this."""
        floor = max(1e-10 * self.coordinates.free.sum(), self.objective.noise)
        return np.maximum(floor, 1e-12 * self.counts)

    @cached_property
    def is_small(self) -> bool:
        """Whether it is cheap enough to try every starting point."""
        return (
            self.counts.sum() * self.coordinates.order.size <= _THOROUGH_WORK
            and not self.needs_pilot
        )

    @property
    def needs_pilot(self) -> bool:
        """Whether to choose among the starts by a pilot fit to the first events."""
        return self.objective.is_costly and self.data.slots > 2 * _PILOT_EVENTS

    @cached_property
    def _parts(self) -> int:
        """The number of cores among which a lone, long sequence is shared out."""
        is_shared = self.objective.divisible and self._prepared.is_lone and not self.is_small
        return core_count() if is_shared and on_cpu() else 1

    @cached_property
    def _hessian_size(self) -> int:
        own, _ = self.objective.layout(self.coordinates.numbers)
        return own.size * own.shape[1]

    def _tasks(self, position: Vectors) -> tuple[InitialValues, Shard]:
        coordinates, parts = self.coordinates, self._parts
        values = coordinates.by_name(coordinates.natural(position).repeat(parts, 0))
        part = np.arange(parts * len(position), dtype=np.int32) % parts
        return values, Shard(part, np.full_like(part, parts))

    def compile_ahead(self, position: Vectors) -> None:
        common = (self.objective, self.model)
        self._prepared.compile_ahead(
            _quadratic_model, common, self._tasks(position), self._parts > 1
        )

    def quadratic_model(
        self, position: Vectors, datasets: Int[np.ndarray, " batch"]
    ) -> QuadraticModel:
        """The value, gradient and curvature at each position, on the dataset that goes with it."""
        coordinates, parts = self.coordinates, self._parts
        natural = self._prepared.total(
            _quadratic_model,
            (self.objective, self.model),
            self._tasks(position),
            datasets.repeat(parts),
            self._hessian_size,
            parts > 1,
        )
        if parts > 1:
            with np.errstate(invalid="ignore"):
                natural = jax.tree.map(
                    lambda x: x.reshape(len(datasets), parts, *x.shape[1:]).sum(1), natural
                )
        if self.penalised:
            natural = self.penalised.subtracted_from(natural, coordinates.natural(position))
        return coordinates.pull_back(natural, position)

    def values(self, position: Vectors) -> InitialValues:
        """The free parameters by name, as a model holds them."""
        natural = self.coordinates.normalised(self.coordinates.natural(position))
        return rounded_down(self.model, self.coordinates.by_name(natural))

    def given_start(self) -> Vectors:
        """The model's own values, or well within an upper bound if they are not below it."""
        position, upper = self.coordinates.position({}, self.data.count), self.limits.upper
        return np.where(position >= upper, 0.9 * upper, position)

    def data_starts(self) -> tuple[Vectors, Int[np.ndarray, " batch"]]:
        """The starting positions that the data suggests, and the dataset that each is for."""
        starts = self.model.fit_specification().starts(self.data, self.free, self.is_small)
        positions = [self.coordinates.position(x.values, self.data.count)[x.wanted] for x in starts]
        datasets = [np.flatnonzero(start.wanted) for start in starts]
        return np.concatenate([self.given_start()[:0], *positions]), np.concatenate(
            [np.zeros(0, int), *datasets]
        )


def search_by_newton(
    problem: Problem, max_steps: int, on_step: Callable[[], Any] = lambda: None
) -> tuple[OptimisationResult, Float[np.ndarray, " datasets"]]:
    """Each dataset's best result, and how much higher any ridge that was passed over had got."""

    def maximise_from(starts: Vectors, datasets: np.ndarray) -> OptimisationResult:
        def evaluate(position: Vectors, rows: np.ndarray) -> QuadraticModel:
            on_step()
            return problem.quadratic_model(position, datasets[rows])

        return maximise(
            evaluate,
            starts,
            problem.limits.rows(datasets),
            tolerance=problem.tolerance[datasets],
            max_steps=max_steps,
            noise=problem.objective.noise,
            functions=datasets,
        )

    def with_more(starts: Vectors, wanted: np.ndarray) -> tuple[OptimisationResult, np.ndarray]:
        if not wanted.any():
            return optima, datasets
        more = maximise_from(starts[wanted], everyone[wanted])
        return concatenate([optima, more]), np.append(datasets, everyone[wanted])

    everyone, given = np.arange(problem.data.count), problem.given_start()
    problem.compile_ahead(given)
    if problem.needs_pilot:
        pilot = replace(problem, data=problem.data.first_events(_PILOT_EVENTS), penalty=None)
        found, datasets = search_by_newton(pilot, max_steps, on_step)[0], everyone
        # Far along a ridge that only the first events have, all the data show too little slope.
        starts = np.where(found.diverging, given, found.position)
    else:
        starts, datasets = problem.data_starts()
    if tries_given := problem.is_small or not datasets.size:
        starts, datasets = np.concatenate([starts, given]), np.append(datasets, everyone)
    at_given = partial(problem.quadratic_model, given, everyone)
    if problem.data.is_lone and not (tries_given or problem.objective.is_concave):
        at_given = in_background(at_given)
    optima = maximise_from(starts, datasets)
    best = _best_of(optima, datasets)
    if not tries_given and not (problem.objective.is_concave and best.converged.all()):
        # On large data, start from the user's model only where it already beats what was found.
        is_higher = at_given().value > best.quadratic.value + _CLEAR_WIN
        optima, datasets = with_more(given, is_higher)
        best = _best_of(optima, datasets)
    if problem.objective.is_concave or not best.on_ridge.any():
        return best, np.zeros(len(everyone))
    # Where a product b · c holds still as c runs off, the ridge comes back with both signs changed.
    # The way back is as slow as the way out, so it begins from near where the ridge was joined.
    flipped = best.diverging & problem.coordinates.is_signed
    was_on_it = np.all(~flipped | (best.early * best.position > 0), axis=1, keepdims=True)
    mirrored = np.where(flipped, -1, 1) * np.where(was_on_it, best.early, best.position)
    optima, datasets = with_more(mirrored, flipped.sum(1) > 1)
    highest = _best_of(optima, datasets)
    if not highest.on_ridge.any():
        return highest, np.zeros(len(everyone))
    from scipy.special import chdtri

    # A maximum is preferred to a ridge, unless a likelihood-ratio test at 5% would reject it.
    margin = chdtri(problem.coordinates.free.sum(), 0.05) / 2
    # It is always preferred to a dead time's pole, which any data has if the shape is free.
    at_pole = problem.limits.rows(datasets).poles(optima.quadratic, optima.position).any(1)
    handicap = np.where(at_pole, _POLE_HANDICAP, margin * highest.on_ridge[datasets])
    best = _best_of(optima, datasets, handicap)
    gain = highest.quadratic.value - best.quadratic.value
    return best, np.where(problem.limits.poles(highest.quadratic, highest.position).any(1), 0, gain)


def _best_of(
    optima: OptimisationResult, datasets: Int[np.ndarray, " batch"], handicap: Any = 0.0
) -> OptimisationResult:
    """For each dataset, the first of its highest optima, preferring one that converged."""
    if len(datasets) == 1:
        return optima
    value = optima.quadratic.value - np.where(optima.converged, 0, handicap)
    highest = np.full(datasets.max() + 1, -np.inf)
    np.maximum.at(highest, datasets, value)
    ranked = np.lexsort((~optima.converged, value < highest[datasets] - _CLEAR_WIN, datasets))
    return take(optima, ranked[np.unique(datasets[ranked], return_index=True)[1]])


def _quadratic_model(
    common: tuple[AbstractObjective, Any], task: tuple[dict[str, Any], Shard], prepared: Any
) -> QuadraticModel:
    (objective, model), (values, shard) = common, task
    return objective.quadratic_model(with_values(model, values), prepared, shard)
