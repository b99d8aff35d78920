"""Find each dataset's maximum: choose starting points, climb, and keep the best."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ..._data.datasets import Datasets
from ..._models.base import AbstractIntensityProcess
from ..._models.objective import AbstractObjective
from ..._numerics.arrays import take
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import Expansion, Summit, maximise
from ..._parts.parameters import with_values
from .coordinates import Coordinates

# Converged: a full Newton step would add less than this to the log-likelihood.
TOLERANCE = 1e-9
# Below this many events × parameters, every starting point is worth a climb.
_THOROUGH_WORK = 300_000
# A later start must win by this much, so that rounding never picks between equal maxima.
_CLEAR_WIN = 1e-6


@dataclass(frozen=True)
class Problem:
    model: AbstractIntensityProcess
    data: Datasets
    free: tuple[str, ...]

    @cached_property
    def objective(self) -> AbstractObjective:
        return self.model._objective(self.free)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.model, self.free, self.objective)

    @cached_property
    def _prepared(self) -> Datasets:
        if type(self.objective).prepare is AbstractObjective.prepare:
            return self.data
        return self.data.transformed(_prepare, (self.objective, self.model))

    @cached_property
    def is_small(self) -> bool:
        return self.data.counts_by_type(1).sum() * self.coordinates.order.size <= _THOROUGH_WORK

    def expand(self, position: Vectors, datasets: Int[np.ndarray, " batch"]) -> Expansion:
        coordinates = self.coordinates
        values = coordinates.by_name(coordinates.natural(position))
        own, _ = self.objective.layout(coordinates.numbers)
        natural = self._prepared.total(
            _expand, (self.objective, self.model), values, datasets, own.size * own.shape[1]
        )
        return coordinates.pull_back(natural, position)

    def given_start(self) -> Vectors:
        return self.coordinates.position({}, self.data.count)

    def data_starts(self) -> tuple[Vectors, Int[np.ndarray, " batch"]]:
        """Positions, and the dataset that each is for."""
        starts = self.model._starts(self.data, self.free, self.is_small)
        positions = [self.coordinates.position(x.values, self.data.count)[x.wanted] for x in starts]
        datasets = [np.flatnonzero(start.wanted) for start in starts]
        return np.concatenate([self.given_start()[:0], *positions]), np.concatenate(
            [np.zeros(0, int), *datasets]
        )


def search_by_newton(problem: Problem, max_steps: int) -> Summit:
    def climb(starts: Vectors, datasets: np.ndarray) -> Summit:
        return maximise(
            lambda position, rows: problem.expand(position, datasets[rows]),
            starts,
            problem.coordinates.limits,
            tolerance=TOLERANCE,
            max_steps=max_steps,
        )

    everyone, given = np.arange(problem.data.count), problem.given_start()
    starts, datasets = problem.data_starts()
    if problem.is_small or not datasets.size:
        datasets = np.concatenate([datasets, everyone])
        return _best_of(climb(np.concatenate([starts, given]), datasets), datasets)

    # On large data, climb from the user's model only where it already beats what was found.
    best = _best_of(climb(starts, datasets), datasets)
    higher = np.flatnonzero(
        problem.expand(given, everyone).value > best.expansion.value + _CLEAR_WIN
    )
    if higher.size:
        both = jax.tree.map(
            lambda *parts: np.concatenate(parts), best, climb(given[higher], higher)
        )
        return _best_of(both, np.concatenate([everyone, higher]))
    return best


def _best_of(summits: Summit, datasets: Int[np.ndarray, " batch"]) -> Summit:
    """For each dataset, the first of its highest summits, preferring one that converged."""
    value = summits.expansion.value
    highest = np.full(datasets.max() + 1, -np.inf)
    np.maximum.at(highest, datasets, value)
    ranked = np.lexsort((~summits.converged, value < highest[datasets] - _CLEAR_WIN, datasets))
    return take(summits, ranked[np.unique(datasets[ranked], return_index=True)[1]])


def _prepare(common: tuple[AbstractObjective, Any], events: Any) -> Any:
    objective, model = common
    return objective.prepare(model, events)


def _expand(
    common: tuple[AbstractObjective, Any], values: dict[str, Any], prepared: Any
) -> Expansion:
    objective, model = common
    return objective.expand(with_values(model, values), prepared)
