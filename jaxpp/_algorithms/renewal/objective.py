"""The expansion of a renewal Hawkes likelihood, in one pass after the forward filter.

The filter gives each candidate's weight. Here the weight's ratio to that value, a factor that is 1
at the present parameters, is carried to second order. Only products and sums are taken, so an
excitation of zero is no special case.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.events import Events
from ..._numerics.arrays import nan_unless, take
from ..._numerics.extended import Extended
from ..._numerics.newton import QuadraticModel
from ..._numerics.quadratics import Quadratic
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival
from ..._parts.parameters import as_function_of
from ..._runtime.cpu import in_one_kernel
from ..._runtime.threads import Shard
from ..objective import AbstractObjective, Layout, dense_curvature, dense_layout
from .candidates import BLOCK, LawFunction, block_of
from .clock import Clock, origin_of
from .filtering import Filter, relative

# With more variables, the sums of one event are too large for one kernel.
_FEW = 6


class RenewalHawkesObjective(AbstractObjective):
    """The variables are the free parameters of the gaps, and then those of the kernel."""

    gaps: tuple[str, ...] = eqx.field(static=True)
    kernel: tuple[str, ...] = eqx.field(static=True)

    @property
    def is_costly(self) -> bool:
        return True

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout([numbers[name] for name in self.gaps + self.kernel])

    def expand(self, model: Any, prepared: Events, share: Shard) -> QuadraticModel:
        law, clock_at = as_function_of(self.gaps, model, lambda x: x._clock)
        shape, excitation_at = as_function_of(
            self.kernel, model, lambda x: jnp.append(*x._excitation(prepared).at_events())
        )
        clock, added = model._clock, Quadratic.of(excitation_at, shape)
        timeline = clock.after_founder(model._timeline(prepared)[0])
        excitation = added.map(lambda x: x[..., -1 - timeline.size : -1])
        hidden = Filter.of(clock, timeline, origin_of(prepared), excitation.value, model.candidates)
        spare = (0, len(hidden.sizes) - timeline.size)
        ratios = excitation.map(
            jnp.vectorize(lambda x: jnp.pad(x, spare) / hidden.sizes, signature="(n)->(m)")
        )
        weights = _Weights(hidden, ratios, law, clock_at)

        if timeline.first_scored is None:
            total = weights.log_total(timeline.count, timeline.end)
        else:
            ends = (timeline.counts_at_ends, timeline.start.map(jnp.append, timeline.end))
            total = lax.map(lambda end: weights.log_total(*end), ends).map(lambda x: x[1] - x[0])
        total = total.plus(added.map(lambda x: -x[..., -1]).among(law.size, weights.variables))
        value = nan_unless(hidden.is_sound & clock.is_possible(), total.value + hidden.scale)
        return QuadraticModel(value, total.gradient, dense_curvature(-total.hessian))


class _Factors(NamedTuple):
    """Of one block, or with a leading axis for each after that of the clock's start."""

    # Of its own candidates, at its end.
    own: Quadratic
    # What its excitations multiply those of all earlier candidates by.
    growth: Quadratic


class _Weights(NamedTuple):
    hidden: Filter
    # Of each excitation to its present size, in the kernel's variables.
    ratios: Quadratic
    law: Float[Array, " variables"]
    clock_at: Callable[[Array], Clock]

    @property
    def variables(self) -> int:
        return self.law.size + len(self.ratios.gradient)

    def log_total(self, seen: Array, t: Extended) -> Quadratic:
        """Of the weights after `seen` events, times the chance of no immigrant until `t`."""
        factors, last = self._factors(seen), (seen - 1) // BLOCK

        def add(back: Array, state: tuple[Quadratic, Array]) -> tuple[Quadratic, Array]:
            own, block = block_of(last + back)[None] + 1, take(factors, last + back + 1)
            logs = self._logs(log_survival, seen, own, t[None, None], own <= seen)
            grown = state[0].times(block.growth)
            before = jnp.where(grown.value[0] > 0.5, state[1], NEVER)
            level = jnp.max(jnp.where(block.own.value > 0.5, logs.value[0], before), initial=before)
            grown = grown.map(lambda x: x * jnp.exp(relative(state[1], level)))
            return grown.plus(_over(logs, level).times(block.own, _summed)), level

        deepest = jnp.minimum(-(-self.hidden.reach // BLOCK), last + 1)
        start = (Quadratic.constant(jnp.zeros(1), self.variables), jnp.array(NEVER))
        total, level = lax.fori_loop(-deepest, 1, add, start)
        total = total.map(lambda x: x[..., 0]).log()
        return total._replace(value=jnp.where(level > NEVER / 2, total.value + level, -jnp.inf))

    def _logs(
        self, function: LawFunction, seen: Array, own: Array, t: Extended, wanted: Array
    ) -> Quadratic:
        """Of these candidates' weights times a function of the law, in the law's variables."""
        carried, candidates = self.hidden.weights.carried(seen, own), self.hidden.candidates
        wanted &= carried > NEVER / 2

        def at(law: Array) -> Array:
            moved = candidates._replace(clock=self.clock_at(law))
            return carried + moved.logs(function, own, t, wanted)

        return Quadratic.of(at, self.law)

    def _factors(self, seen: Array) -> _Factors:
        hidden, law = self.hidden, self.law.size
        one = Quadratic.constant(jnp.ones(1), self.variables - law)

        def one_block(index: Array, factors: _Factors) -> _Factors:
            rows = block_of(index)
            levels, is_possible = hidden.levels(rows)
            times, wanted = hidden.candidates.resets[rows + 1], is_possible & (rows < seen)

            # From the oldest block up to this one, whose links are kept for its own events.
            def add(back: Array, state: tuple[Quadratic, Quadratic]) -> tuple[Quadratic, Quadratic]:
                own, block = block_of(index + back)[None] + 1, take(factors, index + back + 1)
                logs = self._logs(log_density, rows[:, None], own, times[:, None], wanted[:, None])
                links = _over(logs, levels[:, None])

                def with_block(known: Quadratic) -> Quadratic:
                    return known.times(block.growth).plus(links.times(block.own, _matmul))

                return lax.cond(back < 0, with_block, lambda known: known, state[0]), links

            deepest = jnp.minimum(-(-hidden.weights.depth[index] // BLOCK), index + 1)
            known = Quadratic.constant(jnp.zeros(BLOCK), self.variables)
            links = Quadratic.constant(jnp.zeros((BLOCK, BLOCK)), law)
            known, links = lax.fori_loop(-deepest, 1, add, (known, links))
            ratios = self.ratios.map(lambda x: lax.dynamic_slice_in_dim(x, rows[0], BLOCK, -1))
            ratios = ratios.map(lambda *x: jnp.where(rows < seen, *x), one).among(
                law, self.variables
            )
            solve = partial(_event_by_event, known, links, ratios)
            found = in_one_kernel(solve) if self.variables <= _FEW else solve()
            return jax.tree.map(
                lambda *x: lax.dynamic_update_index_in_dim(*x, index + 1, 0), factors, found
            )

        blocks = hidden.candidates.size // BLOCK + 1
        constants = jax.vmap(lambda x: Quadratic.constant(x, self.variables))
        own, growth = jnp.zeros((blocks, BLOCK)).at[0, -1].set(1), jnp.ones((blocks, 1))
        start = _Factors(constants(own), constants(growth))
        return lax.fori_loop(0, -(-seen // BLOCK), one_block, start)


def _over(logs: Quadratic, level: Array) -> Quadratic:
    return logs._replace(value=relative(logs.value, level)).exp()


def _matmul(matrix: Array, vector: Array) -> Array:
    # For a few vectors XLA would otherwise swap the operands, which is ten times slower.
    return lax.optimization_barrier(jnp.matmul(matrix, vector, precision="highest"))


def _summed(rows: Array, vector: Array) -> Array:
    return jnp.sum(rows * vector[None], 1)


def _event_by_event(known: Quadratic, links: Quadratic, ratios: Quadratic) -> _Factors:
    """Until its own event, a candidate's factor is what the earlier blocks add to it."""
    slots = jnp.arange(BLOCK, dtype=jnp.int32)

    def step(slot: Array, state: _Factors) -> _Factors:
        def at_slot(x: Array, axis: int = -1) -> Array:
            return lax.dynamic_slice_in_dim(x, slot, 1, axis, allow_negative_indices=False)

        new = links.map(lambda x: at_slot(x, -2)).times(state.own, _summed)
        new, ratio = new.plus(state.own.map(at_slot)), ratios.map(at_slot)
        own = new.map(lambda *x: jnp.where(slots == slot, *x), state.own.times(ratio))
        return _Factors(own, state.growth.times(ratio))

    one = Quadratic.constant(jnp.ones(1), len(known.gradient))
    return lax.fori_loop(jnp.int32(0), jnp.int32(BLOCK), step, _Factors(known, one))
