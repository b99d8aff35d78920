"""Kernels that are sums of exponentials, whose likelihood is a recurrence."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._summation.base import BuiltInSummation, Summation
from ..._summation.exponential import ExponentialSums
from ..._summation.features import ByPair, FeatureOrder, Features, Streamed, Weighted
from ..._summation.packing import LastEvents
from ..._summation.timeline import PendingOffspring, Timeline
from ..parameters import Domain, InitialValues, as_parameter
from .terms import FULLY_DECAYED, Exponentials
from .weighted import AbstractWeightedKernel, WeightedInternals


class AbstractExponentials(AbstractWeightedKernel):
    branching: eqx.AbstractVar[Float[Array, "..."]]
    decay: eqx.AbstractVar[Float[Array, "..."]]

    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        branching, decay = self._internals().terms()
        return jnp.sum(branching * -jnp.expm1(-decay * t), axis=-1).reshape(self._pair_shape)

    def value_at(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        branching, decay = self._internals().terms()
        return jnp.sum(branching * decay * jnp.exp(-decay * t), axis=-1).reshape(self._pair_shape)

    def summation(self) -> Summation:
        return BuiltInSummation(self, ExponentialSums(*self._internals().terms()))

    def _internals(self) -> "_ExponentialInternals":
        return _ExponentialInternals(self, self._term_axes)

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

    Examples:
        >>> h = pp.kernels.Exponential(branching=0.5, decay=2.0)
        >>> round(float(h(1.0)), 4)
        0.1353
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


class _ExponentialInternals(WeightedInternals):
    kernel: AbstractExponentials
    term_axes: int = eqx.field(static=True)

    def terms(self, longest: Any = None) -> Exponentials:
        tables = (x if self.term_axes else x[..., None] for x in (self.weights, self.kernel.decay))
        return Exponentials(*(x if x.ndim == 3 else x[None, None] for x in tables))

    @property
    def horizon(self) -> Float[Array, ""]:
        return 2 * FULLY_DECAYED / self.kernel.decay.min()

    def terms_on_host(self, longest: float) -> Exponentials:
        return jax.device_get(self).terms()

    def pending(self, timeline: Timeline) -> PendingOffspring:
        return ExponentialSums(*self.terms()).pending(timeline)

    @property
    def is_one_exponential(self) -> bool:
        return self.weights.size == 1

    @property
    def time_scale_count(self) -> int:
        return self.weights.size // self.types**2

    def initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        terms = self.time_scale_count
        values = {"branching": offspring[..., None] * np.ones(terms) / terms}
        if decay is not None:
            # Terms keep the order of speed that the user gave them.
            given = np.reshape(self.kernel.decay, (-1, terms))
            values["decay"] = np.tile(decay[:, np.argsort(np.argsort(given.mean(0)))], len(given))
        return values

    @property
    def feature_order(self) -> FeatureOrder:
        is_shared = self.kernel.decay.size == self.time_scale_count
        return FeatureOrder.BY_TIME if is_shared else FeatureOrder.BY_TYPE

    def features(self, events: Weighted, lookup: LastEvents | None, jet_of: Any) -> Features:
        """The features of packed events, with their derivatives in the shape's free parameters.

        `lookup` is given if the events are packed by type. `jet_of(function)` is the jet in those
        parameters of a function of the internals, for a kernel that lacks it in closed form.
        """
        decay = self.terms().decay
        if lookup is None:
            return Streamed.of_exponentials(events, decay.ravel())
        return ByPair(events, decay, lookup)
