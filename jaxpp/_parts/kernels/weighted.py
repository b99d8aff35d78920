"""What the built-in kernels share: a table of weights, in which h is linear."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.checks import type_count
from .base import AbstractKernel, Lags, Types


class AbstractWeightedKernel(AbstractKernel):
    # How many last axes of the weights are over terms, and not over pairs of types.
    _term_axes: ClassVar[int] = 0

    @property
    def _strengths(self) -> str:
        return "branching"

    @property
    def _weights(self) -> Float[Array, "..."]:
        return getattr(self, self._strengths)

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        return self._weights.shape[: self._weights.ndim - self._term_axes]

    def _is_batch(self) -> bool:
        return len(self._pair_shape) not in (0, 2)

    @property
    def _may_be_singular(self) -> bool:
        return False

    def _probe(self) -> None:
        return None

    def _check(self) -> None:
        check_weights(self._strengths, self._weights.shape, self._term_axes)


class AbstractSharedShape(AbstractWeightedKernel):
    """h[i, j](t) = weights[i, j] · shape(t)."""

    @abc.abstractmethod
    def _shape(self, lag: Lags) -> Lags: ...

    @abc.abstractmethod
    def _area(self, lower: Lags, upper: Lags) -> Lags: ...

    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        return self._weights * self._area(jnp.zeros_like(t), t)

    def _pair_rate(self, lag: Lags, target: Types, source: Types) -> Lags:
        return self._weight_of(target, source) * self._shape(lag)

    def _pair_integral(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        return self._weight_of(target, source) * self._area(lower, upper)

    def _weight_of(self, target: Types, source: Types) -> Any:
        return self._weights.reshape(()) if type_count(self) == 1 else self._weights[target, source]


def check_weights(name: str, shape: tuple[int, ...], term_axes: int) -> None:
    pairs = shape[: len(shape) - term_axes]
    if len(shape) < term_axes or 0 in shape or pairs not in ((), pairs[:1] * 2):
        expected = "[k] or [types, types, k]" if term_axes else "a number or [types, types]"
        raise ValueError(
            f"`{name}` must be {expected}; got shape {shape}. For a batch of models, build them "
            "under `jax.vmap`."
        )
