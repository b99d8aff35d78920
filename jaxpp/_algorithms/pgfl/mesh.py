"""A graded mesh for collocation: panels that end at each break of z and shrink towards it.

The Volterra equations for a p.g.fl. run backwards in time, so a break disturbs what comes just
before it, with a cusp if a density is infinite at zero. Further away the solution is smooth on the
scale of that distance, which is why a long window needs only a few more panels than a short one.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._data.interval import Interval, exact_length
from ..._numerics import panels
from ..._numerics.arrays import float_dtype
from ..._numerics.cuts import find_cuts
from ..._numerics.extended import Extended
from ..._parts.rates.base import AbstractRate, panel_weights
from .test_function import Discretisation, Factor, TestFunction

# Spanning the window evenly takes as many panels as this many e-folds of grading.
_UNIFORM_E_FOLDS = 16
_FINEST_FRACTION = 1e-9
_SCAN_POINTS = 2048


class Mesh(NamedTuple):
    """Panels over a window. A function is a polynomial on each, held as its values at the nodes.

    Attributes:
        edges: the panels' ends, measured from the window's start.
        past: how many of the panels come before the window.
    """

    window: Interval
    edges: Extended
    past: int

    @classmethod
    def of(
        cls,
        z: TestFunction,
        window: Interval,
        grid: Discretisation,
        finest: Any = jnp.inf,
        before: Any = None,
    ) -> Self:
        """A mesh for z, graded down to the model's `finest` time scale.

        It reaches a time `before` into the past, if that is given. The fine grid halves each panel.
        The coarse one adds panels of no width instead, so that one compiled program serves both.
        """
        length = lax.stop_gradient(panels.nonzero(window.measure))
        finest = lax.stop_gradient(jnp.minimum(finest, z.layer))
        finest = jnp.clip(finest, _FINEST_FRACTION * length, length / _UNIFORM_E_FOLDS)
        points, sharp = _breakpoints(z, window, grid.resolution // 4)
        count = grid.resolution // 2 + z.breaks.shape[0]
        edges = _graded_edges(points, sharp, finest, length, count)
        past = 0 if before is None else 3 * grid.resolution // 8
        if past:
            levels = np.arange(past, 0, -1, dtype=float_dtype()) / past
            earlier = -finest * jnp.expm1(levels * jnp.log1p(lax.stop_gradient(before) / finest))
            edges = Extended.of(earlier).map(jnp.append, edges)
        left = edges[:-1]
        middle = (left + Extended.of((edges[1:] - left) / 2)).where(grid.fine, left)
        edges = left.map(lambda a, b, c: jnp.append(jnp.stack([a, b], 1), c[-1]), middle, edges)
        return cls(window, edges, 2 * past)

    @property
    def size(self) -> int:
        return self.edges.shape[0] - 1

    @property
    def widths(self) -> Float[Array, " panels"]:
        return self.edges[1:] - self.edges[:-1]

    @property
    def span(self) -> Float[Array, ""]:
        return self.edges[-1] - self.edges[0]

    def sample(self, z: TestFunction, types: int) -> Factor:
        """The values of z as `[panels, nodes, types]`, which are 1 before the window."""
        points, _ = panels.gauss(panels.DEGREE + 1)
        offsets = self.widths[self.past :, None] * points[None]
        times = self.window.exact_start + (self.edges[self.past : -1, None] + Extended.of(offsets))

        def at_nodes(values: Array) -> Array:
            values = panels.from_gauss_points(values.reshape(*offsets.shape, -1))
            values = jnp.pad(values, ((self.past, 0), (0, 0), (0, 0)))
            return jnp.broadcast_to(values, (*values.shape[:2], types))

        inside = jnp.arange(self.size)[:, None, None] >= self.past
        return z.at(times.map(jnp.ravel), None).map(at_nodes).only_where(inside)

    def integral(self, values: Inexact[Array, "panels nodes types"]) -> Inexact[Array, " types"]:
        weights = self.widths[:, None] * panels.node_weights()[None]
        return jnp.sum(weights[..., None].astype(values.dtype) * values, axis=(0, 1))

    def integral_against(
        self, rate: AbstractRate, values: Inexact[Array, "panels nodes"]
    ) -> Inexact[Array, ""]:
        """∫ rate · values over the mesh."""
        weights = panel_weights(rate, self.window, self.edges)
        return jnp.sum(weights.astype(values.dtype) * values)


def _breakpoints(
    z: TestFunction, window: Interval, cuts: int
) -> tuple[Extended, Bool[Array, " points"]]:
    """The sorted points that must be edges, and which of them the mesh must be graded towards.

    They are the window's ends, the declared breaks, and up to `cuts` more that the probes reveal.
    """
    zero, span = Extended.of(0.0), exact_length(window)
    points = zero.map(
        lambda *x: jnp.hstack(x), (z.breaks + -window.exact_start).clip(zero, span), span
    )
    sharp = jnp.ones(points.shape, bool)
    if z.probes:
        largest = jnp.maximum(jnp.abs(window.start), jnp.abs(window.end))
        found = find_cuts(
            lambda offsets: z.probe(window.exact_start + Extended.of(offsets), None),
            jnp.sort(points.high),
            4 * jnp.finfo(largest.dtype).eps * largest,
            cuts=cuts,
            scan=_SCAN_POINTS,
        )
        points = points.map(jnp.append, Extended.of(found.places).clip(zero, span))
        sharp = jnp.append(sharp, found.sharp)
    order = jnp.lexsort((*points.low[:1], points.high))
    return points[order].map(lambda x, end: x.at[-1].set(end), span), sharp[order].at[-1].set(True)


def _graded_edges(
    points: Extended, sharp: Array, finest: Array, length: Array, count: int
) -> Extended:
    """The edges of `count` panels, evenly spaced in a stretched distance to the next sharp point.

    The stretch is logarithmic near that point and linear far from it.
    """
    even = length / _UNIFORM_E_FOLDS

    def stretch(distance: Array) -> Array:
        return jnp.log1p(even / finest * jnp.expm1(distance / even))

    def unstretch(stretched: Array) -> Array:
        return even * jnp.log1p(finest / even * jnp.expm1(stretched))

    indices = jnp.arange(len(sharp), dtype=jnp.int32)
    anchor = lax.cummin(jnp.where(sharp, indices, indices[-1]), reverse=True)[1:]
    widths = points[1:] - points[:-1]
    near, fixed_widths = lax.stop_gradient((points[anchor] - points[1:], widths))
    far = stretch(near + fixed_widths)
    stretched_widths = jnp.maximum(far - stretch(near), 0)

    # Each piece gets one panel, and the rest in proportion to its stretched width.
    needed = jnp.cumsum(fixed_widths > 0, dtype=jnp.int32)
    cumulative = jnp.cumsum(stretched_widths)
    spare = (count - needed[-1]).astype(cumulative.dtype)
    extra = jnp.round(spare * cumulative / panels.nonzero(cumulative[-1]))
    after = needed + extra.astype(jnp.int32)
    panel = jnp.arange(count, dtype=jnp.int32)
    piece = jnp.sum(panel[:, None] >= after[None, :-1], axis=1)
    first = jnp.pad(after, (1, 0))[piece]
    in_piece = jnp.maximum(after[piece] - first, 1)
    fraction = (panel - first).astype(far.dtype) / in_piece.astype(far.dtype)
    distance = unstretch(far[piece] - fraction * stretched_widths[piece]) - near[piece]
    # Edges keep their places within a piece as its ends move, which gives the ends' derivatives.
    position = jnp.clip(distance / panels.nonzero(fixed_widths)[piece], 0, 1)
    left = (points[piece + 1] + Extended.of(-position * widths[piece])).where(
        fraction > 0, points[piece]
    )
    return left.map(lambda x, ends: jnp.hstack([0, x[1:], ends[-1]]), points)
