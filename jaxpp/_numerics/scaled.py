"""Numbers of any sign or phase that do not underflow."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .failure import nan_unless

# A logarithm of zero that stays finite.
NEVER = -1e30


class Scaled(NamedTuple):
    """factor · exp(exponent): a logarithm that can also be zero or negative, and stay smooth."""

    factor: Inexact[Array, "*shape"]
    exponent: Inexact[Array, "*shape"]

    @classmethod
    def exp(cls, exponent: Inexact[Array, "*shape"]) -> "Scaled":
        return cls(jnp.ones_like(exponent), exponent)

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.factor * other.factor, self.exponent + other.exponent)

    def product(self) -> "Scaled":
        """The product along the first axis."""
        return Scaled(jnp.prod(self.factor, axis=0), jnp.sum(self.exponent, axis=0))

    def value(self) -> Inexact[Array, "*shape"]:
        return self.factor * jnp.exp(self.exponent)

    def less_one(self) -> Inexact[Array, "*shape"]:
        """The value less 1, accurately where the value is near 1."""
        return (self.factor - 1) + self.factor * jnp.expm1(self.exponent)

    def log(self) -> Inexact[Array, "*shape"]:
        # A factor that is NaN may have no derivative of its own to spoil that of the sum.
        return nan_unless(~jnp.isnan(self.factor), jnp.log(self.factor) + self.exponent)

    def log_size(self) -> Array:
        """The logarithm of the absolute value."""
        return jnp.log(jnp.abs(self.factor)) + self.exponent.real
