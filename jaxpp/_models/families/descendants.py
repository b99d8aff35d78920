"""Give every node its children, and those theirs, until none is left in the window.

Lay the nodes' expected numbers of children end to end along a line, and run a unit Poisson process
on it: each point is a child of the node whose stretch it falls in. Children lengthen the line, and
the forest is complete when the process passes its end. No Poisson count is ever drawn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import any_in_batch, float_dtype
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.special import log1p
from ..._numerics.variates import Seed, categorical_by_row, exponential, uniform
from ..._parts.kernels.terms import Terms
from .forest import Forest, Nodes, put

_BIRTHS, _TERMS, _DELAYS = range(3)


class Reproduction(NamedTuple):
    """A kernel cut off at the longest delay that could matter."""

    terms: Terms
    # Each term's probability of a delay within that.
    reach: Float[Array, "types types terms"]
    shortest: Float[Array, ""]

    @classmethod
    def of(
        cls, terms: Terms, longest: Float[Array, ""] | None, shortest: Float[Array, ""]
    ) -> "Reproduction":
        if longest is None:
            return cls(terms, jnp.ones_like(terms.branching), shortest)
        every = jnp.arange(terms.branching.size, dtype=jnp.int32)
        reach = -jnp.expm1(-terms.hazard(every, jnp.full(every.shape, longest)))
        return cls(terms, reach.reshape(terms.branching.shape), shortest)

    def delay(self, term: Int[Array, " n"], chance: Float[Array, " n"]) -> Float[Array, " n"]:
        delay = self.terms.age(term, -log1p(-chance * self.reach.ravel()[term]))
        return jnp.clip(delay, self.shortest, _longest_delay())

    def term_of(self, target: Array, source: Array, layer: Array) -> Int[Array, " n"]:
        types, _, layers = self.reach.shape
        return (target * types + source) * layers + layer


def _longest_delay() -> float:
    return float(jnp.finfo(float_dtype()).max) ** 0.5


class _Growth(NamedTuple):
    forest: Forest
    # Where each node's stretch of the line ends, where the line ends, and the last point used.
    ends: Extended
    total: Extended
    position: Extended
    births: Int[Array, ""]
    going: Bool[Array, ""]


def with_descendants(
    seed: Seed,
    reproduction: Reproduction,
    forest: Forest,
    fertility: Float[Array, " slots"],
    horizon: Extended,
) -> Forest:
    """`fertility` scales the children of whichever node is, or comes to be, in each slot.

    The random numbers are addressed by order of birth, which no buffer's size affects.
    """
    expected = reproduction.terms.branching * reproduction.reach
    types, _, layers = expected.shape
    by_source, mass = jnp.swapaxes(expected, 0, 1).reshape(types, -1), expected.sum((0, 2))

    def grow(state: _Growth) -> _Growth:
        forest, nodes = state.forest, state.forest.nodes
        births = state.births + jnp.arange(forest.block, dtype=jnp.int32)
        points = state.position + extended_running_sum(exponential(seed, _BIRTHS, births))
        born = (state.total - points >= 0) & jnp.isfinite(state.total.high) & ~forest.overflowed
        parent = search_sorted(state.ends, points, count=forest.size - 1)

        source = nodes.types[parent]
        kind, layer = jnp.divmod(
            categorical_by_row(uniform(seed, _TERMS, births), by_source, source), layers
        )
        term, chance = reproduction.term_of(kind, source, layer), uniform(seed, _DELAYS, births)
        delay = reproduction.delay(term, chance)
        times = nodes.times[parent] + Extended.of(delay)
        # A capped delay forwards would cancel a capped one backwards, and land in the window.
        kept = born & (horizon - times >= 0) & (delay < _longest_delay())

        forest, places = forest.extended(Nodes(times, kind, parent, parent, term, chance), kept)
        stretches = jnp.where(kept, mass[kind] * fertility[places], 0)
        ends = state.total + extended_running_sum(stretches)
        count = jnp.sum(born, dtype=jnp.int32)
        position = points[count - 1].where(count > 0, state.position)
        return _Growth(
            forest,
            put(state.ends, places, ends),
            ends[-1],
            position,
            state.births + count,
            count > 0,
        )

    ends = extended_running_sum(jnp.where(forest.live, mass[forest.nodes.types] * fertility, 0))
    start = _Growth(
        forest, ends, ends[-1], Extended.of(0.0), jnp.zeros((), jnp.int32), jnp.array(True)
    )
    # A finished forest is left as it is, so a batch can go on until all are done.
    return lax.while_loop(lambda state: any_in_batch(state.going), grow, start).forest
