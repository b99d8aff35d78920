"""Linear algebra on many tiny matrices, by elementwise formulas.

On a CPU, jaxlib's batched LAPACK calls wait on its own thread pool, so two at once can hang.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

Matrices = Float[Array, "*batch size size"]

_MOST_UNROLLED = 2


def determinant(matrices: Matrices) -> Float[Array, "*batch"]:
    if matrices.shape[-1] > 3:
        return jnp.linalg.det(matrices)
    return jnp.sum(matrices[..., 0, :] * _cofactors(matrices)[..., 0, :], axis=-1)


def inverse(matrices: Matrices) -> Matrices:
    if matrices.shape[-1] > 3:
        return jnp.linalg.inv(matrices)
    return _cofactors(matrices).mT / determinant(matrices)[..., None, None]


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


def is_positive_definite(matrices: Matrices) -> Bool[Array, "*batch"]:
    """For symmetric ones: whether every pivot of Gaussian elimination is positive."""
    pivot, column = matrices[..., :1, :1], matrices[..., 1:, :1]
    if not column.size:
        return pivot[..., 0, 0] > 0
    rest = matrices[..., 1:, 1:] - column * column.mT / pivot
    return (pivot[..., 0, 0] > 0) & is_positive_definite(rest)


def _cofactors(matrices: Matrices) -> Matrices:
    if matrices.shape[-1] == 1:
        return jnp.ones_like(matrices)
    if matrices.shape[-1] == 2:
        signs = np.array([[1, -1], [-1, 1]], matrices.dtype)
        return matrices[..., ::-1, ::-1] * jnp.broadcast_to(signs, matrices.shape)
    return jnp.cross(jnp.roll(matrices, -1, axis=-2), jnp.roll(matrices, -2, axis=-2))
