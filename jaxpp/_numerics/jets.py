"""Jets: a value with its first and second derivatives, stacked along one axis.

For p variables the entries are the pairs 0 ≤ a ≤ b ≤ p in row order, where 0 stands for no
derivative. So the value comes first, then the p slopes, then the upper triangle of the Hessian.
This packed form suits sums. `quadratics` keeps the orders apart, which suits products.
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
    """The jet of `function` at `x`, by forward mode, which keeps elementwise work in one kernel."""
    if not x.size:
        return function(x)[None]
    directions = np.eye(x.size + 1, dtype=x.dtype)[:, 1:]

    def entry(first: Any, second: Any, order: Any) -> Array:
        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (x,), (second,))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (first,))
        return jnp.where(order == 0, value, jnp.where(order == 1, slope, curvature))

    a, b = np.triu_indices(x.size + 1)
    return jax.vmap(entry)(directions[a], directions[b], np.sign(a) + np.sign(b))


def taylor(jets: Float[Array, "entries *shape"], changes: list[Any]) -> Float[Array, "*shape"]:
    """The second-order polynomial of a jet, at this change of each variable."""
    factors, total = [1.0, *changes], jets[0]
    for entry, a, b in list(zip(jets, *np.triu_indices(len(factors)), strict=True))[1:]:
        total += entry * (factors[a] * factors[b] / (2 if a == b else 1))
    return total


def entry_of(variables: int) -> Int[np.ndarray, "variables+1 variables+1"]:
    """A table of the jet's entry for the derivative in each pair of variables, with 0 for none."""
    table, (a, b) = np.zeros((variables + 1,) * 2, int), np.triu_indices(variables + 1)
    table[a, b] = table[b, a] = np.arange(len(a))
    return table


def product_entries(first: int, second: int) -> list[tuple[int, int]]:
    """For each entry of the jet of f(x) g(y), the entries of f and of g whose product it is.

    x has `first` variables, and y has `second`.
    """
    pairs = np.array(np.triu_indices(first + second + 1))
    own, other = np.where(pairs <= first, pairs, 0), np.maximum(pairs - first, 0)
    return list(zip(entry_of(first)[*own].tolist(), entry_of(second)[*other].tolist(), strict=True))
