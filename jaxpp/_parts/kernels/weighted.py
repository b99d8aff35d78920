"""What the built-in kernels share: a table of weights, in which h is linear."""

import abc
from typing import ClassVar

from jaxtyping import Array, Float

from ..._summation.direct import Lags, Types
from .base import AbstractKernel
from .internals import KernelInternals


class AbstractWeightedKernel(AbstractKernel):
    # How many last axes of the weights are over terms, and not over pairs of types.
    _term_axes: ClassVar[int] = 0

    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        # The formulas are in the internals, which `integral` calls.
        return self.integral(t)

    def value_at(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        return self(t)

    @property
    def _weights_name(self) -> str:
        return "branching"

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        shape = getattr(self, self._weights_name).shape
        return shape[: len(shape) - self._term_axes]

    def _is_batch(self) -> bool:
        return len(self._pair_shape) not in (0, 2)

    def _probe(self) -> None:
        return None

    def _check(self) -> None:
        check_weights(self._weights_name, getattr(self, self._weights_name).shape, self._term_axes)


class WeightedInternals(KernelInternals):
    weights_name: ClassVar[str | None] = "branching"
    may_be_singular: ClassVar[bool] = False

    @property
    def weights(self) -> Float[Array, "..."]:
        return getattr(self.kernel, str(self.weights_name))


class AbstractSharedShape(WeightedInternals):
    """The internals of a kernel h[i, j](t) = weights[i, j] · shape(t)."""

    @abc.abstractmethod
    def _shape(self, lag: Lags) -> Lags: ...

    @abc.abstractmethod
    def _area(self, lower: Lags, upper: Lags) -> Lags:
        """The integral of the shape between two lags."""

    def _value_inside(self, lag: Lags, target: Types, source: Types) -> Lags:
        return self._weight_of(target, source) * self._shape(lag)

    def _integral_inside(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        return self._weight_of(target, source) * self._area(lower, upper)

    def _weight_of(self, target: Types, source: Types) -> Array:
        return self.weights.reshape(()) if self.types == 1 else self.weights[target, source]


def check_weights(name: str, shape: tuple[int, ...], term_axes: int) -> None:
    pairs = shape[: len(shape) - term_axes]
    if len(shape) < term_axes or 0 in shape or pairs not in ((), pairs[:1] * 2):
        expected = "[k] or [types, types, k]" if term_axes else "a number or [types, types]"
        raise ValueError(
            f"`{name}` must be {expected}; got shape {shape}. For a batch of models, build them "
            "under `jax.vmap`."
        )
