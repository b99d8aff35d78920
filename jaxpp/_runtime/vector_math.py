"""Elementary functions that XLA's CPU backend can vectorise, unlike its own."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .cpu import computed_once

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52
# In two parts, of which the first has exact multiples.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
_LEAST_POWER = -708.0


def exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.exp` to a few units in the last place, in three fifths of its time in float64."""
    return _exp.bind(x) if x.dtype == np.float64 else jnp.exp(x)


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log` to a few units in the last place. XLA's own does not vectorise in float64."""
    return _log.bind(x) if x.dtype == np.float64 else jnp.log(x)


def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log1p`, to within a few units in the last place."""
    return _log1p.bind(x) if x.dtype == np.float64 else jnp.log1p(x)


def log_of_positive(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log`, and faster than it, for numbers known to be positive and finite."""
    return _log_of_positive.bind(x) if x.dtype == np.float64 else jnp.log(x)


def log_of_product(x: Float[Array, "rows *shape"]) -> Float[Array, "*shape"]:
    """log Π x down up to 2000 rows of positive, finite float64 numbers, with no overflow."""
    power = jnp.sum(_exponent(x), axis=0).astype(x.dtype)
    return jnp.log(jnp.prod(_mantissa(x, _exponent(x)), axis=0)) + power * math.log(2)


def sum_of_logs(x: Float[Array, " size"]) -> Float[Array, ""]:
    """Σ log x, with one logarithm for every 8 numbers in float64.

    The length must be a multiple of 8, and no number may be negative.
    """
    if x.dtype != np.float64:
        return jnp.sum(jnp.log(x))
    # Each number's power of two is taken out, so that no product leaves the range.
    rows = list(jnp.unstack(x.reshape(8, -1)))
    powers = [jnp.clip(_exponent(lax.stop_gradient(row)), -1000, 1000) for row in rows]
    scaled = [row * _mantissa(jnp.ones(()), y) for row, y in zip(rows, powers, strict=True)]
    product, power = reduce(jnp.multiply, scaled), reduce(jnp.add, powers)
    return jnp.sum(log(computed_once(product)) + power.astype(x.dtype) * math.log(2))


def _polynomial_exp(x: Array) -> Array:
    """eˣ = 2ᵏ eʳ. The series is summed by Estrin's scheme, as Horner's makes each step wait."""
    within = lax.clamp(_LEAST_POWER, x, 710.0)
    power = lax.round(within * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = (within - power * _LOG_TWO[0]) - power * _LOG_TWO[1]
    terms: list[Any] = [4 / math.factorial(k) for k in range(1, 13)]
    step = rest
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, step = [a + b * step for a, b in pairs] + terms[len(terms) & ~1 :], step * step
    # 4 / 2ᵏ is in range for every k. Dividing by it also keeps XLA from repeating all this.
    bits = lax.bitcast_convert_type((2.0**52 + 1025) - power, jnp.int64) << _MANTISSA_BITS
    quotient = (4 + rest * terms[0]) / lax.bitcast_convert_type(bits, jnp.float64)
    # A choice comes last, or a sum would hand the series to a library that takes it op by op.
    return jnp.where(x < _LEAST_POWER, 0, quotient)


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
    """x / 2ᵉ, where e is the `exponent`."""
    bits = lax.bitcast_convert_type(x, jnp.int64) - (exponent << _MANTISSA_BITS)
    return lax.bitcast_convert_type(bits, jnp.float64)


def small_sine_and_cosine(x: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """sin x and cos x for |x| ≤ π / 2, by their series. XLA's own do not vectorise."""
    square, sine, cosine = x * x, jnp.zeros_like(x), jnp.zeros_like(x)
    for k in reversed(range(11)):
        sine = 1 / math.factorial(2 * k + 1) - square * sine
        cosine = 1 / math.factorial(2 * k) - square * cosine
    return x * sine, cosine


def _primitive(
    name: str,
    plain: Callable[[Array], Array],
    for_cpu: Callable[[Array], Array],
    tangent: Callable[[Array, Array], Array],
) -> Primitive:
    """A function of float64 numbers with its own formula on the CPU, and `tangent(dx, x)`.

    As a primitive it is one step for `vmap` and `grad`, and its formula is traced only to lower it.
    """
    primitive = Primitive(f"jaxpp_{name}")
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    for platform, formula in (("cpu", for_cpu), (None, plain)):
        rule = mlir.lower_fun(jax.enable_x64(True)(formula), multiple_results=False)
        mlir.register_lowering(primitive, rule, platform)
    ad.defjvp(primitive, tangent)
    batching.defvectorized(primitive)
    return primitive


_exp = _primitive("exp", jnp.exp, _polynomial_exp, lambda dx, x: dx * exp(x))
_log = _primitive("log", jnp.log, lambda x: _rational_log(x, x - 1), lambda dx, x: dx / x)
_log1p = _primitive(
    "log1p", jnp.log1p, lambda x: _rational_log(1 + x, x), lambda dx, x: dx / (1 + x)
)
_log_of_positive = _primitive(
    "log_of_positive", jnp.log, _rational_log_of_positive, lambda dx, x: dx / x
)
