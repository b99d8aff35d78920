"""Processes in time whose state sets a rate."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._data.interval import Interval, as_interval
from ..._data.status import PrecisionWarning, Status
from ..._data.windows import Window, host_measure, warn_if_places_are_rounded
from ..._numerics import limits
from ..._numerics.arrays import nonzero, replaced
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.limits import whole_number
from ..._numerics.variates import Seed, categorical, exponential, require_key, seed_from, uniform
from ..._runtime.memory import standard_size
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..functions import UserFunction
from ..generators import Matrix, as_generator, is_generator, moves_of
from ..parameters import Domain, as_parameter, is_in_domain, unchecked
from ..rates.piecewise import PiecewiseConstant, are_in_order, as_breaks
from .base import AbstractField, FieldDraw, FieldSampler, sampler_of, with_grids

_JUMPS = 128


class StatePath(NamedTuple):
    """A state at each of some times since the window's start, from 0 to its length."""

    offsets: Float[Array, " knots"]
    states: Array
    # The log probability of the choices that do not move smoothly with the parameters.
    log_probability: Float[Array, ""] | float = 0.0


class StateSampler(FieldSampler):
    """Draws a path of the state, and turns it into a rate that is constant between knots."""

    @abc.abstractmethod
    def path(self, seed: Seed) -> StatePath: ...

    @abc.abstractmethod
    def rate_of(self, state: Array) -> Float[Array, ""]: ...

    def between_knots(self, values: Array) -> Array:
        """The value on each stretch between two knots, given the values at the knots."""
        return values[:-1]

    def prepare(self) -> Callable[[Seed], FieldDraw]:
        if not isinstance(self.window, Interval):
            name = type(self.field).__name__
            raise TypeError(f"{name} runs in time, so its window is an `Interval`.")
        start, status = self.window.exact_start, self.grid_status()

        def draw(seed: Seed) -> FieldDraw:
            offsets, states, log_probability = self.path(seed)
            rates = jax.vmap(self.rate_of)(states)
            if rates.ndim != 1:
                raise ValueError(f"`link` must give one rate for a state; got {rates.shape[1:]}.")
            valid = (rates >= 0) & is_in_domain(self.field) & ~jnp.isnan(offsets[-1])
            breaks = start + Extended.of(offsets[1:-1])
            values = self.between_knots(nan_unless(valid, rates))
            rate = unchecked(PiecewiseConstant, _breaks=breaks, values=values)
            return self.as_draw(rate, status, log_probability)

        return draw


class AbstractState(AbstractField):
    """A field in time whose rate is a function of a state."""

    @final
    @shardable
    def sample_states(self, key: PRNGKeyArray, window: Interval) -> tuple[Array, Array]:
        """Draws the path of the state behind the rate that `sample` gives for this key.

        Args:
            key: a JAX random key.
            window: the interval on which the state runs, from its start.

        Returns:
            Times from the window's start to its end, and the state at each along a first axis.
        """
        field, window = to_working_precision((self, as_interval(window)))
        warn_if_places_are_rounded(window, "The times returned are")
        # The states are exact on any grid, so a coarse one is no cause for a warning.
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            field = with_grids(field, window)
        return _states(field, require_key(key), window)

    @abc.abstractmethod
    def _sampler(self, window: Window) -> StateSampler: ...


def state_sampler(field: AbstractState, window: Interval) -> StateSampler:
    return cast(StateSampler, sampler_of(field, window))


@final
class MarkovChain(AbstractState):
    """The rate is `levels[i]` while a Markov chain is in state i. Its paths are exact.

    Args:
        generator: `generator[i, j]` is the rate of moving from i to j, and each row sums to 0.
            A Monte Carlo gradient holds its zeros fixed.
        levels: the rate in each state.
        initial: the state at the window's start.
        jumps: the most jumps that a path may have. More give the status `TOO_MANY_JUMPS`. The
            default is raised to suit the window, unless `jit` or `vmap` hides it or the generator.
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
        """Whether no rate of moving is negative."""
        return is_generator(self.generator)

    def _sampler(self, window: Window) -> StateSampler:
        return _ChainSampler(self, window)


class _ChainSampler(StateSampler):
    """Draws each holding time and jump in turn, with room for a fixed number of jumps."""

    failure = Status.TOO_MANY_JUMPS

    def rate_of(self, state: Array) -> Float[Array, ""]:
        return self.field.levels[state]

    def path(self, seed: Seed) -> StatePath:
        moves, slots = moves_of(self.field.generator), jnp.arange(self.field.jumps + 1)
        held, length = lax.stop_gradient(moves), self.window.measure

        def jump(now: tuple[Array, Array], chance: tuple[Array, Array]) -> Any:
            (t, state), leaving = now, held[now[1]].sum()
            t = jnp.where(leaving == 0, jnp.inf, t + chance[0] / nonzero(leaving) + 0 * leaving)
            now = (t, jnp.where(t < length, categorical(chance[1], held[state]), state))
            return now, now

        start = (jnp.zeros_like(length), jnp.asarray(self.field.initial, jnp.int32))
        _, (times, later) = lax.scan(
            jump, start, (exponential(seed, 0, slots), uniform(seed, 1, slots))
        )
        offsets, states = jnp.append(0, jnp.minimum(times, length)), jnp.append(start[1], later)
        taken = jnp.where(times < length, moves[states[:-1], states[1:]], 1)
        log_probability = jnp.sum(jnp.log(taken) - moves.sum(1)[states[:-1]] * jnp.diff(offsets))
        return StatePath(nan_unless(times[-1] >= length, offsets), states, log_probability)

    @property
    def size(self) -> int:
        return self.field.jumps

    def fitted(self) -> MarkovChain:
        if self.field.jumps != _JUMPS or not isinstance(self.window, Interval):
            return self.field
        generator = np.asarray(self.field.generator, float)
        moves = generator * ~np.eye(len(generator), dtype=bool)
        # No state is left faster than this, so a Poisson number bounds the jumps.
        most = np.nan_to_num(moves.sum(1).max() * host_measure(self.window))
        needed = min(most + 8 * np.sqrt(max(most, 0)) + 8, limits.GRID)
        return replaced(self.field, jumps=max(_JUMPS, standard_size(needed)))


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

    def __init__(
        self, breaks: ArrayLike, states: ArrayLike, link: Callable[[Array], ArrayLike] | None = None
    ) -> None:
        self.states = as_parameter(states, "states", Domain.REAL)
        self._breaks = as_breaks(breaks, self.states.shape[:1])
        self._link = None if link is None else UserFunction(link, "link", of_marks=True)

    @property
    def breaks(self) -> Float[Array, " pieces-1"]:
        """The times at which the state changes."""
        return self._breaks.high

    @property
    def link(self) -> Callable[[Array], ArrayLike] | None:
        """The function from a state to the rate that was given, if any."""
        return None if self._link is None else self._link.original

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the breaks are in order."""
        return are_in_order(self._breaks)

    def _sampler(self, window: Window) -> StateSampler:
        return _GivenPathSampler(self, window, self._breaks, self._link)


class _GivenPathSampler(StateSampler):
    breaks: Extended
    link: UserFunction | None

    def rate_of(self, state: Array) -> Float[Array, ""]:
        return state if self.link is None else self.link(state)

    def path(self, seed: Seed) -> StatePath:
        inner = (
            self.breaks.clip(self.window.exact_start, self.window.exact_end)
            - self.window.exact_start
        )
        offsets = jnp.hstack([0, inner, self.window.measure])
        return StatePath(offsets, jnp.concatenate([self.field.states, self.field.states[-1:]]))


@program
def _states(field: AbstractState, key: PRNGKeyArray, window: Interval) -> tuple[Array, Array]:
    offsets, states, _ = state_sampler(field, window).path(seed_from(key))
    valid = is_in_domain(field) & window.is_valid()
    is_float = jnp.issubdtype(states.dtype, jnp.floating)
    states = or_nan(valid, states) if is_float else jnp.where(valid, states, -1)
    return or_nan(valid, window.start + offsets), states
