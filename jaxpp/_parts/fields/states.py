"""Processes in time whose state sets a rate."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._data.interval import Interval, as_interval
from ..._data.status import PrecisionWarning, Status
from ..._data.windows import Window, host_measure, warn_if_places_are_rounded
from ..._numerics import limits
from ..._numerics.arrays import float_dtype, nonzero, replaced
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.limits import whole_number
from ..._numerics.variates import Seed, categorical, exponential, require_key, seed_from, uniform
from ..._runtime.memory import standard_size
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..functions import UserFunction
from ..generators import Matrix, as_generator, balanced, is_generator, moves_of, transitions_of
from ..parameters import Domain, as_parameter, is_in_domain, unchecked
from ..rates.piecewise import PiecewiseConstant, are_in_order, as_breaks
from .base import AbstractField, with_grids

_JUMPS = 128


class StatePath(NamedTuple):
    """A state at each of some times since the window's start, from 0 to its length."""

    offsets: Float[Array, " knots"]
    states: Array
    # The log probability of the choices that do not move smoothly with the parameters.
    score: Float[Array, ""] | float = 0.0


class AbstractState(AbstractField):
    @final
    @shardable
    def sample_states(self, key: PRNGKeyArray, window: Interval) -> tuple[Array, Array]:
        """Times, and the state at each, behind the rate that `sample` gives for this key."""
        field, window = to_working_precision((self, as_interval(window)))
        warn_if_places_are_rounded(window, "The times returned are")
        # The states are exact on any grid, so a coarse one is no cause for a warning.
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            field = with_grids(field, window)
        return _states(field, require_key(key), window)

    @abc.abstractmethod
    def _course(self, seed: Seed, window: Interval) -> StatePath: ...

    @abc.abstractmethod
    def _rate_of(self, state: Array) -> Float[Array, ""]: ...

    def _between(self, values: Array) -> Array:
        """What holds between two knots, from what holds at each."""
        return values[:-1]

    def _laplace(self, s: Matrix, t: Float[Array, ""]) -> Matrix | None:
        """E exp(−s ∫ rate) over [0, t], if that has a closed form. −s is 1 × 1, or a generator."""
        return None

    def _score(self, seed: Seed, window: Any) -> Float[Array, ""]:
        return jnp.asarray(self._course(seed, window).score, float_dtype())

    def _realiser(self, window: Window) -> tuple[Callable[[Seed], Any], Int[Array, ""]]:
        if not isinstance(window, Interval):
            raise TypeError(f"{type(self).__name__} runs in time, so its window is an `Interval`.")

        def draw(seed: Seed) -> PiecewiseConstant:
            offsets, states, _ = self._course(seed, window)
            rates = jax.vmap(self._rate_of)(states)
            if rates.ndim != 1:
                raise ValueError(f"`link` must give one rate for a state; got {rates.shape[1:]}.")
            valid = (rates >= 0) & is_in_domain(self) & ~jnp.isnan(offsets[-1])
            breaks = window.exact_start + Extended.of(offsets[1:-1])
            values = self._between(nan_unless(valid, rates))
            return unchecked(PiecewiseConstant, _breaks=breaks, values=values)

        return draw, self._grid_status(window)


@final
class MarkovChain(AbstractState):
    """The rate is `levels[i]` while a Markov chain is in state i. Its paths are exact.

    Args:
        generator: `generator[i, j]` is the rate of moving from i to j, and each row sums to 0.
            A Monte Carlo gradient holds its zeros fixed.
        initial: the state at the window's start.
        jumps: the most that a path may have. More give the status `TOO_MANY_JUMPS`. The default
            is raised to suit the window, unless `jit` or `vmap` hides that or the generator.
    """

    generator: Matrix = eqx.field(metadata=Domain.CONSTANT.tag)
    levels: Float[Array, " states"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    initial: int = eqx.field(static=True)
    jumps: int = eqx.field(static=True)

    def __init__(
        self, generator: ArrayLike, levels: ArrayLike, initial: int = 0, *, jumps: int = _JUMPS
    ) -> None:
        self.generator = as_generator(generator)
        self.levels = as_parameter(levels, "levels", Domain.NON_NEGATIVE)
        if self.levels.shape != self.generator.shape[:1] or initial not in range(len(self.levels)):
            raise ValueError(
                f"With {len(self.generator)} states, `levels` must have as many entries and "
                f"`initial` must be one of them; got shape {self.levels.shape} and {initial!r}."
            )
        self.initial, self.jumps = int(initial), whole_number(jumps, "jumps", limits.GRID)

    def is_valid(self) -> Bool[Array, ""]:
        return is_generator(self.generator)

    def _with_grids(self, window: Window) -> Self:
        if self.jumps != _JUMPS or not isinstance(window, Interval):
            return self
        moves = np.asarray(self.generator, float) * ~np.eye(len(self.generator), dtype=bool)
        # No state is left faster than this, so a Poisson number bounds the jumps.
        most = np.nan_to_num(moves.sum(1).max() * host_measure(window))
        needed = min(most + 8 * np.sqrt(max(most, 0)) + 8, limits.GRID)
        return replaced(self, jumps=max(_JUMPS, standard_size(needed)))

    def _grid_size(self, window: Window) -> int:
        return self.jumps

    @property
    def _failure(self) -> Status:
        return Status.TOO_MANY_JUMPS

    def _rate_of(self, state: Array) -> Float[Array, ""]:
        return self.levels[state]

    def _course(self, seed: Seed, window: Interval) -> StatePath:
        moves, slots = moves_of(self.generator), jnp.arange(self.jumps + 1)
        held, length = lax.stop_gradient(moves), window.measure

        def jump(now: tuple[Array, Array], chance: tuple[Array, Array]) -> Any:
            (t, state), leaving = now, held[now[1]].sum()
            t = jnp.where(leaving == 0, jnp.inf, t + chance[0] / nonzero(leaving) + 0 * leaving)
            now = (t, jnp.where(t < length, categorical(chance[1], held[state]), state))
            return now, now

        start = (jnp.zeros_like(length), jnp.asarray(self.initial, jnp.int32))
        _, (times, later) = lax.scan(
            jump, start, (exponential(seed, 0, slots), uniform(seed, 1, slots))
        )
        offsets, states = jnp.append(0, jnp.minimum(times, length)), jnp.append(start[1], later)
        taken = jnp.where(times < length, moves[states[:-1], states[1:]], 1)
        score = jnp.sum(jnp.log(taken) - moves.sum(1)[states[:-1]] * jnp.diff(offsets))
        return StatePath(nan_unless(times[-1] >= length, offsets), states, score)

    def _laplace(self, s: Matrix, t: Float[Array, ""]) -> Matrix:
        # Discounting at a rate is moving at that rate to a state that absorbs.
        moves = -s if len(s) > 1 else s * np.array([[-1, 1], [0, 0]], s.dtype)
        states, size = len(self.levels), len(moves)
        joint = jnp.kron(balanced(self.generator), jnp.eye(size))
        joint += jnp.kron(jnp.diag(self.levels), moves)
        result = transitions_of(joint * t).reshape(states, size, states, size)
        return result[self.initial].sum(1)[: len(s), : len(s)]


@final
class Path(AbstractState):
    """A state that you supply: `states[k]` for breaks[k − 1] ≤ t < breaks[k]. Nothing is random.

    Args:
        breaks: the increasing times at which it changes.
        states: one more than there are breaks, each a number or a vector of state variables.
        link: a JAX function from a state to the rate, or such a module. By default it is the state.
    """

    _breaks: Extended = eqx.field(metadata=Domain.EDGE.tag)
    states: Float[Array, "pieces *variables"] = eqx.field(metadata=Domain.CONSTANT.tag)
    _link: UserFunction | None

    def __init__(self, breaks: ArrayLike, states: ArrayLike, link: Any = None) -> None:
        self.states = as_parameter(states, "states", Domain.REAL)
        self._breaks = as_breaks(breaks, self.states.shape[:1])
        self._link = None if link is None else UserFunction(link, "link", of_marks=True)

    @property
    def breaks(self) -> Float[Array, " pieces-1"]:
        return self._breaks.high

    @property
    def link(self) -> Any:
        return None if self._link is None else self._link.original

    def is_valid(self) -> Bool[Array, ""]:
        return are_in_order(self._breaks)

    def _rate_of(self, state: Array) -> Float[Array, ""]:
        return state if self._link is None else self._link(state)

    def _course(self, seed: Seed, window: Interval) -> StatePath:
        inner = self._breaks.clip(window.exact_start, window.exact_end) - window.exact_start
        offsets = jnp.hstack([0, inner, window.measure])
        return StatePath(offsets, jnp.concatenate([self.states, self.states[-1:]]))


@program
def _states(field: AbstractState, key: PRNGKeyArray, window: Interval) -> tuple[Array, Array]:
    offsets, states, _ = field._course(seed_from(key), window)
    valid = is_in_domain(field) & window.is_valid()
    is_float = jnp.issubdtype(states.dtype, jnp.floating)
    states = or_nan(valid, states) if is_float else jnp.where(valid, states, -1)
    return or_nan(valid, window.start + offsets), states
