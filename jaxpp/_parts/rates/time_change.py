"""Sample a Poisson process by carrying unit-rate arrivals through the inverse of ∫ rate."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.status import Status, first_failure
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.recurrence import extended_running_sum
from ..._numerics.variates import Seed, exponential
from ..._numerics.walk import Walk, walk

Invert = Callable[[Int[Array, " n"], Float[Array, " n"]], Float[Array, " n"]]


class Arrivals(eqx.Module):
    """Poisson times, of which the first `count` are in the window."""

    times: Extended
    count: Int[Array, ""]
    status: Int[Array, ""]


def homogeneous_walk(seed: Seed, rate: Float[Array, ""], horizon: Extended, capacity: int) -> Walk:
    """The arrivals of a process of constant rate between zero and `horizon`."""

    def draw(state: None, indices: Array) -> tuple[None, Array, None]:
        return state, waiting_time(exponential(seed, 0, indices), rate), None

    return walk(draw, None, horizon, capacity)


def waiting_time(unit_wait: Array, rate: Array) -> Array:
    """`unit_wait / rate`, with a finite derivative where a rate of zero makes it infinite."""
    return jnp.where(rate > 0, unit_wait * (1 / jnp.where(rate > 0, rate, 1)), jnp.inf)


def cut_at(breaks: Extended, start: Extended, end: Extended) -> Extended:
    """The edges of the pieces into which `breaks` cut [start, end]. Those outside have no width."""
    return start.map(lambda *parts: jnp.hstack(parts), breaks.clip(start, end), end)


def subdivided(edges: Extended) -> Extended:
    """Cut each piece into equal cells: in float32, enough to tell a million events apart."""
    pieces = edges.shape[0] - 1
    parts = 1 if float_dtype() == np.float64 else max(1, 512 // pieces)
    shares = np.arange(parts, dtype=float_dtype()) / parts
    offsets = (edges[1:] - edges[:-1])[:, None] * shares[None]
    cells = edges[:-1, None] + Extended.of(offsets)
    return cells.map(lambda inner, outer: jnp.append(inner, outer[-1]), edges)


def time_change(
    seed: Seed, edges: Extended, masses: Float[Array, " cells"], invert: Invert, capacity: int
) -> Arrivals:
    """Poisson times, for a rate whose integrals over the cells between `edges` are `masses`.

    `invert(cell, mass)` is how far into the cell the integral reaches `mass`. Each arrival is
    placed relative to its own cell, so that float32 does not merge neighbours.
    """
    valid = jnp.all(masses >= 0) & jnp.isfinite(jnp.sum(masses))
    masses = jnp.where(valid, masses, 0)
    totals = extended_running_sum(jnp.append(jnp.zeros(1, masses.dtype), masses))
    unit = homogeneous_walk(seed, jnp.ones((), masses.dtype), totals[-1], capacity)

    inside = jnp.arange(capacity, dtype=jnp.int32) < unit.count
    cell = jnp.where(
        inside, search_sorted(totals[1:-1], unit.positions), jnp.argmax(masses).astype(jnp.int32)
    )
    mass = jnp.where(
        inside, jnp.minimum(unit.positions - totals[cell], masses[cell]), masses[cell] / 2
    )
    # Rounding must not push an event into the next cell, where the rate may be zero.
    room = (edges[1:] - edges[:-1])[cell] * (1 - 4 * jnp.finfo(masses.dtype).eps)
    times = edges[cell] + Extended.of(jnp.clip(invert(cell, mass), 0, room))
    status = first_failure((~valid, Status.INVALID_RATE), (unit.overflowed, Status.OVERFLOW))
    return Arrivals(times, unit.count, status)
