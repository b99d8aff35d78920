"""Confidence limits by profile likelihood.

The profile ℓp(ψ) is the log-likelihood maximised over all parameters but ψ. A limit is where the
root of the deviance, r = √(2 (ℓ̂ − ℓp)), reaches a normal quantile. That root is nearly linear in
the unconstrained parameter, so a few secant steps find it. All limits of all fits advance together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.counts import holds_counts
from ..._data.datasets import Datasets
from ..._models.base import AbstractLikelihoodProcess, check_past
from ..._numerics.arrays import concatenate, take, with_blank_rows
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import OptimisationResult, QuadraticModel, maximise, natural_units
from ..._parts.parameters import Domain, leaves_of
from ..._runtime.devices import fetched, using
from ..inputs import model_and_batch
from ..progress import step_counter
from .binned import BinnedProblem, events_in_each, model_and_counts
from .intervals import Limits, constrained, unconstrained
from .search import Problem

Numbers = Float[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]

# Of the root of the deviance, which makes it about that share of a standard error.
_TOLERANCE = 1e-3
# Log-likelihoods that differ by more than this are not those of one maximum.
_SAME = 0.01
_NEWTON_STEPS, _MOST_ROUNDS, _MOST_FAILURES = 100, 40, 6
# The longest first step in a logarithm, and how far it is followed before its limit is taken as ∞.
_FIRST_STEP, _REACH = 1.5, 25.0
# The same for a signed parameter, in first steps.
_SIGNED_REACH = 1e4
# How much more sharply a weight is held than the data determine it.
_STIFFNESS = 1e4
_NUMBERS_AT_ONCE = 2**23


class Profiles(NamedTuple):
    """The limits, with a second axis over the fits, and for each fit what went wrong."""

    limits: Limits
    is_not_a_maximum: Bool[np.ndarray, " fits"]
    found_higher: Bool[np.ndarray, " fits"]
    was_lost: Bool[np.ndarray, " fits"]


def profile_limits(
    fits: Any, free: tuple[str, ...], wanted: tuple[str, ...], data: Any, pooled: bool, z: float
) -> Profiles:
    """The limits of the `wanted` parameters, for a `FitResult` with an axis over its fits."""
    fitted = fits.count > 0
    estimates, errors = (
        {x.name: np.asarray(x.value, float)[fitted] for x in leaves_of(tree) if x.name in free}
        for tree in (fits.model, fits.standard_errors)
    )
    # An entry that was masked has no standard error at all, which is not NaN.
    mask = {name: (x[0] != 0) | (estimates[name][0] != 0) for name, x in errors.items()}
    with jax.enable_x64(True), using(None) as devices, step_counter("profile", None) as on_step:
        model = take(fetched(fits.model), int(np.argmax(fitted)))
        model, batch = _checked(model, data, fits.count, pooled)
        used, least = batch if pooled else take(batch, fitted), model.fit_specification()
        if holds_counts(used):
            problem = BinnedProblem.of(model, used, free, mask, None, pooled, devices.local)
        else:
            datasets = Datasets.of(
                used, pooled=pooled, devices=devices.local, least=least.least_capacity
            )
            problem = Problem(model, datasets, free, mask, None)
        search, everyone = _Search(problem, on_step), np.arange(problem.data.count)
        top = search.maximised(problem.coordinates.position(estimates, len(everyone)), everyone)
        is_maximum = np.abs(top.quadratic.value - fits.log_likelihood[fitted]) < _SAME
        is_maximum &= ~problem.limits.poles(top.quadratic, top.position).any(1)
        if not is_maximum.any():
            raise ValueError(
                "The estimates are not a maximum of this data's likelihood, so they have no "
                "profile. Either `data` is not what was fitted, or the fit did not converge."
            )
        found = search.all_limits(top, is_maximum, errors, wanted, z)

    limits = {
        name: np.stack([with_blank_rows(side, fitted) for side in x])
        for name, x in found.limits.items()
    }
    return Profiles(limits, *(with_blank_rows(x, fitted) for x in found[1:]))


def _checked(model: Any, data: Any, counts: np.ndarray, pooled: bool) -> tuple[Any, Any]:
    if holds_counts(data):
        model, batch = model_and_counts("confidence_intervals", model, data)
        own = events_in_each(batch)
    else:
        model, batch = model_and_batch(
            "confidence_intervals", model, data, instead="", needs=AbstractLikelihoodProcess
        )
        check_past(model, batch)
        own = model.fit_specification().count_scored(batch)
    if not np.array_equal(own.sum(keepdims=True) if pooled else own, counts):
        raise ValueError(
            f"`data` must be all that was fitted. It has {own.sum()} events in {len(own)} "
            f"sequence(s), but {len(counts)} fit(s) scored {counts.sum()}."
        )
    return model, batch


class _Targets(NamedTuple):
    """Each row is one limit of one parameter in one fit."""

    datasets: Int[np.ndarray, " rows"]
    columns: Int[np.ndarray, " rows"]
    # −1 for a lower limit, and 1 for an upper one.
    sides: Numbers
    # On the unconstrained scale: where the search begins, and the length of its first step.
    centres: Numbers
    steps: Numbers

    def at(self, distances: Numbers) -> Numbers:
        return self.centres + self.sides * distances


class _Search(NamedTuple):
    problem: Problem
    on_step: Callable[[], Any]

    def all_limits(
        self,
        top: OptimisationResult,
        is_maximum: np.ndarray,
        errors: dict[str, np.ndarray],
        wanted: tuple[str, ...],
        z: float,
    ) -> Profiles:
        coordinates, count = self.problem.coordinates, len(is_maximum)
        values = coordinates.normalised(coordinates.natural(top.position))
        numbers = coordinates.by_name(np.arange(values.shape[1])[None])
        spread, is_wanted = np.zeros_like(values), np.zeros(values.shape[1], bool)
        for name, (columns,) in numbers.items():
            spread[:, columns], is_wanted[columns] = errors[name], name in wanted
        limits = np.where(spread == 0, values, np.full((2, *values.shape), np.nan))
        chosen = np.isnan(limits) & is_wanted & is_maximum[:, None]
        sides, datasets, columns = np.nonzero(chosen)
        scales = natural_units(top.quadratic)
        with np.errstate(divide="ignore"):
            scales = np.minimum(scales, 1 / np.abs(top.quadratic.gradient))
        value, error, scale = (x[datasets, columns] for x in (values, spread, scales))
        targets = self._targets(datasets, columns, 2.0 * sides - 1, value, error, scale, z)

        size = max(1, _NUMBERS_AT_ONCE // top.quadratic.curvature.blocks[0].size)
        parts = [take(targets, slice(k, k + size)) for k in range(0, max(len(sides), 1), size)]
        distances, is_higher, is_lost = concatenate([self._roots(top, x, z) for x in parts])
        limits[chosen] = self._by_domain(constrained, columns, targets.at(distances))
        by_name = {name: limits[:, :, x[0]] for name, x in numbers.items()}
        flags = (np.bincount(datasets, x, count) > 0 for x in (is_higher, is_lost))
        return Profiles(by_name, ~is_maximum, *flags)

    def _targets(
        self,
        datasets: np.ndarray,
        columns: np.ndarray,
        sides: Numbers,
        values: Numbers,
        errors: Numbers,
        scales: Numbers,
        z: float,
    ) -> _Targets:
        """`scales` are distances in the search's own coordinates that lose about 1."""
        coordinates = self.problem.coordinates
        is_signed, is_bounded = coordinates.is_signed[columns], self.problem.limits.lower[columns]
        errors = np.where(np.isnan(errors), scales, errors)
        # An estimate at or near zero has no useful logarithm, so that search begins above it.
        is_lifted = (is_bounded == 0) & (sides > 0) & (values < np.minimum(1e-3 * scales, 1))
        values = np.where(is_lifted, 1e-3 * scales, values)
        centres = self._by_domain(lambda *x: unconstrained(*x)[0], columns, values)
        steps = z * errors * self._by_domain(lambda *x: unconstrained(*x)[1], columns, values)
        steps = np.where(is_signed, steps, np.clip(steps, 1e-6, _FIRST_STEP))
        return _Targets(datasets, columns, sides, centres, np.where(is_lifted, 7.0, steps))

    def _by_domain(self, function: Callable[..., Any], columns: np.ndarray, x: Numbers) -> Numbers:
        domains, result = self.problem.coordinates.domains[columns], np.empty(len(x))
        for name in set(domains):
            result[domains == name] = function(x[domains == name], Domain[name])
        return result

    def _roots(
        self, top: OptimisationResult, targets: _Targets, quantile: float
    ) -> tuple[Numbers, Flags, Flags]:
        """How far each limit is, whether a higher point turned up, and whether the search failed.

        It steps outwards until it has a bracket, and then narrows that by false position. Each
        maximisation starts from the last one that was inside, so it follows one maximum.
        """
        size, highest = len(targets.sides), top.quadratic.value[targets.datasets]
        is_signed = self.problem.coordinates.is_signed[targets.columns]
        reach = np.where(is_signed, _SIGNED_REACH * targets.steps, _REACH)
        own = (targets.datasets, targets.columns)
        upper = np.broadcast_to(self.problem.limits.upper, top.position.shape)[own]
        # An estimate that is the shortest gap has a deviance with two degrees of freedom.
        wider = math.sqrt(-2 * math.log(math.erfc(quantile / math.sqrt(2))))
        z = np.where(top.position[own] == upper, wider, quantile)
        # The distance to an upper bound, which is approached in steps, since it may be a pole.
        room, is_capped = np.full(size, np.inf), (targets.sides > 0) & (upper < np.inf)
        room[is_capped] = np.log(upper[is_capped]) - targets.centres[is_capped]
        # The distance and the root of the deviance, at each end of the bracket.
        inner, outer = np.zeros((2, size)), np.full((2, size), np.inf)
        position, trial = top.position[targets.datasets], np.minimum(targets.steps, 0.9 * room)
        found, is_higher = np.where(np.isinf(targets.centres), 0, np.nan), np.zeros(size, bool)
        failures, run = np.zeros((2, size), int)
        for _ in range(_MOST_ROUNDS):
            at_bound = np.isnan(found) & (room - inner[0] < _TOLERANCE * targets.steps)
            found[at_bound] = room[at_bound]
            if not (rows := np.flatnonzero(np.isnan(found) & (failures < _MOST_FAILURES))).size:
                break
            optimum = self._profile(take(targets, rows), trial[rows], position[rows])
            loss = highest[rows] - optimum.quadratic.value
            root, is_settled = (
                np.sqrt(2 * np.maximum(loss, 0)),
                optimum.converged | optimum.on_ridge,
            )
            is_higher[rows] |= loss < -_SAME
            # A search that has not settled gives only a lower bound on the profile.
            is_inside = root < z[rows]
            failures[rows] += ~(is_inside | is_settled | np.isinf(loss))
            inside, outside = rows[is_inside], rows[~is_inside]
            before = inner[:, rows]
            inner[:, inside] = trial[inside], root[is_inside]
            outer[:, outside] = trial[outside], root[~is_inside]
            outer[:, inner[0] >= outer[0]] = np.inf
            position[inside] = optimum.position[is_inside]
            run[inside], run[outside] = (
                np.maximum(run[inside], 0) + 1,
                np.minimum(run[outside], 0) - 1,
            )

            is_narrow = outer[0, rows] - inner[0, rows] < _TOLERANCE**2 * targets.steps[rows]
            is_root = is_settled & (
                (np.abs(root - z[rows]) < _TOLERANCE) | (is_narrow & ~is_inside)
            )
            found[rows[is_root]] = trial[rows[is_root]]
            found[np.isnan(found) & (inner[0] >= reach)] = np.inf
            trial[rows] = _next_trial(before, inner[:, rows], outer[:, rows], run[rows], z[rows])
            trial = np.minimum(trial, np.minimum(reach, inner[0] + 0.9 * (room - inner[0])))
        return (
            np.minimum(np.where(np.isnan(found), np.inf, found), room),
            is_higher,
            np.isnan(found),
        )

    def _profile(self, targets: _Targets, distances: Numbers, start: Vectors) -> OptimisationResult:
        """Maximise over the other parameters, with each row's own at this distance."""
        coordinates, goals = self.problem.coordinates, targets.at(distances)
        is_own = np.arange(start.shape[1]) == targets.columns[:, None]
        # Where a row's parameter is a weight, those that make up the rest of the total.
        others = np.zeros_like(is_own)
        for columns in coordinates.simplices:
            others[np.ix_(is_own[:, columns].any(1), columns)] = True
        others &= ~is_own
        is_weight, natural = others.any(1), coordinates.natural(start)
        value = self._by_domain(constrained, targets.columns, goals)
        moved = np.where(is_own & ~is_weight[:, None], value[:, None], natural)
        stiffness = _STIFFNESS / targets.steps**2

        def held(here: QuadraticModel, position: Vectors, rows: np.ndarray) -> QuadraticModel:
            kept = (~is_own[rows] | is_weight[rows, None]).astype(float)
            with np.errstate(invalid="ignore"):
                curvature = here.curvature.rescaled(kept, 0 * kept)
                here = QuadraticModel(here.value, here.gradient * kept, curvature)
            if not is_weight[rows].any():
                return here
            # A weight's log odds is no coordinate of the search, so a stiff penalty holds it.
            weights = coordinates.natural(position)
            own, rest = (np.sum(weights, 1, where=x[rows]) for x in (is_own, others))
            own, rest = (np.where(is_weight[rows], x, 1) for x in (own, rest))
            slope = (is_own[rows] - others[rows] * weights / rest[:, None]) * coordinates.free
            miss, pull = np.log(own / rest) - goals[rows], stiffness[rows] * is_weight[rows]
            added = pull[:, None, None] * slope[:, :, None] * slope[:, None]
            return QuadraticModel(
                here.value - pull * miss**2 / 2,
                here.gradient - (pull * miss)[:, None] * slope,
                curvature._replace(blocks=curvature.blocks + added[:, None]),
            )

        start = coordinates.position(coordinates.by_name(moved), len(moved))
        return self.maximised(start, targets.datasets, held)

    def maximised(
        self,
        start: Vectors,
        datasets: np.ndarray,
        held: Callable[[QuadraticModel, Vectors, np.ndarray], QuadraticModel] = lambda x, *_: x,
    ) -> OptimisationResult:
        problem = self.problem

        def evaluate(position: Vectors, rows: np.ndarray) -> QuadraticModel:
            self.on_step()
            return held(problem.quadratic_model(position, datasets[rows]), position, rows)

        # Far from the estimates, anything may overflow. Such points are simply not accepted.
        with np.errstate(all="ignore"):
            return maximise(
                evaluate,
                start,
                problem.limits.rows(datasets),
                tolerance=np.maximum(problem.tolerance[datasets], _TOLERANCE**2),
                max_steps=_NEWTON_STEPS,
                noise=problem.objective.noise,
            )


def _next_trial(
    before: np.ndarray, inner: np.ndarray, outer: np.ndarray, run: np.ndarray, z: Numbers
) -> Numbers:
    """Each point is a distance and a root. `run` counts the latest trials on one side of z."""
    with np.errstate(divide="ignore", invalid="ignore"):
        stride = inner[0] - before[0]
        onward = inner[0] + stride * np.clip((z - inner[1]) / np.abs(inner[1] - before[1]), 0, 3)
        # An end that is far outside says little about the slope near z.
        share = (z - inner[1]) / (np.minimum(outer[1], 3 * z) - inner[1])
        # As in the Illinois method, an end that keeps standing still counts for less.
        odds = share / (1 - share) * 2.0 ** (np.sign(run) * np.maximum(np.abs(run) - 1, 0))
        share = np.where(np.isinf(outer[1]), 0.5, odds / (1 + odds))
        # The outer end may only have seemed outside from a poor start, so it is tried again.
        within = np.where(run == 5, outer[0], inner[0] + share * (outer[0] - inner[0]))
    return np.where(np.isinf(outer[0]), np.maximum(onward, inner[0] * (1 + _TOLERANCE)), within)
