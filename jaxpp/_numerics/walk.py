"""An increasing random walk, drawn block by block until it passes a horizon."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .extended import Extended, with_usual_words
from .loops import any_in_batch
from .recurrence import continued_sum, no_total

Draw = Callable[[Any, Int[Array, " block"]], tuple[Any, Float[Array, " block"], Any]]


class Walk(eqx.Module):
    """A walk's positions. The first `count` are within the horizon; the rest are finite padding."""

    positions: Extended
    labels: Any
    count: Int[Array, ""]
    overflowed: Bool[Array, ""]


def walk(draw: Draw, state: Any, horizon: Extended, capacity: int) -> Walk:
    """Sum the steps from `draw(state, indices) -> (state, steps, labels)`, which may be infinite.

    Blocks are skipped once every walk in the enclosing `vmap` has passed its horizon. The size of
    a block follows the capacity, so `draw` must address its random numbers by index.
    """
    block = min(32 * -(-capacity // 256), 8192)
    longest_step = lax.stop_gradient(2 * horizon.high + 1)

    def advance(carry: tuple[Any, Extended], first: Array) -> Any:
        state, last = carry
        state, steps, labels = draw(state, first + jnp.arange(block, dtype=jnp.int32))
        last, positions = continued_sum(last, jnp.minimum(steps, longest_step))
        inside = jnp.sum(horizon - positions >= 0, dtype=jnp.int32)
        return (state, last), (positions, labels, inside)

    start = (state, no_total(horizon.high.dtype))
    # One step beyond the capacity tells a full walk from an overflowed one.
    firsts = jnp.arange(0, capacity + 1, block, dtype=jnp.int32)
    advance_once_traced = jax.jit(advance)
    _, outputs = jax.eval_shape(advance_once_traced, start, firsts[0])

    def skip(carry: tuple[Any, Extended], first: Array) -> Any:
        return carry, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), outputs)

    def step(carry: tuple[Any, Extended], first: Array) -> Any:
        unfinished = any_in_batch(horizon - carry[1] >= 0)
        return lax.cond(unfinished, advance_once_traced, skip, carry, first)

    _, (positions, labels, inside) = lax.scan(step, start, firsts)
    positions, labels = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:capacity], (positions, labels)
    )
    count = jnp.sum(inside, dtype=jnp.int32)
    return Walk(with_usual_words(positions), labels, jnp.minimum(count, capacity), count > capacity)
