"""Find each dataset's maximum: choose starting points, climb, and keep the best."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from ..._data.datasets import Datasets
from ..._models.base import AbstractLikelihoodProcess
from ..._models.objective import AbstractObjective, Share
from ..._numerics.arrays import concatenate, take
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import Expansion, Limits, Summit, maximise
from ..._numerics.threads import core_count, on_cpu
from ..._parts.parameters import Guess, with_values
from .coordinates import Coordinates, Mask
from .penalty import Penalised, Penalty

# Below this many events × parameters, every starting point is worth a climb.
_THOROUGH_WORK = 300_000
# A costly model chooses among its starts on so many events of each sequence.
_PILOT_EVENTS = 2048
# A later start must win by this much, so that rounding never picks between equal maxima.
_CLEAR_WIN = 1e-6


@dataclass(frozen=True)
class Problem:
    model: AbstractLikelihoodProcess
    data: Datasets
    free: tuple[str, ...]
    mask: Mask
    penalty: Penalty | None

    @cached_property
    def objective(self) -> AbstractObjective:
        return self.model._objective(self.free)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.model, self.free, self.objective, self.mask)

    @cached_property
    def penalised(self) -> Penalised | None:
        layout = self.objective.layout(self.coordinates.numbers)
        return self.penalty and Penalised.of(self.penalty, self.model, self.coordinates, layout)

    @cached_property
    def limits(self) -> Limits:
        limits = self.coordinates.limits
        return limits._replace(kinked=self.penalised.kinked) if self.penalised else limits

    @cached_property
    def _prepared(self) -> Datasets:
        if type(self.objective).prepare is AbstractObjective.prepare:
            return self.data
        return self.data.transformed(_prepare, (self.objective, self.model))

    @cached_property
    def counts(self) -> Int[np.ndarray, " datasets"]:
        return self.data.grouped(self.model._count_scored(self.data.sequences)).sum(1)

    @property
    def tolerance(self) -> Float[np.ndarray, " datasets"]:
        """Converged: a full Newton step would add less than this to the log-likelihood."""
        floor = max(1e-10 * self.coordinates.free.sum(), self.objective.noise)
        return np.maximum(floor, 1e-12 * self.counts)

    @cached_property
    def is_small(self) -> bool:
        return (
            self.counts.sum() * self.coordinates.order.size <= _THOROUGH_WORK
            and not self.needs_pilot
        )

    @property
    def needs_pilot(self) -> bool:
        return self.objective.is_costly and self.data.slots > 2 * _PILOT_EVENTS

    def expand(self, position: Vectors, datasets: Int[np.ndarray, " batch"]) -> Expansion:
        coordinates = self.coordinates
        # A lone, long sequence is shared out among the cores.
        is_shared = self.objective.divisible and self.data.is_lone and not self.is_small
        parts = core_count() if is_shared and on_cpu() else 1
        values = coordinates.by_name(coordinates.natural(position).repeat(parts, 0))
        part = np.arange(parts * len(datasets), dtype=np.int32) % parts
        shares = Share(part, np.full_like(part, parts))
        own, _ = self.objective.layout(coordinates.numbers)
        natural = self._prepared.total(
            _expand,
            (self.objective, self.model),
            (values, shares),
            datasets.repeat(parts),
            own.size * own.shape[1],
            is_shared,
        )
        if parts > 1:
            with np.errstate(invalid="ignore"):
                natural = jax.tree.map(
                    lambda x: x.reshape(len(datasets), parts, *x.shape[1:]).sum(1), natural
                )
        if self.penalised:
            natural = self.penalised.subtracted_from(natural, coordinates.natural(position))
        return coordinates.pull_back(natural, position)

    def values(self, position: Vectors) -> Guess:
        """The free parameters by name, as a model holds them."""
        return self.coordinates.by_name(
            self.coordinates.normalised(self.coordinates.natural(position))
        )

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


def search_by_newton(
    problem: Problem, max_steps: int
) -> tuple[Summit, Float[np.ndarray, " datasets"]]:
    """Each dataset's best result, and how much higher any ridge that was passed over had got."""

    def climb(starts: Vectors, datasets: np.ndarray) -> Summit:
        return maximise(
            lambda position, rows: problem.expand(position, datasets[rows]),
            starts,
            problem.limits,
            tolerance=problem.tolerance[datasets],
            max_steps=max_steps,
            noise=problem.objective.noise,
        )

    def with_more(starts: Vectors, wanted: np.ndarray) -> tuple[Summit, np.ndarray]:
        if not wanted.any():
            return summits, datasets
        more = climb(starts[wanted], everyone[wanted])
        return concatenate([summits, more]), np.append(datasets, everyone[wanted])

    everyone, given = np.arange(problem.data.count), problem.given_start()
    if problem.needs_pilot:
        pilot = replace(problem, data=problem.data.opening(_PILOT_EVENTS), penalty=None)
        starts, datasets = search_by_newton(pilot, max_steps)[0].position, everyone
    else:
        starts, datasets = problem.data_starts()
    if tries_given := problem.is_small or not datasets.size:
        starts, datasets = np.concatenate([starts, given]), np.append(datasets, everyone)
    summits = climb(starts, datasets)
    best = _best_of(summits, datasets)
    if not tries_given and not (problem.objective.is_concave and best.converged.all()):
        # On large data, climb from the user's model only where it already beats what was found.
        is_higher = problem.expand(given, everyone).value > best.expansion.value + _CLEAR_WIN
        summits, datasets = with_more(given, is_higher)
    # Where a product b · c holds still as c runs off, the ridge comes back with both signs changed.
    best = _best_of(summits, datasets)
    flipped = best.runaway & problem.coordinates.is_signed
    summits, datasets = with_more(np.where(flipped, -1, 1) * best.position, flipped.sum(1) > 1)
    highest = _best_of(summits, datasets)
    if not highest.on_ridge.any():
        return highest, np.zeros(len(everyone))
    # A maximum is preferred to a ridge, unless a likelihood-ratio test at 5% would reject it.
    margin = chdtri(problem.coordinates.free.sum(), 0.05) / 2
    best = _best_of(summits, datasets, margin * highest.on_ridge[datasets])
    return best, highest.expansion.value - best.expansion.value


def _best_of(summits: Summit, datasets: Int[np.ndarray, " batch"], handicap: Any = 0.0) -> Summit:
    """For each dataset, the first of its highest summits, preferring one that converged."""
    value = summits.expansion.value - np.where(summits.converged, 0, handicap)
    highest = np.full(datasets.max() + 1, -np.inf)
    np.maximum.at(highest, datasets, value)
    ranked = np.lexsort((~summits.converged, value < highest[datasets] - _CLEAR_WIN, datasets))
    return take(summits, ranked[np.unique(datasets[ranked], return_index=True)[1]])


def _prepare(common: tuple[AbstractObjective, Any], events: Any) -> Any:
    objective, model = common
    return objective.prepare(model, events)


def _expand(
    common: tuple[AbstractObjective, Any], task: tuple[dict[str, Any], Share], prepared: Any
) -> Expansion:
    (objective, model), (values, share) = common, task
    return objective.expand(with_values(model, values), prepared, share)
