"""The tuned likelihood of one type with one exponential: derivatives ride along a single pass.

With sₘ = Σ lagᵐ exp(−decay · lag) over earlier events, λ = baseline + branching · decay · s₀, and
∂sₘ/∂decay = −sₘ₊₁. So three running sums give the value, the gradient and the Hessian.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.events import Events
from ..._numerics.derivatives import elementwise_derivatives, with_cpu_shortcut
from ..._numerics.newton import Expansion
from ..._numerics.special import log
from ..._parts.kernels import Exponentials
from ..objective import AbstractObjective, Layout, dense_curvature, dense_layout
from . import sums
from .timeline import LANES, Block, Timeline

Parameters = Float[Array, "3"]

_BLOCK = 32768


def pack(baseline: Array, kernel: Exponentials) -> Parameters:
    return jnp.concatenate([x.ravel() for x in (baseline, *kernel)])


def expansion(parameters: Parameters, timeline: Timeline, order: int) -> tuple[Array, ...]:
    """The log-likelihood, then its gradient if `order` ≥ 1, then minus its Hessian if it is 2."""
    baseline, branching, decay = parameters

    def visit(state: tuple[Any, Array], block: Block) -> tuple[Any, Array]:
        last, moments = lax.scan(
            _advance, state[0], (jnp.exp(-decay * block.gaps), block.gaps, block.arrivals)
        )
        rate = jnp.where(block.scored, baseline + branching * decay * moments[0], 1)
        weight = jnp.where(block.scored, 1 / rate, 0)
        spent = elementwise_derivatives(
            lambda x: jnp.where(block.live, timeline.spent(block.times, x), 0), decay[None], order
        )
        # The value; the slopes of log λ; their products; and the second derivatives of λ over λ.
        terms = [log(rate), *spent]
        if order >= 1:
            slopes = [
                weight,
                weight * decay * moments[0],
                weight * (moments[0] - decay * moments[1]),
            ]
            terms += slopes
            if order == 2:
                terms += [slopes[i] * slopes[j] for i, j in zip(*np.triu_indices(3), strict=True)]
                terms += [weight * (decay * moments[2] - 2 * moments[1])]
        return last, state[1] + _sum_each(terms)

    zero = jnp.zeros_like(decay)
    start = ((zero,) * (order + 1), jnp.zeros((2, 6, 14)[order], decay.dtype))
    logs, *totals = timeline.fold(visit, start, _BLOCK)[1]
    spent, totals = totals[: order + 1], totals[order + 1 :]
    length = timeline.end - timeline.start
    value = logs - baseline * length - branching * spent[0]
    if order == 0:
        return (value,)

    cross = totals[2] - spent[1]
    gradient = jnp.stack([totals[0] - length, totals[1] - spent[0], branching * cross])
    if order == 1:
        return value, gradient

    mm, ma, mb, aa, ab, bb, bend = totals[3:]
    mb, ab, bb = (
        branching * mb,
        branching * ab - cross,
        branching * (branching * bb - bend + spent[2]),
    )
    return value, gradient, jnp.array([[mm, ma, mb], [ma, aa, ab], [mb, ab, bb]])


def _advance(moments: tuple[Array, ...], step: tuple[Array, Array, Array]) -> tuple[Any, Any]:
    factor, gap, arrivals = step
    total = moments[0] + arrivals
    moved = [total]
    if len(moments) > 1:
        moved.append(moments[1] + gap * total)
    if len(moments) > 2:
        moved.append(moments[2] + gap * (2 * moments[1] + gap * total))
    moments = tuple(factor * x for x in moved)
    return moments, moments


def _sum_each(terms: list[Array]) -> Array:
    """One reduction for all, so that what they share is computed once."""
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    columns = [term.reshape(-1, LANES) for term in terms]
    lanes = lax.reduce(
        columns, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,)
    )
    return jnp.stack(lanes).sum(1)


def _plain(parameters: Parameters, timeline: Timeline) -> Array:
    return sums.log_likelihood(
        parameters[:1], Exponentials(*parameters[1:].reshape(2, 1, 1, 1)), timeline
    )


log_likelihood = with_cpu_shortcut(
    _plain,
    value=lambda parameters, timeline: expansion(parameters, timeline, 0)[0],
    value_and_gradient=lambda parameters, timeline: expansion(parameters, timeline, 1),  # pyright: ignore
)


class SingleObjective(AbstractObjective):
    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout(
            [numbers[name] for name in ("baseline", "kernel.branching", "kernel.decay")]
        )

    def expand(self, model: Any, prepared: Events) -> Expansion:
        parameters = pack(model.baseline, model.kernel._exponentials())
        value, gradient, curvature = expansion(parameters, Timeline.of(prepared), 2)
        return Expansion(value, gradient, dense_curvature(curvature))
