"""The linear maps by which each centre scales, shears or turns its own steps."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.regions.sections import Coords
from .._numerics.small_matrices import determinant, inverse, is_positive_definite


class Scalings(NamedTuple):
    """A positive number or an invertible matrix for each centre."""

    values: Float[Array, "centres *matrix"]

    @property
    def are_numbers(self) -> bool:
        return self.values.ndim == 1

    def rows(self, index: Int[Array, " n"]) -> Self:
        return type(self)(self.values[index])

    def applied(self, steps: Coords) -> Coords:
        """Each one times its own step."""
        if self.are_numbers:
            return self.values[:, None] * steps
        return jnp.sum(self.values * steps[:, None], axis=2)

    def inverses(self) -> Self:
        return type(self)(1 / self.values if self.are_numbers else inverse(self.values))

    def log_volumes(self, dimension: int) -> Float[Array, " centres"]:
        """The logarithm of the factor by which each multiplies volumes."""
        if self.are_numbers:
            return dimension * jnp.log(self.values)
        return jnp.log(jnp.abs(determinant(self.values)))

    def are_contractions(self) -> Bool[Array, " centres"]:
        """Whether each is invertible, and makes no step longer."""
        values = lax.stop_gradient(self.values)
        if self.are_numbers:
            return (values > 0) & (values <= 1)
        squares = jnp.sum(values[:, :, :, None] * values[:, :, None], axis=1)
        slack = 1 + 64 * jnp.finfo(values.dtype).eps
        room = slack * jnp.eye(values.shape[1], dtype=values.dtype)[None] - squares
        return (determinant(values) != 0) & is_positive_definite(room)
