"""Sums along the branches of a forest, by pointer jumping: each round doubles the distance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._runtime.batch_axes import batch_in_front
from .failure import zero_with_nan_slope

# Each node's next node towards its root, or −1 at a root.
Links = Int[Array, " nodes"]


def sum_to_root(links: Links, values: Array) -> tuple[Array, Int[Array, " nodes"]]:
    """The sum of `values` from each node up to its root, and that root."""

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        links, sums, top = state
        linked = links >= 0
        return (
            jnp.where(linked, links[links], -1),
            sums + jnp.where(linked, sums[links], 0),
            jnp.where(linked, top[links], top),
        )

    start = (links, values, jnp.arange(len(links), dtype=jnp.int32))
    return lax.while_loop(lambda state: jnp.any(state[0] >= 0), double, start)[1:]


@jax.custom_jvp
@batch_in_front
def slope_of_path_sums(links: Links, values: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """Zero, with the derivatives of `path_sums`. The sums are compiled only if differentiated."""
    return zero_with_nan_slope(values)


@slope_of_path_sums.defjvp
@batch_in_front
def _slope_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def moved(values: Array) -> Array:
        return path_sums(primals[0], values - lax.stop_gradient(values))

    return jax.jvp(moved, primals[1:], tangents[1:])


def path_sums(links: Links, values: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The sums of `sum_to_root`, differentiable in both modes."""

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        links, sums = state
        linked = links >= 0
        return jnp.where(linked, links[links], -1), sums.at[links].add(jnp.where(linked, sums, 0))

    def subtree_sums(values: Array) -> Array:
        return lax.while_loop(lambda state: jnp.any(state[0] >= 0), double, (links, values))[1]

    return lax.custom_linear_solve(
        lambda x: x - jnp.where(links >= 0, x[links], 0),
        values,
        solve=lambda _, b: sum_to_root(links, b)[0],
        transpose_solve=lambda _, b: subtree_sums(b),
    )
