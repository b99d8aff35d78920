"""Sums of a power over earlier events, in linear time, through a sum of exponentials.

The terms are taken a group at a time, and only as many as the longest lag needs. The functions do
what their namesakes in `sums` do.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._data.checks import type_count
from .._numerics.extended import Extended
from .._numerics.loops import bounded_loop
from .._numerics.power_sum import GROUPS, PowerSum, power_sum
from .._numerics.recurrence import linear_recurrence
from .._parts.kernels.power import AbstractPowerKernel
from .._parts.kernels.terms import Exponentials
from .._runtime.cpu import by_platform
from .._runtime.vector_math import exp
from . import exponential as sums
from .pairs import pending as pending
from .pairs import total_spent
from .sources import Lookup, Sources, faded
from .timeline import Timeline

Group = Float[Array, " size"]

# A group's terms at so many events stay in a CPU's cache.
_BLOCK = 2048


def at_events(
    kernel: AbstractPowerKernel, timeline: Timeline
) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    sources, rule = Sources.of(timeline, type_count(kernel)), _rule(kernel, timeline)
    before, table = sources.strictly_before(), _table(kernel)
    if type_count(kernel) == 1:
        felt = _total(rule, partial(_felt_along_one_type, sources), before.shape)
        return table[0, 0] * felt[before], total_spent(kernel, timeline)
    lookup = sources.look_up(sources.timeline.times, before)
    felt = _total(rule, partial(_felt, sources, lookup), lookup.lag.shape)
    return jnp.sum(table[sources.timeline.codes] * felt, axis=1), total_spent(kernel, timeline)


def excitation(
    kernel: AbstractPowerKernel, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    sources = Sources.of(timeline, type_count(kernel))
    lookup = sources.look_up(t, timeline.count_before(t))
    felt = _total(_rule(kernel, timeline, t), partial(_felt, sources, lookup), lookup.lag.shape)
    return jnp.matmul(felt, _table(kernel).T, precision="highest")


def integrated_excitation(
    kernel: AbstractPowerKernel, timeline: Timeline, t: Extended
) -> Float[Array, "times types"]:
    """Added up gap by gap, since what is left of a slow term is nearly all that arrived."""
    sources, t = Sources.of(timeline, type_count(kernel)), t.map(jnp.append, timeline.start)
    before = timeline.count_before(t)
    lookup = sources.look_up(t, before)
    # One list of stretches: the gap before each event, and from a last event to each time.
    slot = jnp.append(timeline.slots - 1, lookup.slot)
    length = jnp.append(sources.gaps()[0], lookup.lag)

    def areas(weight: Group, decay: Group) -> Array:
        shares = -jnp.expm1(-jnp.outer(length, decay)) * (weight / decay)[None]
        return jnp.sum(_running(sources, decay)[slot] * shares, axis=1)

    gaps, rest = jnp.split(_total(_rule(kernel, timeline, t), areas, slot.shape), [timeline.size])
    rest = rest.reshape(lookup.lag.shape)
    spent = sources.sum_between(gaps, before[-1:], before[:-1]) + (rest[:-1] - rest[-1:])
    return jnp.matmul(spent, _table(kernel).T, precision="highest")


def parents(
    kernel: AbstractPowerKernel, timeline: Timeline, uniforms: Float[Array, "2 slots"]
) -> Int[Array, " slots"]:
    """The first uniform picks a group, and what is left of it picks within that."""
    rule = _rule(kernel, timeline)

    def visit(state: tuple[Array, Array], index: Array) -> tuple[Array, Array]:
        parent, unspent = state
        weight, decay = rule.weight[index][None, None], rule.decay[index][None, None]
        terms = Exponentials(_table(kernel)[..., None] * weight / decay, decay)
        own, _ = sums.at_events(terms, timeline)
        chance = jnp.minimum(unspent / own, 1)
        drawn = sums.parents(terms, timeline, uniforms.at[0].set(chance))
        return jnp.where((unspent > 0) & (own > 0), drawn, parent), unspent - own

    start = (jnp.zeros_like(timeline.slots), uniforms[0] * at_events(kernel, timeline)[0])
    return bounded_loop(visit, start, rule.used, GROUPS)[0]


def _rule(kernel: AbstractPowerKernel, timeline: Timeline, t: Extended | None = None) -> PowerSum:
    first = timeline.times[0].where(timeline.count > 0, timeline.end)
    longest = timeline.end - first
    if t is not None:
        longest = jnp.maximum(longest, jnp.max(jnp.nan_to_num(t - first, posinf=0), initial=0))
    return power_sum(kernel._power.scale, kernel._power.power, longest)


def _table(kernel: AbstractPowerKernel) -> Float[Array, "types types"]:
    return kernel._weights.reshape(type_count(kernel), -1) * kernel._power.height


def _total(
    rule: PowerSum, function: Callable[[Group, Group], Array], shape: tuple[int, ...]
) -> Array:
    def add(total: Array, index: Array) -> Array:
        return total + function(rule.weight[index], rule.decay[index])

    return bounded_loop(add, jnp.zeros(shape, rule.weight.dtype), rule.used, GROUPS)


def _running(sources: Sources, decay: Group) -> Float[Array, "slots size"]:
    return sources.moments(decay[None, None], 0)[0][:, 0]


def _felt(
    sources: Sources, lookup: Lookup, weight: Group, decay: Group
) -> Float[Array, "queries types"]:
    left = _running(sources, decay)[lookup.slot] * faded(lookup, decay[None, None])
    return jnp.sum(left * weight[None, None], axis=-1)


def _felt_along_one_type(sources: Sources, weight: Group, decay: Group) -> Float[Array, " slots"]:
    """From all the earlier slots, with one exponential for each event and term."""
    gaps, continues = sources.gaps()
    columns = (gaps, jnp.where(continues, jnp.roll(sources.weights, 1), 0))

    def through(earlier: Group, columns: tuple[Array, ...]) -> tuple[Group, Array]:
        factors = exp(-jnp.outer(columns[0], decay))
        is_first = (jnp.arange(len(factors)) == 0)[:, None]
        inputs = factors * (columns[1][:, None] + jnp.where(is_first, earlier[None], 0))
        felt = linear_recurrence(factors, inputs)
        return felt[-1], jnp.matmul(felt, weight, precision="highest")

    def at_once() -> Array:
        return through(jnp.zeros_like(decay), columns)[1]

    def in_blocks() -> Array:
        blocks = tuple(jnp.pad(x, (0, -len(x) % _BLOCK)).reshape(-1, _BLOCK) for x in columns)
        return lax.scan(through, jnp.zeros_like(decay), blocks)[1].ravel()[: len(gaps)]

    if len(gaps) <= 4 * _BLOCK:
        return at_once()
    return by_platform(cpu=in_blocks, default=at_once)
