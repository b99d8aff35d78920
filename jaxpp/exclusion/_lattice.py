"""Apply a list of attempted jumps to a lattice, in order."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Int

from .._numerics.arrays import at_valid
from .._numerics.loops import any_in_batch
from .._runtime.cpu import by_platform, computed_once, in_one_kernel

Attempts = Int[Array, " attempts"]

_LEAST_BLOCK = 64


class Lattice(NamedTuple):
    """The state. Particles are numbered from 1 by their first site, and 0 is an empty site."""

    occupants: Int[Array, "*sites"]
    current: Int[Array, " axes"]
    displacement: Int[Array, "particles axes"] | None

    @classmethod
    def of(cls, occupied: Bool[Array, "*sites"], with_displacement: bool) -> Self:
        numbers = jnp.arange(1, occupied.size + 1, dtype=jnp.int32).reshape(occupied.shape)
        still = jnp.zeros((occupied.size, occupied.ndim), jnp.int32)
        return cls(jnp.where(occupied, numbers, 0), still[0], still if with_displacement else None)

    @property
    def block(self) -> int:
        """How many attempts to make at a time."""
        return max(self.occupants.size, _LEAST_BLOCK)

    def after(
        self,
        sites: Attempts,
        directions: Attempts,
        live: Bool[Array, " attempts"],
        periodic: tuple[bool, ...],
    ) -> "Lattice":
        """The lattice after the `live` attempts.

        Sites are in row-major order. A direction is 2 · axis, and one more for forward.
        """
        shape, sites = self.occupants.shape, jnp.where(live, sites, 0)
        steps = [
            jnp.where(directions >> 1 == axis, 2 * (directions & 1) - 1, 0)
            for axis in range(len(shape))
        ]
        # An attempt on its own site always fails.
        targets = jnp.where(live, _neighbours(sites, steps, shape, periodic), sites)
        occupants, movers = by_platform(
            self.occupants.ravel(), sites, targets, cpu=_one_by_one, default=_in_rounds
        )
        moves = jnp.where(movers[None] > 0, jnp.stack(steps), 0)
        displacement = self.displacement
        if displacement is not None:
            displacement = displacement.at[jnp.maximum(movers - 1, 0)].add(moves.T)
        current = self.current + jnp.sum(moves, axis=1, dtype=jnp.int32)
        return Lattice(occupants.reshape(shape), current, displacement)


def _neighbours(
    sites: Attempts, steps: list[Attempts], shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> Attempts:
    """The site that each step leads to, or the site itself at a closed edge."""
    found = sites
    for axis, (step, length) in enumerate(zip(steps, shape, strict=True)):
        stride = np.prod(shape[axis + 1 :], dtype=np.int32)
        place = lax.rem(lax.div(sites, stride), np.int32(length)) + step
        over_the_edge = step * (1 - length) if periodic[axis] else 0
        found += stride * jnp.where((place >= 0) & (place < length), step, over_the_edge)
    return found


@sequential_vmap
def _one_by_one(occupants: Array, sites: Attempts, targets: Attempts) -> tuple[Array, Attempts]:
    """The occupants afterwards, and the particle that each attempt moved, or 0."""

    def read(occupants: Array, site: Array) -> Array:
        return lax.dynamic_index_in_dim(occupants, site, 0, allow_negative_indices=False)

    def add(occupants: Array, site: Array, change: Array) -> Array:
        changed = read(occupants, site) + change
        return lax.dynamic_update_slice(occupants, changed, [site], allow_negative_indices=False)

    def attempt(occupants: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        site, target = ends
        # In bits, since a branch would often be mispredicted.
        is_empty = (read(occupants, target) - 1) >> 31
        # If a write had to look at the other site again, XLA would copy the lattice for it.
        mover = computed_once(read(occupants, site) & is_empty)
        return add(add(occupants, site, -mover), target, mover), mover[0]

    return in_one_kernel(lambda: lax.scan(attempt, occupants, (sites, targets)))


def _in_rounds(occupants: Array, sites: Attempts, targets: Attempts) -> tuple[Array, Attempts]:
    """The result of `_one_by_one`, in parallel rounds for an accelerator.

    A round makes every attempt that is the first still waiting at both its sites.
    """
    order, never = jnp.arange(len(sites), dtype=jnp.int32), len(sites)

    def make_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        occupants, movers, waiting = state
        rank = jnp.where(waiting, order, never)
        first = jnp.full_like(occupants, never).at[sites].min(rank).at[targets].min(rank)
        due = (at_valid(first, sites) == order) & (at_valid(first, targets) == order)
        moved = jnp.where(due & (at_valid(occupants, targets) == 0), at_valid(occupants, sites), 0)
        return (
            occupants.at[sites].add(-moved).at[targets].add(moved),
            movers + moved,
            waiting & ~due,
        )

    start = (occupants, jnp.zeros_like(sites), sites != targets)
    return lax.while_loop(lambda state: any_in_batch(jnp.any(state[2])), make_round, start)[:2]
