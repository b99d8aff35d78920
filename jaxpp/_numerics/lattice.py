"""The multiples of a step: which numbers count as one, and sums over very many of them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

Numbers = Float[Any, "*shape"]


def slack(x: Numbers, step: Any) -> Numbers:
    """How far from a multiple `x` may be, as the difference of two magnitudes in float32."""
    return x.__array_namespace__().minimum(2e-6 + 1e-6 * abs(x) + 1e-5 * step, step / 10)


def whole_steps(x: Numbers, step: Any) -> Numbers:
    """floor(x / step), for an `x` that may be a hair below the multiple that it stands for."""
    return x.__array_namespace__().floor((x + slack(x, step)) / step)


def is_multiple(x: Numbers, step: Any) -> Bool[Any, "*shape"]:
    return abs(x - whole_steps(x, step) * step) <= slack(x, step)


def as_typed(draws: Float[Array, "*shape"], origin: Any = 0.0) -> Float[Array, "*shape"]:
    """`origin + draws` without the rounding of short decimals, so that 2.5 + 23 · 0.1 is 4.8."""
    x = origin + draws
    given = lax.stop_gradient(x)
    # XLA would multiply by the reciprocal of a divisor that it could see to be a scalar.
    thousand = jnp.where(jnp.isnan(given), given, 1000)
    typed = jnp.round(given * thousand) / thousand
    # A verb that works in float64 may have been given a step and an origin in float32.
    share = float(np.finfo(np.float32).eps) + 4 * float(np.finfo(x.dtype).eps)
    is_near = jnp.abs(typed - given) <= share * (jnp.abs(draws) + abs(origin))
    return x + jnp.where(is_near, typed - given, 0)


def summation_rule(
    count: Float[Array, ""], size: int, fine: Any = True
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """About `size` whole numbers and their weights, for a sum over 0, 1, ..., `count` − 1.

    If `count` is at most `size`, these are all the terms. If not, five sixths of them are the first
    terms, and the others stand in threes for ever longer blocks, by a rule that is exact for a
    cubic. The blocks move unless `fine`, so that the two sums differ by about their error.
    """
    blocks, dtype = size // 3, count.dtype
    ramp = np.linspace(-5, 1, blocks + 1).clip(0).astype(dtype)
    pairs = jnp.floor(jnp.maximum(count - 3 * blocks, 0) / 2)
    added = jnp.round(pairs * jnp.where(fine, ramp**3, ramp**2.5))
    edges = 3 * np.arange(blocks + 1, dtype=dtype) + 2 * added
    lengths = jnp.diff(edges)
    centres = edges[:-1] + (lengths - 1) / 2
    # The whole number nearest to the outer node of Gauss's rule for such a sum.
    arms = jnp.round(jnp.sqrt((3 * lengths**2 - 7) / 20))
    outer = lengths * (lengths**2 - 1) / (24 * arms**2)
    # Blocks grow by pairs, which may leave one term over.
    nodes = jnp.append(jnp.stack([centres - arms, centres, centres + arms], axis=1), edges[-1])
    weights = jnp.append(jnp.stack([outer, lengths - 2 * outer, outer], axis=1), 1)
    return jnp.minimum(nodes, count - 1), jnp.where(nodes < count, weights, 0)
