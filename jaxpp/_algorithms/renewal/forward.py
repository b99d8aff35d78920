"""The forward filter: the candidates' weights, a block of events at a time.

A block looks back through as many earlier blocks as hold a significant candidate. So the cost is
linear in the events, and a burst of any length costs only its own square.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.extended import Extended
from ..._numerics.loops import any_in_batch
from ..._numerics.recurrence import extended_running_sum, running_max, running_sum
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival
from ..._runtime.cpu import by_platform, in_one_kernel
from ..._runtime.vector_math import exp
from .candidates import BLOCK, Candidates, Weights, block_of

Row = Float[Array, " block"]

# A candidate is dropped once it is this improbable.
_NEGLIGIBLE = {"float64": 1e-13, "float32": 1e-9}


class _Block(NamedTuple):
    """The inputs for one block of events, in logarithms.

    `known` is what the candidates before the block add to each new weight, and `densities[i, j]` is
    the density of a gap from its event j to its event i.
    """

    live: Bool[Array, " block"]
    excitation: Row
    known: Row
    densities: Float[Array, "block block"]
    # The total weight of those earlier candidates, each times its survival to the block's start.
    level: Float[Array, ""]


def forward_filter(
    candidates: Candidates,
    log_excitation: Float[Array, " events"],
    is_zero: Bool[Array, " events"],
    limit: int | None,
) -> Weights:
    """Every candidate's weight, looking back at most `limit` events.

    Where the excitation `is_zero`, `log_excitation` holds a finite stand-in.
    """
    size, dtype = candidates.size, log_excitation.dtype
    slots = jnp.arange(size, dtype=jnp.int32)

    def step(state: tuple[Array, Weights]) -> tuple[Array, Weights]:
        index, weights = state
        rows = block_of(index)
        live, times = rows < candidates.events, candidates.resets[rows + 1][:, None]
        lookback, level = _lookback_by_survival(candidates, weights, index, limit)
        known, lookback = _from_earlier_blocks(candidates, weights, index, lookback, limit)
        earlier = live[:, None] & (rows[None] < rows[:, None])
        densities = candidates.logs(log_density, rows[None] + 1, times, earlier)
        excitation = jnp.where(is_zero[rows], NEVER, log_excitation[rows])
        shift, initial = _solved(
            _Block(live, jnp.where(live, excitation, 0), known, densities, level)
        )
        growth = extended_running_sum(jnp.where(live, log_excitation[rows] - shift, 0))

        def put(whole: Array, part: Array, offset: int = 1) -> Array:
            return lax.dynamic_update_slice(whole, part, (rows[0] + offset,))

        return index + 1, Weights(
            put(weights.shift, shift, 0),
            put(weights.initial, initial),
            weights.growth.map(put, weights.growth[rows[0]] + growth),
            weights.first,
            lax.dynamic_update_index_in_dim(weights.lookback, lookback, index, 0),
        )

    start = Weights(
        jnp.zeros(size, dtype),
        jnp.full(size + 1, NEVER, dtype).at[0].set(0),
        Extended.of(jnp.zeros(size + 1, dtype)),
        jnp.pad(running_max(jnp.where(is_zero, slots + 1, 0)), (1, 0)),
        jnp.zeros(size // BLOCK, jnp.int32),
    )
    return lax.while_loop(
        lambda state: any_in_batch(state[0] * BLOCK <= candidates.events),
        step,
        (jnp.int32(0), start),
    )[1]


def _log_sum(logs: Array) -> Array:
    """log Σ exp(logs) along the last axis."""
    top = jnp.max(logs, axis=-1, keepdims=True)
    return top[..., 0] + jnp.log(jnp.sum(exp(logs - top), axis=-1))


def _is_significant(logs: Array, total: Array) -> Array:
    return (logs > NEVER / 2) & (logs - total > float(np.log(_NEGLIGIBLE[logs.dtype.name])))


def _is_within_limit(back: Array, index: Array, limit: int | None) -> Array:
    return (back <= index) & (True if limit is None else back <= limit // BLOCK)


def _lookback_by_survival(
    candidates: Candidates, weights: Weights, index: Array, limit: int | None
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """How many candidates are significant at either end of a block, and their total at its start.

    Every one that the previous block needed is tried, since the probable ones need not be the
    newest. Older ones can recover over a long gap, so the search goes on while the oldest is
    significant.
    """
    seen = index * BLOCK
    ends = candidates.resets[jnp.stack([seen, seen + BLOCK])][:, None]
    inherited = jnp.where(index > 0, weights.lookback[index - 1] + BLOCK, 1)

    def is_open(state: tuple[Array, ...]) -> Array:
        back, lookback, _ = state
        wanted = (back * BLOCK < inherited) | (lookback == back * BLOCK)
        return wanted & _is_within_limit(back, index, limit) & (seen <= candidates.events)

    def look(state: tuple[Array, ...]) -> tuple[Array, ...]:
        back, lookback, totals = state
        own = block_of(index - 1 - back)[None] + 1
        wanted = jnp.broadcast_to(own >= 0, (2, BLOCK))
        logs = weights.after(seen, own) + candidates.logs(log_survival, own, ends, wanted)
        totals = jnp.logaddexp(totals, _log_sum(logs))
        lookbacks = jnp.where(_is_significant(logs, totals[:, None]), seen + 1 - own, 0)
        return back + 1, jnp.maximum(lookback, jnp.max(lookbacks)), totals

    start = (jnp.int32(0), jnp.int32(1), jnp.full(2, NEVER, weights.shift.dtype))
    _, lookback, totals = lax.while_loop(lambda x: any_in_batch(is_open(x)), look, start)
    return lookback, totals[0]


def _from_earlier_blocks(
    candidates: Candidates, weights: Weights, index: Array, lookback: Array, limit: int | None
) -> tuple[Row, Int[Array, ""]]:
    """What earlier blocks add to each new weight, and how far back that had to look.

    An improbable candidate may yet be all that explains an event, which lengthens the search.
    """
    rows = block_of(index)
    times, live = candidates.resets[rows + 1][:, None], (rows < candidates.events)[:, None]

    def is_open(state: tuple[Array, ...]) -> Array:
        back, lookback, _ = state
        return (back * BLOCK < lookback) & _is_within_limit(back, index, limit)

    def look(state: tuple[Array, ...]) -> tuple[Array, ...]:
        back, lookback, known = state
        own = block_of(index - 1 - back)[None] + 1
        logs = weights.after(rows[0], own) + candidates.logs(
            log_density, own, times, live & (own >= 0)
        )
        known = jnp.logaddexp(known, _log_sum(logs))
        further = jnp.where(jnp.any(_is_significant(logs[:, 0], known)), (back + 1) * BLOCK + 1, 0)
        return back + 1, jnp.maximum(lookback, further), known

    start = (jnp.int32(0), lookback, jnp.full(BLOCK, NEVER, weights.shift.dtype))
    _, lookback, known = lax.while_loop(lambda x: any_in_batch(is_open(x)), look, start)
    return known, lookback


def _solved(block: _Block) -> tuple[Row, Row]:
    """Each event's shift, and its initial weight as a candidate."""
    return by_platform(block, cpu=_by_native_loop, default=_in_few_steps)


@custom_vmap
def _by_native_loop(block: _Block) -> tuple[Row, Row]:
    return in_one_kernel(lambda: _event_by_event(block))


@_by_native_loop.def_vmap
def _in_batch(size: int, batched: Any, block: _Block) -> tuple[Any, tuple[bool, bool]]:
    """Under `vmap` use a plain loop, since the sums may be too large for one kernel."""
    axes = jax.tree.map(lambda x: 0 if x else None, tuple(batched))
    return jax.vmap(_event_by_event, axes, axis_size=size)(block), (True, True)


def _in_few_steps(block: _Block) -> tuple[Row, Row]:
    """For accelerators: one triangular solve, unless its numbers would be out of range."""
    if block.known.dtype != np.float64:
        return _event_by_event(block)
    *quick, in_range = _as_triangular_system(block)
    return lax.cond(any_in_batch(~in_range), _event_by_event, lambda _: tuple(quick), block)


def _event_by_event(block: _Block) -> tuple[Row, Row]:
    slots = jnp.arange(BLOCK, dtype=jnp.int32)

    def step(state: tuple[Array, Array], event: Any) -> tuple[Any, tuple[Array, Array]]:
        (weights, level), (slot, live, excitation, densities) = state, event
        new = _log_sum(weights + densities)
        shift = jnp.maximum(new, excitation + level)
        shift = jnp.where(live & ~(shift < NEVER / 2), shift, 0)
        initial = jnp.where(new < NEVER / 2, NEVER, new - shift)
        weights = jnp.where(
            slots == slot, initial, jnp.maximum(weights + (excitation - shift), NEVER)
        )
        return (weights, jnp.zeros_like(level)), (shift, initial)

    # Until its own event, a candidate's weight is what the earlier blocks add to it.
    densities = jnp.where(slots[None] == slots[:, None], 0, block.densities)
    events = (slots, block.live, block.excitation, densities)
    return lax.scan(step, (block.known, block.level), events)[1]


def _as_triangular_system(block: _Block) -> tuple[Row, Row, Bool[Array, ""]]:
    """The shifts and weights by a solve without logarithms, and whether they stayed in range.

    Each row is divided by its own size first.
    """
    shift = jnp.maximum(block.excitation, jnp.max(block.densities, axis=1))
    shift = shift.at[0].set(jnp.maximum(block.excitation[0] + block.level, block.known[0]))
    shift = jnp.where(block.live, shift, 0)
    after = running_sum(block.excitation - shift)
    before = after - block.excitation
    matrix = jnp.exp(block.densities + before[:, None] - after[None])
    new = solve_triangular(-matrix, jnp.exp(block.known + before), lower=True, unit_diagonal=True)
    in_range = (new > 1e-100) & (new < 1e100) & (block.excitation > NEVER / 2)
    return shift, jnp.where(block.live, jnp.log(new), NEVER), jnp.all(in_range | ~block.live)
