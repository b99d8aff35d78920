"""Logarithms of tail probabilities, accurate far out and smooth in every argument."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, erfcx, gammaln
from jaxtyping import Array, Float

from .._runtime.vector_math import log

Values = Float[Array, "*shape"]

_TERMS = 40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_TERMS)
# The integrands below are cut where they have fallen to exp(-_LOG_CUTOFF).
_LOG_CUTOFF = 38.0
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def log_one_minus_exp(x: Values) -> Values:
    """log(1 − eˣ) for x < 0."""
    near = x > -math.log(2)
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1, x))),
    )


def log_difference(larger: Values, smaller: Values) -> Values:
    """log(exp(larger) − exp(smaller)), kept finite where rounding has made the two equal."""
    closest = -jnp.finfo(larger.dtype).eps
    return larger + log_one_minus_exp(jnp.minimum(smaller - larger, closest))


def mills_ratio(z: Values) -> Values:
    """P(Z > z) / density(z) for a standard normal Z and z ≥ 0."""
    return math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))


def normal_log_density(z: Values) -> Values:
    return -(z * z + math.log(2 * math.pi)) / 2


def normal_log_tail(z: Values) -> tuple[Values, Values]:
    """log P(Z > z), and the logarithm of its ratio to the density."""
    upper = z > 0
    ratio = jnp.log(mills_ratio(jnp.where(upper, z, 0)))
    body = jnp.log1p(-erfc(-jnp.where(upper, 0, z) / math.sqrt(2)) / 2)
    density = normal_log_density(z)
    return jnp.where(upper, density + ratio, body), jnp.where(upper, ratio, body - density)


def gamma_log_tail(a: Float[Array, ""], x: Values) -> tuple[Values, Values]:
    """log Q(a, x) for x > 0, and the logarithm of its ratio to x times the gamma density.

    JAX's own has no second derivative in `a`. Here the smaller tail is xᵃ e⁻ˣ / Γ(a) times a fixed
    sum: a power series for small x, and otherwise Gauss-Legendre quadrature of
    ∫ exp(a s − x (eˢ − 1)) ds, over s > 0 for the upper tail and s < 0 for the lower.
    """
    upper = x >= jnp.maximum(a, 1.5)
    by_series = ~upper & (x < 8)

    def along_last_axis(values: np.ndarray | Array) -> Array:
        return jnp.asarray(values, x.dtype).reshape((1,) * x.ndim + (-1,))

    orders = np.arange(_TERMS, dtype=x.dtype)
    log_x = jnp.log(jnp.where(by_series, x, 1))[..., None]
    log_rising = jnp.matmul(np.tri(_TERMS, dtype=x.dtype), jnp.log(a + orders), precision="highest")
    series = along_last_axis(orders) * log_x - along_last_axis(log_rising)

    y = jnp.where(by_series, a + 1, x)
    distance = jnp.abs(y - a)
    # Where distance · s + y · (e^±s − 1 ∓ s) reaches the cutoff, from bounds on that bracket.
    rising = jnp.minimum(
        2 * _LOG_CUTOFF / (distance + jnp.sqrt(distance**2 + 2 * _LOG_CUTOFF * y)),
        jnp.log1p(_LOG_CUTOFF / y) + 0.5 + a / y,
    )
    falling = jnp.minimum(
        2 * _LOG_CUTOFF / (distance + jnp.sqrt(distance**2 + _LOG_CUTOFF * y / 2)),
        (_LOG_CUTOFF + y) / a,
    )
    span = lax.stop_gradient(jnp.where(upper | by_series, rising, -falling))
    s = span[..., None] * along_last_axis((_NODES + 1) / 2)
    integrand = (a - y)[..., None] * s - y[..., None] * (jnp.expm1(s) - s)
    logs = jnp.where(
        by_series[..., None], series, integrand + along_last_axis(np.log(_WEIGHTS / 2))
    )
    ratio = jnp.log(jnp.sum(jnp.exp(logs), axis=-1) * jnp.where(by_series, 1, jnp.abs(span)))
    front = gamma_log_front(a, x)
    from_lower = log_one_minus_exp(jnp.where(upper, -1, front + ratio))
    return jnp.where(upper, front + ratio, from_lower), jnp.where(upper, ratio, from_lower - front)


def gamma_log_front(a: Float[Array, ""], x: Values) -> Values:
    """log(xᵃ e⁻ˣ / Γ(a)), without the cancellation between its terms when `a` is large."""
    return a * _log_ratio(x, a) - (x - a) + _log_peak(a)


def gamma_log_density(a: Float[Array, ""], x: Values) -> Values:
    """log(xᵃ⁻¹ e⁻ˣ / Γ(a)), without the cancellation between its terms when `a` is large."""
    return (a - 1) * _log_ratio(x, a) - (x - a) + (_log_peak(a) - jnp.log(a))


def _log_peak(a: Float[Array, ""]) -> Float[Array, ""]:
    """log(aᵃ e⁻ᵃ / Γ(a))."""
    return jnp.log(a / (2 * math.pi)) / 2 - _stirling_error(a)


def _log_ratio(x: Values, a: Float[Array, ""]) -> Values:
    """log(x / a), to its last digit."""
    near = jnp.abs(x - a) < a / 2
    ratio = jnp.where(near, x, a) / a
    # What rounding took from the ratio, which matters where it is near 1.
    lost = lax.stop_gradient(((x - a) / a - (ratio - 1)) / ratio)
    return log(jnp.where(near, ratio, x)) + jnp.where(near, lost, -jnp.log(a))


def log_gamma_ratio(a: Float[Array, ""], k: Float[Array, ""]) -> Float[Array, ""]:
    """log(Γ(a + k) / Γ(a)), without cancellation when `a` is large."""
    leading = (a - 0.5) * jnp.log1p(k / a) + k * jnp.log(a + k) - k
    return leading + _stirling_error(a + k) - _stirling_error(a)


def _stirling_error(a: Float[Array, ""]) -> Float[Array, ""]:
    """log Γ(a) less Stirling's formula for it."""
    small, inverse = jnp.where(a > 15, 1, a), 1 / jnp.where(a > 15, a, 15)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(
        a > 15, sum(c * inverse ** (2 * k + 1) for k, c in enumerate(_STIRLING)), direct
    )
