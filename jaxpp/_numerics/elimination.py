"""Solve a linear system of a few unknowns without LAPACK, which takes 0.2 s to load."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from .arrays import at_valid


def solve_small(matrix: Inexact[Array, "n n"], right: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """Solve `matrix @ x = right` by Gauss-Jordan elimination with partial pivoting."""
    rows = jnp.arange(len(right), dtype=jnp.int32)

    def eliminate(state: tuple[Array, Array], unknown: Array) -> tuple[tuple[Array, Array], Array]:
        system, is_used = state
        column = lax.dynamic_index_in_dim(system, unknown, 1, False, allow_negative_indices=False)
        sizes = lax.stop_gradient(jnp.abs(column.real) + jnp.abs(column.imag))
        pivot = lax.argmax(jnp.where(is_used, -1, sizes), 0, jnp.int32)
        scaled = (at_valid(system, pivot) * (1 / at_valid(column, pivot)))[None]
        system = jnp.where((rows == pivot)[:, None], scaled, system - column[:, None] * scaled)
        return (system, is_used | (rows == pivot)), pivot

    start = (jnp.hstack([matrix, right[:, None]]), jnp.zeros(len(right), bool))
    (system, _), pivots = lax.scan(eliminate, start, rows)
    return at_valid(system[:, -1], pivots)
