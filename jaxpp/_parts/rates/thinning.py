"""Sample a Poisson process by thinning (Lewis and Shedler, 1979), in time or in space.

Each point of a faster process is kept with the probability rate / bound. Candidates are visited a
block at a time, so only the kept points need room. These do not move with the rate, so they have
no derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._data.interval import Interval
from ..._data.points import Points
from ..._data.regions.base import AbstractRegion, interior_point
from ..._data.regions.sections import Coords
from ..._data.status import Status, first_failure
from ..._numerics.blocks import Buffer, fold_blocks
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.poisson_variates import LARGEST_MEAN, poisson
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.variates import Seed, child_seed, exponential, uniform
from .time_change import Arrivals, waiting_time

# From candidates' indices to their places, and the probability of keeping each.
Proposal = Callable[[Int[Array, " block"]], tuple[Coords, Float[Array, " block"]]]

COUNT, PLACES, _HEIGHTS = range(3)
_BLOCK = 256
_MOST_IN_TIME, _MOST_FOR_A_COUNT = 1e9, 1e8
_GRID_POINTS = 1025
_ROUNDING_SLACK = 64


class _Candidates(NamedTuple):
    """The points of the faster process, of which there are at most `total` and `mean` on average.

    `propose(last, indices)` gives a block's places and probabilities, given the last place so far,
    which at first is `start`. They end early if `is_past(last)`. `probes` are the probabilities at
    other places, since a bound far too low proposes too few candidates to expose itself.
    """

    mean: Float[Array, ""]
    total: Int[Array, ""]
    start: PyTree
    propose: Callable[[Any, Array], tuple[PyTree, Array]]
    probes: Float[Array, " probes"]
    is_past: Callable[[Any], Any] = lambda _: False


def thinned_times(
    seed: Seed,
    rate: Callable[[Extended], Array],
    bound: Float[Array, ""],
    window: Interval,
    capacity: int,
) -> Arrivals:
    """Poisson times in order, under a constant `bound`."""
    start, end = window.exact_start, window.exact_end

    def propose(last: Extended, indices: Array) -> tuple[Extended, Array]:
        gaps = waiting_time(exponential(seed, 0, indices), bound)
        times = last + extended_running_sum(jnp.minimum(gaps, 2 * window.measure + 1))
        inside = end - times >= 0
        return times, jnp.where(inside, chance_of(rate(times.where(inside, end)), bound), 0)

    def draw() -> Arrivals:
        mean = jnp.minimum(bound * window.measure, 2 * _MOST_IN_TIME)
        too_loose = mean > _MOST_IN_TIME
        total = jnp.where(too_loose, 0, 2 * _MOST_IN_TIME).astype(jnp.int32)
        probes = chance_of(rate(time_grid(start, window.measure)), bound)
        candidates = _Candidates(mean, total, start, propose, probes, lambda last: end - last < 0)
        times, count, status = _thin(seed, candidates, capacity, None, too_loose)
        is_kept = jnp.arange(capacity, dtype=jnp.int32) < count
        return Arrivals(times.where(is_kept, end), count, status)

    return without_derivatives(draw)


def thinned_points(
    seed: Seed,
    proposal: Callable[[Seed], tuple[Float[Array, ""], Proposal]],
    region: AbstractRegion,
    capacity: int,
    count: Array | None,
) -> Points:
    """A Poisson pattern, or exactly `count` independent points.

    `proposal(seed)` gives the mean number of candidates, and how to draw them.
    """

    def draw() -> Points:
        mean, propose = proposal(child_seed(seed, PLACES))
        total = jnp.asarray(_MOST_FOR_A_COUNT, jnp.int32)
        if count is None:
            total = poisson(child_seed(seed, COUNT), jnp.zeros((), jnp.int32), mean)
            total = jnp.where(mean > LARGEST_MEAN, 0, total)
        probes = propose(-1 - jnp.arange(_BLOCK, dtype=jnp.int32))[1]
        candidates = _Candidates(
            mean, total, interior_point(region), lambda _, x: propose(x), probes
        )
        coords, found, status = _thin(seed, candidates, capacity, count, mean > LARGEST_MEAN)
        return Points(coords, found, region, status)

    return without_derivatives(draw)


def chance_of(rates: Array, bound: Float[Array, ""]) -> Array:
    """rate / bound, which is zero where both are."""
    return jnp.where(rates == 0, 0, rates / bound)


def time_grid(start: Extended, length: Float[Array, ""]) -> Extended:
    """Evenly spaced times at which to check a rate."""
    return start + Extended.of(length * jnp.linspace(0, 1, _GRID_POINTS, dtype=length.dtype))


def _thin(
    seed: Seed,
    candidates: _Candidates,
    capacity: int,
    wanted: Array | None,
    too_loose: Bool[Array, ""],
) -> tuple[PyTree, Int[Array, ""], Int[Array, ""]]:
    """The kept places, their number and a status. It stops at any `wanted` number of them."""
    mean = candidates.mean
    limit = 1 + _ROUNDING_SLACK * jnp.finfo(mean.dtype).eps

    def visit(state: tuple[Buffer, Array, Any], indices: Array, live: Array) -> Any:
        buffer, highest, last = state
        places, chance = candidates.propose(last, indices)
        kept = live & (uniform(child_seed(seed, _HEIGHTS), 0, indices) < chance)
        highest = jnp.maximum(highest, jnp.max(jnp.where(live, chance, 0)))
        return buffer.extended(places, kept), highest, places[-1]

    def is_over(state: tuple[Buffer, Array, Any]) -> Array:
        buffer, highest, last = state
        enough = False if wanted is None else buffer.size >= wanted
        has_failed = buffer.overflowed | ~(highest <= limit) | ~(mean > 0)
        return has_failed | enough | candidates.is_past(last)

    start = (Buffer.empty(candidates.start, capacity), jnp.max(candidates.probes), candidates.start)
    buffer, highest, _ = fold_blocks(visit, start, candidates.total, _BLOCK, is_over)
    found = buffer.size if wanted is None else jnp.minimum(buffer.size, wanted)
    status = first_failure(
        (jnp.isnan(highest) | ~jnp.isfinite(mean), Status.INVALID_RATE),
        (highest > limit, Status.BOUND_EXCEEDED),
        (found > capacity, Status.OVERFLOW),
        (too_loose if wanted is None else found < wanted, Status.BOUND_TOO_LOOSE),
    )
    return buffer.columns, jnp.minimum(found, capacity), status
