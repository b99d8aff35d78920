"""The recursion behind every sum of exponentials (Ozaki, 1979).

The lag moments at some time are sₘ = Σ weight · lagᵐ · exp(−decay · lag), over earlier events. An
event adds its weight to s₀. Over a gap g, each lag grows by g, so with f = exp(−decay · g)

    s₀ → f s₀,    s₁ → f (s₁ + g s₀),    s₂ → f (s₂ + 2 g s₁ + g² s₀).

Since ∂sₘ/∂decay = −sₘ₊₁, these three give the excitation and its first two derivatives.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.recurrence import linear_recurrence, solve_recurrence
from .._runtime.cpu import by_platform
from .._runtime.vector_math import exp

# s₀, and perhaps s₁ and s₂.
Moments = list[Array]


def after_gap(moments: Sequence[Array], gap: Array, factor: Array) -> Moments:
    """The moments a `gap` later, if no event comes in it. `factor` is exp(−decay · gap)."""
    grown = [moments[0]]
    if len(moments) > 1:
        grown.append(moments[1] + gap * moments[0])
    if len(moments) > 2:
        grown.append(moments[2] + gap * (moments[1] + grown[1]))
    return [factor * x for x in grown]


def step_with_ties(
    tied: Float[Array, ""], moments: Sequence[Array], gap: Float[Array, ""], factor: Array
) -> tuple[Array, Moments]:
    """From one slot to the next, for events of weight 1. A negative gap marks an empty slot.

    `tied` counts the events at the latest time, which join the moments only once time moves on.
    Returns the new count and the new moments.
    """
    zeroth = moments[0] + jnp.where(gap > 0, tied, 0)
    tied = jnp.where(gap > 0, 1, tied + (gap == 0).astype(tied.dtype))
    return tied, after_gap([zeroth, *moments[1:]], jnp.maximum(gap, 0), factor)


def running_moments(decay: Array, gaps: Array, arrivals: Array, before: Moments) -> Moments:
    """The moments at each slot, from s₀ or all three `before` the first. Not differentiable.

    `arrivals` is the weight that joins at the start of each gap. A negative gap resets the sums.
    """
    factors = exp(jnp.where(gaps < 0, -jnp.inf, -decay * gaps))
    if len(before) == 1:
        return [solve_recurrence(factors, factors * arrivals, before[0])]
    on_a_cpu = _in_one_loop if before[0].size == 1 else _one_at_a_time
    return by_platform(factors, gaps, arrivals, before, cpu=on_a_cpu, default=_one_at_a_time)


def running_zeroth(factors: Array, added: Array, before: Array | None = None) -> Array:
    """s₀ at each slot, where `added` joins it after each gap. This one is differentiable."""
    if before is not None:
        is_first = jnp.expand_dims(jnp.arange(len(factors)) == 0, range(1, factors.ndim))
        added += factors * jnp.where(is_first, before[None], 0)
    return linear_recurrence(factors, added)


def _in_one_loop(factors: Array, gaps: Array, arrivals: Array, before: Moments) -> Moments:
    """A step on single numbers waits for the one before, so three moments cost as much as one."""

    def step(moments: Moments, inputs: tuple[Array, ...]) -> tuple[Moments, Moments]:
        factor, gap, arrived = inputs
        moments = after_gap([moments[0] + arrived, *moments[1:]], gap, factor)
        return moments, moments

    return lax.scan(step, before, (factors, gaps, arrivals))[1]


def _one_at_a_time(factors: Array, gaps: Array, arrivals: Array, before: Moments) -> Moments:
    """Given the lower moments after each gap, `after_gap` is a linear recurrence in the next."""
    zeroth = solve_recurrence(factors, factors * arrivals, before[0])
    first = solve_recurrence(factors, gaps * zeroth, before[1])
    return [zeroth, first, solve_recurrence(factors, gaps * (2 * first - gaps * zeroth), before[2])]
