"""Relatives of `expm1` and `log1p` that stay accurate and smooth near zero."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.vector_math import exp, log1p

_SERIES_RADIUS = 0.06


def exp_and_complement(x: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """eˣ and 1 − eˣ for x ≤ 0, each to about 1e-14 of itself, in a third of `expm1`'s time."""
    power, series = exp(x), jnp.zeros_like(x)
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
