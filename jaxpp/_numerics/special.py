"""Elementary functions that are faster or smoother than the obvious formulas."""

import math
from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._runtime.kernels import computed_once, elementwise

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52
_SERIES_RADIUS = 0.06


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log` to a few units in the last place. XLA's own does not vectorise in float64."""
    return _log.bind(x) if x.dtype == np.float64 else jnp.log(x)


def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log1p`, to within a few units in the last place."""
    return _log1p.bind(x) if x.dtype == np.float64 else jnp.log1p(x)


def log_of_positive(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Faster still, for numbers known to be positive and finite."""
    return _log_of_positive.bind(x) if x.dtype == np.float64 else jnp.log(x)


def sum_of_logs(x: Float[Array, " size"]) -> Float[Array, ""]:
    """Of a multiple of 8 numbers, none negative. One logarithm serves 8 where that is faster."""
    if x.dtype != np.float64:
        return jnp.sum(jnp.log(x))
    # Each number's power of two is taken out, so that no product leaves the range.
    rows = list(jnp.unstack(x.reshape(8, -1)))
    powers = [jnp.clip(_exponent(lax.stop_gradient(row)), -1000, 1000) for row in rows]
    scaled = [row * _mantissa(jnp.ones(()), y) for row, y in zip(rows, powers, strict=True)]
    product, power = reduce(jnp.multiply, scaled), reduce(jnp.add, powers)
    return jnp.sum(log(computed_once(product)) + power.astype(x.dtype) * math.log(2))


def _rational_log_of_positive(x: Array) -> Array:
    exponent = _exponent(x)
    return jnp.divide(*_pade(_mantissa(x, exponent) - 1, exponent))


def _rational_log(x: Array, x_less_one: Array) -> Array:
    exponent = _exponent(x)
    upper, lower = _pade(jnp.where(exponent == 0, x_less_one, _mantissa(x, exponent) - 1), exponent)
    exceptional = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    ordinary = (x > 0) & (x < jnp.inf)
    return jnp.where(ordinary, upper, exceptional) / jnp.where(ordinary, lower, 1)


def _exponent(x: Array) -> Array:
    """The e for which x / 2ᵉ is within a factor of √2 of 1."""
    return (lax.bitcast_convert_type(x, jnp.int64) - _SQRT_HALF_BITS) >> _MANTISSA_BITS


def _pade(u: Array, exponent: Array) -> tuple[Array, Array]:
    """log(2ᵉ (1 + u)) as a fraction, from the Padé approximant of 2 artanh(u / (u + 2)).

    The one division is left until last, because XLA ends a fused loop at any that is used twice.
    """
    v = u + 2
    a, b = u * u, v * v
    aa, ab, bb = a * a, a * b, b * b
    upper = 2 * u * v * (bb * (225225 * b - 345345 * a) + aa * (147455 * b - 15159 * a))
    lower = bb * (225225 * bb - 420420 * ab) + aa * (242550 * bb - 44100 * ab + 1225 * aa)
    return upper + exponent.astype(jnp.float64) * math.log(2) * lower, lower


def _mantissa(x: Array, exponent: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64) - (exponent << _MANTISSA_BITS)
    return lax.bitcast_convert_type(bits, jnp.float64)


_log = elementwise("log", jnp.log, lambda x: _rational_log(x, x - 1), lambda dx, x: dx / x)
_log1p = elementwise(
    "log1p", jnp.log1p, lambda x: _rational_log(1 + x, x), lambda dx, x: dx / (1 + x)
)
_log_of_positive = elementwise(
    "log_of_positive", jnp.log, _rational_log_of_positive, lambda dx, x: dx / x
)


def small_sine_and_cosine(x: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """For |x| ≤ π / 2, by series. XLA's own do not vectorise."""
    square, sine, cosine = x * x, jnp.zeros_like(x), jnp.zeros_like(x)
    for k in reversed(range(11)):
        sine = 1 / math.factorial(2 * k + 1) - square * sine
        cosine = 1 / math.factorial(2 * k) - square * cosine
    return x * sine, cosine


def exp_and_complement(x: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """eˣ and 1 − eˣ for x ≤ 0, each to about 1e-14 of itself, in a third of `expm1`'s time."""
    power, series = jnp.exp(x), jnp.zeros_like(x)
    small = jnp.maximum(x, -_SERIES_RADIUS)
    for order in range(8, 0, -1):
        series = (series + 1 / math.factorial(order)) * small
    return power, jnp.where(x > -_SERIES_RADIUS, -series, 1 - power)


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
