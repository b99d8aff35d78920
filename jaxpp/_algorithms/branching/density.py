"""The log density of a sampled family, if a delay can be shorter than the window resolves.

The sampler lengthens such a delay, so its density would give a biased gradient. It is taken as
censored instead: all that is known is the parent, and that the delay was short.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._data.interval import Interval, time_resolution
from ..._parts.kernels.base import AbstractKernel, internals_of
from ..._runtime.modules import PrivateModule
from ..._runtime.vector_math import log
from ..._summation.base import Excitation, sums_over_pairs
from ..._summation.direct import Lags, PairwiseKernel, Types
from ..._summation.timeline import Timeline


def censoring_lag(window: Interval) -> Float[Array, ""]:
    """Shorter delays are censored. Longer ones are harmlessly rounded by the window."""
    return 4 * time_resolution(window)


def drawn_excitation(
    kernel: AbstractKernel, timeline: Timeline, parent: Int[Array, " slots"], window: Interval
) -> tuple[Float[Array, " slots"], Array, Float[Array, ""]]:
    """The excitation at each event of a sample, whether the event is censored, and the integral.

    A censored event has its parent's mean number of children within `censoring_lag` instead.
    """
    if not (h := internals_of(kernel)).may_be_singular:
        excitation, integral = Excitation.of(kernel, timeline).at_events()
        return excitation, jnp.zeros(timeline.size, bool), integral
    shortest, timeline = censoring_lag(window), timeline.cleaned()
    excitation, integral = sums_over_pairs(_Censored(h, shortest)).at_events(timeline)
    own = jnp.maximum(parent, 0)
    is_censored = (parent >= 0) & (timeline.times - timeline.times[own] < shortest)
    lags = jnp.where(is_censored, shortest, 0)
    means = h.integral(0 * lags, lags, timeline.codes, timeline.codes[own])
    return jnp.where(is_censored, timeline.weights[own] * means, excitation), is_censored, integral


def family_log_density(
    kernel: AbstractKernel, timeline: Timeline, parent: Array, window: Interval, baseline: Any
) -> Float[Array, ""]:
    """The log density of a sample, less the baseline's integral."""
    excitation, is_censored, integral = drawn_excitation(kernel, timeline, parent, window)
    rates = jnp.where(is_censored, 0, baseline) + excitation
    return jnp.sum(log(jnp.where(timeline.is_scored(timeline.slots), rates, 1))) - integral


class _Censored(PrivateModule):
    """A `PairwiseKernel` whose value, though not its integral, leaves out the shortest lags."""

    kernel: PairwiseKernel
    shortest: Float[Array, ""]

    @property
    def types(self) -> int:
        return self.kernel.types

    @property
    def support(self) -> Float[Array, ""] | None:
        return self.kernel.support

    def value(self, lag: Lags, target: Types, source: Types) -> Lags:
        return self.kernel.value(jnp.where(lag < self.shortest, 0, lag), target, source)

    def integral(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        return self.kernel.integral(lower, upper, target, source)
