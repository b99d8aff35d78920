"""Ogata's thinning, from a bound that is renewed at every candidate."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._data.events import Events
from .._data.interval import Interval, time_resolution
from .._data.status import Status, first_failure
from .._numerics.arrays import any_in_batch
from .._numerics.extended import Extended
from .._numerics.variates import Seed, categorical, exponential, uniform
from .._parts.rates.time_change import waiting_time

if TYPE_CHECKING:
    from .._models.stateful.base import AbstractStatefulProcess

_MOST_IDLE_STEPS = 1_000_000
_ROUNDING_SLACK = 64


class _Progress(NamedTuple):
    state: PyTree
    # When the state was last updated, and how long after that the search has got.
    since: Extended
    elapsed: Float[Array, ""]
    times: Extended
    types: Int[Array, " capacity"]
    size: Int[Array, ""]
    drawn: Int[Array, ""]
    idle: Int[Array, ""]
    status: Int[Array, ""]
    done: Array


def draw_by_thinning(
    model: "AbstractStatefulProcess",
    seed: Seed,
    state: PyTree,
    age: Float[Array, ""],
    window: Interval,
    capacity: int,
) -> Events:
    """From a state that is `age` old when the window opens."""
    eps = float(jnp.finfo(age.dtype).eps)

    def advance(now: _Progress) -> _Progress:
        (bound, lasts), room = model._bound(now.state, now.elapsed), window.exact_end - now.since
        # A bound that runs out within rounding must still let time move on.
        limit = jnp.minimum(now.elapsed + jnp.maximum(lasts, 2 * eps * now.elapsed), room)
        proposed = now.elapsed + waiting_time(exponential(seed, 0, now.drawn), bound)
        is_candidate, reached = proposed < limit, jnp.minimum(proposed, limit)

        # A bound far too low proposes few candidates, so look on the way to each one too.
        stride, margin = reached - now.elapsed, 8 * eps * reached
        inset = jnp.maximum(1e-6 * stride, margin)
        last = jnp.where(is_candidate, reached, reached - inset)
        points = jnp.stack([now.elapsed + inset, now.elapsed + stride / 2, last])
        rates = jax.vmap(model._rates, (None, 0))(now.state, points)
        totals = jnp.where(is_candidate | (stride > 4 * margin), rates.sum(1), 0)
        totals = totals.at[:2].set(jnp.where(stride > 4 * margin, totals[:2], 0))

        kept = is_candidate & (uniform(seed, 1, now.drawn) * bound < totals[2]) & ~now.done
        kind = categorical(uniform(seed, 2, now.drawn), rates[2])
        status = first_failure(
            ((bound == jnp.inf) | ~(lasts > 0), Status.BOUND_TOO_LOOSE),
            (~jnp.all(jnp.isfinite(totals)), Status.INVALID_RATE),
            (~jnp.all(totals <= bound * (1 + _ROUNDING_SLACK * eps)), Status.BOUND_EXCEEDED),
            (now.idle > _MOST_IDLE_STEPS, Status.BOUND_TOO_LOOSE),
            (kept & (now.size == capacity), Status.OVERFLOW),
        )
        status = jnp.where(now.done, now.status, status)
        kept &= status == int(Status.OK)
        gap = jnp.maximum(reached, time_resolution(window))
        time = (now.since + Extended.of(gap)).clip(window.exact_start, window.exact_end)
        slot = jnp.where(kept, now.size, capacity)

        def if_kept(new: Any, old: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(kept, new, old), new, old)

        return _Progress(
            if_kept(model._updated(now.state, gap, kind), now.state),
            if_kept(time, now.since),
            jnp.where(kept, 0, reached),
            now.times.map(lambda old, new: old.at[slot].set(new, mode="drop"), time),
            now.types.at[slot].set(kind, mode="drop"),
            now.size + kept.astype(jnp.int32),
            now.drawn + 1,
            jnp.where(kept, 0, now.idle + 1),
            status,
            now.done | (status != int(Status.OK)) | ~(reached < room),
        )

    zero, since = jnp.zeros((), jnp.int32), window.exact_start + Extended.of(-age)
    columns = (
        window.exact_end.map(lambda x: jnp.full(capacity, x)),
        jnp.zeros(capacity, jnp.int32),
    )
    start = _Progress(state, since, age, *columns, zero, zero, zero, zero, ~window.is_valid())
    final = lax.while_loop(lambda now: any_in_batch(~now.done), advance, start)
    types = final.types if model.type_shape else None
    return Events(final.times, final.size, window, final.status, types)
