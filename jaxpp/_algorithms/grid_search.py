"""Starting points for a kernel, from a grid search of the likelihood over every time scale.

The likelihood is concave except in the decay, where it can have several peaks. One pass over the
events, with their types pooled, evaluates an exponential kernel on a grid of decays and of
endogenous shares, which are the shares of the events that are children.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.checks import type_count
from .._data.datasets import Datasets, closed_up
from .._data.events import Events
from .._parts.kernels.base import AbstractKernel, internals_of
from .._parts.parameters import InitialValues, prefixed
from .._runtime.cpu import VECTOR_LANES, computed_once, in_one_kernel, on_cpu
from .._runtime.vector_math import exp, log_of_product
from .._summation.blocks import Block, fold_timeline
from .._summation.exponential import share_in_window
from .._summation.moments import step_with_ties
from .._summation.timeline import Timeline

_DECAYS = 16
_SHARES = np.array([0.002, 0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 0.97])
_BLOCK, _LONG = 4096, 65536
# A product of VECTOR_LANES such factors stays finite.
_LARGEST_FACTOR = 1e9


class Scales(NamedTuple):
    """For each dataset: decays (unless fixed), the endogenous share, and whether to try them."""

    decay: Any
    share: Float[np.ndarray, " datasets"]
    wanted: Bool[np.ndarray, " datasets"]


class GridSearch(NamedTuple):
    """At each decay, the best share and its gain in log-likelihood over a Poisson process."""

    log_decay: Float[np.ndarray, "datasets decays"]
    share: Float[np.ndarray, "datasets decays"]
    gain: Float[np.ndarray, "datasets decays"]


def kernel_starts(
    kernel: AbstractKernel, data: Datasets, free: tuple[str, ...], exhaustive: bool
) -> list[tuple[InitialValues, Scales]]:
    """Starting values for a model's `kernel`, each with the scales that it came from."""
    counts = data.counts_by_type(type_count(kernel))
    # Every type that occurs has children in the mix of types that was observed.
    mix = counts / counts.sum(1, keepdims=True)
    pattern = mix[:, :, None] * (counts > 0)[:, None, :]
    h = internals_of(kernel)
    shaped = any(x.startswith("kernel.") and x != f"kernel.{h.weights_name}" for x in free)
    if shaped and h.weights_name:
        found = _time_scales(data, h.time_scale_count, exhaustive)
    else:
        half = np.full(data.count, 0.5)
        found = [Scales(None, half, half > 0)]
    return [
        (prefixed("kernel", h.initial_values(x.share[:, None, None] * pattern, x.decay)), x)
        for x in found
    ]


def _time_scales(data: Datasets, terms: int, exhaustive: bool) -> list[Scales]:
    """The grid's peaks. `exhaustive` adds more, for a model unlike the grid's exponential."""
    grid = _search(closed_up(data))
    found = _peaks(grid)
    everywhere = np.ones(data.count, bool)
    if exhaustive and terms == 1:
        share = np.maximum(grid.share, 0.1)
        return found + [
            Scales(np.exp(grid.log_decay[:, [k]]), share[:, k], everywhere)
            for k in range(1, _DECAYS - 2, 2)
        ]
    if terms == 1:
        return found

    # Fan the terms out around the best single decay, and across every scale that shows an effect.
    best, share = found[0].decay, np.maximum(found[0].share, 0.1)
    ladder = np.linspace(0, 1, terms)
    fans = [(8.0, 0.5), (30.0, 0.0), (30.0, 1.0)]
    if exhaustive:
        fans += [(3.0, 0.5), (100.0, 0.5), (1000.0, 0.0), (1000.0, 1.0)]
    decays = [best * ratio ** ((ladder - centre) * (terms - 1)) for ratio, centre in fans]
    top = grid.gain.max(1, keepdims=True)
    is_high = grid.gain >= np.minimum(top, top / 4)
    slowest = np.min(grid.log_decay, 1, where=is_high, initial=np.inf, keepdims=True) - 0.5
    fastest = np.max(grid.log_decay, 1, where=is_high, initial=-np.inf, keepdims=True) + 0.5
    decays.append(np.exp(slowest + (fastest - slowest) * ladder))
    return [Scales(decay, share, everywhere) for decay in decays]


def _search(data: Datasets) -> GridSearch:
    count, length = data.counts_by_type(1), data.length()[:, None]
    longest, shortest = data.each_on_host(_longest_and_shortest_lag)
    longest = longest.max(1)
    log_decay = np.linspace(
        -np.log(2 * longest), -np.log(np.minimum(shortest.min(1), longest / 100)), _DECAYS, axis=1
    )

    # λ is proportional to 1 + boost · Σ exp(−decay · lag), and the constant has a closed form.
    decay = np.exp(log_decay)
    span = decay * length / data.sequences_each
    rough_integral = count * (1 + np.expm1(-span) / span)
    boost = (_SHARES / (1 - _SHARES))[:, None] * (decay * length / rough_integral)[:, None]
    logs, integral = _totals_on_grid(data, decay, boost)
    odds = boost * (np.maximum(integral, 0) / (decay * length))[:, None]
    gain = logs - count[..., None] * np.log1p(odds)

    best = gain.argmax(1)[:, None]
    odds, gain = (np.take_along_axis(x, best, 1)[:, 0] for x in (odds, gain))
    return GridSearch(log_decay, odds / (1 + odds), gain)


def _totals_on_grid(data: Datasets, *grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_sums_on_grid` for each dataset. On a lone, long sequence, two cores split the decays."""
    parts = 2 if data.is_lone and data.slots > _LONG and on_cpu() else 1
    halves = tuple(np.concatenate(np.split(x, parts, -1)) for x in grid)
    rows = np.tile(np.arange(data.count), parts)
    totals = data.total(_sums_on_grid, (), halves, rows, is_shared=parts > 1)
    return jax.tree.map(lambda x: np.concatenate(np.split(x, parts), -1), totals)


def _peaks(grid: GridSearch) -> list[Scales]:
    """The highest local maxima, as long as a finer grid might have ranked them first."""
    walled = np.pad(grid.gain, ((0, 0), (1, 1)), constant_values=-np.inf)
    heights = np.where(
        (grid.gain >= walled[:, :-2]) & (grid.gain > walled[:, 2:]), grid.gain, -np.inf
    )
    top = heights.max(1)
    rows, found = np.arange(len(top)), []
    for column in np.argsort(-heights, axis=1)[:, :3].T:
        wanted = heights[rows, column] >= top - np.abs(top) / 3 - 3
        # Move to the top of the parabola through the peak and its neighbours.
        inner = np.clip(column, 1, _DECAYS - 2)
        left, middle, right = (grid.gain[rows, inner + side] for side in (-1, 0, 1))
        curvature = 2 * middle - left - right
        shift = np.where(
            wanted & (column == inner),
            (right - left) / (2 * np.where(curvature > 0, curvature, np.inf)),
            0,
        )
        log_decay = grid.log_decay[rows, column] + shift * (
            grid.log_decay[:, 1] - grid.log_decay[:, 0]
        )
        found.append(Scales(np.exp(log_decay)[:, None], grid.share[rows, column], wanted))
    return found


def _longest_and_shortest_lag(batch: Any) -> tuple[np.ndarray, np.ndarray]:
    gaps = np.diff(batch.times[:, : batch.count.max()])
    wanted = (gaps > 0) & (np.arange(1, gaps.shape[1] + 1) < batch.count[:, None])
    earliest = (batch if batch.history is None else batch.history).window.start
    return batch.window.end - earliest, gaps.min(1, where=wanted, initial=np.inf)


def _sums_on_grid(_: tuple[()], grid: tuple[Array, Array], events: Events) -> tuple[Array, Array]:
    """Σ log(1 + boost · sum) over the events, and the kernel's integral, on the grid."""
    decay, boost = grid
    timeline, largest_sum = Timeline.of(events), _LARGEST_FACTOR / boost[-1]

    def step(state: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[Any, Array]:
        factor, gap, scored = inputs
        tied, (total,) = step_with_ties(state[1], state[:1], gap, factor)
        return (total, tied), jnp.where(scored, jnp.minimum(total, largest_sum), 0)

    def visit(state: tuple[Any, Array], block: Block) -> tuple[Any, Array]:
        factors = exp(-jnp.maximum(block.gaps, 0)[:, None] * decay[None])
        last, sums = in_one_kernel(
            lambda: lax.scan(step, state[0], (factors, block.gaps, block.scored))
        )
        # One logarithm serves many events.
        parts = sums.reshape(-1, VECTOR_LANES, 1, len(decay))
        product = reduce(jnp.multiply, (1 + boost[None] * x for x in jnp.unstack(parts, axis=1)))
        return last, state[1] + log_of_product(computed_once(product))

    start = ((jnp.zeros_like(decay), jnp.zeros(())), jnp.zeros_like(boost))
    (last, at_final), logs = fold_timeline(timeline, visit, start, _BLOCK)
    final = timeline.times[jnp.maximum(timeline.count - 1, 0)]
    live = jnp.arange(timeline.size, dtype=jnp.int32) < timeline.count
    if timeline.first_scored is not None:
        shares = share_in_window(timeline, timeline.times, decay[None])
        return logs, jnp.sum(jnp.where(live[:, None], shares, 0), axis=0)
    remaining = (last + at_final) * jnp.exp(-decay * (timeline.end - final))
    return logs, timeline.count.astype(decay.dtype) - remaining
