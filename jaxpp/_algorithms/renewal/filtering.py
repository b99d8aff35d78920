"""Sums over the candidates for the last immigrant, with derivatives of any order in both modes.

The forward filter's loops have no fixed length, so it runs without derivatives. Each weight is
then its value times a factor x, which is 1 at the present parameters. The factors solve the linear
system x = A x, where a row of A holds the probabilities of an immigrant's predecessor. Every
derivative is one more solve with A, forwards or backwards, so no loop is ever differentiated.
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

from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless, zero_with_nan_slope
from ..._numerics.loops import any_in_batch, bounded_loop, largest_in_batch
from ..._numerics.recurrence import linear_recurrence
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from ..._runtime.batch_axes import batch_in_front
from ..._summation.timeline import Timeline
from .candidates import BLOCK, Candidates, Weights, block_of
from .clock import Clock, LawFunction
from .clocked_events import OwnEvents
from .forward import forward_filter

State = TypeVar("State")
Factors = Float[Array, " candidates"]

_OFFSETS_AT_ONCE = 32


class Terms(NamedTuple):
    """Terms of a sum over candidates, each of which is factor · exp(logs)."""

    candidate: Int[Array, " terms"]
    logs: Float[Array, " terms"]
    # x, times the ratios of all later excitations. Its value is 1, or 0 if one of them is zero.
    factor: Float[Array, " terms"]

    @property
    def levels(self) -> Float[Array, " terms"]:
        """Each term's logarithm as a constant, or `NEVER` if the term is zero."""
        return lax.stop_gradient(jnp.where(self.factor > 0.5, self.logs, NEVER))

    def relative_to(self, level: Float[Array, " #terms"]) -> Float[Array, " terms"]:
        """Each term divided by exp(level)."""
        return self.factor * jnp.exp(log_ratio(self.logs, level))


def log_ratio(logs: Array, level: Array) -> Array:
    """logs − level, capped so that its exponential is finite.

    Only a term whose factor is zero can reach the cap, and only its derivative needs the value.
    """
    headroom = 0.3 * float(np.log(np.finfo(level.dtype).max))
    return jnp.where(logs > NEVER / 2, jnp.minimum(logs - level, headroom), NEVER)


class Filter(NamedTuple):
    """The result of the forward filter on one sequence, from which differentiable sums are made."""

    timeline: Timeline
    candidates: Candidates
    weights: Weights
    # Each excitation as a constant, with a stand-in for zero, and the excitation's ratio to that.
    reference: Float[Array, " events"]
    ratios: Float[Array, " events"]
    # Whether the significant candidates are within the user's limit, and no weight is NaN.
    is_sound: Bool[Array, ""]
    factors: Factors

    @classmethod
    def of(
        cls, clock: Clock, own: OwnEvents, excitation: Float[Array, " slots"], limit: int | None
    ) -> Self:
        """Run the filter over one clock's events, looking back at most `limit` of them."""
        timeline, origin = own.timeline, own.origin
        spare = BLOCK - timeline.size % BLOCK
        padding = timeline.end.map(lambda word: jnp.full(spare, word))
        resets = origin.map(lambda *x: jnp.hstack(x), timeline.cleaned().times, padding)
        candidates = Candidates(clock, resets, timeline.count)
        live = jnp.arange(candidates.size, dtype=jnp.int32) < timeline.count
        excitation = jnp.where(live, jnp.pad(excitation, (0, spare)), 1)
        is_zero = excitation < float(np.finfo(excitation.dtype).tiny) ** 0.9
        reference = lax.stop_gradient(jnp.where(is_zero, 1 / typical_value(clock.gaps), excitation))
        weights = without_derivatives(
            lambda: forward_filter(candidates, jnp.log(reference), is_zero, limit)
        )
        is_sound = ~jnp.isnan(jnp.sum(weights.shift) + jnp.sum(weights.initial))
        if limit is not None:
            is_sound &= jnp.max(weights.lookback) <= min(limit, 2**31 - 1)
        ones = jnp.ones(candidates.size + 1, excitation.dtype)
        ratios = excitation / reference
        unsolved = cls(timeline, candidates, weights, reference, ratios, is_sound, ones)
        return unsolved._replace(factors=_factors(unsolved))

    def with_clock(self, clock: Any) -> Self:
        """Without their clocks, the filters of unlike laws can be stacked."""
        return self._replace(candidates=self.candidates._replace(clock=clock))

    @property
    def lookback(self) -> Int[Array, ""]:
        """How many of the latest candidates any sum needs."""
        return jnp.minimum(jnp.max(self.weights.lookback) + BLOCK, self.timeline.count + 1)

    @property
    def log_scale(self) -> Float[Array, ""]:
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
        """Fold `visit` over the candidates, the newest first, for many queries at once.

        A term is a candidate's weight after `seen` events times exp(`function`) of its age at `t`.
        If `seen` is `None` there is a query before each event, for which slices replace gathers.
        """
        weights, candidates = self.weights, self.candidates
        counts = jnp.arange(candidates.size, dtype=jnp.int32) if seen is None else seen
        at_start = candidates.at_start(function, t, wanted & (counts < self.lookback))

        size, columns = candidates.size, (weights.growth, weights.initial, candidates.resets)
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
            growth, initial, resets = jax.tree.map(partial(earlier, offset=offset), columns)
            logs = (weights.growth.map(now) - growth) + initial
            is_live = wanted & (candidate >= 0) & (offset < self.lookback) & (initial > NEVER / 2)
            logs += candidates.at_ages(function, t - resets, candidate == 0, at_start, is_live)
            state = visit(state, Terms(candidate, logs, now(factors)))
            return (state, jnp.pad(factors[:-1] * self.ratios, (1, 0))), None

        def several(carry: tuple[State, Array], index: Array) -> tuple[State, Array]:
            offsets = index * _OFFSETS_AT_ONCE + jnp.arange(_OFFSETS_AT_ONCE, dtype=jnp.int32)
            return lax.scan(step, carry, offsets)[0]

        steps = -(-self.lookback // _OFFSETS_AT_ONCE)
        most = self.timeline.size // _OFFSETS_AT_ONCE + 1
        return bounded_loop(several, (state, self.factors), steps, most)[0]

    def sums(
        self,
        function: LawFunction,
        seen: Int[Array, " queries"],
        t: Extended,
        wanted: Any = True,
    ) -> tuple[Float[Array, " queries"], Float[Array, " queries"]]:
        """The sums of the terms of `fold`, as (total, level), which means total · exp(level)."""

        def add(state: tuple[Array, Array], terms: Terms) -> tuple[Array, Array]:
            level = jnp.maximum(state[1], terms.levels)
            return state[0] * jnp.exp(state[1] - level) + terms.relative_to(level), level

        zeros = jnp.zeros(seen.shape, self.ratios.dtype)
        return self.fold(add, (zeros, zeros + NEVER), function, seen, t, wanted)

    def survival_terms(self, seen: Int[Array, ""], t: Extended) -> Terms:
        """For one query, every candidate's weight times its survival to `t`, the newest first."""
        offsets = jnp.arange(self.timeline.size + 1, dtype=jnp.int32)
        candidate = jnp.maximum(seen - offsets, 0)
        wanted = (offsets <= seen) & (offsets < self.lookback)
        ratios = linear_recurrence(self.ratios[candidate], (offsets == 0).astype(self.ratios.dtype))
        logs = self.candidates.logs(log_survival, candidate[None], t[None, None], wanted[None])[0]
        logs += self.weights.unrestricted(seen, candidate)
        return Terms(candidate, logs, ratios * self.factors[candidate])

    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood without the term for the kernel's integral."""
        timeline = self.timeline

        def log_total(seen: Array, t: Extended) -> Array:
            terms = self.survival_terms(seen, t)
            level = jnp.max(terms.levels)
            return jnp.log(jnp.sum(terms.relative_to(level))) + level

        if timeline.first_scored is None:
            opening, closing = 0.0, log_total(timeline.count, timeline.end)
        else:
            ends = timeline.start.map(jnp.append, timeline.end)
            opening, closing = jax.vmap(log_total)(timeline.counts_at_ends, ends)
        value = self.log_scale + closing - opening
        return nan_unless(self.is_sound, jnp.where(closing > NEVER / 2, value, -jnp.inf))

    def immigrant_levels(self, events: Array) -> tuple[Array, Array]:
        """The logarithm of each event's weight as an immigrant, and whether it has any."""
        initial = self.weights.initial[events + 1]
        is_possible = initial > NEVER / 2
        return jnp.where(is_possible, self.weights.shift[events] + initial, 0), is_possible

    def solve_factors(self) -> Factors:
        """Solve x = A x with x₀ = 1, so that JAX differentiates the solution implicitly."""
        events = jnp.arange(self.candidates.size, dtype=jnp.int32)
        levels, is_possible = self.immigrant_levels(events)

        @jax.checkpoint
        def multiply(x: Factors) -> Factors:
            total = self._replace(factors=x).fold(
                lambda total, terms: total + terms.relative_to(levels),
                jnp.zeros_like(levels),
                log_density,
                None,
                self.candidates.resets[1:],
                is_possible,
            )
            return x - jnp.pad(total, (1, 0))

        constant = lax.stop_gradient(self)
        return lax.custom_linear_solve(
            multiply,
            jnp.zeros_like(self.factors).at[0].set(1),
            solve=lambda _, b: constant.forward_substitution(b),
            transpose_solve=lambda _, b: constant.back_substitution(b),
        )

    def _tile(self, index: Array, back: Array) -> Float[Array, "block block"]:
        """The part of A with the rows of block `index` and the columns of block `index − back`."""
        rows, own = block_of(index), block_of(index - back)[None] + 1
        levels, is_possible = self.immigrant_levels(rows)
        logs = self.weights.after(rows[:, None], own)
        times, wanted = self.candidates.resets[rows + 1][:, None], is_possible[:, None]
        logs += self.candidates.logs(log_density, own, times, wanted & (logs > NEVER / 2))
        return jnp.exp(logs - levels[:, None])

    def _fold_tiles(
        self, index: Array, visit: Callable[[State, Array, Array], State], state: State, first: int
    ) -> State:
        """Fold `visit(state, tile, at)` over a block's tiles, from `first` blocks back.

        `at` is where the tile's candidates begin in a vector that is padded with a block in front.
        """

        def is_open(carry: tuple[Array, State]) -> Array:
            is_needed = any_in_batch((carry[0] - 1) * BLOCK < self.weights.lookback[index])
            return is_needed & (carry[0] <= index + 1)

        def step(carry: tuple[Array, State]) -> tuple[Array, State]:
            back, state = carry
            return back + 1, visit(state, self._tile(index, back), (index - back + 1) * BLOCK)

        return lax.while_loop(is_open, step, (jnp.int32(first), state))[1]

    def _row_sums(self, index: Array) -> Float[Array, " block"]:
        """A block's row sums of A. They are 1 but for rounding, which builds up in float32."""
        ones = jnp.ones(BLOCK, self.factors.dtype)
        if ones.dtype == np.float64:
            return ones
        sums = self._fold_tiles(index, lambda total, tile, _: total + tile.sum(1), 0 * ones, 0)
        return jnp.where(sums > 0, sums, 1)

    def forward_substitution(self, b: Factors) -> Factors:
        """Solve (I − A) x = b, from the first block to the last."""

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

    def back_substitution(self, b: Factors) -> Factors:
        """Solve (I − A)ᵀ x = b, from the last block to the first."""

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, x = state
            sums, at = self._row_sums(index), (index + 1) * BLOCK
            inner = -self._tile(index, jnp.int32(0)) / sums[:, None]
            own = _substitute(inner, _part(x, at), trans=1)

            def add(x: Array, tile: Array, at: Array) -> Array:
                return lax.dynamic_update_slice(x, _part(x, at) + _product(own / sums, tile), (at,))

            x = lax.dynamic_update_slice(x, own, (at,))
            return index - 1, self._fold_tiles(index, add, x, 1)

        start = (largest_in_batch(self.timeline.count // BLOCK), jnp.pad(b, (BLOCK - 1, 0)))
        return lax.while_loop(lambda state: state[0] >= 0, step, start)[1][BLOCK - 1 :]


@jax.custom_jvp
@batch_in_front
def _factors(filtered: Filter) -> Factors:
    """The factors x. Their value is 1, so the system is solved only for derivatives.

    If JAX ever dropped the custom rule, the derivatives would be NaN and not silently zero.
    """
    total = sum(map(jnp.sum, jax.tree.leaves((filtered.candidates.clock, filtered.ratios))))
    return filtered.factors + zero_with_nan_slope(jnp.asarray(total))


@_factors.defjvp
@batch_in_front
def _factors_rule(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    return jax.jvp(Filter.solve_factors, primals, tangents)


def _part(x: Array, at: Array) -> Float[Array, " block"]:
    return lax.dynamic_slice(x, (at,), (BLOCK,))


_product = partial(jnp.matmul, precision="highest")
_substitute = partial(solve_triangular, lower=True, unit_diagonal=True)
