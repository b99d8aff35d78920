"""Moves between ratings at the events of Cox processes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._data.events import Events
from .._data.interval import Interval
from .._data.io.listing import as_capacity
from .._data.status import Status, first_failure
from .._numerics.arrays import at_valid
from .._numerics.derivatives import without_derivatives
from .._numerics.extended import Extended, to_working_precision
from .._numerics.failure import nan_unless
from .._numerics.loops import any_in_batch
from .._numerics.recurrence import running_sum
from .._numerics.variates import (
    Seed,
    categorical_by_row,
    child_seed,
    require_key,
    seed_from,
    uniform,
)
from .._parts.fields.states import AbstractState
from .._parts.functions import UserFunction
from .._parts.generators import (
    Matrix,
    as_generator,
    balanced,
    is_generator,
    moves_of,
    transitions_of,
)
from .._parts.parameters import Domain, as_scalar, is_in_domain
from .._runtime.cpu import computed_once
from .._runtime.memory import chunk_size
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .._runtime.vector_math import log_of_positive
from ._drivers import (
    Exposure,
    Sampling,
    as_driver,
    as_horizons,
    gridded,
    has_closed_form,
    is_random,
    reported,
    time_to_reach,
)

# About what a lane works on, counting the rows that it writes to.
_LANE_BYTES = 512
_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


@final
class RatingPath(eqx.Module):
    """A borrower's ratings, or those of a batch of borrowers along leading axes.

    Attributes:
        initial: the rating at the window's start.
        events: the moves, whose `types` are the new ratings.
        default: the number of the last rating, which absorbs.
    """

    initial: Int[Array, "*batch"]
    events: Events
    default: int = eqx.field(static=True)

    @classmethod
    def from_times(
        cls, times: Sequence[float], ratings: Sequence[int], end: float, *, default: int
    ) -> Self:
        """From the ratings, numbered from 0, given at these times. Observation stops at `end`."""
        if not len(times):
            raise ValueError("A history needs at least one rating.")
        listed = Events.from_times(times, Interval(np.min(times), end), types=ratings)
        moments, held = listed.to_numpy(), np.asarray(listed.types)[: len(times)]
        moved = np.flatnonzero(np.diff(held)) + 1
        if held.max() > default or np.any(held[moved - 1] == default):
            raise ValueError(
                f"Ratings must be from 0 to `default`, {default}, and stay there; got {held}."
            )
        events = Events.from_times(moments[moved], listed.window, types=held[moved])
        return cls(jnp.asarray(held[0]), events, default)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.events.ok

    @property
    def default_time(self) -> Float[Array, "*batch"]:
        """Infinity if there is no default in the window, and NaN if the path is not `ok`.

        Like `events.times`, it is rounded to the working type. `events.to_numpy()` is not.
        """
        events = self.events
        first = jnp.min(
            events.times, -1, where=events.mask & (events.types == self.default), initial=jnp.inf
        )
        return nan_unless(
            self.ok, jnp.where(self.initial == self.default, events.window.start, first)
        )

    def rating_at(self, t: ArrayLike) -> Int[Array, "..."]:
        """With the axes of `t` last. It is −1 outside the window, or if the path is not `ok`."""
        events, moments = to_working_precision(self.events), Extended.of(t)
        times = moments.map(lambda x: jnp.broadcast_to(x.ravel(), (*self.initial.shape, x.size)))
        is_past = times[..., None] - events.exact_times[..., None, :] >= 0
        moves = jnp.sum(events.mask[..., None, :] & is_past, -1)
        ratings = jnp.take_along_axis(
            jnp.concatenate([self.initial[..., None], events.types], -1), moves, -1
        )
        window = jax.tree.map(lambda x: x[..., None], events.window)
        known = self.ok[..., None] & window.indicator(times)
        return jnp.where(known, ratings, -1).reshape(self.initial.shape + moments.shape)


@final
class RatingMigration(eqx.Module):
    """A rating moves from i to j at the rate generator[i, j] · λ(t), where λ is the driver's rate.

    Args:
        generator: its rows sum to 0, and the last rating is default, whose row is all zero. The
            diagonal is recomputed from the rest. Or a JAX function from the driver's state to such
            a matrix, which λ then does not scale.
        driver: as for `DefaultTime`. By default λ = 1.
    """

    _matrix: Any = eqx.field(metadata=Domain.REAL.named("generator"))
    _function: UserFunction | None = eqx.field(metadata=Domain.REAL.named("generator"))
    driver: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(
        self, generator: ArrayLike | Callable[[Array], ArrayLike], driver: Any = None
    ) -> None:
        self.driver = None if driver is None else as_driver(driver)
        self._function = None
        if callable(generator):
            if not isinstance(driver, AbstractState):
                raise TypeError("A function as `generator` needs a `driver` that has a state.")
            self._function = UserFunction(generator, "generator", of_marks=True)
            generator = self._function(
                driver.sample_states(jax.random.key(0), Interval(0, 0))[1][0]
            )
        matrix = as_generator(generator)
        self._matrix = matrix if self._function is None else None
        if not is_traced(matrix) and np.any(matrix[-1]):
            raise ValueError(
                f"Row {len(matrix) - 1} of `generator` must be all zero, since the last rating is "
                "default. Add such a row and column if there is none."
            )

    @property
    def generator(self) -> Any:
        return self._matrix if self._function is None else self._function.original

    @shardable
    def transition_matrix(
        self, t: ArrayLike, *, key: Any = None, n: int | None = None, return_error: bool = False
    ) -> Any:
        """P(the rating at t is j | it is i at 0), in the last two axes.

        It is exact where `DefaultTime.survival` is, if `generator` is a matrix or the driver is not
        random. The other arguments are those of `survival`.
        """
        is_exact = has_closed_form(self.driver) and self._function is None
        sampling = Sampling.of(is_random(self.driver) and not is_exact, key, n, return_error)
        t, model = as_horizons(t), to_working_precision(self)
        model = model if is_exact else gridded(model, t, share_a_path=False)
        return reported(_transitions(model, t, sampling), return_error)

    @shardable
    def sample(
        self, key: PRNGKeyArray, initial: ArrayLike, horizon: ArrayLike, *, capacity: int = 64
    ) -> RatingPath:
        """The moves up to `horizon`. A pure function. A path with over `capacity` is not `ok`.

        A vector of `initial` ratings gives many borrowers, who are independent given the driver.
        """
        model, horizon = (
            to_working_precision(self),
            as_scalar(horizon, "horizon", Domain.NON_NEGATIVE),
        )
        size, ratings = model._size, jnp.asarray(initial)
        if not jnp.issubdtype(ratings.dtype, jnp.integer) or (
            not is_traced(initial) and not np.isin(initial, range(size)).all()  # pyright: ignore
        ):
            raise ValueError(f"`initial` must be ratings from 0 to {size - 1}; got {initial}.")
        return _sample(
            gridded(model, horizon),
            require_key(key),
            ratings.astype(jnp.int32),
            horizon,
            as_capacity(capacity),
        )

    def is_valid(self) -> Bool[Array, ""] | bool:
        return self._matrix is None or is_generator(self._matrix)

    @property
    def _size(self) -> int:
        if self._function is None:
            return len(self._matrix)
        return jax.eval_shape(lambda: self._cells(jnp.zeros(2, jnp.uint32), jnp.ones(()))[1]).shape[
            -1
        ]

    def _exposure(self, seed: Seed, horizon: Array) -> Exposure:
        return Exposure.of(
            jnp.ones_like(horizon) if self.driver is None else self.driver, seed, horizon
        )

    def _cells(
        self, seed: Seed, horizon: Array
    ) -> tuple[Array, Float[Array, "cells ratings ratings"], Any]:
        """For a function of the state: the knots, the generator between each two, and the score."""
        assert self._function is not None
        window = Interval(0.0, horizon)
        knots, states, score = self.driver._course(seed, window)
        knots = nan_unless(self.driver._grid_status(window) == 0, knots)
        return knots, self.driver._between(jax.vmap(_absorbing)(self._function.each(states))), score


def _absorbing(generator: Matrix) -> Matrix:
    return balanced(generator).at[-1].set(0)


@program
def _transitions(model: RatingMigration, times: Array, sampling: Sampling) -> tuple[Array, Array]:
    def given(t: Array, seed: Seed) -> tuple[Matrix, Any]:
        if model._function is None:
            exposure = model._exposure(seed, t)
            return transitions_of(_absorbing(model._matrix) * exposure.upto(t)), exposure.score
        knots, generators, score = model._cells(seed, t)
        steps = jax.vmap(transitions_of)(generators * jnp.diff(knots)[:, None, None])
        product = lax.scan(
            lambda x, y: (jnp.matmul(x, y, precision="highest"), None), steps[0], steps[1:]
        )
        return product[0], jnp.asarray(score, t.dtype)

    def at(t: Array) -> tuple[Matrix, Matrix]:
        if model._function is None and has_closed_form(model.driver):
            value = model.driver._laplace(-_absorbing(model._matrix), t)
            error = jnp.zeros_like(value)
        else:
            value, error = sampling.mean(partial(given, t))
        return nan_unless(is_in_domain(model) & (t >= 0), value), error

    return jax.tree.map(lambda x: x.reshape(times.shape + x.shape[1:]), lax.map(at, times.ravel()))


class _Moves(NamedTuple):
    # From a rating, the time now and a unit exponential: when the next move is, or infinity.
    next_time: Callable[[Array, Array, Array], Array]
    # From a rating, the time of its move and a uniform: the new rating.
    destination: Callable[[Array, Array, Array], Array]


def _by_matrix(model: RatingMigration, seed: Seed, horizon: Array) -> _Moves:
    exposure, moves = model._exposure(seed, horizon), moves_of(_absorbing(model._matrix))

    def next_time(rating: Array, now: Array, wait: Array) -> Array:
        rate = computed_once(at_valid(moves.sum(1), rating))
        return exposure.time_to_reach(rate * exposure.upto(now) + wait, rate, horizon)

    return _Moves(next_time, lambda rating, _, chance: categorical_by_row(chance, moves, rating))


def _by_state(model: RatingMigration, seed: Seed, horizon: Array) -> _Moves:
    knots, generators, _ = model._cells(seed, horizon)
    moves = jax.vmap(moves_of)(generators)
    totals = jnp.pad(jnp.cumsum(moves.sum(2) * jnp.diff(knots)[:, None], 0), ((1, 0), (0, 0)))

    def cell(t: Array) -> Array:
        return jnp.searchsorted(knots[1:-1], t)

    def hazard(rating: Array, t: Array) -> Array:
        return totals[cell(t), rating] + moves[cell(t), rating].sum(1) * (t - knots[cell(t)])

    def next_time(rating: Array, now: Array, wait: Array) -> Array:
        return time_to_reach(partial(hazard, rating), hazard(rating, now) + wait, horizon)

    def destination(rating: Array, t: Array, chance: Array) -> Array:
        rows = cell(t).astype(rating.dtype) * moves.shape[1] + rating
        return categorical_by_row(chance, lax.collapse(moves, 0, 2), rows)

    return _Moves(next_time, destination)


class _Lanes(NamedTuple):
    """The borrowers who are being followed. A number past the last is nobody."""

    borrower: Int[Array, " lanes"]
    now: Float[Array, " lanes"]
    rating: Int[Array, " lanes"]
    moves: Int[Array, " lanes"]
    next_borrower: Int[Array, ""]


def _followed(
    moves: _Moves, seed: Seed, horizon: Array, capacity: int, first: Int[Array, " borrowers"]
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
        later = moves.next_time(rating, now, computed_once(-log_of_positive(waiting)))
        later = jnp.maximum(later, now)
        moved = (borrower < size) & (later < jnp.inf)
        rating = moves.destination(rating, jnp.where(moved, later, 0), choosing)
        place = (borrower, jnp.where(moved, count, capacity))
        times, types = (x.at[place].set(y, **_DROP) for x, y in ((times, later), (types, rating)))
        count += moved.astype(jnp.int32)
        counts = counts.at[borrower].set(jnp.where(jnp.isnan(later), -1, count), **_DROP)

        is_done = ~moved | (count > capacity)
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
def _sample(
    model: RatingMigration, key: PRNGKeyArray, initial: Array, horizon: Array, capacity: int
) -> RatingPath:
    seed, size, first = seed_from(key), model._size, initial.ravel()
    shared = child_seed(seed, 0)
    moves = (_by_matrix if model._function is None else _by_state)(model, shared, horizon)
    times, types, count = without_derivatives(
        lambda: _followed(moves, child_seed(seed, 1), horizon, capacity, first.clip(0, size - 1))
    )
    status = first_failure(
        (~is_in_domain(model) | (first < 0) | (first >= size), Status.INVALID_PARAMETERS),
        (count < 0, Status.INVALID_RATE),
        (count > capacity, Status.OVERFLOW),
    )
    window = Interval(jnp.zeros(len(first), horizon.dtype), horizon)
    events = Events(Extended.of(times), count.clip(0, capacity), window, status, types)
    return RatingPath(
        initial, jax.tree.map(lambda x: x.reshape(initial.shape + x.shape[1:]), events), size - 1
    )
