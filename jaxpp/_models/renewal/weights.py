"""The filter's weights, which span far more orders of magnitude than a float does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.scaled import NEVER
from ..._numerics.special import log_of_positive


class Weights(NamedTuple):
    """w = factor · exp(scale), oldest first.

    Only `factor` carries derivatives. Logarithms alone would lose them where the excitation is
    zero, which is where a fit has to decide whether there is any.
    """

    scale: Float[Array, "*batch width"]
    factor: Float[Array, "*batch width"]

    @classmethod
    def of_newest(cls, width: int) -> "Weights":
        newest = np.arange(width) == width - 1
        return cls(*(jnp.asarray(x, float_dtype()) for x in (np.where(newest, 0, NEVER), newest)))

    @classmethod
    def of(cls, plain: Float[Array, " newest"], width: int) -> tuple["Weights", Float[Array, ""]]:
        """From plain float64 weights, with the logarithm that was taken out."""
        sizes = lax.stop_gradient(jnp.maximum(plain, 1e-100 * jnp.max(plain, initial=1e-200)))
        scale, older = log_of_positive(sizes), (width - len(plain), 0)
        shift = jnp.max(scale)
        return cls(
            jnp.pad(scale - shift, older, constant_values=NEVER),
            jnp.pad(plain * (1 / sizes), older),
        ), shift

    def newest(self, count: int) -> "Weights":
        return Weights(self.scale[-count:], self.factor[-count:])

    def where(self, condition: Bool[Array, ""], otherwise: "Weights") -> "Weights":
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), self, otherwise)

    def times_exp(self, logs: Array) -> tuple[Float[Array, "*batch width"], Float[Array, "*batch"]]:
        """w · exp(logs), as terms of ordinary size and the logarithm that was taken out."""
        exponents = self.scale + logs
        real = lax.stop_gradient(jnp.where(self.factor > 0, exponents, NEVER))
        top = jnp.max(real, -1, initial=NEVER)
        # A weight of zero may have any scale, which only its derivative needs.
        headroom = 0.3 * float(np.log(np.finfo(top.dtype).max))
        return self.factor * jnp.exp(jnp.minimum(exponents - top[..., None], headroom)), top

    def log_sum(self, logs: Array) -> Float[Array, "*batch"]:
        terms, top = self.times_exp(logs)
        return top + jnp.log(jnp.sum(terms, -1))

    def after(
        self, logs: Float[Array, " width"], ratio: Array, log_size: Array
    ) -> tuple["Weights", Array, Array]:
        """One event on, given its log densities and its excitation, ratio · exp(log_size).

        Also the logarithm taken out, and the share of the new weight from the candidate dropped.
        """
        terms, top = self.times_exp(logs)
        total = jnp.sum(terms)
        size = lax.stop_gradient(jnp.where(total > 0, total, 1))
        scale = jnp.append(self.scale[1:] + log_size, top + jnp.log(size))
        factor = jnp.append(self.factor[1:] * ratio, total / size)
        shift = jnp.max(jnp.where(factor > 0, scale, NEVER))
        return Weights(jnp.clip(scale - shift, NEVER, -NEVER), factor), shift, terms[0] / size
