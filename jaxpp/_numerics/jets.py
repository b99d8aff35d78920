"""Jets: a value with its first and second derivatives, stacked along one axis.

For p variables the entries are the pairs 0 ≤ a ≤ b ≤ p in row order, where 0 stands for no
derivative. So the value comes first, then the p slopes, then the upper triangle of the Hessian.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def jet(
    function: Callable[[Float[Array, " variables"]], Float[Array, "*shape"]],
    x: Float[Array, " variables"],
) -> Float[Array, "entries *shape"]:
    """In forward mode, which keeps elementwise work in one kernel."""
    if not x.size:
        return function(x)[None]
    directions = np.eye(x.size + 1, dtype=x.dtype)[:, 1:]

    def entry(first: Any, second: Any, order: Any) -> Array:
        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (x,), (second,))

        (value, slope), (_, bend) = jax.jvp(with_slope, (x,), (first,))
        return jnp.where(order == 0, value, jnp.where(order == 1, slope, bend))

    a, b = np.triu_indices(x.size + 1)
    return jax.vmap(entry)(directions[a], directions[b], np.sign(a) + np.sign(b))


def entry_of(variables: int) -> Int[np.ndarray, "variables+1 variables+1"]:
    """Where the derivative in each pair of variables is."""
    table, (a, b) = np.zeros((variables + 1,) * 2, int), np.triu_indices(variables + 1)
    table[a, b] = table[b, a] = np.arange(len(a))
    return table


def product_entries(first: int, second: int) -> list[tuple[int, int]]:
    """For f(x) g(y), with so many variables each: the entries of f and g that make each entry."""
    pairs = np.array(np.triu_indices(first + second + 1))
    own, other = np.where(pairs <= first, pairs, 0), np.maximum(pairs - first, 0)
    return list(zip(entry_of(first)[*own].tolist(), entry_of(second)[*other].tolist(), strict=True))
