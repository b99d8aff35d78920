"""Adaptive quadrature over many segments at once, from one shared budget of panels.

Each segment is integrated in u, where x = lower + (upper − lower) u², since an intensity changes
fastest just after an event. Panels are chosen without derivatives, and then summed with them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .arrays import any_in_batch, float_dtype, nan_unless
from .derivatives import without_derivatives
from .loops import bounded_loop
from .quadrature import ERROR_WEIGHTS, NODES, WEIGHTS
from .recurrence import running_sum

Integrand = Callable[[Int[Array, ""], Float[Array, ""]], Float[Array, " columns"]]

_PANELS_EACH, _SPARE_PANELS = 24, 2048
# Between the rule's first node and this one, a finite integrand has not yet moved.
_PROBE = 1e-10


class _Panels(NamedTuple):
    segment: Int[Array, " panels"]
    left: Float[Array, " panels"]
    width: Float[Array, " panels"]


class _Search(NamedTuple):
    panels: _Panels
    used: Int[Array, ""]
    # A ring of the panels that have yet to be judged.
    queue: Int[Array, " panels"]
    head: Int[Array, ""]
    tail: Int[Array, ""]


def integrate_segments(
    f: Integrand, lower: Float[Array, " segments"], upper: Float[Array, " segments"], columns: int
) -> Float[Array, "segments columns"]:
    """∫ f(segment, x) dx, and 0 where `upper` is not above `lower`.

    Each panel's estimated error is below 1e-8 (1e-5 in float32), or that share of its value if it
    is over 1. If the budget does not allow that, everything is NaN.
    """
    size, live = len(lower), upper > lower
    budget, chunk = _PANELS_EACH * size + _SPARE_PANELS, max(16, -(-size // 4))
    # An empty segment is still evaluated in spare rows, so it is moved away from 0.
    lower, length = jnp.where(live, lower, 1), jnp.where(live, upper - lower, 1)

    def samples(panel: _Panels, nodes: np.ndarray) -> tuple[Array, Array]:
        """f at these nodes, and dx per unit of a rule's weight."""
        u, span = panel.left + panel.width * nodes.astype(lower.dtype), length[panel.segment]
        x = lower[panel.segment] + jnp.maximum(span * u**2, np.finfo(u.dtype).tiny ** 0.9)
        values = jax.vmap(f, (None, 0))(panel.segment, x)
        return values, 2 * span * panel.width * u

    def is_rough(panel: _Panels) -> Bool[Array, ""]:
        values, spacing = samples(panel, np.append(NODES, _PROBE))
        total, error = (_weigh(x, spacing[:-1], values[:-1]) for x in (WEIGHTS, ERROR_WEIGHTS))
        # The node at the segment's start has no weight, so check that it hides no brief peak.
        is_finite = jnp.abs(values[0] - values[-1]) <= 1e-3 * jnp.abs(values[0])
        hidden = jnp.abs(values[0] - values[1]) * spacing[1] * panel.width * float(NODES[1]) / 2
        error = jnp.abs(error) + jnp.where(is_finite & (panel.left == 0), hidden, 0)
        tolerance = 1e-8 if float_dtype() == np.float64 else 1e-5
        return jnp.sum(error) > tolerance * jnp.maximum(jnp.sum(jnp.abs(total)), 1)

    found = without_derivatives(lambda: _refine(is_rough, live, budget, chunk))

    def add(totals: Array, index: Array) -> Array:
        rows = index * chunk + jnp.arange(chunk, dtype=jnp.int32)
        panels = jax.tree.map(lambda x: x[jnp.where(rows < found.used, rows, 0)], found.panels)
        parts = jax.vmap(lambda x: _weigh(WEIGHTS, *samples(x, NODES)[::-1]))(panels)
        return totals.at[panels.segment].add(jnp.where((rows < found.used)[:, None], parts, 0))

    steps = -(-jnp.minimum(found.used, budget) // chunk)
    totals = bounded_loop(add, jnp.zeros((size, columns), lower.dtype), steps, -(-budget // chunk))
    return nan_unless((found.used <= budget) & jnp.all(jnp.isfinite(totals)), totals)


def _weigh(weights: np.ndarray, spacing: Array, values: Array) -> Array:
    return jnp.sum((weights.astype(spacing.dtype) * spacing)[:, None] * values, axis=0)


def _refine(
    is_rough: Callable[[_Panels], Array], live: Bool[Array, " segments"], budget: int, chunk: int
) -> _Search:
    """A rough panel keeps its left part in its own slot, and gives the rest a new one."""

    def is_open(state: _Search) -> Array:
        return (state.head < state.tail) & (state.used <= budget)

    def step(state: _Search) -> _Search:
        turns = state.head + jnp.arange(chunk, dtype=jnp.int32)
        waiting = (turns < state.tail) & is_open(state)
        slots = state.queue[turns % budget]
        panels = jax.tree.map(lambda x: x[slots], state.panels)
        split = waiting & jax.vmap(is_rough)(panels)
        kept = panels.width * jnp.where(panels.left == 0, 0.35, 0.5)
        rank = running_sum(split.astype(jnp.int32))
        added = jnp.where(split, state.used + rank - 1, budget)
        rest = _Panels(panels.segment, panels.left + kept, panels.width - kept)
        table = jax.tree.map(lambda x, new: x.at[added].set(new, mode="drop"), state.panels, rest)
        width = table.width.at[jnp.where(split, slots, budget)].set(kept, mode="drop")
        places = (state.tail + 2 * rank)[None] - np.array([[2], [1]], np.int32)
        places = jnp.where(split[None], places % budget, budget)
        return _Search(
            table._replace(width=width),
            state.used + rank[-1],
            state.queue.at[places].set(jnp.stack([slots, added]), mode="drop"),
            state.head + jnp.sum(waiting, dtype=jnp.int32),
            state.tail + 2 * rank[-1],
        )

    rank, slots = running_sum(live.astype(jnp.int32)), jnp.arange(budget, dtype=jnp.int32)
    places = jnp.where(live, rank - 1, budget)
    segment = jnp.zeros_like(slots).at[places].set(slots[: len(live)], mode="drop")
    whole = _Panels(segment, jnp.zeros(budget, float_dtype()), jnp.ones(budget, float_dtype()))
    start = _Search(whole, rank[-1], slots, jnp.zeros((), jnp.int32), rank[-1])
    return lax.while_loop(lambda state: any_in_batch(is_open(state)), step, start)
