"""Give every node its children, and those theirs, until none is left in the window.

Lay the nodes' expected numbers of children end to end along a line, and run a unit Poisson process
on it: each point is a child of the node whose stretch it falls in. Children lengthen the line, and
the forest is complete when the process passes its end. No Poisson count is ever drawn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import at_valid, float_dtype
from ..._numerics.extended import Extended
from ..._numerics.loops import any_in_batch
from ..._numerics.recurrence import continued_sum, no_total, running_sum
from ..._numerics.roots import last_holding
from ..._numerics.tables import Table
from ..._numerics.variates import Seed, categorical_by_row, uniform_rows
from ..._parts.kernels.terms import Terms
from ..._runtime.vector_math import log1p, log_of_positive
from .forest import Forest, Nodes

_BIRTHS, _DELAYS, _TERMS = range(3)

Disperse = Callable[[Array, Any, Array], tuple[Any, Array]]


class Reproduction(NamedTuple):
    """A kernel cut off at the longest delay that could matter."""

    terms: Terms
    # Each term's probability of a delay within that.
    within: Float[Array, "types types terms"]
    shortest: Float[Array, ""]

    @classmethod
    def of(
        cls, terms: Terms, longest: Float[Array, ""] | None, shortest: Float[Array, ""]
    ) -> "Reproduction":
        if longest is None:
            return cls(terms, jnp.ones_like(terms.branching), shortest)
        every = jnp.arange(terms.branching.size, dtype=jnp.int32)
        within = -jnp.expm1(-terms.hazard(every, jnp.full(every.shape, longest)))
        return cls(terms, within.reshape(terms.branching.shape), shortest)

    def delay(self, term: Int[Array, " n"], uniform: Float[Array, " n"]) -> Float[Array, " n"]:
        """The delay of each term that a uniform gives, by inversion."""
        delay = self.terms.age(term, -log1p(-uniform * self.within.ravel()[term]))
        return jnp.clip(delay, self.shortest, _longest_delay())

    def term_of(self, target: Array, source: Array, layer: Array) -> Int[Array, " n"]:
        types, _, layers = self.within.shape
        return (target * types + source) * layers + layer


def _longest_delay() -> float:
    return float(jnp.finfo(float_dtype()).max) ** 0.5


class _Growth(NamedTuple):
    # Each node, and where its stretch of the line ends.
    nodes: Table[tuple[Nodes, Extended]]
    size: Int[Array, ""]
    # Where the line ends, and the last point used.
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
    disperse: Disperse | None = None,
) -> Forest:
    """Append all the descendants, up to the `horizon`, of the forest's nodes.

    `fertility` scales the children of whichever node is, or comes to be, in each slot. The random
    numbers are addressed by order of birth, which no buffer's size affects. If the nodes have
    places, `disperse(births, places, slots)` gives those of the children of these parents, and
    whether each is kept.
    """
    expected = reproduction.terms.branching * reproduction.within
    (types, _, layers), slots = expected.shape, len(fertility)
    by_source, mass = jnp.swapaxes(expected, 0, 1).reshape(types, -1), expected.sum((0, 2))

    def grow(state: _Growth) -> _Growth:
        births = state.births + jnp.arange(forest.block, dtype=jnp.int32)
        uniforms = uniform_rows(seed, births, 2 if expected.size == 1 else 3)
        _, points = continued_sum(state.position, -log_of_positive(uniforms[_BIRTHS]))
        born = (state.total - points >= 0) & jnp.isfinite(state.total.high) & (state.size <= slots)
        last = jnp.minimum(state.size, slots) - 1

        def is_passed(count: Array) -> Array:
            end = state.nodes.at(jnp.minimum(count, slots) - 1)[1]
            return (points - end > 0) & (count <= last)

        parent = last_holding(is_passed, births.shape, slots)
        parents = state.nodes.at(parent)[0]
        kind = layer = source = jnp.zeros_like(parent)
        if expected.size > 1:
            source = parents.types
            chosen = categorical_by_row(uniforms[_TERMS], by_source, source)
            kind, layer = jnp.divmod(chosen, layers)
        term, uniform = reproduction.term_of(kind, source, layer), uniforms[_DELAYS]
        delay = reproduction.delay(term, uniform)
        times = parents.times + Extended.of(delay)
        # A capped delay forwards would cancel a capped one backwards, and land in the window.
        kept = born & (horizon - times >= 0) & (delay < _longest_delay())
        where = None
        if disperse is not None:
            where, is_inside = disperse(births, parents.places, parent)
            kept &= is_inside

        sizes = state.size + running_sum(kept.astype(jnp.int32))
        places = jnp.where(kept, sizes - 1, slots)
        own = at_valid(mass, kind) * at_valid(fertility, jnp.minimum(places, slots - 1))
        total, ends = continued_sum(state.total, jnp.where(kept, own, 0))
        count = jnp.sum(born, dtype=jnp.int32)
        position = at_valid(points, jnp.maximum(count - 1, 0)).where(count > 0, state.position)
        children = Nodes(times, kind, parent, parent, term, uniform, where)
        return _Growth(
            state.nodes.with_rows(places, (children, ends)),
            sizes[-1],
            total,
            position,
            state.births + count,
            count > 0,
        )

    zero = no_total(fertility.dtype)
    total, ends = continued_sum(
        zero, jnp.where(forest.live, mass[forest.nodes.types] * fertility, 0)
    )
    nodes, none = Table.of((forest.nodes, ends)), jnp.zeros((), jnp.int32)
    start = _Growth(nodes, forest.size, total, zero, none, jnp.array(True))
    # A finished forest is left as it is, so a batch can go on until all are done.
    grown = lax.while_loop(lambda state: any_in_batch(state.going), grow, start)
    return Forest(grown.nodes.columns[0], grown.size)
