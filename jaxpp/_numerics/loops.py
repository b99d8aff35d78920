"""A loop whose length is known only when it runs, and which reverse mode can still take."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .arrays import any_in_batch

State = TypeVar("State")

_WIDEST = 32


def bounded_loop(
    step: Callable[[State, Int[Array, ""]], State], state: State, steps: Int[Array, ""], most: int
) -> State:
    """`step(state, index)` for each index below `steps`, which is at most `most`.

    Nested scans skip the rest in a few dozen tests. Under `vmap` all run as long as the longest,
    so a step past the end must change nothing. Reverse mode computes each step again.
    """
    levels = max(1, math.ceil(math.log(max(most, 2), _WIDEST) - 1e-9))
    width = math.ceil(most ** (1 / levels))

    def run(state: State, first: Array, level: int) -> State:
        if not level:
            return step(state, first)

        @jax.checkpoint
        def visit(state: State, index: Array) -> tuple[State, None]:
            needed = any_in_batch(index < steps)
            return lax.cond(needed, lambda x: run(x, index, level - 1), lambda x: x, state), None

        indices = first + jnp.arange(width, dtype=jnp.int32) * width ** (level - 1)
        return lax.scan(visit, state, indices)[0]

    return run(state, jnp.zeros((), jnp.int32), levels)
