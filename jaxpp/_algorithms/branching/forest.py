"""The events that the cluster sampler has made so far, in order of creation."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import at_valid
from ..._numerics.blocks import Buffer
from ..._numerics.extended import Extended


class Nodes(NamedTuple):
    """Events, with times from the window's start."""

    times: Extended
    types: Int[Array, " n"]
    parent: Int[Array, " n"]
    # The node that this one's time was drawn from, or −1. It is the parent, except for ancestors
    # that were traced back from a child. The delay had this term, and was drawn by this uniform.
    anchor: Int[Array, " n"]
    term: Int[Array, " n"]
    uniform: Float[Array, " n"]
    # The column of x and that of y, if events have places.
    places: tuple[Extended, Extended] | None = None

    @classmethod
    def roots(
        cls, times: Extended, types: Int[Array, " n"] | None = None, parent: int = -1
    ) -> Self:
        """Nodes whose times are given, and not drawn from another node's."""
        zeros = jnp.zeros(times.shape, jnp.int32)
        uniform = jnp.full_like(times.high, 0.5)
        return cls(
            times, zeros if types is None else types, zeros + parent, zeros - 1, zeros, uniform
        )


class Forest(Buffer):
    """A buffer of `Nodes`."""

    @classmethod
    def of(
        cls, nodes: Nodes, count: Int[Array, ""], overflowed: Bool[Array, ""], slots: int
    ) -> "Forest":
        """A forest with so many slots, which holds the first `count` of these nodes."""

        def fitted(column: Array, blank: Array) -> Array:
            column = jnp.pad(column[:slots], (0, max(0, slots - len(column))))
            return jnp.where(jnp.arange(slots, dtype=jnp.int32) < count, column, blank)

        blanks = Nodes.roots(Extended.of(0.0))
        return cls(jax.tree.map(fitted, nodes, blanks), count).overflowed_if(overflowed)

    def at_places(self, places: tuple[Extended, Extended]) -> "Forest":
        return Forest(self.nodes._replace(places=places), self.size)

    @property
    def nodes(self) -> Nodes:
        return self.columns

    @property
    def slots(self) -> Int[Array, " slots"]:
        return jnp.arange(self.capacity, dtype=jnp.int32)

    @property
    def live(self) -> Bool[Array, " slots"]:
        return self.slots < self.size

    @property
    def block(self) -> int:
        """How many nodes to make at a time. No sample depends on it."""
        return min(max(32, 1 << (self.capacity // 32).bit_length()), 4096)

    def with_kept(self, nodes: Nodes, kept: Bool[Array, " n"]) -> tuple["Forest", Int[Array, " n"]]:
        """Append the kept nodes. Also returns the slot of each, which is out of range if none."""
        places = jnp.where(kept, self.places(kept), self.capacity)
        return Forest(*self.extended(nodes, kept)), places

    def with_first(
        self, nodes: Nodes, count: Int[Array, ""], overflowed: Bool[Array, ""]
    ) -> "Forest":
        """Append the first `count` nodes of a sample."""
        ranks = self.slots - self.size
        is_new, rows = (ranks >= 0) & (ranks < count), jnp.clip(ranks, 0, len(nodes.types) - 1)
        joined = jax.tree.map(
            lambda new, old: jnp.where(is_new, at_valid(new, rows), old), nodes, self.nodes
        )
        return Forest(joined, self.size + count).overflowed_if(overflowed)

    def overflowed_if(self, overflowed: Bool[Array, ""]) -> "Forest":
        return Forest(self.nodes, jnp.where(overflowed, self.capacity + 1, self.size))
