"""The gradient and Hessian of one clock's likelihood, in one pass after the forward filter.

The filter gives each candidate's weight. Here the weight's ratio to that value, a factor that is 1
at the present parameters, is carried to second order. Only products and sums are taken, so an
excitation of zero is no special case.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.stretches import ScoredStretches
from ..._numerics.arrays import take
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.failure import nan_unless
from ..._numerics.quadratics import Quadratic
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival
from ..._parts.parameters import as_function_of
from ..._runtime.cpu import in_one_kernel
from ..._summation.timeline import Timeline
from .candidates import BLOCK, block_of
from .clock import Clock, LawFunction
from .clocks import Kind
from .filtering import Filter, log_ratio

# With more variables, the sums of one event are too large for one kernel.
_MOST_IN_ONE_KERNEL = 6


class ScoredEnds(NamedTuple):
    """The start and the end of each scored stretch in turn, of which the first `used` are real."""

    # How many of the clock's events there have been by then.
    seen: Int[Array, " ends"]
    times: Extended
    used: Int[Array, ""] | int

    @classmethod
    def of(cls, timeline: Timeline, stretches: ScoredStretches | None, kind: Kind) -> Self | None:
        """For one clock's events. It is `None` if they are all scored."""
        if stretches is None:
            times = timeline.start.map(jnp.append, timeline.end)
            return None if timeline.first_scored is None else cls(timeline.counts_at_ends, times, 2)
        own = take(stretches, 0 if stretches.columns == 1 else kind)
        opening = timeline.count_before(own.starts)
        closing = search_sorted(timeline.times, own.ends, inclusive=True, count=timeline.count)
        # An event at which two stretches touch counts once.
        seen = lax.cummax(jnp.stack([opening, closing], 1).ravel().clip(*timeline.counts_at_ends))
        times = own.starts.map(lambda *x: jnp.stack(x, 1).ravel(), own.ends)
        return cls(seen, times.clip(timeline.start, timeline.end), 2 * own.count)


def log_likelihood_to_second_order(
    filtered: Filter, excitation: Quadratic, names: tuple[str, ...], ends: ScoredEnds | None
) -> Quadratic:
    """The filter's log-likelihood, in these parameters of the clock, then the excitation's.

    A stretch adds the log-likelihood up to its end, less that up to its start.
    """
    timeline, clock = filtered.timeline, filtered.candidates.clock
    spare = (0, len(filtered.reference) - timeline.size)
    ratios = excitation.map(
        jnp.vectorize(lambda x: jnp.pad(x, spare) / filtered.reference, signature="(n)->(m)")
    )
    weights = _SecondOrderWeights(filtered, ratios, *as_function_of(names, clock, lambda x: x))
    if ends is None:
        factors = weights.advanced(weights.first(), jnp.int32(0), timeline.count)
        total = weights.log_total(factors, timeline.count, timeline.end)
        total = total._replace(value=total.value + filtered.log_scale)
    else:
        total = weights.over_stretches(ends)
    return total._replace(value=nan_unless(filtered.is_sound & clock.is_possible(), total.value))


class _Factors(NamedTuple):
    """The factors of one block, or of every block along a first axis, after the clock's start."""

    # The factors of the block's own candidates, at its end.
    own: Quadratic
    # The product of its excitations' ratios, which multiplies the factors of earlier candidates.
    growth: Quadratic


class _SecondOrderWeights(NamedTuple):
    """The filter's weights as quadratics in the parameters of the law and of the kernel."""

    filtered: Filter
    # Each excitation over its reference value, to second order in the kernel's variables.
    ratios: Quadratic
    law: Float[Array, " variables"]
    clock_at: Callable[[Array], Clock]

    @property
    def variables(self) -> int:
        return self.law.size + len(self.ratios.gradient)

    def over_stretches(self, ends: ScoredEnds) -> Quadratic:
        """The growth of the log-likelihood over the stretches, in one pass through the events."""
        scales = jnp.pad(jnp.cumsum(self.filtered.weights.shift), (1, 0))

        def add(index: Array, state: tuple[Quadratic, _Factors, Array]) -> tuple[Any, ...]:
            (total, factors, before), seen = state, ends.seen[index]
            factors = self.advanced(factors, before, seen)
            own = self.log_total(factors, seen, ends.times[index])
            own = own._replace(value=own.value + scales[seen])
            return total.plus(own.map(lambda x: jnp.where(index % 2 == 1, x, -x))), factors, seen

        start = (Quadratic.constant(jnp.zeros(()), self.variables), self.first(), jnp.int32(0))
        return lax.fori_loop(jnp.int32(0), jnp.int32(ends.used), add, start)[0]

    def log_total(self, factors: _Factors, seen: Array, t: Extended) -> Quadratic:
        """log Σ weight · P(no immigrant until `t`), over the candidates after `seen` events."""
        last = (seen - 1) // BLOCK

        def add(back: Array, state: tuple[Quadratic, Array]) -> tuple[Quadratic, Array]:
            own, block = block_of(last + back)[None] + 1, take(factors, last + back + 1)
            logs = self._logs(log_survival, seen, own, t[None, None], own <= seen)
            grown = state[0].times(block.growth)
            before = jnp.where(grown.value[0] > 0.5, state[1], NEVER)
            level = jnp.max(jnp.where(block.own.value > 0.5, logs.value[0], before), initial=before)
            grown = grown.map(lambda x: x * jnp.exp(log_ratio(state[1], level)))
            return grown.plus(_relative_to(logs, level).times(block.own, _summed)), level

        blocks_back = jnp.minimum(-(-self.filtered.lookback // BLOCK), last + 1)
        start = (Quadratic.constant(jnp.zeros(1), self.variables), jnp.array(NEVER))
        total, level = lax.fori_loop(-blocks_back, 1, add, start)
        total = total.map(lambda x: x[..., 0]).log()
        return total._replace(value=jnp.where(level > NEVER / 2, total.value + level, -jnp.inf))

    def _logs(
        self, function: LawFunction, seen: Array, own: Array, t: Extended, wanted: Array
    ) -> Quadratic:
        """The candidates' log weights plus `function` of their ages, in the law's variables."""
        weights = self.filtered.weights.unrestricted(seen, own)
        wanted &= weights > NEVER / 2

        def at(law: Array) -> Array:
            moved = self.filtered.candidates._replace(clock=self.clock_at(law))
            return weights + moved.logs(function, own, t, wanted)

        return Quadratic.of(at, self.law)

    def first(self) -> _Factors:
        """The factors before any event."""
        blocks = self.filtered.candidates.size // BLOCK + 1
        constants = jax.vmap(lambda x: Quadratic.constant(x, self.variables))
        own, growth = jnp.zeros((blocks, BLOCK)).at[0, -1].set(1), jnp.ones((blocks, 1))
        return _Factors(constants(own), constants(growth))

    def advanced(self, factors: _Factors, before: Array, seen: Array) -> _Factors:
        """The factors after `seen` events, from those after fewer. A part block is done again."""
        filtered, law = self.filtered, self.law.size
        one = Quadratic.constant(jnp.ones(1), self.variables - law)

        def one_block(index: Array, factors: _Factors) -> _Factors:
            rows = block_of(index)
            levels, is_possible = filtered.immigrant_levels(rows)
            times, wanted = filtered.candidates.resets[rows + 1], is_possible & (rows < seen)

            # From the oldest block up to this one, whose transitions are kept for its own events.
            def add(back: Array, state: tuple[Quadratic, Quadratic]) -> tuple[Quadratic, Quadratic]:
                own, block = block_of(index + back)[None] + 1, take(factors, index + back + 1)
                logs = self._logs(log_density, rows[:, None], own, times[:, None], wanted[:, None])
                transitions = _relative_to(logs, levels[:, None])

                def with_block(known: Quadratic) -> Quadratic:
                    return known.times(block.growth).plus(transitions.times(block.own, _matmul))

                return lax.cond(back < 0, with_block, lambda known: known, state[0]), transitions

            blocks_back = jnp.minimum(-(-filtered.weights.lookback[index] // BLOCK), index + 1)
            known = Quadratic.constant(jnp.zeros(BLOCK), self.variables)
            transitions = Quadratic.constant(jnp.zeros((BLOCK, BLOCK)), law)
            known, transitions = lax.fori_loop(-blocks_back, 1, add, (known, transitions))
            ratios = self.ratios.map(lambda x: lax.dynamic_slice_in_dim(x, rows[0], BLOCK, -1))
            ratios = ratios.map(lambda *x: jnp.where(rows < seen, *x), one)
            solve = partial(_event_by_event, known, transitions, ratios.among(law, self.variables))
            found = in_one_kernel(solve) if self.variables <= _MOST_IN_ONE_KERNEL else solve()
            return jax.tree.map(
                lambda *x: lax.dynamic_update_index_in_dim(*x, index + 1, 0), factors, found
            )

        blocks = jnp.where(seen > before, -(-seen // BLOCK), 0)
        return lax.fori_loop(before // BLOCK, blocks, one_block, factors)


def _relative_to(logs: Quadratic, level: Array) -> Quadratic:
    return logs._replace(value=log_ratio(logs.value, level)).exp()


def _matmul(matrix: Array, vector: Array) -> Array:
    # For a few vectors XLA would otherwise swap the operands, which is ten times slower.
    return lax.optimization_barrier(jnp.matmul(matrix, vector, precision="highest"))


def _summed(rows: Array, vector: Array) -> Array:
    return jnp.sum(rows * vector[None], 1)


def _event_by_event(known: Quadratic, transitions: Quadratic, ratios: Quadratic) -> _Factors:
    """Solve for one block's factors. Each starts as `known`, which the earlier blocks add to it."""
    slots = jnp.arange(BLOCK, dtype=jnp.int32)

    def step(slot: Array, state: _Factors) -> _Factors:
        def at_slot(x: Array, axis: int = -1) -> Array:
            return lax.dynamic_slice_in_dim(x, slot, 1, axis, allow_negative_indices=False)

        new = transitions.map(lambda x: at_slot(x, -2)).times(state.own, _summed)
        new, ratio = new.plus(state.own.map(at_slot)), ratios.map(at_slot)
        own = new.map(lambda *x: jnp.where(slots == slot, *x), state.own.times(ratio))
        return _Factors(own, state.growth.times(ratio))

    one = Quadratic.constant(jnp.ones(1), len(known.gradient))
    return lax.fori_loop(jnp.int32(0), jnp.int32(BLOCK), step, _Factors(known, one))
