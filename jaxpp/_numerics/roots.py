"""Roots of many increasing functions at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Values = Float[Array, "*shape"]

# More than bisection alone needs to cross the widest bracket.
_MAX_ROUNDS = 160


class _Search(NamedTuple):
    x: Values
    low: Values
    high: Values
    last_step: Values
    earlier_step: Values
    done: Bool[Array, "*shape"]
    rounds: Int[Array, ""]


def finest_scale(size: Values) -> Values:
    """For a function that may bend within a tiny share of its root's size: use every digit."""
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
