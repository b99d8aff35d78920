"""Maximise many functions at once by damped Newton steps within bounds.

The loop runs on the host and evaluates only the problems that are still open, so that one slow
problem does not hold up a thousand. No step depends on the scale of a coordinate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .arrays import take
from .arrowhead import Arrowhead, Vectors

_ACTIVE_SET_ROUNDS = 6
_WARY_SHARE = 0.9
_MAX_DAMPING = 1e12
_RELATIVE_NOISE = 1e-14
# At a maximum the steps shrink at once. On a ridge they stay above this share of a coordinate,
# however little they gain, and so many such steps make one.
_SHORT_STEP, _RIDGE_STEPS = 1e-4, 5
# A search that runs out of steps is on a ridge if its second half went far and gained little.
_FAR, _LITTLE = 0.1, 0.1
# It is unbounded if a logarithm rose or fell by this much in that half, whatever it gained.
_ENDLESS = 30


class Expansion(NamedTuple):
    """A function to second order. `curvature` is minus its Hessian."""

    value: Float[Any, "*batch"]
    gradient: Float[Any, "*batch size"]
    curvature: Arrowhead

    def is_finite(self) -> Bool[np.ndarray, " batch"]:
        parts = (self.value[:, None], self.gradient, self.curvature.diagonal())
        return np.all(np.isfinite(np.concatenate(parts, axis=1)), axis=1)

    def gain(self, step: Vectors) -> Float[np.ndarray, " batch"]:
        """What the quadratic model expects of a step."""
        return np.vecdot(step, self.gradient - self.curvature.times(step) / 2)


class Limits(NamedTuple):
    lower: Float[np.ndarray, " size"]
    # The furthest that a coordinate may move in one step.
    reach: Float[np.ndarray, " size"]
    # Where the function may be infinite at the bound, which is then not jumped to from afar.
    wary: Bool[np.ndarray, " size"]
    # Where the function has a corner at zero, at which a step stops.
    kinked: Bool[np.ndarray, " size"] | bool = False

    def travel(self, position: Vectors, step: Vectors) -> Vectors:
        """Each coordinate's share of a step that could carry it off to infinity.

        One with a limited reach is a logarithm, so its step is a share already.
        """
        share = np.abs(step) / np.maximum(np.abs(position), np.finfo(float).tiny ** 0.5)
        share = np.where(self.reach < np.inf, np.abs(step), share)
        is_bounded = (self.lower > -np.inf) & ((step < 0) | (~self.wary & (position < 1)))
        return np.where(is_bounded, 0, share)


class Summit(NamedTuple):
    position: Vectors
    expansion: Expansion
    converged: Bool[np.ndarray, " batch"]
    steps: Int[np.ndarray, " batch"]
    # The coordinates that were running off along a ridge, which has no maximum.
    runaway: Bool[np.ndarray, "batch size"]

    @property
    def on_ridge(self) -> Bool[np.ndarray, " batch"]:
        return np.asarray(self.runaway.any(1))


Evaluate = Callable[[Vectors, Int[np.ndarray, " batch"]], Expansion]


def maximise(
    evaluate: Evaluate,
    start: Vectors,
    limits: Limits,
    *,
    tolerance: Float[np.ndarray, " batch"],
    max_steps: int | np.ndarray,
    noise: float = 0.0,
) -> Summit:
    """Climb from each row of `start` until a full Newton step would gain less than `tolerance`.

    That step must be short too, which on a ridge it never is. `evaluate(positions, rows)` expands
    the functions numbered `rows`, with values that may be wrong by `noise`.
    """
    position = start.copy()
    here = jax.tree.map(
        lambda x: np.require(x, requirements="W"), evaluate(position, np.arange(len(start)))
    )
    converged, steps = np.zeros(len(start), bool), np.zeros(len(start), int)
    damping, long_steps = np.zeros(len(start)), np.zeros(len(start), int)
    runaway, halfway = np.zeros(start.shape, bool), (position.copy(), here.value.copy())
    longest, rows = np.zeros(len(start)), np.flatnonzero(here.is_finite())

    while rows.size:
        local = here if rows.size == len(start) else take(here, rows)
        step, shortfall = newton_step(local, position[rows], limits, np.zeros(rows.size))
        is_level = shortfall < tolerance[rows]
        travel = limits.travel(position[rows], step)
        travel *= ~_is_rounding(local, position[rows], step, shortfall / tolerance[rows])
        longest[rows] = np.maximum(longest[rows], is_level * travel.max(1))
        # Noise keeps the steps at a maximum from shrinking below about √noise standard errors.
        is_jitter = (long_steps[rows] == _RIDGE_STEPS - 1) & (longest[rows] < 10 * noise**0.5)
        is_long = (travel.max(1) > _SHORT_STEP) & ~is_jitter
        converged[rows] = is_level & ~is_long
        long_steps[rows] += is_level & is_long
        runaway[rows] = (is_level & is_long)[:, None] & _leading(travel)
        if (damped := np.flatnonzero(damping[rows] > 0)).size:
            held = rows[damped]
            step[damped], _ = newton_step(take(here, held), position[held], limits, damping[held])
        expected, stiffness = local.gain(step), _stiffness(local, step)

        going = ~converged[rows] & (steps < max_steps)[rows] & (damping[rows] < _MAX_DAMPING)
        going &= long_steps[rows] < _RIDGE_STEPS
        rows, step, expected, stiffness = take((rows, step, expected, stiffness), going)
        if not rows.size:
            break
        trial = np.maximum(position[rows] + step, limits.lower)
        there = evaluate(trial, rows)
        steps[rows] += 1

        gained = there.value - here.value[rows] + _RELATIVE_NOISE * np.abs(here.value[rows])
        better = there.is_finite() & (gained > 0)
        position[rows[better]] = trial[better]
        for old, new in zip(jax.tree.leaves(here), jax.tree.leaves(there), strict=True):
            old[rows[better]] = new[better]
        trusted = better & (gained > expected / 4)
        relaxed = np.where(damping[rows] > stiffness / 8, damping[rows] / 4, 0)
        tightened = 2 * damping[rows] + np.where(better, 0.5, 2) * stiffness
        damping[rows] = np.where(trusted, relaxed, tightened)
        middle = rows[(steps == max_steps // 2)[rows]]
        halfway[0][middle], halfway[1][middle] = position[middle], here.value[middle]
    here.value[~here.is_finite()] = -np.inf
    travel = limits.travel(halfway[0], position - halfway[0])
    with np.errstate(invalid="ignore"):
        has_drifted = (here.value - halfway[1] < _LITTLE) & (travel.max(1) > _FAR)
    has_drifted |= np.any((limits.reach < np.inf) & (travel > _ENDLESS), axis=1)
    ran_out = (steps >= np.maximum(max_steps, 100)) & ~converged
    runaway |= (has_drifted & ran_out)[:, None] & _leading(travel)
    return Summit(position, here, converged, steps, runaway)


def _is_rounding(
    here: Expansion, position: Vectors, step: Vectors, relative_gain: np.ndarray
) -> Bool[np.ndarray, "batch size"]:
    """Noise makes a long step too: along a direction that is exactly flat, or about a zero."""
    unit = natural_units(here)
    is_flat = np.abs(np.vecdot(here.gradient, step)) < 1e-10 * np.sum((step / unit) ** 2, axis=1)
    is_zero = np.abs(position) < np.minimum(1e-8 * unit, 1e-3)
    return (is_flat & (relative_gain < 1e-4))[:, None] | is_zero


def _leading(travel: Vectors) -> Bool[np.ndarray, "batch size"]:
    return travel > np.minimum(travel.max(1, keepdims=True), 1) / 10


def newton_step(
    here: Expansion, position: Vectors, limits: Limits, damping: Float[np.ndarray, " batch"]
) -> tuple[Vectors, Float[np.ndarray, " batch"]]:
    """The best step for the quadratic model within the limits, and the gain still on offer."""
    unit = natural_units(here)
    movable = (limits.reach > 0) & ((here.curvature.diagonal() != 0) | (here.gradient != 0))
    room = position - limits.lower
    retreat = np.minimum(
        np.where(limits.wary & (room > unit), _WARY_SHARE * room, room), limits.reach
    )
    side = limits.kinked * np.sign(np.where(position == 0, here.gradient, position))
    retreat = np.where(side > 0, position, retreat)
    advance = np.where(side < 0, -position, limits.reach)
    movable &= ~(limits.kinked & (side == 0))
    low, high = -retreat / unit, advance / unit
    slope = here.gradient * unit
    matrix = here.curvature.rescaled(unit, np.broadcast_to(damping[:, None], position.shape))

    if matrix.corner.size:
        step = _solve_within(matrix, slope, movable, low, high)
    else:
        # Blocks that share nothing settle, and drop out, one by one.
        size = matrix.blocks.shape[-1]
        vectors = (x.reshape(-1, size) for x in (slope, movable, low, high))
        step = _solve_within(matrix.separated(), *vectors).reshape(slope.shape)

    # A clipped step can be short far from the top, so the slope itself must be small as well.
    steepest = np.clip(slope, low, high)
    shortfall = np.maximum(np.abs(np.vecdot(slope, step)), np.max(slope * steepest, axis=1)) / 2
    return np.select([step == low, step == high], [-retreat, advance], step * unit), shortfall


def _solve_within(
    matrix: Arrowhead, slope: Vectors, movable: np.ndarray, low: Vectors, high: Vectors
) -> Vectors:
    """Pin a coordinate that crosses a limit, release one that is pulled back, and repeat."""
    at_low, at_high = (low == 0) & (slope <= 0), np.zeros(slope.shape, bool)
    step, rows = np.zeros_like(slope), np.arange(len(slope))
    for _ in range(_ACTIVE_SET_ROUNDS):
        free = (movable & ~at_low & ~at_high)[rows]
        pinned = np.where(at_low, low, np.where(at_high, high, 0))[rows]
        pull = free * (slope[rows] - matrix.times(pinned))
        step[rows] = trial = np.where(free, matrix.restricted(free).solve_as_positive(pull), pinned)
        pull = slope[rows] - matrix.times(trial)
        new_low = np.where(free, trial < low[rows], at_low[rows] & (pull <= 0))
        new_high = np.where(free, trial > high[rows], at_high[rows] & (pull >= 0))
        changed = ((new_low != at_low[rows]) | (new_high != at_high[rows])).any(1)
        at_low[rows], at_high[rows] = new_low, new_high
        if not changed.any():
            break
        if not changed.all():
            rows, matrix = take((rows, matrix), changed)
    return np.clip(step, low, high)


def natural_units(here: Expansion) -> Vectors:
    """For each coordinate, a distance over which the function changes by about one."""
    squared = np.maximum(np.abs(here.curvature.diagonal()), 1e-12 * here.gradient**2)
    return 1 / np.sqrt(np.where(squared > 0, squared, 1))


def _stiffness(here: Expansion, step: Vectors) -> Float[np.ndarray, " batch"]:
    """The damping that would about halve this step."""
    length = np.sum((step / natural_units(here)) ** 2, axis=1)
    return np.abs(np.vecdot(here.gradient, step)) / np.maximum(length, np.finfo(float).tiny)
