"""A power as a sum of exponentials.

    (1 + t / c)^−q = ∫ uᵠ exp(−u) exp(−u t / c) d(log u) / Γ(q)

The trapezoid rule in log u converges geometrically, at the same relative error for every t. The
decays u / c are held still under differentiation, so that only the weights depend on c and q.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import nan_unless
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


def power_sum(c: Float[Array, ""], q: Float[Array, ""], longest: Float[Array, ""]) -> PowerSum:
    """To a relative error of 1e-8 for 0 ≤ t ≤ `longest`, or NaN if that takes over 256 terms."""
    scale, power, longest = lax.stop_gradient((c, q, longest))
    # Fitted so that the rule's error, 2 |Γ(q + 2πi / step)| / Γ(q), is about 1e-9 for every q.
    step = 2 * np.pi / jnp.sqrt(42 * power + 125 + 55 * power**0.4)
    folded = power < _FOLDED_BELOW
    span = jnp.minimum(jnp.log1p(longest / scale), _UNDERFLOW / power)
    lowest = _log_lower_cut(jnp.where(folded, power + 2, power)) - span
    last = jnp.ceil((jnp.log(power + jnp.sqrt(2 * _DEPTH * power) + 15) - lowest) / step)

    rungs = np.arange(-1, GROUPS * GROUP_SIZE - 1, dtype=step.dtype)
    decay = jnp.exp(lowest + step * jnp.minimum(rungs, last)) / scale
    weight = jnp.where(rungs <= last, step * jnp.exp(gamma_log_front(q, decay * c)), 0)

    # The rungs below the lowest are a geometric series. Keep its mass and its mean.
    mass, mean = (jnp.where(folded, 1 / jnp.expm1((q + k) * step), 0) for k in (0, 1))
    level = weight[1] * jnp.exp(jnp.where(folded, decay[1] * c, 0))
    weight = weight.at[0].set(level * (mass - mean)).at[1].multiply(1 + mean)
    decay = decay.at[0].set(1e-12 * decay[1])

    used = jnp.clip(jnp.nan_to_num(last + 1) // GROUP_SIZE + 1, 1, GROUPS).astype(jnp.int32)
    weight = nan_unless(last <= rungs[-1], weight)
    return PowerSum(weight.reshape(GROUPS, -1), decay.reshape(GROUPS, -1), used)


def _log_lower_cut(shape: Array) -> Array:
    """log u, where uᵃ exp(−u) is that far below its peak, by Newton's method."""
    depth = _DEPTH / shape
    x = -(jnp.sqrt(2 * depth) + depth)
    for _ in range(2):
        x -= (jnp.expm1(x) - x - depth) / jnp.expm1(x)
    return jnp.log(shape) + x
