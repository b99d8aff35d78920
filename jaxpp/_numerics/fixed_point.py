"""Solve x = f(x) by iteration, with derivatives of any order in both modes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import any_in_batch, nan_unless

_MAX_ROUNDS = 20_000
_ROUNDING_NOISE = 256


def fixed_point(f: Callable[[Array], Array], guess: Array) -> Array:
    """To rounding, or NaN. `f` must be a contraction, and holomorphic if it is complex."""

    def solve(residual: Callable[[Array], Array], guess: Array) -> Array:
        return _iterate(lambda x: x - residual(x), guess)

    def solve_linear(matrix: Callable[[Array], Array], b: Array) -> Array:
        return _iterate(lambda x: b + (x - matrix(x)), b)

    def solve_tangent(matrix: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(matrix, b, solve_linear, solve_linear)

    return lax.custom_root(lambda x: x - f(x), guess, solve, solve_tangent)


def _iterate(f: Callable[[Array], Array], x: Array) -> Array:
    limits = jnp.finfo(x.dtype)

    def size(x: Array) -> Array:
        return jnp.max(jnp.abs(x.real) + jnp.abs(x.imag))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, last_change, done, rounds = state
        moved = f(x)
        change, rounding = size(moved - x), limits.eps * size(moved) + limits.tiny
        stalled = (change <= _ROUNDING_NOISE * rounding) & (change >= last_change)
        return moved, change, done | stalled | ~(change > rounding), rounds + 1

    start = (x, jnp.array(jnp.inf, limits.dtype), jnp.array(False), jnp.int32(0))
    x, _, done, _ = lax.while_loop(
        lambda x: any_in_batch(~x[2]) & (x[3] < _MAX_ROUNDS), step, start
    )
    return nan_unless(done, x)
