"""The tuned likelihood of one type with one exponential, with its derivatives, in one pass.

With sₘ = Σ lagᵐ exp(−decay · lag) over earlier events, λ = baseline + branching · decay · s₀, and
∂sₘ/∂decay = −sₘ₊₁. So three running sums give the value, the gradient and the Hessian.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.events import Events
from ..._numerics.loops import any_in_batch
from ..._numerics.newton import QuadraticModel
from ..._parts.kernels.exponential import Exponential
from ..._parts.parameters import unchecked
from ..._parts.rates.baseline import Baseline
from ..._runtime.cpu import VECTOR_LANES, narrow_scan, with_cpu_shortcut
from ..._runtime.threads import Shard
from ..._runtime.vector_math import exp, sum_of_logs
from ..._summation.blocks import Block, Stretch, fold_timeline
from ..._summation.exponential import share_derivatives
from ..._summation.moments import step_with_ties
from ..._summation.timeline import Timeline
from ..objective import AbstractObjective, Layout, dense_curvature, dense_layout
from .likelihood import general_log_likelihood

Parameters = Float[Array, "3"]

# XLA splits work on the larger block among the cores, which only hinders if each has a shard.
_BLOCK, _SHARD_BLOCK = 16384, 8192
# exp(-50), even times 50², is lost in the rounding of 1.
_FULLY_DECAYED = 50


def pack(baseline: Array, kernel: Any) -> Parameters:
    """The baseline, the branching and the decay."""
    return jnp.concatenate([x.ravel() for x in (baseline, kernel.branching, kernel.decay)])


def derivatives(
    parameters: Parameters, timeline: Timeline, order: int, shard: Shard | None = None
) -> tuple[Array, ...]:
    """The log-likelihood, then its gradient if `order` ≥ 1, then minus its Hessian if it is 2."""
    baseline, branching, decay = parameters

    def visit(state: tuple[Any, Array], block: Block) -> tuple[Any, Array]:
        steps = (block.gaps, exp(-decay * jnp.maximum(block.gaps, 0)))
        last, moments = narrow_scan(_step, state[0], steps)
        rate = jnp.where(block.scored, baseline + branching * decay * moments[0], 1)
        # The slopes of log λ; then their products, and what λ's own curvature adds.
        terms = []
        if order >= 1:
            weight = block.scored.astype(rate.dtype) / rate
            terms += [
                weight,
                weight * decay * moments[0],
                weight * (moments[0] - decay * moments[1]),
            ]
        if order == 2:
            terms += [terms[i] * terms[j] for i, j in zip(*np.triu_indices(3), strict=True)]
            terms += [terms[0] * (decay * moments[2] - 2 * moments[1])]
        totals = [sum_of_logs(rate)[None], _areas(timeline, block, decay, order), _sum_each(terms)]
        return last, state[1] + jnp.concatenate(totals)

    zero = jnp.zeros_like(decay)
    start = ((zero, [zero] * (order + 1)), jnp.zeros((2, 6, 14)[order], decay.dtype))
    length, stretch = timeline.end - timeline.start, None
    if shard is not None:
        length /= shard.parts.astype(length.dtype)
        stretch = Stretch.of(timeline, shard, _FULLY_DECAYED / decay)
    longest = _SHARD_BLOCK if stretch else _BLOCK
    logs, *totals = fold_timeline(timeline, visit, start, longest, stretch)[1]
    areas, totals = totals[: order + 1], totals[order + 1 :]
    value = logs - baseline * length - branching * areas[0]
    if order == 0:
        return (value,)

    cross = totals[2] - areas[1]
    gradient = jnp.stack([totals[0] - length, totals[1] - areas[0], branching * cross])
    if order == 1:
        return value, gradient

    mm, ma, mb, aa, ab, bb, second = totals[3:]
    mb, ab, bb = (
        branching * mb,
        branching * ab - cross,
        branching * (branching * bb - second + areas[2]),
    )
    return value, gradient, jnp.array([[mm, ma, mb], [ma, aa, ab], [mb, ab, bb]])


def _step(state: tuple[Array, Any], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
    tied, moments = step_with_ties(*state, *inputs)
    return (tied, moments), moments


def _areas(timeline: Timeline, block: Block, decay: Array, order: int) -> Float[Array, " order+1"]:
    """The block's part of the integral per unit of branching, and its derivatives in the decay."""

    def by_event() -> Array:
        times, ages = block.times.where(block.live, timeline.end), None
        spans = timeline.end - times
        if timeline.first_scored is not None:
            ages = jnp.maximum(timeline.start - times, 0)
            spans = jnp.where(ages > 0, timeline.end - timeline.start, spans)
        return _sum_each(share_derivatives(decay, ages, spans, order))

    all_decayed = (
        block.scored[0]
        & block.scored[-1]
        & (decay * (timeline.end - block.times[-1]) > _FULLY_DECAYED)
    )
    one_each = jnp.zeros(order + 1, decay.dtype).at[0].set(len(block.gaps))
    return lax.cond(any_in_batch(~all_decayed), by_event, lambda: one_each)


def _sum_each(terms: list[Array]) -> Array:
    """One reduction for all, so that what they share is computed once."""
    if not terms:
        return jnp.zeros(0)
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    columns = [term.reshape(-1, VECTOR_LANES) for term in terms]
    lanes = lax.reduce(
        columns, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,)
    )
    return jnp.stack(lanes).sum(1)


def _plain(parameters: Parameters, timeline: Timeline) -> Float[Array, ""]:
    kernel = unchecked(Exponential, branching=parameters[1], decay=parameters[2])
    return general_log_likelihood(Baseline(parameters[:1]), kernel, timeline)


log_likelihood = with_cpu_shortcut(
    _plain,
    value=lambda parameters, timeline: derivatives(parameters, timeline, 0)[0],
    value_and_gradient=lambda parameters, timeline: derivatives(parameters, timeline, 1),  # pyright: ignore
)


class SingleObjective(AbstractObjective):
    @property
    def divisible(self) -> bool:
        return True

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout(
            [numbers[name] for name in ("baseline", "kernel.branching", "kernel.decay")]
        )

    def quadratic_model(self, model: Any, prepared: Events, shard: Shard) -> QuadraticModel:
        parameters = pack(model.baseline, model.kernel)
        timeline = Timeline.of(prepared)
        value, gradient, curvature = derivatives(parameters, timeline, 2, shard)
        return QuadraticModel(value, gradient, dense_curvature(curvature))
