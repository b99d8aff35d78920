"""The exact sampler of Dassios and Zhao (2013) for one type with one exponential.

Two clocks compete, with no rejections. The state is the *mass*: the expected number of children
still to come. A mass y with decay β has its next child when y (1 − exp(−β s)) reaches a unit
exponential, or never.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.events import Events
from ..._data.interval import Interval, exact_length
from ..._data.status import Status, first_failure
from ..._numerics.variates import Seed, exponential
from ..._numerics.walk import Draw, walk
from ..._parts.rates.time_change import waiting_time
from ..._runtime.cpu import narrow_scan
from ..._runtime.vector_math import exp, log1p
from ..._summation.timeline import PendingOffspring

_IMMIGRANTS, _CHILDREN = range(2)


def sample(
    seed: Seed,
    baseline: Float[Array, "*types"],
    kernel: Any,
    window: Interval,
    capacity: int,
    pending: PendingOffspring | None = None,
) -> Events:
    """`kernel` has a `branching` and a `decay`, of one number each."""
    rate, branching, decay = (x.reshape(()) for x in (baseline, kernel.branching, kernel.decay))
    mass = jnp.zeros_like(rate)
    if pending is not None:
        mass = branching * jnp.sum(pending.weight * jnp.exp(-decay * pending.age))
    steps = walk(_two_clocks(seed, rate, branching, decay), mass, exact_length(window), capacity)
    status = first_failure((steps.overflowed, Status.OVERFLOW))
    types = jnp.zeros(capacity, jnp.int32) if baseline.ndim else None
    return Events(window.exact_start + steps.positions, steps.count, window, status, types)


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
        immigrates = baseline > 0
        left = exp(-decay * jnp.where(immigrates, to_immigrant, 0)) * immigrates.astype(decay.dtype)
        thresholds = exponential(seed, _CHILDREN, indices)
        mass, masses = narrow_scan(step, mass, (thresholds, left))
        return mass, jnp.minimum(to_immigrant, _wait_for_child(thresholds, masses, decay)), None

    return draw
