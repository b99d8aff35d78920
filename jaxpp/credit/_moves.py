"""Draw many borrowers' moves between ratings, by Gillespie's algorithm."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.events import Events
from .._data.interval import Interval
from .._data.status import Status, first_failure
from .._numerics.arrays import at_valid
from .._numerics.derivatives import without_derivatives
from .._numerics.extended import Extended
from .._numerics.loops import any_in_batch
from .._numerics.recurrence import running_sum
from .._numerics.variates import Seed, child_seed, seed_from, uniform
from .._parts.parameters import is_in_domain
from .._runtime.cpu import computed_once
from .._runtime.memory import chunk_size
from .._runtime.programs import program
from .._runtime.vector_math import log_of_positive
from ._chains import Chain, Jumps
from ._rating_path import RatingPath

# About how many bytes a lane works on, counting the rows that it writes to.
_LANE_BYTES = 512
_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


class _Lanes(NamedTuple):
    """The borrowers who are being followed, one to a lane. An idle lane is past the last."""

    borrower: Int[Array, " lanes"]
    now: Float[Array, " lanes"]
    rating: Int[Array, " lanes"]
    moves: Int[Array, " lanes"]
    next_borrower: Int[Array, ""]


def _followed(
    jumps: Jumps,
    seed: Seed,
    horizon: Array,
    capacity: int,
    default: int,
    first: Int[Array, " borrowers"],
) -> tuple[Array, Array, Array]:
    """The times and ratings of the moves, and how many there were, or −1 if a rate was invalid.

    Borrowers differ widely in their moves, so a lane that has finished one takes up the next.
    """
    size = len(first)
    width = min(size, chunk_size(_LANE_BYTES))

    def move(state: tuple[_Lanes, Array, Array, Array]) -> tuple[_Lanes, Array, Array, Array]:
        (borrower, now, rating, count, next_borrower), times, types, counts = state
        streams = 2 * count[None] + np.arange(2, dtype=np.int32)[:, None]
        waiting, choosing = uniform(seed, streams, jnp.broadcast_to(borrower, streams.shape))
        wait = computed_once(-log_of_positive(waiting))
        later = jumps.next_time(rating, now, wait)
        later = jnp.maximum(later, now)
        # `wait` is always positive. Using it twice gives its logarithm a kernel that vectorises.
        moved = (borrower < size) & (later < jnp.inf) & (wait > 0)
        rating = jumps.destination(rating, jnp.where(moved, later, 0), choosing)
        place = (borrower, jnp.where(moved, count, capacity))
        times, types = (x.at[place].set(y, **_DROP) for x, y in ((times, later), (types, rating)))
        count += moved.astype(jnp.int32)
        counts = counts.at[borrower].set(jnp.where(jnp.isnan(later), -1, count), **_DROP)

        is_done = ~moved | (count > capacity) | (rating == default)
        taken = next_borrower + running_sum(is_done.astype(jnp.int32))
        borrower = jnp.where(is_done, jnp.minimum(taken - 1, size), borrower)
        rating = jnp.where(is_done, at_valid(first, jnp.minimum(borrower, size - 1)), rating)
        now, count = (jnp.where(is_done, 0, x) for x in (later, count))
        lanes = _Lanes(borrower, now, rating, count, jnp.minimum(taken[-1], size))
        return lanes, times, types, counts

    empty = jnp.full((size, capacity), horizon), jnp.zeros((size, capacity), jnp.int32)
    if not size:
        return *empty, first
    zeros, lanes = jnp.zeros(width, jnp.int32), jnp.arange(width, dtype=jnp.int32)
    start = _Lanes(lanes, zeros.astype(horizon.dtype), first[:width], zeros, jnp.int32(width))
    return lax.while_loop(
        lambda state: any_in_batch(jnp.any(state[0].borrower < size)),
        move,
        (start, *empty, jnp.zeros_like(first)),
    )[1:]


@program("capacity")
def sample_paths(
    chain: Chain, key: PRNGKeyArray, initial: Array, horizon: Array, capacity: int
) -> RatingPath:
    """The paths of borrowers who share one path of the driver, each with its own status."""
    seed, size, first = seed_from(key), chain.size, initial.ravel()
    jumps = chain.jumps(child_seed(seed, 0), horizon)
    follow = partial(_followed, jumps, child_seed(seed, 1), horizon, capacity, size - 1)
    times, types, count = without_derivatives(lambda: follow(first.clip(0, size - 1)))
    status = first_failure(
        (~is_in_domain(chain) | (first < 0) | (first >= size), Status.INVALID_PARAMETERS),
        (count < 0, Status.INVALID_RATE),
        (count > capacity, Status.OVERFLOW),
    )
    window = Interval(jnp.zeros(len(first), horizon.dtype), horizon)
    events = Events(Extended.of(times), count.clip(0, capacity), window, status, types)
    return RatingPath(
        initial, jax.tree.map(lambda x: x.reshape(initial.shape + x.shape[1:]), events), size - 1
    )
