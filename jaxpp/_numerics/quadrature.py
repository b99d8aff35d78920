"""Adaptive Clenshaw-Curtis quadrature in fixed memory, differentiable in both modes.

One loop, `_refine`, splits panels until a criterion accepts them. `partition` uses it to bound the
total error over one range, and `integrate_segments` to bound each panel's error over many ranges.
Panels are chosen without derivatives, so a derivative is taken under the integral sign.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import chebyshev
from .arrays import float_dtype, nonzero, take
from .derivatives import without_derivatives
from .extended import Extended
from .failure import nan_unless
from .loops import any_in_batch, bounded_loop
from .recurrence import extended_running_sum, running_sum
from .tables import Table

Integrand = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
SegmentIntegrand = Callable[[Int[Array, ""], Float[Array, ""]], Float[Array, " columns"]]
State = TypeVar("State")

_MAX_ROUNDS = 300
_PANELS_PER_SEGMENT, _SPARE_PANELS = 24, 2048
_INSET = 1e-15
# Between the rule's first node and this point, a finite integrand has not yet changed.
_PROBE = 1e-10


def _clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]: the weights that integrate Chebyshev polynomials exactly."""
    angles = np.linspace(0, np.pi, intervals + 1)
    degrees = np.arange(intervals + 1)
    moments = [0.0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
    weights = np.linalg.solve(np.cos(np.outer(degrees, angles)), moments)
    return (1 - np.cos(angles)) / 2, weights


# A rule with nodes at its ends sees a jump anywhere in a panel, which Gauss's rules do not. The
# ends are moved slightly inwards, for integrands that are infinite at zero.
_NODES, _WEIGHTS = _clenshaw_curtis(16)
_NODES = np.clip(_NODES, _INSET, 1 - _INSET)
# The error is estimated as the difference from the rule on every second node.
_ERROR_WEIGHTS = _WEIGHTS.copy()
_ERROR_WEIGHTS[::2] -= _clenshaw_curtis(8)[1]


def integrate_panel(
    f: Integrand, left: Float[Array, "*shape"], width: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """∫ f from `left` to `left + width`, by one 17-point Clenshaw-Curtis rule."""
    return _weighted_sum(_samples(f, left, width), _WEIGHTS) * width


class Partition(NamedTuple):
    """Panels that the rule integrates well. Spare ones have no width and sit at the upper end."""

    edges: Float[Array, " panels+1"]
    converged: Bool[Array, ""]


def partition(
    f: Integrand, lower: Float[Array, ""], upper: Float[Array, ""], panels: int
) -> Partition:
    """Start from `panels / 2` equal panels, and halve the worst until the total error is small.

    It has converged if the estimated error is below 1e-10 of ∫ |f| (1e-5 in float32), and the noise
    from rounding the nodes is below 1e-7 of it (1e-3 in float32).
    """
    tolerance, noise_tolerance = (1e-10, 1e-7) if float_dtype() == np.float64 else (1e-5, 1e-3)
    low, high = lax.stop_gradient((lower, upper))

    def judge(batch: _Panels, live: Array, room: Array) -> _Verdict:
        left, width = jnp.where(live, batch.left, high), jnp.where(live, batch.width, 0)
        samples = _samples(f, left, width)
        size = jnp.sum(_weighted_sum(jnp.abs(samples), _WEIGHTS) * width)
        # Rounding the nodes makes a noise that no finer panel removes.
        variation = jnp.where(width > 0, jnp.sum(jnp.abs(jnp.diff(samples)), axis=-1), 0)
        noise = variation * jnp.abs(left) * jnp.finfo(left.dtype).eps / 2
        errors = jnp.maximum(jnp.abs(_weighted_sum(samples, _ERROR_WEIGHTS)) * width - noise, 0)
        allowed = tolerance * size
        converged = jnp.isfinite(size) & (jnp.sum(errors) <= allowed)
        converged &= jnp.sum(noise) <= noise_tolerance * size

        half = (left + width / 2) - left
        errors = jnp.where((half > 0) & (half < width), errors, 0)
        worst = jnp.max(errors)
        threshold = jnp.where(converged, jnp.inf, jnp.maximum(allowed / panels, worst / 8))
        # Until the last round every panel is judged again, which keeps them in order.
        return _Verdict(errors > threshold, half, (worst > threshold) & (room > 0), converged)

    def search() -> Partition:
        fractions = np.arange(panels + 1, dtype=float_dtype()) / (panels // 2)
        edges = jnp.where(fractions < 1, jnp.minimum(low + (high - low) * fractions, high), high)
        first = _Panels(jnp.zeros(panels, jnp.int32), edges[:-1], jnp.diff(edges))
        found = _refine(judge, first, panels // 2, panels, _MAX_ROUNDS)
        is_used = jnp.arange(panels + 1, dtype=jnp.int32) < found.used
        return Partition(jnp.where(is_used, found.table.columns.left[: panels + 1], high), found.ok)

    return without_derivatives(search)


def integrate_segments(
    f: SegmentIntegrand,
    lower: Float[Array, " segments"],
    upper: Float[Array, " segments"],
    columns: int,
) -> Float[Array, "segments columns"]:
    """∫ f(segment, x) dx over each segment, and 0 where `upper` is not above `lower`.

    It integrates in u, where x = lower + (upper − lower) u², which suits an `f` that changes
    fastest at the lower end. Each panel's estimated error is below 1e-8 (1e-5 in float32), or that
    fraction of its value if the value is over 1. The segments share one budget of panels, and if it
    runs out, everything is NaN.
    """
    segments = _Segments(f, lower, upper, 2, _PANELS_PER_SEGMENT * len(lower) + _SPARE_PANELS)
    found = without_derivatives(segments.refined)

    def add(totals: Array, rows: Array) -> Array:
        used = rows < found.used
        batch = found.table.at(jnp.where(used, rows, 0))
        parts = jax.vmap(lambda panel: _apply(_WEIGHTS, *segments.samples(panel, _NODES)))(batch)
        return totals.at[batch.segment].add(jnp.where(used[:, None], parts, 0))

    totals = segments.fold(add, jnp.zeros((len(lower), columns), lower.dtype), found.used)
    return nan_unless(found.ok & jnp.all(jnp.isfinite(totals)), totals)


def integrals_to(
    f: SegmentIntegrand, cuts: Float[Array, " cuts"], ends: Float[Array, " ends"], columns: int
) -> Extended:
    """∫ f from the first of the sorted `cuts` to each end, which is no later than the last.

    `f(segment, x)` is at x after a cut. The panels are those of `integrate_segments`, and within
    one the integral is its interpolant's. So many ends take no more calls of `f` than one.
    The panels move with the cuts, so a derivative follows a jump that stands at a cut.
    """
    widths = jnp.diff(cuts)
    segments = _Segments(f, 0 * widths, widths, 1, 2 * (len(widths) + _SPARE_PANELS))
    found, rows = without_derivatives(segments.refined), np.arange(segments.budget, dtype=np.int32)
    panels = found.table.at(jnp.asarray(rows))
    length = nonzero(widths)[panels.segment]
    starts = jnp.where(rows < found.used, cuts[panels.segment] + length * panels.left, jnp.inf)
    order = jnp.argsort(starts := lax.stop_gradient(starts))
    own = jnp.maximum(jnp.searchsorted(starts[order], lax.stop_gradient(ends), side="right") - 1, 0)
    panel = take(panels, order[own])
    share = ((ends - cuts[panel.segment]) / length[order[own]] - panel.left) / panel.width
    share += lax.stop_gradient(share.clip(0, 1) - share)

    def add(state: tuple[Array, Array], rows: Array) -> tuple[Array, Array]:
        used = rows < found.used
        batch = take(panels, order[jnp.where(used, rows, 0)])
        values, spacing = jax.vmap(lambda panel: segments.samples(panel, _NODES))(batch)
        values *= spacing[..., None]
        wholes = jnp.where(used[:, None], jax.vmap(chebyshev.integral)(values), 0)
        here = (own >= rows[0]) & (own <= rows[-1]) & (own < found.used)
        parts = jax.vmap(chebyshev.integral_to)(values[jnp.where(here, own - rows[0], 0)], share)
        totals = state[0].at[rows + 1].add(wholes, mode="drop")
        return totals, state[1] + jnp.where(here[:, None], parts, 0)

    totals, parts = (jnp.zeros((size, columns), cuts.dtype) for size in (len(rows) + 1, len(ends)))
    totals, parts = segments.fold(add, (totals, parts), found.used)
    parts = nan_unless(found.ok & jnp.all(jnp.isfinite(totals)), parts)
    return jax.vmap(extended_running_sum, 1, 1)(totals)[own] + Extended.of(parts)


class _Segments(NamedTuple):
    """An integrand in u, where x = lower + (upper − lower) u^power, with a budget of panels."""

    f: SegmentIntegrand
    lower: Float[Array, " segments"]
    upper: Float[Array, " segments"]
    power: int
    budget: int

    @property
    def chunk(self) -> int:
        return max(16, -(-len(self.lower) // 4))

    def samples(self, panel: "_Panels", nodes: np.ndarray) -> tuple[Array, Array]:
        """f at these nodes, and dx per unit of a rule's weight."""
        # An empty segment is still evaluated in spare rows, so it is moved away from 0.
        live = self.upper > self.lower
        lower, length = jnp.where(live, self.lower, 1), jnp.where(live, self.upper - self.lower, 1)
        u, span = panel.left + panel.width * nodes.astype(lower.dtype), length[panel.segment]
        x = lower[panel.segment] + jnp.maximum(span * u**self.power, np.finfo(u.dtype).tiny ** 0.9)
        spacing = self.power * span * panel.width * u ** (self.power - 1)
        return jax.vmap(self.f, (None, 0))(panel.segment, x), spacing

    def is_rough(self, panel: "_Panels") -> Bool[Array, ""]:
        tolerance = 1e-8 if float_dtype() == np.float64 else 1e-5
        values, spacing = self.samples(panel, np.append(_NODES, _PROBE))
        total, error = (_apply(x, values[:-1], spacing[:-1]) for x in (_WEIGHTS, _ERROR_WEIGHTS))
        # With a power, the segment's first node has no weight, so check that it hides no peak.
        is_finite = jnp.abs(values[0] - values[-1]) <= 1e-3 * jnp.abs(values[0])
        hidden = jnp.abs(values[0] - values[1]) * spacing[1] * panel.width * float(_NODES[1]) / 2
        may_hide = is_finite & (panel.left == 0) & (self.power > 1)
        error = jnp.abs(error) + jnp.where(may_hide, hidden, 0)
        return jnp.sum(error) > tolerance * jnp.maximum(jnp.sum(jnp.abs(total)), 1)

    def refined(self) -> "_Refined":
        def judge(batch: _Panels, live: Array, room: Array) -> _Verdict:
            rough = live & jax.vmap(self.is_rough)(batch)
            left_width = batch.width * jnp.where(batch.left == 0, 0.35, 0.5)
            return _Verdict(rough, left_width, False, jnp.sum(rough, dtype=jnp.int32) <= room)

        live, budget = self.upper > self.lower, self.budget
        rank, zeros = running_sum(live.astype(jnp.int32)), jnp.zeros(budget, float_dtype())
        slots = jnp.zeros(budget, jnp.int32).at[jnp.where(live, rank - 1, budget)]
        numbers = jnp.arange(len(live), dtype=jnp.int32)
        whole = _Panels(slots.set(numbers, mode="drop"), zeros, zeros + 1)
        return _refine(judge, whole, rank[-1], self.chunk)

    def fold(self, add: Callable[[State, Array], State], state: State, used: Array) -> State:
        """Fold `add(state, rows)` over chunks of the rows below `used`, and perhaps a few more."""
        chunk = self.chunk
        return bounded_loop(
            lambda state, index: add(state, index * chunk + jnp.arange(chunk, dtype=jnp.int32)),
            state,
            -(-used // chunk),
            -(-self.budget // chunk),
        )


def _apply(weights: np.ndarray, values: Array, spacing: Array) -> Float[Array, " columns"]:
    return jnp.sum((weights.astype(spacing.dtype) * spacing)[:, None] * values, axis=0)


class _Panels(NamedTuple):
    segment: Int[Array, " panels"]
    left: Float[Array, " panels"]
    width: Float[Array, " panels"]


class _Verdict(NamedTuple):
    """What an error criterion says about a batch of panels."""

    split: Bool[Array, " chunk"]
    # The width of the left part of each panel that is split.
    left_width: Float[Array, " chunk"]
    # Whether the whole batch goes back into the queue. If not, the unsplit panels are accepted.
    retry: Bool[Array, ""] | bool
    # Whether the panels that are accepted meet the tolerance.
    ok: Bool[Array, ""]


class _Refined(NamedTuple):
    """The first `used` rows of `table` are the accepted panels."""

    table: Table[_Panels]
    used: Int[Array, ""]
    ok: Bool[Array, ""]


def _refine(
    judge: Callable[[_Panels, Bool[Array, " chunk"], Int[Array, ""]], _Verdict],
    first: _Panels,
    count: Int[Array, ""] | int,
    chunk: int,
    max_rounds: int | None = None,
) -> _Refined:
    """Queue `count` of the `first` panels, whose length is the budget, and split them as judged.

    `judge(batch, live, room)` sees `chunk` panels at a time, and how many more fit in the budget.
    Splits beyond that are not made.
    """
    budget, offsets = len(first.left), jnp.arange(chunk, dtype=jnp.int32)

    def in_queue(place: Array) -> Array:
        return budget + lax.rem(place, np.int32(budget))

    def step(state: tuple[Table[_Panels], Array]) -> tuple[Table[_Panels], Array]:
        table, (accepted, head, tail, _, rounds) = state
        taken, room = jnp.minimum(tail - head, chunk), budget - accepted - (tail - head)
        if max_rounds is not None:
            room = jnp.where(rounds < max_rounds, room, 0)
        live, batch = offsets < taken, table.at(in_queue(head + offsets))
        split, left_width, retry, ok = judge(batch, live, room)
        rank = running_sum(split.astype(jnp.int32))
        split, rank = split & (rank <= room), jnp.minimum(rank, room)
        left = batch._replace(width=jnp.where(split, left_width, batch.width))
        right = batch._replace(left=batch.left + left_width, width=batch.width - left_width)

        # The place in the queue after each panel's own entries.
        end = tail + rank + jnp.where(retry, offsets + 1, rank)
        last, dropped = in_queue(end - 1), 2 * budget
        unsplit = jnp.where(live, jnp.where(retry, last, accepted + offsets - rank), dropped)
        rows = jnp.append(
            jnp.where(split, in_queue(end - 2), unsplit), jnp.where(split, last, dropped)
        )
        done = jnp.where(retry, 0, taken - rank[-1])
        failed = ((taken > 0) & ~(ok | retry)).astype(jnp.int32)
        changes = jnp.array([done, taken, taken - done + rank[-1], failed, 1], jnp.int32)
        return table.with_rows(rows, jax.tree.map(jnp.append, left, right)), state[1] + changes

    # The table's second half is a circular queue, so that a step needs only one scatter. The
    # counters (accepted, head, tail, failures, rounds) are one vector, which one kernel updates.
    start = Table.of(jax.tree.map(jnp.append, first, first)), jnp.array([0, 0, count, 0, 0], "i4")
    table, counters = lax.while_loop(lambda x: any_in_batch(x[1][1] < x[1][2]), step, start)
    return _Refined(table, counters[0], counters[3] == 0)


def _samples(f: Integrand, left: Array, width: Array) -> Array:
    width += jnp.where(width == 0, _INSET, 0)
    return f(left[..., None] + width[..., None] * _along_last_axis(_NODES, width.ndim + 1))


def _weighted_sum(samples: Array, weights: np.ndarray) -> Array:
    return jnp.sum(samples * _along_last_axis(weights, samples.ndim), axis=-1)


def _along_last_axis(values: np.ndarray, ndim: int) -> np.ndarray:
    return values.astype(float_dtype()).reshape((1,) * (ndim - 1) + (-1,))
