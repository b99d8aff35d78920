"""The generator of a Markov chain in continuous time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.failure import nan_unless
from .._runtime.tracing import is_traced
from .parameters import Domain, as_parameter

Matrix = Float[Array, "states states"]

# Published tables are rounded, so a row's sum may miss by this share of its largest entry.
_ROUNDING = 1e-3
_TAYLOR_TERMS, _SQUARINGS = 16, 48


def as_generator(value: Any, name: str = "generator") -> Matrix:
    """Converts a constructor's argument and, unless it is traced, checks each of its rows."""
    matrix = as_parameter(value, name, Domain.REAL)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"`{name}` must be a square matrix; got shape {matrix.shape}.")
    for row, rates in enumerate(() if is_traced(matrix) else np.asarray(matrix, float)):
        others = np.where(np.arange(len(rates)) == row, 0, rates)
        if abs(rates.sum()) > _ROUNDING * np.abs(rates).max():
            hint = " For a matrix of probabilities, use `credit.fit_matrix`." * bool(
                abs(rates.sum() - 1) < 0.01
            )
            raise ValueError(
                f"Row {row} of `{name}` sums to {rates.sum():.4g}, but must sum to 0: its diagonal "
                f"entry is minus the sum of the others.{hint}"
            )
        if others.min() < 0:
            raise ValueError(
                f"Row {row} of `{name}` has the rate {others.min():.4g} in column "
                f"{others.argmin()}. Only the diagonal may be negative."
            )
    return matrix


def is_generator(matrix: Matrix) -> Bool[Array, ""]:
    """Whether no rate off the diagonal is negative. The diagonal is recomputed wherever used."""
    return jnp.all(
        (matrix >= 0) | np.broadcast_to(np.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    )


def moves_of(generator: Matrix) -> Matrix:
    """The rates off the diagonal, with NaN for a negative one."""
    moves = jnp.where(np.eye(len(generator), dtype=bool), 0, generator)
    return nan_unless(moves >= 0, moves)


def balanced(generator: Matrix) -> Matrix:
    """The generator with its diagonal recomputed, so that each row sums to zero."""
    moves = moves_of(generator)
    return moves - jnp.diag(moves.sum(1))


def transitions_of(generator: Matrix) -> Matrix:
    """exp(generator), by scaling and squaring.

    Each squaring would double the rounding in a row's sum, and a fast chain needs many. So the
    rows are scaled back to 1, which keeps even the smallest probabilities to their own digits.
    """
    fastest = lax.stop_gradient(jnp.max(jnp.abs(jnp.diag(generator))))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(4 * fastest, 1)))
    small, one = generator * 2**-halvings, jnp.eye(len(generator), dtype=generator.dtype)

    def add_term(total: Matrix, order: Array) -> tuple[Matrix, None]:
        return one + jnp.matmul(small, total, precision="highest") / order, None

    def square(matrix: Matrix) -> Matrix:
        matrix = jnp.matmul(matrix, matrix, precision="highest")
        return matrix / matrix.sum(1, keepdims=True)

    def square_if(matrix: Matrix, is_due: Array) -> tuple[Matrix, None]:
        return lax.cond(is_due, square, lambda x: x, matrix), None

    orders = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=one.dtype)
    first, _ = lax.scan(add_term, one + 0 * small, orders)
    result, _ = lax.scan(square_if, first, jnp.arange(_SQUARINGS, dtype=one.dtype) < halvings)
    return nan_unless(halvings <= _SQUARINGS, result)


def exponential_of(matrix: Matrix) -> Matrix:
    """The exponential of any square matrix. For a generator, `transitions_of` is more accurate."""
    with jax.default_matmul_precision("highest"):
        return jax.scipy.linalg.expm(matrix, max_squarings=40)
