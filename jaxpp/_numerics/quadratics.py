"""Arithmetic on functions known to second order, for a recurrence that carries its derivatives.

The orders are separate arrays with the variables first, so that each operation vectorises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.vector_math import exp


class Quadratic(NamedTuple):
    """A value with its gradient and Hessian: a Taylor polynomial of second order."""

    value: Float[Array, "*shape"]
    gradient: Float[Array, "variables *shape"]
    hessian: Float[Array, "variables variables *shape"]

    @classmethod
    def of(cls, function: Callable[[Array], Array], x: Float[Array, " variables"]) -> "Quadratic":
        """The value and derivatives of `function` at `x`, by forward mode."""

        def with_gradient(f: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
            directions = np.eye(x.size, dtype=x.dtype)
            return jax.vmap(lambda v: jax.jvp(f, (x,), (v,)), out_axes=(None, 0))(directions)

        if not x.size:
            return cls.constant(function(x), 0)
        (value, gradient), (_, hessian) = with_gradient(lambda x: with_gradient(function, x), x)
        return cls(value, gradient, hessian)

    @classmethod
    def constant(cls, value: Array, variables: int) -> "Quadratic":
        shapes = ((variables,), (variables, variables))
        return cls(value, *(jnp.zeros(x + value.shape, value.dtype) for x in shapes))

    def map(self, linear: Callable[..., Array], *others: "Quadratic") -> "Quadratic":
        """Apply a linear function, which must count its axes from the last."""
        return Quadratic(*map(linear, self, *others))

    def among(self, before: int, variables: int) -> "Quadratic":
        """Itself as a function of more `variables`, of which `before` come before its own."""
        spare = (before, variables - before - len(self.gradient))
        return Quadratic(*(_padded(x, [spare] * order) for order, x in enumerate(self)))

    def plus(self, other: "Quadratic") -> "Quadratic":
        return self.map(jnp.add, other)

    def times(
        self, other: "Quadratic", product: Callable[[Array, Array], Array] = jnp.multiply
    ) -> "Quadratic":
        """Any bilinear product, by Leibniz's rule. `other` may have further variables."""

        def left(f: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
            return jax.vmap(f, (0, None))

        def right(f: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
            return jax.vmap(f, (None, 0))

        spare = (0, len(other.gradient) - len(self.gradient))
        cross = _padded(left(right(product))(self.gradient, other.gradient), [spare])
        return Quadratic(
            product(self.value, other.value),
            right(product)(self.value, other.gradient)
            + _padded(left(product)(self.gradient, other.value), [spare]),
            right(right(product))(self.value, other.hessian)
            + _padded(left(left(product))(self.hessian, other.value), [spare, spare])
            + (cross + jnp.swapaxes(cross, 0, 1)),
        )

    def exp(self) -> "Quadratic":
        """The exponential. Where it is zero so are its derivatives, even if these are infinite."""
        value, gradient = exp(self.value), self.gradient
        first, second = value[None], value[None, None]
        return Quadratic(
            value,
            jnp.where(first == 0, 0, first * gradient),
            jnp.where(second == 0, 0, second * (self.hessian + gradient[None] * gradient[:, None])),
        )

    def log(self) -> "Quadratic":
        gradient = self.gradient / self.value[None]
        hessian = self.hessian / self.value[None, None] - gradient[None] * gradient[:, None]
        return Quadratic(jnp.log(self.value), gradient, hessian)


def _padded(x: Array, leading: list[tuple[int, int]]) -> Array:
    widths = [(*pair, 0) for pair in leading] + [(0, 0, 0)] * (x.ndim - len(leading))
    return jax.lax.pad(x, np.zeros((), x.dtype), widths) if np.any(widths) else x
