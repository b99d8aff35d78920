"""Exact sampling by competing clocks, with no rejections.

The state is the *mass* of each exponential: the expected number of children that it still owes. A
mass y with decay β has its next child when y (1 − exp(−β s)) reaches a unit exponential, or never.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.status import Status, first_failure
from ..._numerics.special import log1p
from ..._numerics.variates import Seed, categorical, exponential, uniform
from ..._numerics.walk import Draw, walk
from ..._parts.kernels import Exponentials
from ..._parts.rates.time_change import waiting_time

_IMMIGRANTS, _CHILDREN, _TYPES, _FIRST_THRESHOLDS = range(4)


def sample(
    seed: Seed,
    baseline: Float[Array, "*types"],
    kernel: Exponentials,
    window: Interval,
    capacity: int,
) -> Events:
    if kernel.branching.size == 1:
        draw = _two_clocks(seed, *(x.reshape(()) for x in (baseline, *kernel)))
        state = jnp.zeros((), baseline.dtype)
    else:
        draw = _many_clocks(seed, baseline.ravel(), kernel)
        thresholds = exponential(seed, _FIRST_THRESHOLDS, jnp.arange(kernel.decay.size))
        mass = jnp.zeros((kernel.types, *kernel.decay.shape[1:]), baseline.dtype)
        state = _Clocks(mass, thresholds.reshape(kernel.decay.shape))
    steps = walk(draw, state, window._end + -window._start, capacity)
    status = first_failure((steps.overflowed, Status.OVERFLOW))
    types = None
    if baseline.ndim:
        types = jnp.zeros(capacity, jnp.int32) if steps.labels is None else steps.labels
    return Events(window._start + steps.positions, steps.count, window, status, types)


def _wait_for_child(threshold: Array, mass: Array, decay: Array) -> Array:
    fires = threshold < mass
    share = jnp.where(fires, threshold / jnp.where(fires, mass, 1), 0)
    return jnp.where(fires, log1p(-share) * (-1 / decay), jnp.inf)


def _two_clocks(seed: Seed, baseline: Array, branching: Array, decay: Array) -> Draw:
    """Whichever clock rings first leaves more mass, so the loop needs no exp and no log."""

    def step(mass: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
        threshold, left_by_immigrant = noise
        return jnp.maximum(mass - threshold, mass * left_by_immigrant) + branching, mass

    def draw(mass: Array, indices: Array) -> tuple[Array, Array, None]:
        to_immigrant = waiting_time(exponential(seed, _IMMIGRANTS, indices), baseline)
        left = jnp.exp(-decay * jnp.where(baseline > 0, to_immigrant, 0)) * (baseline > 0).astype(
            decay.dtype
        )
        thresholds = exponential(seed, _CHILDREN, indices)
        mass, masses = lax.scan(step, mass, (thresholds, left))
        return mass, jnp.minimum(to_immigrant, _wait_for_child(thresholds, masses, decay)), None

    return draw


class _Clocks(NamedTuple):
    """One clock for each decay. One that has not rung keeps what is left of its threshold."""

    mass: Float[Array, "types #types terms"]
    threshold: Float[Array, "#types #types terms"]


def _many_clocks(seed: Seed, baseline: Float[Array, " types"], kernel: Exponentials) -> Draw:
    branching, decay = kernel
    clocks = jnp.arange(decay.size).reshape(decay.shape)

    def step(
        state: _Clocks, noise: tuple[Array, ...]
    ) -> tuple[_Clocks, tuple[Array, Int[Array, ""]]]:
        to_immigrant, immigrant_type, next_threshold, chance = noise
        owed = state.mass.sum(0, keepdims=True) if kernel.shares_decay else state.mass
        waits = _wait_for_child(state.threshold, owed, decay)
        winner = jnp.argmin(waits)
        is_child = waits.ravel()[winner] < to_immigrant
        gap = jnp.where(is_child, waits.ravel()[winner], to_immigrant)

        if kernel.shares_decay:
            child_type = categorical(chance, state.mass[:, 0, winner])
        else:
            child_type = (winner // decay[0].size).astype(jnp.int32)
        kind = jnp.where(is_child, child_type, immigrant_type)

        lost = -jnp.expm1(-decay * jnp.where(jnp.isfinite(gap), gap, 0))
        threshold = jnp.maximum(state.threshold - owed * lost, jnp.finfo(decay.dtype).tiny)
        threshold = jnp.where(is_child & (clocks == winner), next_threshold, threshold)
        mass = (
            (state.mass * (1 - lost))
            .at[:, 0 if kernel.shares_decay else kind]
            .add(branching[:, kind])
        )
        return _Clocks(mass, threshold), (gap, kind)

    def draw(state: _Clocks, indices: Array) -> tuple[_Clocks, Array, Array]:
        to_immigrant = waiting_time(exponential(seed, _IMMIGRANTS, indices), jnp.sum(baseline))
        chances = uniform(seed, _TYPES, indices)
        noise = (
            to_immigrant,
            categorical(chances, baseline),
            exponential(seed, _CHILDREN, indices),
            chances,
        )
        state, (gaps, types) = lax.scan(step, state, noise)
        return state, gaps, types

    return draw
