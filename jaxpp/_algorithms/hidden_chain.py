"""A hidden Markov chain whose state sets a Poisson rate: its forward filter, smoother and sampler.

With the generator Q and Λ = diag(rates), the chain moves through a wait t without an event by
exp((Q − Λ) t). Each row of that is held as a log probability and a distribution, so that no wait
is too long or too short for either to keep its digits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.events import Events
from .._data.interval import Interval
from .._data.status import Status, first_failure
from .._numerics.arrays import nonzero
from .._numerics.derivatives import without_derivatives
from .._numerics.extended import Extended
from .._numerics.failure import nan_unless
from .._numerics.loops import any_in_batch, bounded_loop
from .._numerics.variates import Seed, categorical, exponential, uniform

Scalar = Float[Array, ""]
Vector = Float[Array, " states"]
Matrix = Float[Array, "states states"]

# A series serves a wait in which the fastest state expects at most 1/8 of a jump or an event.
_TERMS, _MOST_SQUARINGS = 11, 128
_MOST_JUMPS_BETWEEN_EVENTS = 2**24


class Passage(NamedTuple):
    """A wait without events: its log probability, and the state's distribution after it.

    From each state in turn, both have a first axis over those.
    """

    log_survival: Float[Array, "*origins"]
    distribution: Float[Array, "*origins states"]

    def starting_from(self, distribution: Vector) -> "Passage":
        """Mix the passages from each state."""
        top = jnp.max(jnp.where(distribution > 0, self.log_survival, -jnp.inf))
        top = lax.stop_gradient(top)
        # A state of no weight may be far likelier, and only its derivative then matters.
        logs = jnp.where(self.log_survival - top > 60, 60, self.log_survival - top)
        weights, excess = distribution * jnp.exp(logs), jnp.sum(distribution * jnp.expm1(logs))
        is_close, total = excess > -0.5, jnp.sum(weights)
        log_total = jnp.where(is_close, jnp.log1p(jnp.where(is_close, excess, 0)), jnp.log(total))
        return Passage(top + log_total, jnp.sum(weights[:, None] * self.distribution, 0) / total)


class HiddenChain(NamedTuple):
    """`generator` has rows that sum to zero, and `rates` is the rate of events in each state."""

    generator: Matrix
    rates: Vector

    def passages(self, wait: Scalar) -> Passage:
        """The passage from each state, by scaling and squaring."""
        matrix = self.generator - jnp.diag(self.rates)
        fastest = lax.stop_gradient(nonzero(jnp.max(-jnp.diag(matrix))))
        length = jnp.where(wait < 0, 0, wait) * fastest
        halvings = jnp.ceil(jnp.log2(jnp.maximum(8 * lax.stop_gradient(length), 1)))
        x, one = length * jnp.exp2(-halvings), jnp.eye(len(matrix), dtype=matrix.dtype)

        # A last column adds up the probability of an event, which a difference would round away.
        def next_power(power: Matrix, _: None) -> tuple[Matrix, Array]:
            both = jnp.matmul(power, jnp.c_[matrix, self.rates] / fastest, precision="highest")
            return both[:, :-1], both

        powers = lax.scan(next_power, one, length=_TERMS)[1]
        terms = jnp.stack([x**k * (1 / math.factorial(k)) for k in range(1, _TERMS + 1)])
        series = jnp.tensordot(terms, powers, 1, precision="highest")
        moved = one + series[:, :-1]
        first = Passage(jnp.log1p(-series[:, -1]), moved / moved.sum(1, keepdims=True))

        def doubled(half: Passage, index: Array) -> Passage:
            logs, moved = jax.vmap(half.starting_from)(half.distribution)
            whole = Passage(half.log_survival + logs, moved)
            return jax.tree.map(lambda *x: jnp.where(index < steps, *x), whole, half)

        steps = jnp.nan_to_num(jnp.minimum(halvings, _MOST_SQUARINGS)).astype(jnp.int32)
        logs, moved = bounded_loop(doubled, first, steps, _MOST_SQUARINGS)
        return Passage(nan_unless(halvings <= _MOST_SQUARINGS, logs), moved)

    def after(self, distribution: Vector, wait: Scalar) -> Passage:
        return self.passages(wait).starting_from(distribution)

    def filter(
        self, initial: Vector, passages: Passage, is_event: Bool[Array, " rows"]
    ) -> tuple[Float[Array, "rows states"], Float[Array, " rows"], Float[Array, " rows"]]:
        """Go through some waits, each of which may end in an event.

        Returns:
            For each, the state's distribution afterwards, the wait's log probability, and the log
            intensity at its end, which is 0 without an event.
        """

        def step(before: Vector, row: tuple[Passage, Array]) -> tuple[Vector, tuple[Array, ...]]:
            log_survival, prior = row[0].starting_from(before)
            weights = prior * jnp.where(row[1], self.rates, 1)
            rate = jnp.sum(weights)
            # An impossible event leaves the distribution as it was.
            posterior = jnp.where(rate > 0, weights / nonzero(rate), prior)
            return posterior, (posterior, log_survival, rate)

        posteriors, log_survivals, rates = lax.scan(step, initial, (passages, is_event))[1]
        return posteriors, log_survivals, jnp.log(jnp.where(is_event, rates, 1))

    def likelihoods_ahead(
        self, passages: Passage, is_event: Bool[Array, " rows"]
    ) -> Float[Array, "rows states"]:
        """For the state at the end of each wait, the relative likelihood of all that follows."""

        def step(later: Vector, row: tuple[Passage, Array]) -> tuple[Vector, Vector]:
            ahead = later * jnp.where(row[1], self.rates, 1)
            ahead /= lax.stop_gradient(jnp.max(ahead))
            return looking_back(row[0], ahead), ahead

        return lax.scan(step, jnp.ones_like(self.rates), (passages, is_event), reverse=True)[1]

    def draw(self, seed: Seed, initial: Vector, window: Interval, capacity: int) -> Events:
        """Simulate the chain itself. Times are differentiable, with every choice held."""
        events, spent = without_derivatives(lambda: self._simulate(seed, initial, window, capacity))
        # The time spent in a state is inversely proportional to the rate of anything happening.
        totals = nonzero(self.rates - jnp.diag(self.generator))
        stretch = lax.stop_gradient(totals) / totals
        moved = jnp.sum(spent * (stretch - lax.stop_gradient(stretch))[None], axis=1)
        moved += window.start - lax.stop_gradient(window.start)
        return Events(
            events.exact_times + Extended.of(moved), events.count, window, events.status, None
        )

    def _simulate(
        self, seed: Seed, initial: Vector, window: Interval, capacity: int
    ) -> tuple[Events, Float[Array, "capacity states"]]:
        """The events, and the time spent in each state before each. Jumps and events race."""
        size = len(self.rates)
        # In each row, the state's own column stands for an event.
        races = jnp.where(np.eye(size, dtype=bool), self.rates[:, None], self.generator)

        def advance(now: _Progress) -> _Progress:
            total = jnp.sum(races[now.state])
            wait = exponential(seed, 0, now.steps) / nonzero(total)
            state = categorical(uniform(seed, 1, now.steps), races[now.state])
            comes = ~now.done & (total > 0) & (wait < window.exact_end - now.time)
            is_event, time = comes & (state == now.state), now.time + Extended.of(wait)
            status = first_failure(
                (is_event & (now.size == capacity), Status.OVERFLOW),
                (comes & (now.jumps == _MOST_JUMPS_BETWEEN_EVENTS), Status.TOO_MANY_JUMPS),
            )
            is_event &= status == int(Status.OK)
            spent = now.spent + jnp.where(jnp.arange(size, dtype=jnp.int32) == now.state, wait, 0)
            slot = jnp.where(is_event, now.size, capacity)
            return _Progress(
                time.where(comes, now.time),
                jnp.where(comes, state, now.state),
                spent,
                now.spent_before.at[slot].set(spent, mode="drop"),
                now.times.map(lambda old, new: old.at[slot].set(new, mode="drop"), time),
                now.size + is_event.astype(jnp.int32),
                now.steps + 1,
                jnp.where(is_event, 0, now.jumps + 1),
                jnp.where(now.done, now.status, status),
                ~comes | (status != int(Status.OK)),
            )

        zero, times = (
            jnp.zeros((), jnp.int32),
            window.exact_end.map(lambda x: jnp.full(capacity, x)),
        )
        state = categorical(uniform(seed, 2, zero), initial)
        is_invalid = ~(window.is_valid() & jnp.all((races >= 0) & (races < jnp.inf)))
        spent = jnp.zeros((capacity, size), races.dtype)
        start = _Progress(
            window.exact_start, state, spent[0], spent, times, zero, zero, zero, zero, is_invalid
        )
        final = lax.while_loop(lambda now: any_in_batch(~now.done), advance, start)
        return Events(final.times, final.size, window, final.status, None), final.spent_before


class _Progress(NamedTuple):
    time: Extended
    state: Int[Array, ""]
    # In each state: so far, and up to each event.
    spent: Vector
    spent_before: Float[Array, "capacity states"]
    times: Extended
    size: Int[Array, ""]
    steps: Int[Array, ""]
    # Since the last event.
    jumps: Int[Array, ""]
    status: Int[Array, ""]
    done: Bool[Array, ""]


def looking_back(passages: Passage, ahead: Vector) -> Vector:
    """Relative likelihoods of the states at a wait's start, from those at its end."""
    reached = jnp.sum(passages.distribution * ahead[None], axis=1)
    top = lax.stop_gradient(jnp.max(jnp.where(reached > 0, passages.log_survival, -jnp.inf)))
    return reached * jnp.exp(jnp.where(reached > 0, passages.log_survival - top, 0))


def stationary_distribution(generator: Matrix) -> Vector:
    """The π with π Q = 0. It is not finite unless there is just one."""
    leaving = lax.stop_gradient(nonzero(jnp.max(-jnp.diag(generator))))
    weights = jnp.linalg.solve(1 - generator.T / leaving, jnp.ones_like(generator[0]))
    return weights - lax.stop_gradient(jnp.minimum(weights, 0))
