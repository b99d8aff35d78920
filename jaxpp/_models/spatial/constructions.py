"""Other ways to build a Poisson process. Each is a pure function of its key."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.io.listing import as_capacity
from ..._data.io.tabulating import spread
from ..._data.points import Points, as_box, as_events, restored
from ..._data.realisation import AbstractRealisation, live_rows
from ..._data.regions.ball import Ball, to_direction
from ..._data.regions.base import (
    AbstractRegion,
    as_vector,
    interior_point,
    is_far_from_origin,
    local_origin,
    uniform_in,
)
from ..._data.regions.coordinates import localised, moved_back
from ..._data.regions.sections import Coords
from ..._data.status import Status, first_failure, first_of
from ..._data.windows import Window, as_window
from ..._numerics import limits
from ..._numerics.blocks import Buffer, fold_blocks, fold_members
from ..._numerics.cubature import unit_ball_volume
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended, times_whole, to_working_precision
from ..._numerics.limits import whole_number
from ..._numerics.poisson_variates import poisson
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.variates import Seed, child_seed, exponential, require_key, seed_from, uniforms
from ..._parts.parameters import Domain, as_scalar
from ..._parts.rates.baseline import Baseline
from ..._parts.rates.spatial import AnyRate
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import is_traced
from ..poisson import Poisson
from ..validity import finished

Rate = ArrayLike | AnyRate

_BLOCK, _CELLS_AT_ONCE = 256, 64
_MOST_CANDIDATES = 10**9
_PROBES = 1025


@shardable
def coupled(
    key: PRNGKeyArray, rate: Rate | Sequence[Rate], window: Window, *, capacity: int
) -> Events | Points | list[Events | Points]:
    """The points of one unit-rate process in window × [0, ∞) that lie under the rate's graph.

    With the same key and window, a lower rate gives a subset of a higher one's points.

    Args:
        key: a JAX random key.
        rate: a number or a `rates` object, or a list of them.
        window: the interval or region to fill.
        capacity: the room for points.

    Returns:
        A Poisson realisation whose marks are the points' heights. For a list of rates, a list.
    """
    if isinstance(rate, list | tuple):
        return [cast(Any, coupled(key, x, window, capacity=capacity)) for x in rate]
    return _coupled(require_key(key), *_prepared(rate, window), as_capacity(capacity))


@shardable
def endless(
    key: PRNGKeyArray, rate: Rate, window: Window, *, capacity: int, block: ArrayLike = 1.0
) -> Events | Points:
    """The part in this window of one realisation on all of space, so overlapping views agree.

    Args:
        key: a JAX random key.
        rate: a number, or a `rates.Function` with a `bound` that holds everywhere.
        window: the interval or region to look at.
        capacity: the room for points.
        block: the side of the cubes in which it is drawn, which is part of the realisation. It is
            fastest if a cube holds from a few points to a few thousand.

    Returns:
        The Poisson events or points in the window.
    """
    model, window = _prepared(rate, window)
    if not eqx.is_array(model.rate) and getattr(model.rate, "bound", None) is None:
        raise TypeError("`rate` must be a number, or a `rates.Function` with a `bound`.")
    side = as_scalar(block, "block", Domain.POSITIVE)
    return _endless(require_key(key), model, window, side, as_capacity(capacity))


@shardable
def nearest(key: PRNGKeyArray, rate: ArrayLike, center: ArrayLike, k: int) -> Points:
    """The `k` points nearest to `center` of a Poisson process on all of space.

    The volumes of the balls that reach each point in turn differ by exponentials of mean 1 / rate.

    Args:
        key: a JAX random key.
        rate: the constant rate.
        center: a position, whose length sets the dimension.
        k: the number of points.

    Returns:
        The points in order of distance, which is their mark. The window is the ball they fill.
    """
    rate = as_scalar(rate, "rate", Domain.POSITIVE)
    place, k = as_vector(center, "center"), whole_number(k, "k", limits.CAPACITY)
    radius = 0.0 if is_traced(rate) else (k / float(rate)) ** (1 / place.shape[0])
    is_far = not is_traced((rate, place)) and is_far_from_origin(Ball(center, radius))
    return _nearest(require_key(key), rate, place if is_far else Extended(place.high, ()), k)


@final
class Sample(eqx.Module, AbstractRealisation):
    """A realisation whose points are any pytrees. `mask`, `ok` and `status` are as for `Events`.

    Attributes:
        values: a pytree with `capacity` rows, of which the first `count` are the points.
        count: the number of points.
        status: a `Status` code, which is 0 if the realisation is complete.
    """

    values: PyTree
    count: Int[Array, "*batch"]
    status: Int[Array, "*batch"]

    @property
    def capacity(self) -> int:
        """The number of rows, used or not."""
        return jax.tree.leaves(self.values)[0].shape[self.count.ndim]

    def _table(self) -> dict[str, Any]:
        return spread("value", jax.tree.map(partial(live_rows, self), self.values))


@shardable
def from_measure(
    key: PRNGKeyArray, mass: ArrayLike, sampler: Callable[[PRNGKeyArray], PyTree], *, capacity: int
) -> Sample:
    """A Poisson process on any space, with the mean measure mass · P.

    Args:
        key: a JAX random key.
        mass: the mean number of points.
        sampler: a JAX function from a key to one draw from P, which may be any pytree.
        capacity: the room for points.

    Returns:
        A Poisson(`mass`) number of independent draws.
    """
    mass, capacity = as_scalar(mass, "mass", Domain.NON_NEGATIVE), as_capacity(capacity)
    placing = child_seed(seed_from(require_key(key)), 2**20)
    values = jax.vmap(lambda x: sampler(child_seed(placing, x)))(jnp.arange(capacity))
    return Sample(values, *_count(key, mass, capacity))


@program
def _count(key: PRNGKeyArray, mass: Array, capacity: Any) -> tuple[Array, Array]:
    count = poisson(seed_from(key), jnp.zeros((), jnp.int32), mass)
    invalid = ~Domain.NON_NEGATIVE.contains(mass)
    status = first_failure(
        (invalid, Status.INVALID_PARAMETERS), (count > capacity, Status.OVERFLOW)
    )
    return jnp.minimum(count, capacity), status


def _prepared(rate: Any, window: Any) -> tuple[Poisson, Window]:
    model, window = to_working_precision((Poisson(rate), as_window(window)))
    model.check_window(window)
    if model.type_shape:
        raise ValueError(f"`rate` must be one number or one `rates` object; got {rate!r:.60}.")
    return model, window


class _Graph(NamedTuple):
    """Keeps the candidates that lie under a rate's graph, as in Lewis and Shedler's thinning.

    For an interval, `region` holds the offsets from its start.
    """

    region: AbstractRegion
    at: Callable[[Coords], Array]
    upper_bound: Float[Array, ""]

    @classmethod
    def of(cls, model: Poisson, window: Window) -> "_Graph":
        if not isinstance(window, Interval):
            rate, region = localised(
                window, (Baseline(model.rate).in_space(window.dimension), window)
            )
            return cls(region, rate.value_at_points, jnp.asarray(rate.upper_bound(region)))

        def at(x: Coords) -> Array:
            return Baseline(model.rate).value_at(window.exact_start + Extended.of(x[:, 0]))[:, 0]

        upper_bound = model.rate if eqx.is_array(model.rate) else getattr(model.rate, "bound", None)
        if upper_bound is None:
            upper_bound = 1.5 * jnp.max(at(jnp.linspace(0, window.measure, _PROBES)[:, None]))
        return cls(as_box(window), at, upper_bound)

    def start(self, seed: Seed, marks: Any, capacity: int) -> tuple[Buffer, Array]:
        """An empty buffer, and the highest rate seen so far."""
        highest = jnp.max(self.at(uniform_in(self.region, seed, -1 - jnp.arange(_BLOCK))))
        return Buffer.empty((interior_point(self.region), marks), capacity), highest

    def add(self, state: Any, x: Coords, height: Array, live: Bool[Array, " n"]) -> Any:
        """Appends the live candidates whose heights are below the rate."""
        (buffer, highest), rates = state, jnp.where(live, self.at(x), 0)
        rows = (x, None if buffer.columns[1] is None else height)
        return buffer.extended(rows, live & (height < rates)), jnp.maximum(highest, rates.max())

    def finish(self, state: Any, candidates: Array, model: Poisson, window: Window) -> Any:
        """The realisation, with a status that reports a bad rate, a bad bound or overflow."""
        buffer, highest = state
        status = first_failure(
            (jnp.isnan(highest), Status.INVALID_RATE),
            (highest > self.upper_bound * (1 + 1e-6), Status.BOUND_EXCEEDED),
            (buffer.overflowed, Status.OVERFLOW),
            (~(candidates < _MOST_CANDIDATES / 2), Status.BOUND_TOO_LOOSE),
        )
        (coords, marks), count = buffer.columns, jnp.minimum(buffer.size, buffer.capacity)
        points = Points(coords, count, self.region, status, marks)
        is_time = isinstance(window, Interval)
        return finished(model, as_events(points, window) if is_time else restored(points, window))


@program("capacity")
def _coupled(key: PRNGKeyArray, model: Poisson, window: Window, capacity: int) -> Any:
    seed, graph = seed_from(key), _Graph.of(model, window)
    places, measure = child_seed(seed, 0), graph.region.measure

    def visit(carry: Any, indices: Array, live: Array) -> Any:
        state, last = carry
        sums = last + extended_running_sum(exponential(seed, 0, indices))
        heights, x = sums.high / measure, uniform_in(graph.region, places, indices)
        return graph.add(state, x, heights, live & (heights < graph.upper_bound)), sums[-1]

    def is_over(carry: Any) -> Array:
        return carry[0][0].overflowed | ~(carry[1].high < graph.upper_bound * measure)

    start = (graph.start(places, measure, capacity), Extended.of(0.0))
    total = jnp.int32(_MOST_CANDIDATES)
    state, _ = without_derivatives(lambda: fold_blocks(visit, start, total, _BLOCK, is_over))
    return graph.finish(state, graph.upper_bound * measure, model, window)


@program("capacity")
def _endless(key: PRNGKeyArray, model: Poisson, window: Window, side: Array, capacity: int) -> Any:
    seed, graph = seed_from(key), _Graph.of(model, window)
    origin = window.exact_start[None] if isinstance(window, Interval) else local_origin(window)
    # The origin is `whole` cubes and a `rest`. One float32 cannot count them all.
    rest, whole = origin, jnp.zeros(origin.shape, jnp.int32)
    for _ in range(2):
        cubes = jnp.floor(rest.high / side)
        rest, whole = rest + -times_whole(Extended.of(side), cubes), whole + cubes.astype(jnp.int32)
    first, last = (jnp.floor((rest.high + x) / side) for x in graph.region.bounds)
    shape, dimension = (last - first + 1).astype(jnp.int32), len(first)
    mean, cells = graph.upper_bound * side**dimension, jnp.prod(last - first + 1)

    def visit(state: Any, indices: Array, live: Array) -> Any:
        cell = jnp.stack(jnp.unravel_index(indices, list(shape)), 1) + first.astype(jnp.int32)[None]
        seeds = jnp.broadcast_to(seed, indices.shape)
        for axis in range(dimension):
            seeds = jax.vmap(child_seed)(seeds, whole[axis] + cell[:, axis])
        counts = jax.vmap(lambda x: poisson(child_seed(x, 0), jnp.zeros((), jnp.int32), mean))(
            seeds
        )

        def add(state: Any, group: Array, rank: Array, live: Array) -> Any:
            u = jax.vmap(lambda x, k: uniforms(x, k[None], dimension + 1)[0])(seeds[group], rank)
            x = (cell[group].astype(u.dtype) + u[:, 1:]) * side - rest.high[None]
            return graph.add(
                state, x, u[:, 0] * graph.upper_bound, live & graph.region.indicator(x)
            )

        return fold_members(
            add, state, jnp.where(live, counts, 0), _BLOCK, lambda x: x[0].overflowed
        )

    # Cubes further out than this cannot be numbered.
    furthest = jnp.max(jnp.abs(jnp.stack([first, last])))
    numbered = furthest < 0.01 / jnp.finfo(side.dtype).eps
    numbered &= jnp.max(jnp.abs(origin.high)) / side + furthest < 2.0**31
    work = jnp.where(numbered, cells * jnp.maximum(mean, 1), jnp.inf)
    total = jnp.where(work < _MOST_CANDIDATES / 2, cells, 0).astype(jnp.int32)
    start = graph.start(seed, None, capacity)
    state = without_derivatives(
        lambda: fold_blocks(visit, start, total, _CELLS_AT_ONCE, lambda x: x[0].overflowed)
    )
    drawn = graph.finish(state, work, model, window)
    invalid = first_failure((~Domain.POSITIVE.contains(side), Status.INVALID_PARAMETERS))
    return replace(drawn, status=first_of(invalid, drawn.status))


@program("k")
def _nearest(key: PRNGKeyArray, rate: Array, center: Extended, k: int) -> Points:
    seed, slots, dimension = seed_from(key), jnp.arange(k), center.shape[0]
    volumes = extended_running_sum(exponential(child_seed(seed, 0), 0, slots)).high / rate
    distances = (volumes / unit_ball_volume(dimension)) ** (1 / dimension)
    offsets = distances[:, None] * to_direction(uniforms(seed, slots, dimension))
    status = first_failure((~Domain.POSITIVE.contains(rate), Status.INVALID_PARAMETERS))
    ball = Ball(jnp.zeros_like(center.high), distances[-1])
    points = Points(offsets, jnp.asarray(k, jnp.int32), ball, status, distances)
    return replace(moved_back(points, center), window=moved_back(ball, center))
