"""Run the exclusion process by uniformisation: one Poisson clock picks sites and directions.

An attempt's random numbers are addressed by its block and its place there. So a key gives the same
attempts to every initial state, whatever times are asked for.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import nonzero
from .._numerics.extended import Extended
from .._numerics.loops import any_in_batch
from .._numerics.recurrence import extended_running_sum
from .._numerics.variates import Seed, child_seed, exponential, random_words
from ._lattice import Lattice

_WAITS, _CHOICES = range(2)


class _ClockState(NamedTuple):
    lattice: Lattice
    block: Int[Array, ""]
    # When the block began, and how many of its attempts have been made.
    begun: Extended
    made: Int[Array, ""]
    going: Bool[Array, ""]


def run_clock(
    seed: Seed,
    rates: Float[Array, "axes 2"],
    periodic: tuple[bool, ...],
    start: Lattice,
    times: Extended,
) -> Lattice:
    """The lattice at each of the `times`, beginning from `start` at time 0."""
    sites, places = start.occupants.size, jnp.arange(start.block, dtype=jnp.int32)
    # Each site owns so many 32-bit words. The few left over pick none, and the clock allows for it.
    words = (2**32 - 1) // sites
    totals = jnp.cumsum(rates.ravel())
    rate = totals[-1] * (2**32 / words)
    # No rounding may pick a direction whose rate is zero.
    thresholds = jnp.where(totals < totals[-1], totals / nonzero(totals[-1]), jnp.inf)

    def run_block(state: _ClockState, until: Extended) -> _ClockState:
        own = child_seed(seed, state.block)
        waits = exponential(own, _WAITS, places)
        length, left = jnp.sum(waits), (until - state.begun) * rate
        is_passed = length <= left
        due = lax.cond(any_in_batch(~is_passed), _count_within, _count_all, waits, left)
        due = jnp.where(is_passed, len(places), jnp.maximum(due, state.made))

        upper, lower = random_words(own, _CHOICES, places)
        site = lax.div(upper, np.uint32(words))
        uniform = (lower >> 1).astype(jnp.int32).astype(rate.dtype) * 2.0**-31
        direction = reduce(jnp.add, ((uniform >= x).astype(jnp.int32) for x in thresholds[:-1]))
        live = (places >= state.made) & (places < due) & (site < sites)
        return _ClockState(
            state.lattice.after(site.astype(jnp.int32), direction, live, periodic),
            state.block + is_passed.astype(jnp.int32),
            state.begun + Extended.of(jnp.where(is_passed, length / rate, 0)),
            jnp.where(is_passed, 0, due),
            is_passed,
        )

    def advance(state: _ClockState, until: Extended) -> tuple[_ClockState, Lattice]:
        # A path that has reached its time is left as it is, so a batch can go on until all have.
        state = state._replace(going=jnp.array(True))
        state = lax.while_loop(
            lambda x: any_in_batch(x.going), lambda x: run_block(x, until), state
        )
        return state, state.lattice

    zero = jnp.zeros((), jnp.int32)
    return lax.scan(advance, _ClockState(start, zero, Extended.of(0.0), zero, zero == 0), times)[1]


def _count_within(waits: Float[Array, " block"], left: Float[Array, ""]) -> Int[Array, ""]:
    return jnp.sum(Extended.of(left) - extended_running_sum(waits) >= 0, dtype=jnp.int32)


def _count_all(waits: Float[Array, " block"], _: Array) -> Int[Array, ""]:
    return jnp.int32(len(waits))
