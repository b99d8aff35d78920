"""What the score of a sampled family needs, if a delay can be shorter than the window resolves.

The sampler lengthens such a delay, so its density would give a biased score. The score takes it as
censored: all that is known is the parent, and that the delay was short.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._data.interval import Interval, time_resolution
from ..._parts.kernels.base import AbstractKernel, Lags, Types
from ..._runtime.vector_math import log
from ..._summation.base import Excitation
from ..._summation.timeline import Timeline


def censoring_lag(window: Interval) -> Float[Array, ""]:
    """Far enough above the window's resolution that rounding a longer lag does no harm."""
    return 4 * time_resolution(window)


def drawn_excitation(
    kernel: AbstractKernel, timeline: Timeline, parent: Int[Array, " slots"], window: Interval
) -> tuple[Float[Array, " slots"], Array, Float[Array, ""]]:
    """`Excitation.at_events`, and which events are censored: for those, a mean number."""
    if not kernel._may_be_singular:
        excitation, spent = Excitation.of(kernel, timeline).at_events()
        return excitation, jnp.zeros(timeline.size, bool), spent
    shortest, timeline = censoring_lag(window), timeline.cleaned()
    excitation, spent = Excitation.of(_Beyond(kernel, shortest), timeline).at_events()
    own = jnp.maximum(parent, 0)
    is_censored = (parent >= 0) & (timeline.times - timeline.times[own] < shortest)
    lags = jnp.where(is_censored, shortest, 0)
    means = kernel._between(0 * lags, lags, timeline.codes, timeline.codes[own])
    return jnp.where(is_censored, timeline.weights[own] * means, excitation), is_censored, spent


def family_log_density(
    kernel: AbstractKernel, timeline: Timeline, parent: Array, window: Interval, baseline: Any
) -> Float[Array, ""]:
    """The log density of a sample, less the baseline's integral."""
    excitation, is_censored, spent = drawn_excitation(kernel, timeline, parent, window)
    rates = jnp.where(is_censored, 0, baseline) + excitation
    return jnp.sum(log(jnp.where(timeline.is_scored(timeline.slots), rates, 1))) - spent


class _Beyond(AbstractKernel):
    """A kernel whose rate, though not its integral, leaves out the shortest lags."""

    kernel: AbstractKernel
    shortest: Float[Array, ""]

    def _check(self) -> None:
        """The kernel has been."""

    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        return self.kernel.cumulative(t)

    def support_end(self) -> Any:
        return self.kernel.support_end()

    def _pair_rate(self, lag: Lags, target: Types, source: Types) -> Lags:
        return self.kernel._at(jnp.where(lag < self.shortest, 0, lag), target, source)

    def _pair_integral(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        return self.kernel._pair_integral(lower, upper, target, source)
