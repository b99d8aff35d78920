"""Poisson variates with the right law at every mean, which `jax.random.poisson` lacks."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._runtime.vector_math import log_of_positive
from .loops import any_in_batch
from .variates import Seed, child_seed, uniform, uniform_rows

# A larger mean is drawn as this one, whose count no buffer can hold.
LARGEST_MEAN = 2e9
_INVERSION_BELOW = 10.0
_STIRLING_ERRORS = [
    math.lgamma(k + 1) - k * math.log(k) + k - math.log(2 * math.pi * k) / 2 for k in range(1, 17)
]


def poisson(seed: Seed, position: Int[Array, "*shape"], mean: Float[Array, "*#shape"]) -> Array:
    """A Poisson count for each position. A NaN mean gives 0, so the caller must check for that."""
    mean = jnp.clip(jnp.nan_to_num(lax.stop_gradient(mean)), 0, LARGEST_MEAN)
    mean = jnp.broadcast_to(mean, position.shape)
    small = mean < _INVERSION_BELOW
    by_inversion = _by_inversion(uniform(seed, 0, position), jnp.where(small, mean, 0))
    return _by_rejection(
        seed, position, jnp.where(small, _INVERSION_BELOW, mean), by_inversion, small
    )


def _by_inversion(uniforms: Array, mean: Array) -> Array:
    def is_open(state: tuple[Array, ...]) -> Array:
        _, term, rest = state
        return (rest > term) & (term > jnp.finfo(mean.dtype).eps / 1e3)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, term, rest = state
        moved = (count + 1, term * mean / (count + 1).astype(mean.dtype), rest - term)
        return tuple(jnp.where(is_open(state), *x) for x in zip(moved, state, strict=True))

    start = (jnp.zeros(mean.shape, jnp.int32), jnp.exp(-mean), uniforms)
    return lax.while_loop(lambda x: any_in_batch(jnp.any(is_open(x))), step, start)[0]


def _by_rejection(seed: Seed, position: Array, mean: Array, count: Array, done: Array) -> Array:
    """Hörmann's transformed rejection (1993), with the count held as an offset from the mean."""
    whole, b = jnp.floor(mean), 0.931 + 2.53 * jnp.sqrt(mean)
    a, height = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, done, tries = state
        pair = uniform_rows(child_seed(seed, tries), position, 2)
        u, v = pair[0] - 0.5, pair[1]
        margin = 0.5 - jnp.abs(u)
        offset = jnp.floor((2 * a / margin + b) * u + (mean - whole) + 0.43)
        hat = v * height / (a / margin**2 + b)
        accepted = (offset >= -whole) & (hat <= _probability(mean, offset - (mean - whole)))
        proposed = whole.astype(jnp.int32) + offset.astype(jnp.int32)
        return jnp.where(accepted & ~done, proposed, count), done | accepted, tries + 1

    start = (count, done, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda x: any_in_batch(~jnp.all(x[1])), attempt, start)[0]


def _probability(mean: Array, excess: Array) -> Array:
    """P(N = mean + excess), without the cancellation between the terms of the usual formula."""
    count, x = jnp.maximum(mean + excess, 1), excess / mean
    series = jnp.zeros_like(x)
    for order in range(16, 1, -1):
        series = 1 / (order * (order - 1)) - x * series
    direct = (1 + x) * log_of_positive(count / mean) - x
    deviance = jnp.where(jnp.abs(x) < 0.1, x * x * series, direct)
    # What Stirling's formula misses of log count!.
    table, square = jnp.asarray(_STIRLING_ERRORS, mean.dtype), 1 / count**2
    tabulated = table[jnp.minimum(count - 0.5, len(table) - 1).astype(jnp.int32)]
    missed = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / count
    missed = jnp.where(count < len(table), tabulated, missed)
    is_zero = mean + excess < 0.5
    logs = jnp.where(is_zero, -mean, -mean * deviance - missed)
    return jnp.exp(logs) / jnp.where(is_zero, 1, jnp.sqrt(2 * math.pi * count))
