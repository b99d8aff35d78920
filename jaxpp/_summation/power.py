"""Sums of a power over earlier events, in linear time, through a sum of exponentials.

The terms are taken a group at a time, and only as many as the longest lag needs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.extended import Extended
from .._numerics.loops import bounded_loop
from .._numerics.power_sum import GROUPS, PowerSum, longest_served, power_sum
from .._runtime.cpu import by_platform
from .._runtime.vector_math import exp
from .direct import AbstractSums, Aftermath, PairwiseKernel, window_integral
from .exponential import ExponentialSums, decaying_after_events
from .moments import running_zeroth
from .sources import Lookup, Sources, decay_factors
from .timeline import Timeline

Group = Float[Array, " size"]

# A group's terms at so many events stay in a CPU's cache.
_BLOCK = 2048


class Power(NamedTuple):
    """The function height · (1 + t / scale)^−power."""

    height: Float[Array, ""]
    scale: Float[Array, ""]
    power: Float[Array, ""]


class PowerLawSums(AbstractSums):
    """For h[i, j](t) = weights[i, j] · shape(t) · exp(−taper · t).

    The integral over the window is `kernel`'s own.
    """

    kernel: PairwiseKernel
    weights: Float[Array, "*pairs"]
    shape: Power
    taper: Float[Array, ""] | None = None

    def at_events(self, timeline: Timeline) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        sources, rule = Sources.of(timeline, self.kernel.types), self._rule(timeline)
        before, table = sources.strictly_before(), self._table
        if self.kernel.types == 1:
            own = (
                table[0, 0] * _total(rule, partial(_along_one_type, sources), before.shape)[before]
            )
        else:
            lookup = sources.look_up(sources.timeline.times, before)
            sums = _total(rule, partial(_by_source, sources, lookup), lookup.lag.shape)
            own = jnp.sum(table[sources.timeline.codes] * sums, axis=1)
        return own, window_integral(self.kernel, timeline)

    def at(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        sources, rule = Sources.of(timeline, self.kernel.types), self._rule(timeline, t)
        lookup = sources.look_up(t, timeline.count_before(t))
        sums = _total(rule, partial(_by_source, sources, lookup), lookup.lag.shape)
        return jnp.matmul(sums, self._table.T, precision="highest")

    def integral(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        # It is added up gap by gap. The formula of `ExponentialSums` would cancel for slow terms.
        sources, t = Sources.of(timeline, self.kernel.types), t.map(jnp.append, timeline.start)
        before, rule = timeline.count_before(t), self._rule(timeline, t)
        lookup = sources.look_up(t, before)
        # One list of stretches: the gap before each event, and from a last event to each time.
        slot = jnp.append(timeline.slots - 1, lookup.slot)
        length = jnp.append(sources.gaps()[0], lookup.lag)

        def areas(weight: Group, decay: Group) -> Array:
            shares = -jnp.expm1(-jnp.outer(length, decay)) * (weight / decay)[None]
            return jnp.sum(_running(sources, decay)[slot] * shares, axis=1)

        gaps, rest = jnp.split(_total(rule, areas, slot.shape), [timeline.size])
        rest = rest.reshape(lookup.lag.shape)
        totals = sources.sum_between(gaps, before[-1:], before[:-1]) + (rest[:-1] - rest[-1:])
        return jnp.matmul(totals, self._table.T, precision="highest")

    def after_events(self, timeline: Timeline) -> Aftermath:
        # Waits have no end, so this takes all the terms that there is room for.
        scale, power = self.shape.scale, self.shape.power
        weight, decay, _ = self._terms_to(longest_served(scale, power))
        heights = self._table[..., None] * weight.reshape(1, 1, -1)
        return decaying_after_events(timeline, heights, decay.reshape(1, 1, -1))

    def parents(self, timeline: Timeline, uniforms: Array) -> Int[Array, " slots"]:
        # The first uniform picks a group of terms, and its remainder picks within that group.
        rule = self._rule(timeline)

        def visit(state: tuple[Array, Array], index: Array) -> tuple[Array, Array]:
            parent, rest = state
            weight, decay = rule.weight[index][None, None], rule.decay[index][None, None]
            group = ExponentialSums(self._table[..., None] * weight / decay, decay)
            own, _ = group.at_events(timeline)
            drawn = group.parents(timeline, uniforms.at[0].set(jnp.minimum(rest / own, 1)))
            return jnp.where((rest > 0) & (own > 0), drawn, parent), rest - own

        start = (jnp.zeros_like(timeline.slots), uniforms[0] * self.at_events(timeline)[0])
        return bounded_loop(visit, start, rule.used, GROUPS)[0]

    @property
    def _table(self) -> Float[Array, "types types"]:
        return self.weights.reshape(self.kernel.types, -1) * self.shape.height

    def _rule(self, timeline: Timeline, t: Extended | None = None) -> PowerSum:
        """The exponentials for every lag up to the window's end, or up to the last of `t`."""
        first = timeline.times[0].where(timeline.count > 0, timeline.end)
        longest = timeline.end - first
        if t is not None:
            longest = jnp.maximum(longest, jnp.max(jnp.nan_to_num(t - first, posinf=0), initial=0))
        return self._terms_to(longest)

    def _terms_to(self, longest: Array) -> PowerSum:
        rule = power_sum(self.shape.scale, self.shape.power, longest)
        return rule if self.taper is None else rule._replace(decay=rule.decay + self.taper)


def _total(
    rule: PowerSum, function: Callable[[Group, Group], Array], shape: tuple[int, ...]
) -> Array:
    def add(total: Array, index: Array) -> Array:
        return total + function(rule.weight[index], rule.decay[index])

    return bounded_loop(add, jnp.zeros(shape, rule.weight.dtype), rule.used, GROUPS)


def _running(sources: Sources, decay: Group) -> Float[Array, "slots size"]:
    return sources.running_sums(decay[None, None])[:, 0]


def _by_source(
    sources: Sources, lookup: Lookup, weight: Group, decay: Group
) -> Float[Array, "queries types"]:
    decayed = _running(sources, decay)[lookup.slot] * decay_factors(lookup, decay[None, None])
    return jnp.sum(decayed * weight[None, None], axis=-1)


def _along_one_type(sources: Sources, weight: Group, decay: Group) -> Float[Array, " slots"]:
    """A group's sum over all the earlier slots, with one `exp` for each event and term."""
    gaps, continues = sources.gaps()
    columns = (gaps, jnp.where(continues, jnp.roll(sources.weights, 1), 0))

    def through(earlier: Group, columns: tuple[Array, ...]) -> tuple[Group, Array]:
        factors = exp(-jnp.outer(columns[0], decay))
        sums = running_zeroth(factors, factors * columns[1][:, None], earlier)
        return sums[-1], jnp.matmul(sums, weight, precision="highest")

    def at_once() -> Array:
        return through(jnp.zeros_like(decay), columns)[1]

    def in_blocks() -> Array:
        blocks = tuple(jnp.pad(x, (0, -len(x) % _BLOCK)).reshape(-1, _BLOCK) for x in columns)
        return lax.scan(through, jnp.zeros_like(decay), blocks)[1].ravel()[: len(gaps)]

    if len(gaps) <= 4 * _BLOCK:
        return at_once()
    return by_platform(cpu=in_blocks, default=at_once)
