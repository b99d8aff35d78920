"""Run the exclusion process with a Poisson clock on each bond, firing many at once.

A bond fires when its next ring is the earliest at both of its sites. Nothing that happens elsewhere
can then come between, so the result is that of firing every ring in order of time. Each ring is
addressed by its bond and its number, so a key gives the same rings to every initial state.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import any_in_batch
from ..._numerics.extended import Extended
from ..._numerics.panels import nonzero
from ..._numerics.special import log_of_positive
from ..._numerics.variates import Seed, uniform


class Lattice(NamedTuple):
    """What moves. `cargo` has a first axis, whose first row is 0 where a site is empty."""

    cargo: Int[Array, "rows *sites"]
    current: Int[Array, " axes"]


class _Clocks(NamedTuple):
    """For the bond from each site to the next along each axis. Waits are from `now`."""

    wait: Float[Array, "axes *sites"]
    is_forward: Array
    rings: Array
    now: Extended


def run_clocks(
    seed: Seed,
    rates: Float[Array, "axes 2"],
    periodic: tuple[bool, ...],
    start: Lattice,
    times: Extended,
) -> Lattice:
    """The lattice at each time. With tags, row k + 1 of `cargo` counts the steps along axis k."""
    shape, axes = start.cargo.shape[1:], len(periodic)
    bond = jnp.arange(axes * np.prod(shape), dtype=jnp.int32).reshape(axes, *shape)
    is_open = np.stack([periodic[k] | (np.indices(shape)[k] < shape[k] - 1) for k in range(axes)])
    backward, forward = rates.T.reshape(2, axes, *(1,) * axes)
    total = backward + forward

    def ring(number: Array) -> tuple[Array, Array]:
        """One uniform gives the direction, and what is left of it gives the wait."""
        u = uniform(seed, number, bond) * total
        is_forward = u <= forward
        rest = jnp.where(is_forward, u / nonzero(forward), (u - forward) / nonzero(backward))
        wait = -log_of_positive(jnp.clip(rest, jnp.finfo(u.dtype).tiny, 1)) / nonzero(total)
        return jnp.where(is_open & (total > 0), wait, jnp.inf), is_forward

    def fire(state: tuple[Lattice, _Clocks], until: Extended) -> tuple[Lattice, _Clocks]:
        (cargo, current), clocks = state
        due = _earliest_at_both_ends(clocks.wait, bond) & (clocks.wait <= until - clocks.now)
        moved, flows = cargo, []
        for axis in range(axes):
            ahead, heading = jnp.roll(cargo, -1, axis + 1), clocks.is_forward[axis]
            here, there = cargo[0] > 0, ahead[0] > 0
            jumps = due[axis] & (here == heading) & (there != heading)
            step = (
                np.eye(len(cargo), dtype=cargo.dtype)[axis + 1]
                if len(cargo) > 1
                else np.zeros(1, cargo.dtype)
            )
            step = step.reshape(-1, *(1,) * axes)
            moved = jnp.where(jumps[None], ahead - step, moved)
            moved = jnp.where(
                jnp.roll(jumps, 1, axis)[None], jnp.roll(cargo, 1, axis + 1) + step, moved
            )
            flows.append(jnp.sum(jnp.where(jumps, jnp.where(heading, 1, -1), 0), dtype=jnp.int32))
        rings = clocks.rings + due.astype(jnp.uint32)
        wait, is_forward = ring(rings)
        wait = jnp.where(due, clocks.wait + wait, clocks.wait)
        # Waits stay small, so float32 keeps their order however long the run.
        passed = jnp.where(jnp.any(due), jnp.min(wait), 0)
        clocks = _Clocks(wait - passed, is_forward, rings, clocks.now + Extended.of(passed))
        return Lattice(moved, current + jnp.stack(flows)), clocks

    def advance(state: tuple[Lattice, _Clocks], until: Extended) -> tuple[tuple, Lattice]:
        def is_due(state: tuple[Lattice, _Clocks]) -> Array:
            return any_in_batch(jnp.min(state[1].wait) <= until - state[1].now)

        state = lax.while_loop(is_due, lambda state: fire(state, until), state)
        return state, state[0]

    rings = jnp.zeros(bond.shape, jnp.uint32)
    wait, is_forward = ring(rings)
    return lax.scan(advance, (start, _Clocks(wait, is_forward, rings, Extended.of(0.0))), times)[1]


def _earliest_at_both_ends(wait: Array, bond: Array) -> Array:
    """A tie goes to the bond with the lower number."""

    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jax.tree.map(lambda a, b: jnp.where(wins, a, b), a, b)

    ahead = list(zip(wait, bond, strict=True))
    behind = [jax.tree.map(lambda x, k=k: jnp.roll(x, 1, k), pair) for k, pair in enumerate(ahead)]
    _, first = reduce(earlier, ahead + behind)
    return jnp.stack([(first == x) & (jnp.roll(first, -1, k) == x) for k, x in enumerate(bond)])
