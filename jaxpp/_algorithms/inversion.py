"""Sample one event after another, each by inverting the compensator of its wait."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._data.events import Events
from .._data.interval import Interval, time_resolution
from .._data.status import Status, first_failure
from .._numerics.extended import Extended
from .._numerics.loops import any_in_batch
from .._numerics.roots import increasing_root
from .._numerics.variates import Seed, categorical, exponential, uniform

Scalar = Float[Array, ""]


class Dynamics(NamedTuple):
    """A process as functions of its state and of the time elapsed since that was last updated."""

    # The log intensity of each type, and its integral from the last update.
    log_rates: Callable[[PyTree, Scalar], Float[Array, " types"]]
    integral: Callable[[PyTree, Scalar], Float[Array, " types"]]
    # The state just after an event of a given type.
    updated: Callable[[PyTree, Scalar, Int[Array, ""]], PyTree]
    # A typical wait, from which each search begins.
    scale: Scalar
    has_types: bool


class _Progress(NamedTuple):
    state: PyTree
    # When the state was last updated, and how long after that no event is known to have come.
    since: Extended
    age: Scalar
    times: Extended
    types: Int[Array, " capacity"]
    size: Int[Array, ""]
    status: Int[Array, ""]
    done: Bool[Array, ""]


def draw_by_inversion(
    dynamics: Dynamics, seed: Seed, state: PyTree, age: Scalar, window: Interval, capacity: int
) -> Events:
    """The events in a window, given a state that was last updated `age` before it opens."""
    shortest = jnp.maximum(time_resolution(window), float(jnp.finfo(age.dtype).tiny) ** 0.5)

    def advance(now: _Progress) -> _Progress:
        def total(wait: Scalar) -> Scalar:
            return jnp.sum(dynamics.integral(now.state, wait))

        lower = jnp.maximum(now.age, shortest)
        upper = jnp.maximum(window.exact_end - now.since, lower)
        spent, available = jax.vmap(total)(jnp.stack([lower, upper]))
        target = jnp.where(now.age > 0, spent, 0) + exponential(seed, 0, now.size)
        comes = (target < available) & (upper > lower) & ~now.done
        wait = _solve(total, jnp.where(comes, target, jnp.nan), lower, upper, dynamics.scale)
        logs = dynamics.log_rates(now.state, wait)
        kind = categorical(uniform(seed, 1, now.size), jnp.exp(logs - jnp.max(logs)))

        status = first_failure(
            (jnp.isnan(available) | (comes & ~jnp.isfinite(jnp.max(logs))), Status.INVALID_RATE),
            (comes & (now.size == capacity), Status.OVERFLOW),
        )
        status = jnp.where(now.done, now.status, status)
        comes &= status == int(Status.OK)
        earliest = (now.since + Extended.of(now.age)) + Extended.of(shortest)
        time = (now.since + Extended.of(wait)).clip(earliest, window.exact_end)
        slot = jnp.where(comes, now.size, capacity)

        def if_it_comes(new: Any, old: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(comes, new, old), new, old)

        return _Progress(
            if_it_comes(dynamics.updated(now.state, wait, kind), now.state),
            if_it_comes(time, now.since),
            jnp.zeros_like(now.age),
            now.times.map(lambda old, new: old.at[slot].set(new, mode="drop"), time),
            now.types.at[slot].set(kind, mode="drop"),
            now.size + comes.astype(jnp.int32),
            status,
            ~comes,
        )

    zero, since = jnp.zeros((), jnp.int32), window.exact_start + Extended.of(-age)
    times, types = window.exact_end.map(lambda x: jnp.full(capacity, x)), jnp.full(capacity, zero)
    start = _Progress(state, since, age, times, types, zero, zero, ~window.is_valid())
    final = lax.while_loop(lambda now: any_in_batch(~now.done), advance, start)
    types = final.types if dynamics.has_types else None
    return Events(final.times, final.size, window, final.status, types)


def _solve(
    total: Callable[[Scalar], Scalar], target: Scalar, lower: Scalar, upper: Scalar, scale: Scalar
) -> Scalar:
    """The wait within these limits at which `total` reaches `target`, unless that is NaN."""
    # In logarithms the equation is nearly linear, and a guess of NaN ends the search at once.
    low, high = jnp.log(lower / scale), jnp.log(upper / scale)
    guess = jnp.clip(jnp.log(target), low, high)

    def excess(x: Scalar) -> Scalar:
        return jnp.log(jnp.maximum(total(scale * jnp.exp(x)), 0) / target)

    root = increasing_root(excess, guess, low, high, 0.01)
    return jnp.where(jnp.isnan(target), lower, scale * jnp.exp(root))
