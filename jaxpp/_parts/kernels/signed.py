"""A kernel that may inhibit."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.extended import to_working_precision
from ..._numerics.failure import or_nan
from ..parameters import Domain, as_parameter, is_in_domain
from .terms import Exponentials
from .weighted import check_weights


@final
class SignedExponential(eqx.Module):
    """h(t) = Σ_k weights[k] · decay[k] · exp(−decay[k] · t), for `NonlinearHawkes`.

    Args:
        weights: of either sign. A number, or a matrix whose row is the type that is affected. If
            `decay` has k entries, they have a last axis of k.
        decay: a number or `[k]`, shared by all pairs of types.
    """

    weights: Float[Array, "..."] = eqx.field(metadata=Domain.REAL.tag)
    decay: Float[Array, "*terms"] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, weights: ArrayLike, decay: ArrayLike) -> None:
        self.weights = as_parameter(weights, "weights", Domain.REAL)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        if self.decay.ndim > 1 or self.weights.shape[len(pair_shape(self)) :] != self.decay.shape:
            raise ValueError(
                f"Mismatched shapes: `decay` has {self.decay.shape} and `weights` has "
                f"{self.weights.shape}. Give one decay, or one for each entry of the last axis."
            )
        check_weights("weights", self.weights.shape, self.decay.ndim)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """Evaluate h(t), which is zero unless t > 0.

        Args:
            t: lags, of any shape.

        Returns:
            An array shaped like `t`. Several types add two last axes, with the affected type first.
        """
        t = jnp.asarray(t, float_dtype())
        weights, decay = signed_terms(to_working_precision(self))
        lag = t.reshape(-1, 1, 1, 1)
        terms = (weights * decay)[None] * jnp.exp(-decay[None] * jnp.maximum(lag, 0))
        values = or_nan(is_in_domain(self), jnp.where(lag <= 0, 0, terms).sum(-1))
        return values.reshape(t.shape + pair_shape(self))


def pair_shape(kernel: SignedExponential) -> tuple[int, ...]:
    """The shape of the kernel's value at one lag."""
    return kernel.weights.shape[: kernel.weights.ndim - kernel.decay.ndim]


def signed_terms(kernel: SignedExponential) -> Exponentials:
    pairs = pair_shape(kernel) or (1, 1)
    return Exponentials(kernel.weights.reshape(*pairs, -1), kernel.decay.reshape(1, 1, -1))
