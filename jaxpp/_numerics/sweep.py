"""Invert a small matrix that needs no pivoting, without LAPACK, whose batched calls can hang."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

_MOST_UNROLLED = 2


def inverse_and_log_determinant(
    matrix: Inexact[Array, "n n"],
) -> tuple[Inexact[Array, "n n"], Float[Array, ""]]:
    """The inverse and log |det|, by the sweep operator on each diagonal entry in turn.

    That is stable for a positive definite matrix, and for I − A if |A| has spectral radius below 1.
    """
    size = len(matrix)

    def sweep(table: Array, is_own: Array) -> tuple[Array, Array]:
        rows, columns = is_own[:, None], is_own[None]
        row, column = jnp.where(rows, table, 0).sum(0), jnp.where(columns, table, 0).sum(1)
        pivot = jnp.where(is_own, row, 0).sum()
        row = (jnp.where(is_own, 1, row) / pivot)[None]
        return jnp.where(rows, row, jnp.where(columns, 0, table) - column[:, None] * row), pivot

    inverse, pivots = lax.scan(
        sweep, matrix, jnp.eye(size, dtype=bool), unroll=size <= _MOST_UNROLLED
    )
    return inverse, jnp.sum(jnp.log(jnp.abs(pivots)))
