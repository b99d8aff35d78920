"""Kernels that are sums of exponentials, whose likelihood is a recurrence."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..parameters import Domain, InitialValues, as_parameter
from .terms import Exponentials
from .weighted import AbstractWeightedKernel


class AbstractExponentials(AbstractWeightedKernel):
    branching: eqx.AbstractVar[Float[Array, "..."]]
    decay: eqx.AbstractVar[Float[Array, "..."]]

    def _terms(self, longest: Any = None) -> Exponentials:
        tables = (x if self._term_axes else x[..., None] for x in (self.branching, self.decay))
        return Exponentials(*(x if x.ndim == 3 else x[None, None] for x in tables))

    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        branching, decay = self._terms()
        return jnp.sum(branching * -jnp.expm1(-decay * t), axis=-1).reshape(self._pair_shape)

    def value_at(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        branching, decay = self._terms()
        return jnp.sum(branching * decay * jnp.exp(-decay * t), axis=-1).reshape(self._pair_shape)

    @property
    def _scales(self) -> int:
        return self.branching.shape[-1] if self._term_axes else 1

    def _initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        guess = {"branching": offspring[..., None] * np.ones(self._scales) / self._scales}
        if decay is not None:
            # Terms keep the order of speed that the user gave them.
            given = np.reshape(self.decay, (-1, self._scales))
            guess["decay"] = np.tile(decay[:, np.argsort(np.argsort(given.mean(0)))], len(given))
        return guess

    def _check_decay(self) -> None:
        self._check()
        branching, decay = self.branching.shape, self.decay.shape
        terms = branching[len(self._pair_shape) :]
        if decay not in (terms, branching):
            per_pair = f" to share it, or {branching} for one per pair" * bool(self._pair_shape)
            raise ValueError(
                f"Mismatched shapes: `decay` has {decay} and `branching` has {branching}. Give "
                f"`decay` shape {terms}{per_pair}."
            )


@final
class Exponential(AbstractExponentials):
    """h(t) = branching · decay · exp(−decay · t).

    Args:
        branching: the mean number of children of an event. With several types it is a matrix, and
            `branching[i, j]` is the mean number of type-i children of a type-j event.
        decay: one over the mean delay. A number that all pairs share, or a matrix like `branching`.
    """

    branching: Float[Array, "*pairs"] = eqx.field(metadata=Domain.RATIO.tag)
    decay: Float[Array, "*#pairs"] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, branching: ArrayLike, decay: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        self._check_decay()


@final
class SumExponential(AbstractExponentials):
    """h(t) = Σ_k branching[k] · decay[k] · exp(−decay[k] · t).

    Args:
        branching: `[k]`, the mean number of children through each term, or `[types, types, k]` with
            the child's type first.
        decay: `[k]`, shared by all pairs of types, or `[types, types, k]`.
    """

    branching: Float[Array, "*pairs terms"] = eqx.field(metadata=Domain.RATIO.tag)
    decay: Float[Array, "*#pairs terms"] = eqx.field(metadata=Domain.POSITIVE.tag)
    _term_axes: ClassVar[int] = 1

    def __init__(self, branching: ArrayLike, decay: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        self._check_decay()
