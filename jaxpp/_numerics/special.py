"""Elementary functions that are faster or smoother than the obvious formulas."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log` to a few units in the last place. XLA's own does not vectorise in float64."""
    if x.dtype != np.float64:
        return jnp.log(x)
    return lax.platform_dependent(x, cpu=lambda x: _series_log(x, x - 1), default=jnp.log)


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log1p`, to within a few units in the last place."""
    if x.dtype != np.float64:
        return jnp.log1p(x)
    return lax.platform_dependent(x, cpu=lambda x: _series_log(1 + x, x), default=jnp.log1p)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _series_log(x: Array, x_less_one: Array) -> Array:
    """Write x = 2^e m with m near 1, and sum log m = 2 artanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    excess = jnp.where(exponent == 0, x_less_one, mantissa - 1)
    ratio = excess / (excess + 2)

    # Pairing terms keeps the chain of dependent operations short.
    terms, power = [2 / odd for odd in range(1, 21, 2)], ratio * ratio
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    ordinary = exponent.astype(jnp.float64) * math.log(2) + ratio * terms[0]
    exceptional = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), ordinary, exceptional)


def expm1_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(eˣ − 1) / x, with accurate derivatives at and near zero."""
    return _near_zero_by_series(x, jnp.expm1, [1 / math.factorial(k + 1) for k in range(14)], 0.25)


def log1p_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x) / x, with accurate derivatives at and near zero."""
    return _near_zero_by_series(x, log1p, [(-1) ** k / (k + 1) for k in range(14)], 0.05)


def _near_zero_by_series(
    x: Array, numerator: Callable[[Array], Array], series: list[float], radius: float
) -> Array:
    near = jnp.abs(x) < radius
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    total = jnp.zeros_like(x)
    for coefficient in reversed(series):
        total = total * small + coefficient
    return jnp.where(near, total, numerator(large) / large)
