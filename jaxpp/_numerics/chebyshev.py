"""Calculus on [0, 1] with the polynomial through a function's values at 17 Chebyshev nodes.

Values have the nodes along their first axis.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev as series

Values = Float[Array, "nodes *columns"]

SIZE = 17
_POINTS = -np.cos(np.linspace(0, np.pi, SIZE))
NODES = (_POINTS + 1) / 2

_COEFFICIENTS = np.linalg.inv(series.chebvander(_POINTS, SIZE - 1))
_ANTIDERIVATIVE = series.chebvander(_POINTS, SIZE) @ series.chebint(_COEFFICIENTS, lbnd=-1) / 2
# The mean from 0 to each node, which is a polynomial of the same degree as the values.
_MEANS = np.vstack([np.eye(SIZE)[0], _ANTIDERIVATIVE[1:] / NODES[1:, None]])
_DERIVATIVE = series.chebvander(_POINTS, SIZE - 2) @ series.chebder(_COEFFICIENTS) * 2


def antiderivative(values: Values) -> Values:
    """The integral from 0 to each node."""
    return _apply(_ANTIDERIVATIVE, values)


def integral(values: Values) -> Float[Array, "*columns"]:
    """The integral from 0 to 1, which is the Clenshaw-Curtis rule."""
    return _apply(_ANTIDERIVATIVE[-1], values)


def integral_to(values: Values, x: Float[Array, ""]) -> Float[Array, "*columns"]:
    """The integral from 0 to `x`, which is exactly 0 there."""
    return x * interpolant(_apply(_MEANS, values))(x)


def derivative(values: Values) -> Values:
    return _apply(_DERIVATIVE, values)


def roughness(values: Values) -> Float[Array, ""]:
    """The size of the last few coefficients of all columns, which estimates the error."""
    return jnp.sum(jnp.abs(_apply(_COEFFICIENTS[-3:], values)))


def interpolant(values: Values) -> Callable[[Array], Array]:
    """The polynomial itself, by Clenshaw's recurrence."""
    coefficients = _apply(_COEFFICIENTS, values)

    def at(x: Array) -> Array:
        x, last, before = 2 * x - 1, 0.0, 0.0
        for k in range(SIZE - 1, 0, -1):
            last, before = coefficients[k] + 2 * x * last - before, last
        return coefficients[0] + x * last - before

    return at


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return jnp.matmul(matrix.astype(values.dtype), values, precision="highest")
