"""A power as a sum of exponentials.

    (1 + t / c)^−q = ∫ uᵠ exp(−u) exp(−u t / c) d(log u) / Γ(q)

The trapezoid rule in log u converges geometrically, at the same relative error for every t. The
decays u / c are held fixed under differentiation, so that only the weights depend on c and q.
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
# Each tail is cut where it has fallen to exp(-_LOG_CUTOFF).
_LOG_CUTOFF = 21.0
_UNDERFLOW = 700.0
# Below this power the slow tail is long, and is folded into the two slowest terms.
_FOLDED_BELOW = 4.0


class PowerSum(NamedTuple):
    """Σ weight · exp(−decay · t). Only the first `used` groups have any weight."""

    weight: Float[Array, "groups size"]
    decay: Float[Array, "groups size"]
    used: Int[Array, ""]


class PowerNodes(NamedTuple):
    """The decays chosen for one c and q, which also serve nearby ones. They have no derivatives."""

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
        """Choose the decays that represent (1 + t / c)^−q for t up to `longest`."""
        scale, power, longest = lax.stop_gradient((c, q, longest))
        step = _spacing(power)
        span = jnp.minimum(jnp.log1p(longest / scale), _UNDERFLOW / power)
        lowest = _log_lower_cut(jnp.where(power < _FOLDED_BELOW, power + 2, power)) - span
        last = jnp.ceil((jnp.log(power + jnp.sqrt(2 * _LOG_CUTOFF * power) + 15) - lowest) / step)
        logs = lowest - jnp.log(power) + step * jnp.clip(_term_numbers(), 0, last)
        decay = (
            jnp.exp(logs)
            * power
            / scale
            * np.where(_term_numbers() < 0, 1e-12, 1).astype(step.dtype)
        )
        used = jnp.clip(jnp.nan_to_num(last + 1) // GROUP_SIZE + 1, 1, GROUPS).astype(jnp.int32)
        return cls(decay.reshape(GROUPS, -1), used, scale, power, logs, step, last)

    def weights_at(self, c: Float[Array, ""], q: Float[Array, ""]) -> Float[Array, "groups size"]:
        """The weight of each decay, with its derivatives in c and q."""
        # The integrand over its peak.
        x, numbers, power = self.logs + jnp.log(c / self.scale), _term_numbers(), self.power
        weight = jnp.exp(power * (x - jnp.expm1(x)) + (q - power) * x)
        # The terms below the lowest are a geometric series. Keep its mass and its mean.
        folded = power < _FOLDED_BELOW
        mass, mean = (jnp.where(folded, 1 / jnp.expm1((q + k) * self.step), 0) for k in (0, 1))
        level = jnp.exp(jnp.where(folded & (numbers < 0), power * jnp.exp(x), 0))
        weight *= jnp.where(
            numbers < 0, level * (mass - mean), jnp.where(numbers == 0, 1 + mean, 1)
        )
        weight = jnp.where(numbers <= self.last, weight, 0)
        # The derivatives of Γ(q) are dear, so they come from the rule itself. Its value must not,
        # or the rule's error at t = 0 would be a bias at every lag.
        total, peak = jnp.sum(weight), self.step * jnp.exp(gamma_log_front(power, power))
        weight *= peak * lax.stop_gradient(total) / total
        return nan_unless(self.last <= numbers[-1], weight).reshape(GROUPS, -1)


def power_sum(c: Float[Array, ""], q: Float[Array, ""], longest: Float[Array, ""]) -> PowerSum:
    """(1 + t / c)^−q as a sum of exponentials, for 0 ≤ t ≤ `longest`.

    The relative error is 1e-8. The weights are NaN if that would take over 256 terms.
    """
    nodes = PowerNodes.of(c, q, longest)
    return PowerSum(nodes.weights_at(c, q), nodes.decay, nodes.used)


def longest_served(c: Float[Array, ""], q: Float[Array, ""]) -> Float[Array, ""]:
    """A `longest` that 256 terms are sure to reach. Unless q is large, it is 1e26 times c."""
    return lax.stop_gradient(c * jnp.exp(jnp.minimum(180 * _spacing(q), 60)))


def _spacing(q: Array) -> Array:
    """Fitted so that the rule's error, 2 |Γ(q + 2πi / step)| / Γ(q), is about 1e-9 for every q."""
    return 2 * np.pi / jnp.sqrt(42 * q + 125 + 55 * q**0.4)


def _term_numbers() -> Float[np.ndarray, " terms"]:
    return np.arange(-1, GROUPS * GROUP_SIZE - 1, dtype=float_dtype())


def _log_lower_cut(shape: Array) -> Array:
    """The log u below the peak of uᵃ exp(−u) at which that reaches the cutoff, for a = `shape`."""
    cutoff = _LOG_CUTOFF / shape
    x = -(jnp.sqrt(2 * cutoff) + cutoff)
    for _ in range(2):
        x -= (jnp.expm1(x) - x - cutoff) / jnp.expm1(x)
    return jnp.log(shape) + x
