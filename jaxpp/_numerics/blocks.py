"""Loop over any number of candidates a block at a time, with room only for those kept."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .loops import any_in_batch
from .recurrence import running_sum

State = TypeVar("State")
Indices = Int[Array, " block"]

# Up to this many rows, a running count is taken as a product with a triangular matrix.
_LARGEST_TRIANGLE = 256


class Buffer(NamedTuple):
    """Rows collected in a fixed capacity. `size` also counts those that did not fit."""

    columns: PyTree
    size: Int[Array, ""]

    @classmethod
    def empty(cls, row: PyTree, capacity: int) -> Self:
        columns = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), row)
        return cls(columns, jnp.zeros((), jnp.int32))

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.columns)[0])

    @property
    def overflowed(self) -> Bool[Array, ""]:
        return self.size > self.capacity

    def places(self, kept: Bool[Array, " block"]) -> Indices:
        """The slot that each row would get if the `kept` ones were appended."""
        if len(kept) > _LARGEST_TRIANGLE:
            return self.size + running_sum(kept.astype(jnp.int32)) - 1
        # Under a wide `vmap`, a product is several times faster than a loop.
        triangle = np.triu(np.ones((len(kept),) * 2, np.float32))
        ranks = jnp.matmul(kept.astype(np.float32), triangle, precision="highest")
        return self.size + ranks.astype(jnp.int32) - 1

    def extended(self, rows: PyTree, kept: Bool[Array, " block"]) -> "Buffer":
        """The buffer with the `kept` rows appended."""
        places = self.places(kept)
        slots = jnp.where(kept, places, self.capacity)
        columns = jax.tree.map(lambda x, new: x.at[slots].set(new, mode="drop"), self.columns, rows)
        return Buffer(columns, places[-1] + 1)


def fold_blocks(
    visit: Callable[[State, Indices, Bool[Array, " block"]], State],
    state: State,
    total: Int[Array, ""],
    block: int,
    stop: Callable[[State], Any] = lambda _: False,
) -> State:
    """Fold `visit(state, indices, live)` over blocks of the indices below `total`.

    It ends early once `stop(state)` holds. `visit` must ignore the rows that are not live.
    """

    def is_open(carry: tuple[State, Array]) -> Array:
        return (carry[1] < total) & ~jnp.asarray(stop(carry[0]))

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        indices = carry[1] + jnp.arange(block, dtype=jnp.int32)
        return visit(carry[0], indices, (indices < total) & is_open(carry)), carry[1] + block

    start = (state, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda carry: any_in_batch(is_open(carry)), step, start)[0]


def fold_members(
    visit: Callable[[State, Indices, Indices, Bool[Array, " block"]], State],
    state: State,
    sizes: Int[Array, " groups"],
    block: int,
    stop: Callable[[State], Any] = lambda _: False,
) -> State:
    """`fold_blocks` over the members of groups of these `sizes`.

    It calls `visit(state, group, rank, live)`, where `rank` counts from 0 within each group.
    """
    ends = running_sum(jnp.minimum(sizes, (2**31 - 1 - block) // len(sizes)))

    def each(state: State, indices: Indices, live: Array) -> State:
        group = jnp.searchsorted(ends[:-1], indices, side="right", method="scan_unrolled")
        return visit(state, group.astype(jnp.int32), indices - jnp.pad(ends, (1, 0))[group], live)

    return fold_blocks(each, state, ends[-1], block, stop)
