"""The two ways in which a driver sets the rates of moving between ratings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.interval import Interval
from .._numerics.arrays import at_valid
from .._numerics.failure import nan_unless
from .._numerics.variates import Seed, as_seed, categorical_by_row
from .._parts.fields.states import AbstractState, state_sampler
from .._parts.functions import UserFunction
from .._parts.generators import Matrix, balanced, is_generator, moves_of, transitions_of
from .._parts.parameters import Domain
from .._runtime.cpu import computed_once
from .._runtime.modules import PrivateModule
from ._drivers import Exposure, time_to_reach


class Jumps(NamedTuple):
    """How borrowers move, given one path of the driver."""

    # From a rating, the time now and a unit exponential: when the next move is, or infinity.
    next_time: Callable[[Array, Array, Array], Array]
    # From a rating, the time of its move and a uniform: the new rating.
    destination: Callable[[Array, Array, Array], Array]


class ScaledChain(PrivateModule):
    """A constant generator, multiplied by the driver's rate."""

    generator: Matrix
    driver: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def is_valid(self) -> Bool[Array, ""]:
        return is_generator(self.generator)

    @property
    def size(self) -> int:
        return len(self.generator)

    def transitions(self, t: Array, seed: Seed) -> tuple[Matrix, Array]:
        """The transition matrix to `t` on one path of the driver, and its log probability."""
        exposure = self._exposure(seed, t)
        matrix = transitions_of(absorbing(self.generator) * exposure.upto(t))
        return matrix, exposure.log_probability

    def jumps(self, seed: Seed, horizon: Array) -> Jumps:
        exposure, moves = self._exposure(seed, horizon), moves_of(absorbing(self.generator))

        def next_time(rating: Array, now: Array, wait: Array) -> Array:
            rate = computed_once(at_valid(moves.sum(1), rating))
            return exposure.time_to_reach(rate * exposure.upto(now) + wait, rate, horizon)

        return Jumps(next_time, lambda rating, _, chance: categorical_by_row(chance, moves, rating))

    def _exposure(self, seed: Seed, horizon: Array) -> Exposure:
        driver = jnp.ones_like(horizon) if self.driver is None else self.driver
        return Exposure.of(driver, seed, horizon)


class StateChain(PrivateModule):
    """A generator that is a function of the driver's state, and constant between its knots."""

    generator: UserFunction
    driver: AbstractState = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    @property
    def size(self) -> int:
        pieces = jax.eval_shape(
            lambda: self._pieces(as_seed(jnp.zeros(2, jnp.uint32)), jnp.ones(()))
        )
        return pieces[1].shape[-1]

    def transitions(self, t: Array, seed: Seed) -> tuple[Matrix, Array]:
        """The transition matrix to `t` on one path of the driver, and its log probability."""
        knots, generators, log_probability = self._pieces(seed, t)
        steps = jax.vmap(transitions_of)(generators * jnp.diff(knots)[:, None, None])
        product, _ = lax.scan(
            lambda x, y: (jnp.matmul(x, y, precision="highest"), None), steps[0], steps[1:]
        )
        return product, log_probability

    def jumps(self, seed: Seed, horizon: Array) -> Jumps:
        knots, generators, _ = self._pieces(seed, horizon)
        moves = jax.vmap(moves_of)(generators)
        totals = jnp.pad(jnp.cumsum(moves.sum(2) * jnp.diff(knots)[:, None], 0), ((1, 0), (0, 0)))

        def piece(t: Array) -> Array:
            return jnp.searchsorted(knots[1:-1], t)

        def hazard(rating: Array, t: Array) -> Array:
            return totals[piece(t), rating] + moves[piece(t), rating].sum(1) * (t - knots[piece(t)])

        def next_time(rating: Array, now: Array, wait: Array) -> Array:
            return time_to_reach(partial(hazard, rating), hazard(rating, now) + wait, horizon)

        def destination(rating: Array, t: Array, chance: Array) -> Array:
            rows = piece(t).astype(rating.dtype) * moves.shape[1] + rating
            return categorical_by_row(chance, lax.collapse(moves, 0, 2), rows)

        return Jumps(next_time, destination)

    def _pieces(
        self, seed: Seed, horizon: Array
    ) -> tuple[Array, Float[Array, "pieces ratings ratings"], Array]:
        """One path's knots, the generator between each two of them, and its log probability."""
        sampler = state_sampler(self.driver, Interval(0.0, horizon))
        knots, states, log_probability = sampler.path(seed)
        generators = sampler.between_knots(jax.vmap(absorbing)(self.generator.each(states)))
        knots = nan_unless(sampler.grid_status() == 0, knots)
        return knots, generators, jnp.asarray(log_probability, horizon.dtype)


Chain = ScaledChain | StateChain


def absorbing(generator: Matrix) -> Matrix:
    """The generator with its diagonal recomputed, and with no way out of the last rating."""
    return balanced(generator).at[-1].set(0)
