"""Roots of many increasing functions at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Elementwise = Callable[[Float[Array, " n"]], Float[Array, " n"]]

_NEWTON_ROUNDS = 12


def increasing_root(
    f: Elementwise, slope: Elementwise, guess: Float[Array, " n"], upper: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The x in [0, upper] at which f(x) = 0, with derivatives by the implicit function theorem.

    Newton's method runs inside a bracket. Bisection takes over where it stalls, and the loop is
    long enough for bisection alone to reach the tolerance.
    """
    precision = jnp.finfo(guess.dtype)

    def solve(f: Elementwise, guess: Array) -> Array:
        tolerance = 16 * precision.eps * upper

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, done, rounds = state
            excess = f(x)
            low, high = jnp.where(excess < 0, x, low), jnp.where(excess < 0, high, x)
            newton = x - excess / slope(x)
            settled = (jnp.abs(newton - x) <= tolerance) | (high - low <= tolerance)
            trusted = (low < newton) & (newton < high) & (rounds < _NEWTON_ROUNDS)
            done |= settled
            x = jnp.where(done, x, jnp.where(trusted, newton, (low + high) / 2))
            return x, low, high, done, rounds + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            return ~jnp.all(state[3]) & (state[4] < _NEWTON_ROUNDS + precision.nmant)

        start = (guess, jnp.zeros_like(guess), upper, jnp.zeros(guess.shape, bool), jnp.array(0))
        return lax.while_loop(unfinished, step, start)[0]

    def divide(linear: Elementwise, change: Array) -> Array:
        diagonal = linear(jnp.ones_like(change))
        return change / jnp.where(diagonal > 0, diagonal, 1)

    return lax.custom_root(f, guess, solve, divide)
