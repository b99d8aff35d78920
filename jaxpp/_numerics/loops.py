"""Loops that JAX lacks, and the reductions that let a loop run well under `vmap`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from .arrays import take

State = TypeVar("State")

_WIDEST = 32


def bounded_loop(
    step: Callable[[State, Int[Array, ""]], State], state: State, steps: Int[Array, ""], most: int
) -> State:
    """Fold `step(state, index)` over the indices below `steps`, differentiably in both modes.

    `steps` may be traced, and is at most `most`. Nested scans skip the rest in a few dozen tests.
    Under `vmap` all run as long as the longest, so a step past the end must change nothing. Reverse
    mode computes each step again.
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


def map_in_batches(function: Callable[[Any], State], rows: Any, most: int) -> State:
    """Map `function` over the rows, with `vmap` over at most `most` of them at a time.

    Unlike `lax.map` with a `batch_size`, it does not compile the function again for a remainder.
    """
    size = len(jax.tree.leaves(rows)[0])
    if size <= most:
        return jax.vmap(function)(rows)
    results = lax.map(jax.vmap(function), in_groups(rows, most))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


def in_groups(rows: Any, most: int) -> Any:
    """Equal groups of at most `most` rows, filled up with copies of the last row."""
    size = len(jax.tree.leaves(rows)[0])
    groups = -(-size // most)

    def grouped(x: Array) -> Array:
        spare = jnp.broadcast_to(x[-1:], (-size % groups, *x.shape[1:]))
        return jnp.concatenate([x, spare]).reshape(groups, -(-size // groups), *x.shape[1:])

    return jax.tree.map(grouped, rows)


def sum_over(function: Callable[[Any], Any], parts: Any) -> Any:
    """Add up `function` along the first axis, in the memory of one part even in reverse mode."""
    first = take(parts, 0)
    if len(jax.tree.leaves(parts)[0]) == 1:
        return function(first)
    term = jax.jit(jax.checkpoint(function))
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first))
    return lax.scan(lambda total, x: (jax.tree.map(jnp.add, total, term(x)), None), zero, parts)[0]


@custom_vmap
def largest_in_batch(value: Array) -> Array:
    """The largest value of a scalar in the enclosing `vmap`s, so that all can loop as long."""
    return value


@largest_in_batch.def_vmap
def _largest_in_batch_rule(axis_size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.any(values) if values.dtype == bool else jnp.max(values)), False


def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds anywhere in the enclosing `vmap`s, so that `cond` can skip work."""
    return largest_in_batch(flag)
