"""Solve equations: roots of increasing functions, fixed points, and binary search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .failure import nan_unless
from .loops import any_in_batch

Values = Float[Array, "*shape"]

# More than bisection alone needs to cross the widest bracket.
_MAX_ROUNDS = 160
_MAX_ITERATIONS = 20_000
# A fixed-point iteration that stalls within this many roundings has converged.
_ROUNDING_NOISE = 256
# A longer binary search is a loop, since each step that is written out becomes kernels of its own.
_MOST_UNROLLED = 2


class _Search(NamedTuple):
    x: Values
    low: Values
    high: Values
    last_step: Values
    earlier_step: Values
    done: Bool[Array, "*shape"]
    rounds: Int[Array, ""]


def finest_scale(size: Values) -> Values:
    """The `scale` that makes `increasing_root` use every digit of a root of about this size.

    It is for a function that may bend within a tiny fraction of that size.
    """
    return 32 * float(jnp.finfo(size.dtype).eps) ** 0.5 * size


def increasing_root(
    f: Callable[[Values], Values],
    guess: Values,
    lower: Values,
    upper: Values,
    scale: Values | float,
) -> Values:
    """Where an elementwise `f` crosses zero, with derivatives by the implicit function theorem.

    Newton's method runs inside a bracket, and gives way to bisection whenever it is slow. The error
    is a few roundings of `scale`.
    """
    eps = float(jnp.finfo(guess.dtype).eps)

    def solve(f: Callable[[Values], Values], guess: Values) -> Values:
        def step(state: _Search) -> _Search:
            x = state.x
            excess, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            # Only far from the guess does a formula overflow into NaN.
            below = jnp.where(jnp.isnan(excess), x < guess, excess < 0)
            low, high = jnp.where(below, x, state.low), jnp.where(below, state.high, x)
            newton = x - excess / slope
            move = jnp.abs(newton - x)
            trusted = jnp.isfinite(slope) & (low <= newton) & (newton <= high)
            trusted &= 2 * move <= state.earlier_step
            moved = jnp.where(trusted, newton, (low + high) / 2)
            # A Newton step this short leaves an error of about its square.
            settled = trusted & (move <= eps**0.5 / 8 * scale)
            settled |= high - low <= 4 * eps * (scale + jnp.abs(x))
            x, step = jnp.where(state.done, x, moved), jnp.abs(moved - x)
            return _Search(
                x, low, high, step, state.last_step, state.done | settled, state.rounds + 1
            )

        width = upper - lower
        start = _Search(guess, lower, upper, width, width, ~jnp.isfinite(guess), jnp.array(0))
        return lax.while_loop(lambda x: ~jnp.all(x.done) & (x.rounds < _MAX_ROUNDS), step, start).x

    def divide(linear: Callable[[Values], Values], change: Values) -> Values:
        diagonal = linear(jnp.ones_like(change))
        return change / jnp.where(diagonal > 0, diagonal, 1)

    return lax.custom_root(f, guess, solve, divide)


def fixed_point(f: Callable[[Array], Array], guess: Array) -> Array:
    """Solve x = f(x) by iteration, with derivatives of any order in both modes.

    The result is right to rounding, or NaN. `f` must be a contraction, and holomorphic if complex.
    """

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
        lambda x: any_in_batch(~x[2]) & (x[3] < _MAX_ITERATIONS), step, start
    )
    return nan_unless(done, x)


def last_holding(
    holds: Callable[[Int[Array, "*shape"]], Bool[Array, "*shape"]],
    shape: tuple[int, ...],
    most: int,
) -> Int[Array, "*shape"]:
    """The largest k up to `most` for which `holds(k)`, or 0, by binary search on many queries.

    `holds` must be false for every larger k, even beyond `most`.
    """

    def step(found: Array, stride: Any) -> tuple[Array, None]:
        return jnp.where(holds(found + stride), found + stride, found), None

    found, strides = jnp.zeros(shape, jnp.int32), 1 << np.arange(most.bit_length(), dtype=np.int32)
    if len(strides) > _MOST_UNROLLED:
        return lax.scan(step, found, strides, reverse=True)[0]
    for stride in strides[::-1]:
        found = step(found, stride)[0]
    return found
