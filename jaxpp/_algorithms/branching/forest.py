"""The working buffer of the cluster sampler, in order of creation."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import at_valid
from ..._numerics.extended import Extended
from ..._numerics.recurrence import running_sum


class Nodes(NamedTuple):
    """Events, with times from the window's start."""

    times: Extended
    types: Int[Array, " n"]
    parent: Int[Array, " n"]
    # The node that this one's time was drawn from (−1 for none), by a delay of this term and this
    # uniform. It is the parent, except for ancestors that were traced back from a child.
    anchor: Int[Array, " n"]
    term: Int[Array, " n"]
    chance: Float[Array, " n"]

    @classmethod
    def planted(
        cls, times: Extended, types: Int[Array, " n"] | None = None, parent: int = -1
    ) -> Self:
        zeros = jnp.zeros(times.shape, jnp.int32)
        chance = jnp.full_like(times.high, 0.5)
        return cls(
            times, zeros if types is None else types, zeros + parent, zeros - 1, zeros, chance
        )


class Forest(NamedTuple):
    """`size` passes the number of slots when they overflow."""

    nodes: Nodes
    size: Int[Array, ""]

    @classmethod
    def of(
        cls, nodes: Nodes, count: Int[Array, ""], overflowed: Bool[Array, ""], slots: int
    ) -> "Forest":
        """From the first `count` nodes of a sample."""

        def fitted(column: Array, blank: Array) -> Array:
            column = jnp.pad(column[:slots], (0, max(0, slots - len(column))))
            return jnp.where(jnp.arange(slots, dtype=jnp.int32) < count, column, blank)

        blanks = Nodes.planted(Extended.of(0.0))
        return cls(jax.tree.map(fitted, nodes, blanks), count).spoiled_if(overflowed)

    @property
    def slots(self) -> Int[Array, " slots"]:
        return jnp.arange(len(self.nodes.types), dtype=jnp.int32)

    @property
    def live(self) -> Bool[Array, " slots"]:
        return self.slots < self.size

    @property
    def overflowed(self) -> Bool[Array, ""]:
        return self.size > len(self.nodes.types)

    @property
    def block(self) -> int:
        """How many nodes to make at a time. No sample depends on it."""
        return min(max(32, 1 << (len(self.nodes.types) // 32).bit_length()), 4096)

    def extended(self, nodes: Nodes, kept: Bool[Array, " n"]) -> tuple["Forest", Int[Array, " n"]]:
        """Append the kept nodes. Also returns where each went, which is out of range if nowhere."""
        after = self.size + running_sum(kept.astype(jnp.int32))
        places = jnp.where(kept, after - 1, len(self.nodes.types))
        return Forest(put(self.nodes, places, nodes), after[-1]), places

    def with_first(
        self, nodes: Nodes, count: Int[Array, ""], overflowed: Bool[Array, ""]
    ) -> "Forest":
        """Append the first `count` nodes of a sample."""
        ranks = self.slots - self.size
        is_new, rows = (ranks >= 0) & (ranks < count), jnp.clip(ranks, 0, len(nodes.types) - 1)
        joined = jax.tree.map(
            lambda new, old: jnp.where(is_new, at_valid(new, rows), old), nodes, self.nodes
        )
        return Forest(joined, self.size + count).spoiled_if(overflowed)

    def spoiled_if(self, overflowed: Bool[Array, ""]) -> "Forest":
        return self._replace(size=jnp.where(overflowed, len(self.nodes.types) + 1, self.size))


def put(columns: Any, places: Int[Array, " n"], values: Any) -> Any:
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), columns, values)
