"""The law of a family's size."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.failure import nan_unless, or_nan
from ..parameters import Domain, as_scalar, is_in_domain


@final
class Borel(eqx.Module):
    """The Borel law: P(n) = exp(−branching · n) · (branching · n)ⁿ⁻¹ / n! for n = 1, 2, ...

    It is the law of a family's size, founder included, if each member has a Poisson number of
    children.

    Args:
        branching: the mean number of children. Above 1 the probabilities sum to less than 1, since
            the family may never end.
    """

    branching: Float[Array, ""] = eqx.field(metadata=Domain.RATIO.tag)

    def __init__(self, branching: ArrayLike) -> None:
        self.branching = as_scalar(branching, "branching", Domain.RATIO)

    def log_pmf(self, n: ArrayLike) -> Float[Array, "*sizes"]:
        """log P(n), elementwise. It is −∞ unless n is a whole number from 1 up."""
        n = jnp.asarray(n, float_dtype())
        possible = (n >= 1) & (n == jnp.floor(n))
        n = jnp.where(possible, n, 1)
        children = self.branching * n
        value = (n - 1) * jnp.log(jnp.where(n > 1, children, 1)) - children - gammaln(n + 1)
        return nan_unless(is_in_domain(self), jnp.where(possible, value, -jnp.inf))

    def pmf(self, n: ArrayLike) -> Float[Array, "*sizes"]:
        """The probability P(n) that the family has n members, elementwise."""
        return jnp.exp(self.log_pmf(n))

    @property
    def mean(self) -> Float[Array, ""]:
        """1 / (1 − branching), or infinity."""
        return or_nan(is_in_domain(self), 1 / jnp.maximum(1 - self.branching, 0))

    @property
    def variance(self) -> Float[Array, ""]:
        """branching / (1 − branching)³, or infinity."""
        return self.branching * self.mean**3
