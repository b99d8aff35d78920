"""Ogata's (1981) modified thinning, with a bound that is renewed at every candidate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._data.events import Events
from .._data.interval import Interval, time_resolution
from .._data.status import Status, first_failure
from .._numerics.extended import Extended
from .._numerics.loops import any_in_batch
from .._numerics.variates import Seed, categorical, exponential, uniform
from .._parts.rates.time_change import waiting_time

Scalar = Float[Array, ""]

_MOST_IDLE_STEPS = 1_000_000
_ROUNDING_SLACK = 64


class Drawn(NamedTuple):
    """The events so far, in the first `size` slots."""

    times: Extended
    types: Int[Array, " capacity"]
    size: Int[Array, ""]


class Jumps(NamedTuple):
    """For an intensity that also jumps between events, where its state is then updated too."""

    # The time up to which a state holds, which is within the window.
    holds_until: Callable[[PyTree], Extended]
    # The state from a time on: that of an event, or of the jump that ended the state before.
    restarted: Callable[[PyTree, Extended, Drawn], PyTree]


class Dynamics(NamedTuple):
    """A process as functions of its state and of the time elapsed since that was last updated."""

    # The intensity of each type.
    rates: Callable[[PyTree, Scalar], Float[Array, " types"]]
    # An upper bound on their sum from then on, and how much longer it holds.
    bound: Callable[[PyTree, Scalar], tuple[Scalar, Scalar]]
    # The state just after an event of a given type and mark.
    updated: Callable[[PyTree, Scalar, Int[Array, ""], Scalar | None], PyTree]
    has_types: bool
    # The mark of an event of a given type, from a unit exponential. `None` if there are no marks.
    mark: Callable[[PyTree, Scalar, Int[Array, ""], Scalar], Scalar] | None
    jumps: Jumps | None = None


class _Progress(NamedTuple):
    state: PyTree
    # When the state was last updated, and how long after that the search has got.
    since: Extended
    elapsed: Scalar
    times: Extended
    types: Int[Array, " capacity"]
    marks: Float[Array, " capacity"] | None
    size: Int[Array, ""]
    # The steps taken in all, which index the random numbers, and those since the last event.
    steps: Int[Array, ""]
    idle_steps: Int[Array, ""]
    status: Int[Array, ""]
    done: Array


def draw_by_thinning(
    dynamics: Dynamics,
    seed: Seed,
    state: PyTree,
    age: Scalar,
    window: Interval,
    capacity: int,
) -> Events:
    """The events in a window, given a state that was last updated `age` before it opens."""
    eps, jumps = float(jnp.finfo(age.dtype).eps), dynamics.jumps

    def advance(now: _Progress) -> _Progress:
        end = window.exact_end if jumps is None else jumps.holds_until(now.state)
        (bound, lasts), remaining = dynamics.bound(now.state, now.elapsed), end - now.since
        # A bound that runs out within rounding must still let time move on.
        limit = jnp.minimum(now.elapsed + jnp.maximum(lasts, 2 * eps * now.elapsed), remaining)
        proposed = now.elapsed + waiting_time(exponential(seed, 0, now.steps), bound)
        is_candidate, reached = proposed < limit, jnp.minimum(proposed, limit)

        # A bound far too low proposes few candidates, so look on the way to each one too.
        stride, margin = reached - now.elapsed, 8 * eps * reached
        inset = jnp.maximum(1e-6 * stride, margin)
        last = jnp.where(is_candidate, reached, reached - inset)
        points = jnp.stack([now.elapsed + inset, now.elapsed + stride / 2, last])
        rates = jax.vmap(dynamics.rates, (None, 0))(now.state, points)
        totals = jnp.where(is_candidate | (stride > 4 * margin), rates.sum(1), 0)
        totals = totals.at[:2].set(jnp.where(stride > 4 * margin, totals[:2], 0))

        accepted = is_candidate & (uniform(seed, 1, now.steps) * bound < totals[2]) & ~now.done
        kind = categorical(uniform(seed, 2, now.steps), rates[2])
        gap, mark = jnp.maximum(reached, time_resolution(window)), None
        if dynamics.mark is not None:
            mark = dynamics.mark(now.state, gap, kind, exponential(seed, 3, now.steps))
        status = first_failure(
            (mark is not None and accepted & ~jnp.isfinite(mark), Status.INVALID_PARAMETERS),
            ((bound == jnp.inf) | ~(lasts > 0), Status.BOUND_TOO_LOOSE),
            (~jnp.all(jnp.isfinite(totals)), Status.INVALID_RATE),
            (~jnp.all(totals <= bound * (1 + _ROUNDING_SLACK * eps)), Status.BOUND_EXCEEDED),
            (now.idle_steps > _MOST_IDLE_STEPS, Status.BOUND_TOO_LOOSE),
            (accepted & (now.size == capacity), Status.OVERFLOW),
        )
        status = jnp.where(now.done, now.status, status)
        accepted &= status == int(Status.OK)
        time = (now.since + Extended.of(gap)).clip(window.exact_start, window.exact_end)
        slot = jnp.where(accepted, now.size, capacity)

        def if_accepted(new: Any, old: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, old)

        times, types, marks = jax.tree.map(
            lambda old, new: old.at[slot].set(new, mode="drop"),
            (now.times, now.types, now.marks),
            (time, kind, mark),
        )
        has_stopped = now.done | (status != int(Status.OK))
        after = _Progress(
            if_accepted(dynamics.updated(now.state, gap, kind, mark), now.state),
            if_accepted(time, now.since),
            jnp.where(accepted, 0, reached),
            times,
            types,
            marks,
            now.size + accepted.astype(jnp.int32),
            now.steps + 1,
            jnp.where(accepted, 0, now.idle_steps + 1),
            status,
            has_stopped | ~(reached < remaining),
        )
        if jumps is None:
            return after
        crosses = after.done & ~has_stopped & (window.exact_end - end > 0)
        since = end.where(crosses, after.since)
        return after._replace(
            state=jumps.restarted(after.state, since, Drawn(times, types, after.size)),
            since=since,
            elapsed=jnp.where(crosses, 0, after.elapsed),
            done=after.done & ~crosses,
        )

    zero, since = jnp.zeros((), jnp.int32), window.exact_start + Extended.of(-age)
    columns = (
        window.exact_end.map(lambda x: jnp.full(capacity, x)),
        jnp.zeros(capacity, jnp.int32),
        None if dynamics.mark is None else jnp.zeros(capacity, age.dtype),
    )
    start = _Progress(state, since, age, *columns, zero, zero, zero, zero, ~window.is_valid())
    final = lax.while_loop(lambda now: any_in_batch(~now.done), advance, start)
    types = final.types if dynamics.has_types else None
    return Events(final.times, final.size, window, final.status, types, final.marks)
