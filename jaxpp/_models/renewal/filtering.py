"""Which event was the last immigrant? A forward filter over the most recent candidates.

Let wⱼ be the weight of the events so far with j as the last immigrant. At event i, the older weights
are multiplied by its excitation, and it gets the weight Σ wⱼ f(tᵢ − tⱼ). Keeping only the last `width`
candidates makes the cost linear. The clock's start is the first candidate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import any_in_batch
from ..._numerics.extended import Extended
from ..._parts.laws.base import log_density, log_survival, typical_value
from ..._parts.laws.excess import Excess
from ..excitation.timeline import Timeline
from .clock import Clock

_ENTRIES_AT_ONCE = 2**14
_NEVER = -1e30


class Weights(NamedTuple):
    """w = factor · exp(scale), oldest first.

    Only `factor` carries derivatives. Logarithms alone would lose them where the excitation is zero,
    which is where a fit has to decide whether there is any.
    """

    scale: Float[Array, "*batch width"]
    factor: Float[Array, "*batch width"]

    def times_exp(self, logs: Array) -> tuple[Float[Array, "*batch width"], Float[Array, "*batch"]]:
        """w · exp(logs), as terms of ordinary size and the logarithm that was taken out."""
        exponents = self.scale + logs
        top = lax.stop_gradient(
            jnp.max(jnp.where(self.factor > 0, exponents, _NEVER), -1, initial=_NEVER)
        )
        return self.factor * jnp.exp(jnp.minimum(exponents - top[..., None], 30)), top

    def log_sum(self, logs: Array) -> Float[Array, "*batch"]:
        terms, top = self.times_exp(logs)
        return top + jnp.log(jnp.sum(terms, -1))


class Pass(NamedTuple):
    """The weights when the window opens and closes, and the logarithm taken out in between."""

    opening: Weights
    closing: Weights
    log_scale: Float[Array, ""]
    # The oldest candidate's share of each new weight, summed: about what dropping it has cost.
    dropped: Float[Array, ""]


class Filter(NamedTuple):
    clock: Clock
    timeline: Timeline
    origin: Extended
    excitation: Float[Array, " slots"]
    width: int

    def ages(
        self, seen: Int[Array, " n"], t: Extended
    ) -> tuple[Float[Array, "n width"], Int[Array, "n width"]]:
        """After `seen` events, each candidate's age at `t`, and its slot: −1 for the clock's start."""
        slots = seen[:, None] + jnp.arange(-self.width, 0, dtype=jnp.int32)[None]
        candidates = self.origin.map(
            lambda x, times: jnp.append(jnp.full(self.width, x), times), self.timeline.times
        )
        rows = candidates.map(
            lambda x: jax.vmap(lambda i: lax.dynamic_slice_in_dim(x, i, self.width))(seen)
        )
        return t[:, None] - rows, slots

    def logs(
        self, function: Any, seen: Int[Array, " n"], t: Extended, wanted: Array | None = None
    ) -> Float[Array, "n width"]:
        """`log_density` or `log_survival` of each candidate's age."""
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
        """With `keep`, also the weights after each number of events, which takes n × width memory."""
        timeline, dtype = self.timeline, self.excitation.dtype
        length = min(timeline.size, max(16, _ENTRIES_AT_ONCE // self.width))
        blocks = jnp.arange(-(-timeline.size // length) * length, dtype=jnp.int32).reshape(
            -1, length
        )
        least = (1e-100 if dtype == np.float64 else 1e-15) / typical_value(self.clock.gaps)

        def step(state: Pass, row: tuple[Array, ...]) -> tuple[Pass, Any]:
            slot, logs, ratio, log_excitation = row
            terms, top = state.closing.times_exp(logs)
            total = jnp.sum(terms)
            size = lax.stop_gradient(jnp.where(total > 0, total, 1))
            scale = jnp.append(state.closing.scale[1:] + log_excitation, top + jnp.log(size))
            factor = jnp.append(state.closing.factor[1:] * ratio, total / size)
            shift = jnp.max(jnp.where(factor > 0, scale, _NEVER))
            live = slot < timeline.count
            weights = _choose(
                live, Weights(jnp.clip(scale - shift, _NEVER, -_NEVER), factor), state.closing
            )
            opening = state.opening
            if timeline.first_scored is not None:
                opening = _choose(slot < timeline.first_scored, weights, opening)
            outputs = (
                jnp.where(timeline.is_scored(slot), shift, 0),
                jnp.where(live, terms[0] / size, 0),
            )
            return state._replace(opening=opening, closing=weights), (
                outputs,
                weights if keep else None,
            )

        # Reverse mode computes each block again instead of keeping it.
        @jax.checkpoint
        def visit(state: Pass, slots: Array) -> tuple[Pass, Any]:
            within = jnp.minimum(slots, timeline.size - 1)
            logs = self.logs(log_density, within, timeline.times[within], slots < timeline.count)
            excitation = self.excitation[within]
            size = lax.stop_gradient(jnp.maximum(excitation, least))
            state, ((shifts, dropped), kept) = lax.scan(
                step, state, (slots, logs, excitation / size, jnp.log(size))
            )
            # An infinite density makes the likelihood infinite.
            shifts = jnp.where(jnp.any(logs == jnp.inf), jnp.nan, jnp.sum(shifts))
            return state._replace(
                log_scale=state.log_scale + shifts, dropped=state.dropped + jnp.sum(dropped)
            ), kept

        def visit_if_needed(state: Pass, slots: Array) -> tuple[Pass, Any]:
            if keep or len(blocks) == 1:
                return visit(state, slots)
            return lax.cond(
                any_in_batch(slots[0] < timeline.count), visit, lambda x, _: (x, None), state, slots
            )

        newest = np.arange(self.width) == self.width - 1
        first = Weights(jnp.where(newest, 0, _NEVER).astype(dtype), jnp.asarray(newest, dtype))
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
        dropped = final.dropped + terms[0] / jnp.sum(terms)
        tolerance = 1e-12 if value.dtype == np.float64 else 1e-8
        negligible = (dropped <= tolerance * (100 + timeline.count.astype(value.dtype))) & (
            value > _NEVER / 2
        )
        return jnp.where(value <= _NEVER / 2, -jnp.inf, value), negligible | (
            timeline.count < self.width
        )


def _choose(condition: Array, if_true: Weights, if_false: Weights) -> Weights:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
