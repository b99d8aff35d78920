"""Perfect simulation of the families from before the window, backwards from where they enter it.

Call an event an *entry* if it is in the window and its parent is before it. However heavy the
delays' tail, the mean number of entries is finite. So draw candidate entries as a Poisson process
of that mean, and give each a line of ancestors; with their other descendants, that is a family as
seen from one of its entries. Keeping it only if the candidate is its first entry counts each family
once. What remains is exactly the Poisson process of the families that reach the window.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import take
from ..._numerics.extended import Extended
from ..._numerics.loops import any_in_batch
from ..._numerics.variates import Seed, categorical, categorical_by_row, uniform
from ..._parts.rates.time_change import homogeneous_walk
from .descendants import Reproduction
from .forest import Forest, Nodes

_TYPES, _PARENTS, _DELAYS = range(1, 4)
_SQUARINGS = 40


class Past(NamedTuple):
    """Poisson immigrants at these rates, from the infinite past until `before` the window."""

    rates: Float[Array, " types"]
    before: Float[Array, " #types"]

    def holds(self, nodes: Nodes) -> Bool[Array, " n"]:
        """Whether each of these immigrants is early enough to be one of them."""
        return nodes.times.high < -(
            self.before if self.before.size == 1 else self.before[nodes.types]
        )


def stationary_rates(
    branching: Float[Array, "types types terms"], immigration: Float[Array, " types"]
) -> tuple[Float[Array, " types"], Bool[Array, ""]]:
    """(I − A)⁻¹ immigration, as the product of I + A^(2^k), and whether that converges."""

    def square(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rates, power = state
        rates += jnp.matmul(power, rates, precision="highest")
        return (rates, jnp.matmul(power, power, precision="highest")), None

    (rates, power), _ = lax.scan(square, (immigration, branching.sum(-1)), length=_SQUARINGS)
    stationary = jnp.all(power < 1e-9) & jnp.all(jnp.isfinite(rates))
    return jnp.where(stationary, rates, 0), stationary


class Lineage(NamedTuple):
    """Draws the parent, if any, of an event of the stationary process."""

    seed: Seed
    reproduction: Reproduction
    immigration: Float[Array, " types"]
    rates: Float[Array, " types"]

    def parent_of(
        self, children: Nodes, slots: Int[Array, " n"], counters: Int[Array, " n"]
    ) -> tuple[Nodes, Bool[Array, " n"]]:
        branching = self.reproduction.terms.branching
        causes = (branching * self.rates[None, :, None]).reshape(len(branching), -1)
        causes = jnp.hstack([self.immigration[:, None], causes])
        cause = categorical_by_row(uniform(self.seed, _PARENTS, counters), causes, children.types)
        source, layer = jnp.divmod(jnp.maximum(cause - 1, 0), branching.shape[-1])
        term = self.reproduction.term_of(children.types, source, layer)
        uniforms = uniform(self.seed, _DELAYS, counters)
        times = children.times + Extended.of(-self.reproduction.delay(term, uniforms))
        return Nodes(times, source, jnp.full_like(slots, -1), slots, term, uniforms), cause > 0


def with_entries(
    lineage: Lineage, forest: Forest, horizon: Extended
) -> tuple[Forest, Int[Array, " slots"]]:
    """Append the candidates: those events of a Poisson process whose parent is before the window.

    Also returns each slot's counter for random numbers: even for a candidate, odd for an ancestor.
    """
    slots = forest.slots
    steps = homogeneous_walk(lineage.seed, jnp.sum(lineage.rates), horizon, len(slots))
    nodes = Nodes.roots(
        steps.positions, categorical(uniform(lineage.seed, _TYPES, slots), lineage.rates)
    )
    parents, has_parent = lineage.parent_of(nodes, slots, 2 * slots)
    forest, places = forest.with_kept(
        nodes, (slots < steps.count) & has_parent & (parents.times.high < 0)
    )
    counters = (2 * slots + 1).at[places].set(2 * slots, mode="drop")
    return forest.overflowed_if(steps.overflowed), counters


def with_ancestors(
    lineage: Lineage, forest: Forest, counters: Int[Array, " slots"], first: Int[Array, ""]
) -> Forest:
    """Trace every node from `first` on back to an immigrant."""

    def trace(state: tuple[Forest, Array]) -> tuple[Forest, Array]:
        forest, head = state
        slots = head + jnp.arange(forest.block, dtype=jnp.int32)
        waiting = (slots < forest.size) & ~forest.overflowed
        parents, has_parent = lineage.parent_of(take(forest.nodes, slots), slots, counters[slots])
        forest, places = forest.with_kept(parents, waiting & has_parent)
        children = jnp.where(waiting & has_parent, slots, forest.capacity)
        links = forest.nodes.parent.at[children].set(places, mode="drop")
        linked = Forest(forest.nodes._replace(parent=links), forest.size)
        return linked, head + jnp.sum(waiting, dtype=jnp.int32)

    return lax.while_loop(
        lambda x: any_in_batch((x[1] < x[0].size) & ~x[0].overflowed), trace, (forest, first)
    )[0]
