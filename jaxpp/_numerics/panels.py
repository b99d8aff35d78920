"""Functions that are polynomials on each of a row of panels, held by their values at nodes.

The nodes are Radau's, which include a panel's left end, and its right end too. An equation that is
solved from right to left at such nodes stays stable however wide the panels are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.polynomial import legendre

from .._runtime.cpu import computed_once
from .arrays import at_valid, float_dtype, nonzero

DEGREE = 8


def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(points)
    return ((nodes + 1) / 2).astype(float_dtype()), (weights / 2).astype(float_dtype())


def _vandermonde(x: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * x - 1, DEGREE)


_NODES = np.array([0, *(legendre.legroots([0] * (DEGREE - 1) + [1, 1])[1:].real + 1) / 2, 1])
_TO_COEFFICIENTS = np.linalg.inv(_vandermonde(_NODES))
_FROM_GAUSS = _vandermonde(_NODES) @ np.linalg.inv(
    _vandermonde((legendre.leggauss(DEGREE + 1)[0] + 1) / 2)
)
_SCALES = 1 / np.prod(_NODES[:, None] - _NODES + np.eye(DEGREE + 1), axis=1)


def nodes() -> Float[np.ndarray, " nodes"]:
    """The nodes, on the panel [0, 1]."""
    return _NODES.astype(float_dtype())


def node_weights() -> Float[np.ndarray, " nodes"]:
    """The integral over [0, 1] of each node's Lagrange polynomial."""
    return _TO_COEFFICIENTS[0].astype(float_dtype())


def interpolation(x: np.ndarray) -> Float[np.ndarray, "*points nodes"]:
    """Each node's Lagrange polynomial at fixed points of the panel [0, 1]."""
    return _vandermonde(x) @ _TO_COEFFICIENTS


def moments(
    weights: Float[Array, "*rows points"],
    base: Float[Array, "*#rows 1"],
    step: Float[Array, "*rows points"],
) -> Float[Array, "*rows nodes"]:
    """Σ weight · ℓ(base + step) over the points, for each node's Lagrange polynomial ℓ.

    Each term is right to its last digit if `base` is a node.
    """
    shape, step = (1,) * (step.ndim - 1) + (-1, 1), step[..., None, :]
    # Twice round the nodes, so that each one's others are a slice.
    offsets = computed_once(base[..., None, :] - np.tile(nodes(), 2).reshape(shape))
    others = (offsets[..., k : k + DEGREE + 1, :] + step for k in range(1, DEGREE + 1))
    polynomials = math.prod(others, start=_SCALES.astype(step.dtype).reshape(shape))
    return jnp.sum(weights[..., None, :] * polynomials, axis=-1)


def from_gauss_points(
    values: Inexact[Array, "panels nodes columns"],
) -> Inexact[Array, "panels nodes columns"]:
    """Extrapolate to the nodes from Gauss's points, which a jump at a panel's end cannot reach."""
    level = values[:, :1]
    matrix = _FROM_GAUSS.astype(values.dtype)
    return level + jnp.einsum("nm,pmc->pnc", matrix, values - level, precision="highest")


class Cells(NamedTuple):
    """The panels, cut again wherever a weight function needs it."""

    left: Float[Array, " cells"]
    right: Float[Array, " cells"]
    panel: Int[Array, " cells"]

    @classmethod
    def of(cls, edges: Float[Array, " panels+1"], knots: Float[Array, " knots"]) -> "Cells":
        """Cut the panels between `edges` at sorted `knots`. Knots outside them are clipped."""
        knots = jnp.where(
            knots < edges[0], edges[0], jnp.where(knots > edges[-1], edges[-1], knots)
        )
        places = jnp.arange(len(edges), dtype=jnp.int32) + _searchsorted(knots, edges, "left")
        slots = jnp.arange(len(edges) + len(knots), dtype=jnp.int32)
        # The last edge at or before each slot. A knot fills any slot that is not that edge's own.
        panel = jnp.maximum(_searchsorted(places, slots, "right") - 1, 0)
        source = jnp.where(at_valid(places, panel) == slots, panel, len(edges) + slots - panel - 1)
        points = at_valid(jnp.concatenate([edges, knots]), source)
        return cls(points[:-1], points[1:], jnp.minimum(panel[:-1], len(edges) - 2))

    def onto_nodes(
        self,
        weights: Float[Array, "cells points"],
        base: Float[Array, " panels"],
        step: Float[Array, "cells points"],
    ) -> Float[Array, "panels nodes"]:
        """Turn a rule whose points are at `base + step` in their panels into one on the nodes."""
        own = moments(weights, at_valid(base, self.panel)[:, None], jnp.clip(step, -0.01, 1.01))
        return jax.ops.segment_sum(own, self.panel, len(base))


def weights_for(
    density: Callable[[Array], Array], edges: Float[Array, " panels+1"], knots: Array
) -> Float[Array, "panels nodes"]:
    """∫ density · each node's Lagrange polynomial, for a density smooth between sorted `knots`."""
    cells, (points, weights) = Cells.of(edges, knots), gauss(DEGREE + 2)
    width = (cells.right - cells.left)[:, None]
    x = cells.left[:, None] + width * points[None]
    step = (x - edges[cells.panel][:, None]) / nonzero(jnp.diff(edges))[cells.panel][:, None]
    # A cell of no width may sit on a point at which the density is infinite.
    values = density(jnp.where(width > 0, x, (edges[0] + edges[-1]) / 2))
    return cells.onto_nodes(values * width * weights[None], jnp.zeros_like(edges[1:]), step)


def _searchsorted(table: Array, queries: Array, side: str) -> Array:
    if not table.size:
        return jnp.zeros(queries.shape, jnp.int32)
    method = "compare_all" if len(table) <= 128 else "scan"
    return jnp.searchsorted(table, queries, side=side, method=method).astype(jnp.int32)
