"""Which event was the last immigrant? A forward filter over the most recent candidates.

Let wⱼ be the weight of the events so far with j as the last immigrant. At event i, the older
weights are multiplied by its excitation, and it gets the weight Σ wⱼ f(tᵢ − tⱼ). Keeping only the
last `width` candidates makes the cost linear. The clock's start is the first candidate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import any_in_batch
from ..._numerics.extended import Extended
from ..._numerics.recurrence import running_sum
from ..._numerics.scaled import NEVER
from ..._numerics.special import log
from ..._parts.laws.evaluation import log_density, log_survival, typical_value
from ..._parts.laws.excess import Excess
from ..excitation.timeline import Timeline
from .clock import Clock
from .weights import Weights

_BLOCK = 64
# Most blocks of a long sequence need only so many candidates from before them.
_RECENT, _LONG = 64, 2048
# For each event, the share of its weight that may go missing.
_NEGLIGIBLE = {"float64": 1e-11, "float32": 1e-8}


class Pass(NamedTuple):
    """The weights when the window opens and closes, and the logarithm taken out in between."""

    opening: Weights
    closing: Weights
    log_scale: Float[Array, ""]
    # The oldest candidate's share of each new weight, summed: about what dropping it has cost.
    dropped: Float[Array, ""]


class _Block(NamedTuple):
    slots: Int[Array, " block"]
    excitation: Float[Array, " block"]


class Filter(NamedTuple):
    clock: Clock
    timeline: Timeline
    origin: Extended
    excitation: Float[Array, " slots"]
    width: int

    def ages(
        self, seen: Int[Array, " n"], t: Extended
    ) -> tuple[Float[Array, "n width"], Int[Array, "n width"]]:
        """After `seen` events, each candidate's age at `t`, and its slot: −1 for the origin."""
        slots = seen[:, None] + jnp.arange(-self.width, 0, dtype=jnp.int32)[None]
        candidates = self.timeline.times[jnp.maximum(slots, 0)].where(slots >= 0, self.origin)
        return t[:, None] - candidates, slots

    def logs(
        self, function: Any, seen: Int[Array, " n"], t: Extended, wanted: Array | None = None
    ) -> Float[Array, "n width"]:
        """A function of the gaps' law, such as `log_density`, at each candidate's age."""
        (ages, slots), gaps = self.ages(seen, t), self.clock.gaps
        wanted = jnp.ones(seen.shape, bool) if wanted is None else wanted
        values = function(
            gaps, jnp.where((slots >= -1) & wanted[:, None], ages, typical_value(gaps))
        )
        if not self.clock.is_delayed:
            return values
        age = jnp.where(wanted & (seen < self.width), t - self.origin, typical_value(gaps))
        return jnp.where(slots == -1, function(Excess(gaps), age)[:, None], values)

    def run(self, *, keep: bool = False) -> tuple[Pass, Any]:
        """With `keep`, also the weights after each number of events, in events × width memory."""
        size, dtype = self.timeline.size, self.excitation.dtype
        length = min(size, _BLOCK)
        slots = jnp.arange(-(-size // length) * length, dtype=jnp.int32).reshape(-1, length)
        tries_narrow = (
            size > _LONG and self.width >= _RECENT + _BLOCK and dtype == np.float64 and not keep
        )

        def visit(state: Pass, block: _Block) -> tuple[Pass, Any]:
            if not tries_narrow:
                return self._in_logs(state, block, keep)
            quick, enough = self._by_solving(state, block)
            return lax.cond(
                any_in_batch(~enough),
                lambda: self._in_logs(state, block, keep),
                lambda: (quick, None),
            )

        # Reverse mode computes each block again. This has to enclose the `cond`, which would
        # otherwise keep a copy of the whole sequence for every block.
        @jax.checkpoint
        def visit_if_needed(state: Pass, block: _Block) -> tuple[Pass, Any]:
            if keep or size <= _LONG:
                return visit(state, block)
            needed = any_in_batch(block.slots[0] < self.timeline.count)
            return lax.cond(needed, visit, lambda state, _: (state, None), state, block)

        first = Weights.of_newest(self.width)
        blocks = _Block(slots, self.excitation[jnp.minimum(slots, size - 1)])
        final, kept = lax.scan(visit_if_needed, Pass(first, first, *jnp.zeros(2, dtype)), blocks)
        if keep:
            kept = jax.tree.map(
                lambda x, rows: jnp.vstack([x, rows.reshape(-1, self.width)]), first, kept
            )
        return final, kept

    def log_likelihood(self, final: Pass) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """Less the kernel's integral; and whether the dropped candidates are negligible."""
        timeline = self.timeline
        logs = self.logs(
            log_survival, timeline.counts_at_ends, timeline.start.map(jnp.append, timeline.end)
        )
        value = final.log_scale + final.closing.log_sum(logs[1]) - final.opening.log_sum(logs[0])

        terms, _ = final.closing.times_exp(logs[1])
        allowed = 2 * _NEGLIGIBLE[value.dtype.name] * (100 + timeline.count.astype(value.dtype))
        negligible = (final.dropped + terms[0] / jnp.sum(terms) <= allowed) & (value > NEVER / 2)
        return jnp.where(value <= NEVER / 2, -jnp.inf, value), negligible | (
            timeline.count < self.width
        )

    def _least_excitation(self) -> Float[Array, ""]:
        """Negligible, but with a reciprocal that second derivatives can square."""
        share = 1e-100 if self.excitation.dtype == np.float64 else 1e-15
        return share / typical_value(self.clock.gaps)

    def _log_densities(self, slots: Int[Array, " n"]) -> Float[Array, "n width"]:
        """Of the gap from each candidate to each event."""
        within = jnp.minimum(slots, self.timeline.size - 1)
        return self.logs(
            log_density, within, self.timeline.times[within], slots < self.timeline.count
        )

    def _in_logs(self, state: Pass, block: _Block, keep: bool) -> tuple[Pass, Any]:
        timeline, (slots, excitation), logs = self.timeline, block, self._log_densities(block.slots)
        sizes = lax.stop_gradient(jnp.maximum(excitation, self._least_excitation()))

        def step(carry: tuple[Weights, Weights], row: tuple[Array, ...]) -> tuple[Any, Any]:
            (opening, closing), (slot, *event) = carry, row
            weights, shift, dropped = closing.after(*event)
            weights = weights.where(slot < timeline.count, closing)
            if timeline.first_scored is not None:
                opening = weights.where(slot < timeline.first_scored, opening)
            return (opening, weights), (shift, dropped, weights if keep else None)

        rows = (slots, logs, excitation / sizes, jnp.log(sizes))
        (opening, closing), (shifts, dropped, kept) = lax.scan(
            step, (state.opening, state.closing), rows
        )
        gain = jnp.sum(jnp.where(timeline.is_scored(slots), shifts, 0))
        # An infinite density leaves no weights to go on with.
        gain = jnp.where(jnp.any(logs == jnp.inf), jnp.nan, gain)
        dropped = jnp.sum(jnp.where(slots < timeline.count, dropped, 0))
        return Pass(opening, closing, state.log_scale + gain, state.dropped + dropped), kept

    def _by_solving(self, state: Pass, block: _Block) -> tuple[Pass, Bool[Array, ""]]:
        """The same as one triangular system, and whether nothing was lost by that.

        The candidates are the block's own events and the few before it.
        """
        timeline, gaps, slots = self.timeline, self.clock.gaps, block.slots
        times = timeline.times[slots[0] + jnp.arange(-_RECENT, _BLOCK, dtype=jnp.int32)]
        scored = timeline.is_scored(slots)
        suitable = (slots[0] >= _RECENT) & (slots[-1] < timeline.count) & (scored[0] == scored[-1])
        earlier = np.arange(-_RECENT, _BLOCK) < np.arange(_BLOCK)[:, None]
        ages = times[_RECENT:, None] - times[None]
        suitable &= jnp.all(times[1:] - times[:-1] > 0)
        logs = gaps._log_density(jnp.where(earlier & suitable, ages, typical_value(gaps)))

        # Each row is divided by its own size, so that no weight can overflow. `products` is the
        # logarithm of the product of the excitations since the block began.
        faded = log(jnp.maximum(block.excitation, self._least_excitation()))
        sizes = lax.stop_gradient(jnp.maximum(faded, jnp.max(logs, axis=1)))
        products = jnp.pad(running_sum(faded - sizes), (_RECENT, 0))
        exponents = logs + (products[_RECENT - 1 : -1] - sizes)[:, None] - products[None]
        matrix = jnp.exp(jnp.where(earlier, exponents, -jnp.inf))

        old, top = state.closing.newest(_RECENT).times_exp(jnp.zeros(_RECENT))
        known = jnp.matmul(matrix[:, :_RECENT], old, precision="highest")
        new = solve_triangular(-matrix[:, _RECENT:], known, lower=True, unit_diagonal=True)
        closing, shift = Weights.of(
            jnp.append(old, new) * jnp.exp(products[-1] - products), self.width
        )

        terms, _ = lax.stop_gradient(state.closing.times_exp(self._log_densities(slots[:1])[0]))
        dropped = jnp.sum(terms[:-_RECENT]) / jnp.sum(terms)
        enough = suitable & (dropped <= _NEGLIGIBLE["float64"] * _BLOCK)
        enough &= jnp.min(new) > 1e-80
        # Logarithms cannot give the derivative at a branching of zero.
        enough &= jnp.max(faded - sizes) > -10
        gain = jnp.where(scored[0], top + shift + jnp.sum(sizes), 0)
        opening = state.opening.where(scored[0], closing)
        return Pass(opening, closing, state.log_scale + gain, state.dropped + dropped), enough
