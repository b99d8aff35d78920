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
        if self.decay.ndim > 1 or self.weights.shape[len(self._pair_shape) :] != self.decay.shape:
            raise ValueError(
                f"Mismatched shapes: `decay` has {self.decay.shape} and `weights` has "
                f"{self.weights.shape}. Give one decay, or one for each entry of the last axis."
            )
        check_weights("weights", self.weights.shape, self.decay.ndim)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """h(t), which is zero unless t > 0. Several types add two last axes."""
        t, (weights, decay) = jnp.asarray(t, float_dtype()), to_working_precision(self)._terms()
        lag = t.reshape(-1, 1, 1, 1)
        terms = (weights * decay)[None] * jnp.exp(-decay[None] * jnp.maximum(lag, 0))
        values = or_nan(is_in_domain(self), jnp.where(lag <= 0, 0, terms).sum(-1))
        return values.reshape(t.shape + self._pair_shape)

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        return self.weights.shape[: self.weights.ndim - self.decay.ndim]

    def _terms(self) -> Exponentials:
        pairs = self._pair_shape or (1, 1)
        return Exponentials(self.weights.reshape(*pairs, -1), self.decay.reshape(1, 1, -1))
