"""Sample a Poisson process by keeping each point of a faster one with probability rate / bound."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.interval import Interval
from ..._data.status import Status, first_failure
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.recurrence import extended_running_sum, running_sum
from ..._numerics.variates import Seed, exponential, uniform
from .base import Arrivals
from .time_change import waiting_time

_BLOCK = 256
_MAX_CANDIDATES = 1e9
_GRID_POINTS = 1025
_ROUNDING_SLACK = 8


class _Progress(eqx.Module):
    times: Extended
    count: Int[Array, ""]
    drawn: Int[Array, ""]
    last: Extended
    highest_rate: Float[Array, ""]


def thinning(
    seed: Seed,
    rate: Callable[[Extended], Array],
    bound: Float[Array, ""],
    window: Interval,
    capacity: int,
) -> Arrivals:
    """Only kept points need room. Their times do not move with the rate, so have no derivative."""
    return without_derivatives(lambda: _thin(seed, rate, bound, window, capacity))


def _thin(
    seed: Seed, rate: Callable[[Extended], Array], bound: Array, window: Interval, capacity: int
) -> Arrivals:
    start, end, length = window.exact_start, window.exact_end, window.measure
    too_loose = bound * length > _MAX_CANDIDATES
    ceiling = bound * (1 + _ROUNDING_SLACK * jnp.finfo(bound.dtype).eps)

    def unfinished(state: _Progress) -> Bool[Array, ""]:
        healthy = (state.highest_rate <= ceiling) & ~too_loose & jnp.isfinite(length)
        return healthy & (end - state.last >= 0) & (state.count <= capacity)

    def advance(state: _Progress) -> _Progress:
        indices = state.drawn + jnp.arange(_BLOCK, dtype=jnp.int32)
        gaps = jnp.minimum(waiting_time(exponential(seed, 0, indices), bound), 2 * length + 1)
        candidates = state.last + extended_running_sum(gaps)
        inside = end - candidates >= 0
        rates = jnp.where(inside, rate(candidates.where(inside, end)), 0)
        kept = uniform(seed, 1, indices) * bound < rates
        counts = state.count + running_sum(kept.astype(jnp.int32))
        slots = jnp.where(kept, counts - 1, capacity)
        times = state.times.map(lambda old, new: old.at[slots].set(new, mode="drop"), candidates)
        highest = jnp.maximum(state.highest_rate, jnp.max(rates))
        return _Progress(times, counts[-1], state.drawn + _BLOCK, candidates[-1], highest)

    # A bound far too low proposes few candidates, so they alone would not expose it.
    grid = start + Extended.of(length * jnp.linspace(0, 1, _GRID_POINTS, dtype=length.dtype))
    zero = jnp.zeros((), jnp.int32)
    empty = end.map(lambda word: jnp.full(capacity, word))
    final = lax.while_loop(
        unfinished, advance, _Progress(empty, zero, zero, start, jnp.max(rate(grid)))
    )
    status = first_failure(
        (jnp.isnan(final.highest_rate), Status.INVALID_RATE),
        (final.highest_rate > ceiling, Status.BOUND_EXCEEDED),
        (too_loose, Status.BOUND_TOO_LOOSE),
        (final.count > capacity, Status.OVERFLOW),
    )
    return Arrivals(final.times, jnp.minimum(final.count, capacity), status)
