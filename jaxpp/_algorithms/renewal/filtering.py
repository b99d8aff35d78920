"""Sums over the candidates for the last immigrant, with derivatives of any order in both modes.

The forward filter's loops have no fixed length, so it runs without derivatives. Each weight is
then its value times a factor x, which is 1 at the present parameters. The factors solve the linear
system x = A x, where a row of A holds the probabilities of an immigrant's predecessor. Every
derivative is one more solve with A, forwards or backwards, which no loop is differentiated for.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import any_in_batch, largest_in_batch, nan_unless
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.failure import zero_with_nan_slope
from ..._numerics.loops import bounded_loop
from ..._numerics.recurrence import linear_recurrence
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from ..._summation.timeline import Timeline
from .candidates import BLOCK, Candidates, LawFunction, Weights, block_of
from .clock import Clock
from .forward import forward_filter

State = TypeVar("State")
Factors = Float[Array, " candidates"]

_OFFSETS_AT_ONCE = 32


class Terms(NamedTuple):
    """Candidates and their weights, factor · exp(logs)."""

    candidate: Int[Array, " terms"]
    logs: Float[Array, " terms"]
    # x, times the excitations since over their present values. It is 1, or 0 past a zero one.
    factor: Float[Array, " terms"]

    @property
    def levels(self) -> Float[Array, " terms"]:
        return lax.stop_gradient(jnp.where(self.factor > 0.5, self.logs, NEVER))

    def over(self, level: Float[Array, " #terms"]) -> Float[Array, " terms"]:
        return self.factor * jnp.exp(relative(self.logs, level))


def relative(logs: Array, level: Array) -> Array:
    """A weight of zero may have any logarithm, which only its derivative needs."""
    headroom = 0.3 * float(np.log(np.finfo(level.dtype).max))
    return jnp.where(logs > NEVER / 2, jnp.minimum(logs - level, headroom), NEVER)


class Filter(NamedTuple):
    timeline: Timeline
    candidates: Candidates
    weights: Weights
    # Each excitation's present value, or a stand-in for zero, and its ratio to that.
    sizes: Float[Array, " events"]
    ratios: Float[Array, " events"]
    # Whether the candidates that matter are within the user's limit, and all values are numbers.
    is_sound: Bool[Array, ""]
    factors: Factors

    @classmethod
    def of(
        cls,
        clock: Clock,
        timeline: Timeline,
        origin: Extended,
        excitation: Float[Array, " slots"],
        limit: int | None,
    ) -> Self:
        spare = BLOCK - timeline.size % BLOCK
        padding = timeline.end.map(lambda word: jnp.full(spare, word))
        resets = origin.map(lambda *x: jnp.hstack(x), timeline.cleaned().times, padding)
        candidates = Candidates(clock, resets, timeline.count)
        live = jnp.arange(candidates.size, dtype=jnp.int32) < timeline.count
        excitation = jnp.where(live, jnp.pad(excitation, (0, spare)), 1)
        is_zero = excitation < float(np.finfo(excitation.dtype).tiny) ** 0.9
        sizes = lax.stop_gradient(jnp.where(is_zero, 1 / typical_value(clock.gaps), excitation))
        weights = without_derivatives(
            lambda: forward_filter(candidates, jnp.log(sizes), is_zero, limit)
        )
        is_sound = ~jnp.isnan(jnp.sum(weights.shift) + jnp.sum(weights.birth))
        if limit is not None:
            is_sound &= jnp.max(weights.depth) <= min(limit, 2**31 - 1)
        ones = jnp.ones(candidates.size + 1, excitation.dtype)
        unsolved = cls(timeline, candidates, weights, sizes, excitation / sizes, is_sound, ones)
        return unsolved._replace(factors=_factors(unsolved))

    @property
    def reach(self) -> Int[Array, ""]:
        """How many of the latest candidates any sum needs."""
        return jnp.minimum(jnp.max(self.weights.depth) + BLOCK, self.timeline.count + 1)

    @property
    def scale(self) -> Float[Array, ""]:
        """The logarithm of all that the scored events' weights were divided by."""
        scored = self.timeline.is_scored(jnp.arange(self.candidates.size, dtype=jnp.int32))
        return jnp.sum(jnp.where(scored, self.weights.shift, 0))

    def fold(
        self,
        visit: Callable[[State, Terms], State],
        state: State,
        function: LawFunction,
        seen: Int[Array, " queries"] | None,
        t: Extended,
        wanted: Any = True,
    ) -> State:
        """Over the weights after `seen` events times exp(`function`) at `t`, the newest first.

        Without `seen` there is a query before each event, for which slices replace gathers.
        """
        weights, candidates = self.weights, self.candidates
        counts = jnp.arange(candidates.size, dtype=jnp.int32) if seen is None else seen
        firsts = candidates.firsts(function, t, wanted & (counts < self.reach))

        size, columns = candidates.size, (weights.growth, weights.birth, candidates.resets)
        if seen is None:
            columns = jax.tree.map(lambda x: jnp.pad(x, (size, 0)), columns)

        def now(column: Array) -> Array:
            return column[:-1] if seen is None else column[seen]

        def earlier(column: Array, offset: Array) -> Array:
            if seen is None:
                return lax.dynamic_slice(column, (jnp.maximum(size - offset, 0),), (size,))
            return column[seen - offset]

        @partial(jax.checkpoint, prevent_cse=False)
        def step(carry: tuple[State, Array], offset: Array) -> tuple[tuple[State, Array], None]:
            (state, factors), candidate = carry, counts - offset
            growth, birth, resets = jax.tree.map(partial(earlier, offset=offset), columns)
            logs = (weights.growth.map(now) - growth) + birth
            is_live = wanted & (candidate >= 0) & (offset < self.reach) & (birth > NEVER / 2)
            logs += candidates.at_ages(function, t - resets, candidate == 0, firsts, is_live)
            state = visit(state, Terms(candidate, logs, now(factors)))
            return (state, jnp.pad(factors[:-1] * self.ratios, (1, 0))), None

        def several(carry: tuple[State, Array], index: Array) -> tuple[State, Array]:
            offsets = index * _OFFSETS_AT_ONCE + jnp.arange(_OFFSETS_AT_ONCE, dtype=jnp.int32)
            return lax.scan(step, carry, offsets)[0]

        steps, most = -(-self.reach // _OFFSETS_AT_ONCE), self.timeline.size // _OFFSETS_AT_ONCE + 1
        return bounded_loop(several, (state, self.factors), steps, most)[0]

    def sums(
        self,
        function: LawFunction,
        seen: Int[Array, " queries"],
        t: Extended,
        wanted: Any = True,
    ) -> tuple[Float[Array, " queries"], Float[Array, " queries"]]:
        """Of those terms, as a sum of ordinary size and the logarithm that was taken out."""

        def add(state: tuple[Array, Array], terms: Terms) -> tuple[Array, Array]:
            level = jnp.maximum(state[1], terms.levels)
            return state[0] * jnp.exp(state[1] - level) + terms.over(level), level

        zeros = jnp.zeros(seen.shape, self.ratios.dtype)
        return self.fold(add, (zeros, zeros + NEVER), function, seen, t, wanted)

    def survivors(self, seen: Int[Array, ""], t: Extended) -> Terms:
        """For one query, all the terms of the survival function at once, the newest first."""
        offsets = jnp.arange(self.timeline.size + 1, dtype=jnp.int32)
        candidate, wanted = (
            jnp.maximum(seen - offsets, 0),
            (offsets <= seen) & (offsets < self.reach),
        )
        ratios = linear_recurrence(self.ratios[candidate], (offsets == 0).astype(self.ratios.dtype))
        logs = self.candidates.logs(log_survival, candidate[None], t[None, None], wanted[None])[0]
        logs += self.weights.carried(seen, candidate)
        return Terms(candidate, logs, ratios * self.factors[candidate])

    def log_likelihood(self) -> Float[Array, ""]:
        """Less the kernel's integral."""
        timeline = self.timeline

        def log_total(seen: Array, t: Extended) -> Array:
            terms = self.survivors(seen, t)
            level = jnp.max(terms.levels)
            return jnp.log(jnp.sum(terms.over(level))) + level

        if timeline.first_scored is None:
            opening, closing = 0.0, log_total(timeline.count, timeline.end)
        else:
            ends = timeline.start.map(jnp.append, timeline.end)
            opening, closing = jax.vmap(log_total)(timeline.counts_at_ends, ends)
        value = self.scale + closing - opening
        return nan_unless(self.is_sound, jnp.where(closing > NEVER / 2, value, -jnp.inf))

    def levels(self, events: Array) -> tuple[Array, Array]:
        """The logarithm of each event's weight as an immigrant, and whether it has any."""
        birth = self.weights.birth[events + 1]
        is_possible = birth > NEVER / 2
        return jnp.where(is_possible, self.weights.shift[events] + birth, 0), is_possible

    def _solve(self) -> Factors:
        events = jnp.arange(self.candidates.size, dtype=jnp.int32)
        levels, is_possible = self.levels(events)

        @jax.checkpoint
        def multiply(x: Factors) -> Factors:
            total = self._replace(factors=x).fold(
                lambda total, terms: total + terms.over(levels),
                jnp.zeros_like(levels),
                log_density,
                None,
                self.candidates.resets[1:],
                is_possible,
            )
            return x - jnp.pad(total, (1, 0))

        held = lax.stop_gradient(self)
        return lax.custom_linear_solve(
            multiply,
            jnp.zeros_like(self.factors).at[0].set(1),
            solve=lambda _, b: held._forwards(b),
            transpose_solve=lambda _, b: held._backwards(b),
        )

    def _tile(self, index: Array, back: Array) -> Float[Array, "block block"]:
        """Of A: a block's rows, and the candidates from so many blocks before it."""
        rows, own = block_of(index), block_of(index - back)[None] + 1
        levels, is_possible = self.levels(rows)
        logs = self.weights.after(rows[:, None], own)
        times, wanted = self.candidates.resets[rows + 1][:, None], is_possible[:, None]
        logs += self.candidates.logs(log_density, own, times, wanted & (logs > NEVER / 2))
        return jnp.exp(logs - levels[:, None])

    def _fold_tiles(
        self, index: Array, visit: Callable[[State, Array, Array], State], state: State, first: int
    ) -> State:
        """`visit(state, tile, where its candidates are in a vector with a block before it)`."""

        def is_open(carry: tuple[Array, State]) -> Array:
            return any_in_batch((carry[0] - 1) * BLOCK < self.weights.depth[index]) & (
                carry[0] <= index + 1
            )

        def step(carry: tuple[Array, State]) -> tuple[Array, State]:
            back, state = carry
            return back + 1, visit(state, self._tile(index, back), (index - back + 1) * BLOCK)

        return lax.while_loop(is_open, step, (jnp.int32(first), state))[1]

    def _row_sums(self, index: Array) -> Float[Array, " block"]:
        """They are 1 but for rounding, which in float32 would build up along the sequence."""
        ones = jnp.ones(BLOCK, self.factors.dtype)
        if ones.dtype == np.float64:
            return ones
        sums = self._fold_tiles(index, lambda total, tile, _: total + tile.sum(1), 0 * ones, 0)
        return jnp.where(sums > 0, sums, 1)

    def _forwards(self, b: Factors) -> Factors:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, x = state
            sums, at = self._row_sums(index), (index + 1) * BLOCK

            def add(known: Array, tile: Array, at: Array) -> Array:
                return known + _product(tile, _part(x, at))

            known = _part(x, at) + self._fold_tiles(index, add, 0 * sums, 1) / sums
            own = _substitute(-self._tile(index, jnp.int32(0)) / sums[:, None], known)
            return index + 1, lax.dynamic_update_slice(x, own, (at,))

        # The clock's start adds the same to every factor, so the factors themselves need no loop.
        rest = b.at[0].set(0)
        last = jnp.where(jnp.any(rest != 0), self.timeline.count, 0)
        start = (jnp.int32(0), jnp.pad(rest, (BLOCK - 1, 0)))
        x = lax.while_loop(lambda state: any_in_batch(state[0] * BLOCK < last), step, start)[1]
        return b[0] + x[BLOCK - 1 :]

    def _backwards(self, b: Factors) -> Factors:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, x = state
            sums, at = self._row_sums(index), (index + 1) * BLOCK
            inner = -self._tile(index, jnp.int32(0)) / sums[:, None]
            own = _substitute(inner, _part(x, at), trans=1)

            def add(x: Array, tile: Array, at: Array) -> Array:
                return lax.dynamic_update_slice(x, _part(x, at) + _product(own / sums, tile), (at,))

            return index - 1, self._fold_tiles(
                index, add, lax.dynamic_update_slice(x, own, (at,)), 1
            )

        start = (largest_in_batch(self.timeline.count // BLOCK), jnp.pad(b, (BLOCK - 1, 0)))
        return lax.while_loop(lambda state: state[0] >= 0, step, start)[1][BLOCK - 1 :]


@jax.custom_jvp
def _factors(hidden: Filter) -> Factors:
    """Ones, which spares a plain value the system. If JAX dropped the rule, slopes would be NaN."""
    total = sum(map(jnp.sum, jax.tree.leaves((hidden.candidates.clock, hidden.ratios))))
    return hidden.factors + zero_with_nan_slope(jnp.asarray(total))


@_factors.defjvp
def _factors_rule(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    return jax.jvp(Filter._solve, primals, tangents)


def _part(x: Array, at: Array) -> Float[Array, " block"]:
    return lax.dynamic_slice(x, (at,), (BLOCK,))


_product = partial(jnp.matmul, precision="highest")
_substitute = partial(solve_triangular, lower=True, unit_diagonal=True)
