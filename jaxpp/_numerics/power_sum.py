"""A power as a sum of exponentials.

    (1 + t / c)^−q = ∫ uᵠ exp(−u) exp(−u t / c) d(log u) / Γ(q)

The trapezoid rule in log u converges geometrically, at the same relative error for every t. The
decays u / c are held still under differentiation, so that only the weights depend on c and q.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import float_dtype
from .failure import nan_unless
from .tails import gamma_log_front

GROUPS, GROUP_SIZE = 16, 16
# Each tail is cut where it has fallen to exp(-_DEPTH).
_DEPTH = 21.0
_UNDERFLOW = 700.0
# Below this power the slow tail is long, and is folded into the two slowest terms.
_FOLDED_BELOW = 4.0


class PowerSum(NamedTuple):
    """Σ weight · exp(−decay · t). Only the first `used` groups have any weight."""

    weight: Float[Array, "groups size"]
    decay: Float[Array, "groups size"]
    used: Int[Array, ""]


class PowerNodes(NamedTuple):
    """The decays for some c and q, which serve any that are near. They have no derivatives."""

    decay: Float[Array, "groups size"]
    used: Int[Array, ""]
    scale: Float[Array, ""]
    power: Float[Array, ""]
    # Each log(u / q), their spacing, and the number of the last that is needed.
    logs: Float[Array, " terms"]
    step: Float[Array, ""]
    last: Float[Array, ""]

    @classmethod
    def of(cls, c: Float[Array, ""], q: Float[Array, ""], longest: Float[Array, ""]) -> Self:
        scale, power, longest = lax.stop_gradient((c, q, longest))
        # Fitted so that the rule's error, 2 |Γ(q + 2πi / step)| / Γ(q), is about 1e-9 for every q.
        step = 2 * np.pi / jnp.sqrt(42 * power + 125 + 55 * power**0.4)
        span = jnp.minimum(jnp.log1p(longest / scale), _UNDERFLOW / power)
        lowest = _log_lower_cut(jnp.where(power < _FOLDED_BELOW, power + 2, power)) - span
        last = jnp.ceil((jnp.log(power + jnp.sqrt(2 * _DEPTH * power) + 15) - lowest) / step)
        logs = lowest - jnp.log(power) + step * jnp.clip(_rungs(), 0, last)
        decay = jnp.exp(logs) * power / scale * np.where(_rungs() < 0, 1e-12, 1).astype(step.dtype)
        used = jnp.clip(jnp.nan_to_num(last + 1) // GROUP_SIZE + 1, 1, GROUPS).astype(jnp.int32)
        return cls(decay.reshape(GROUPS, -1), used, scale, power, logs, step, last)

    def weights_at(self, c: Float[Array, ""], q: Float[Array, ""]) -> Float[Array, "groups size"]:
        # The integrand over its peak.
        x, rungs, power = self.logs + jnp.log(c / self.scale), _rungs(), self.power
        weight = jnp.exp(power * (x - jnp.expm1(x)) + (q - power) * x)
        # The rungs below the lowest are a geometric series. Keep its mass and its mean.
        folded = power < _FOLDED_BELOW
        mass, mean = (jnp.where(folded, 1 / jnp.expm1((q + k) * self.step), 0) for k in (0, 1))
        level = jnp.exp(jnp.where(folded & (rungs < 0), power * jnp.exp(x), 0))
        weight *= jnp.where(rungs < 0, level * (mass - mean), jnp.where(rungs == 0, 1 + mean, 1))
        weight = jnp.where(rungs <= self.last, weight, 0)
        # The derivatives of Γ(q) are dear, so they come from the rule itself. Its value must not,
        # or the rule's error at t = 0 would be a bias at every lag.
        total, peak = jnp.sum(weight), self.step * jnp.exp(gamma_log_front(power, power))
        weight *= peak * lax.stop_gradient(total) / total
        return nan_unless(self.last <= rungs[-1], weight).reshape(GROUPS, -1)


def power_sum(c: Float[Array, ""], q: Float[Array, ""], longest: Float[Array, ""]) -> PowerSum:
    """To a relative error of 1e-8 for 0 ≤ t ≤ `longest`, or NaN if that takes over 256 terms."""
    nodes = PowerNodes.of(c, q, longest)
    return PowerSum(nodes.weights_at(c, q), nodes.decay, nodes.used)


def _rungs() -> Float[np.ndarray, " terms"]:
    return np.arange(-1, GROUPS * GROUP_SIZE - 1, dtype=float_dtype())


def _log_lower_cut(shape: Array) -> Array:
    """log u, where uᵃ exp(−u) is that far below its peak, by Newton's method."""
    depth = _DEPTH / shape
    x = -(jnp.sqrt(2 * depth) + depth)
    for _ in range(2):
        x -= (jnp.expm1(x) - x - depth) / jnp.expm1(x)
    return jnp.log(shape) + x
