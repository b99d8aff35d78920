"""Check a polygon's outlines and cut it into trapezoids, on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._numerics.limits import CORNERS, check_limit
from ..columns import as_numbers

Edges = Float[np.ndarray, "edges 2 2"]

_EDGES_AT_ONCE = 256


def oriented_edges(vertices: Any, holes: Sequence[Any]) -> Edges:
    """Every outline's edges, with the inside on their left."""
    names = ["`vertices`", *(f"Hole {index}" for index in range(len(holes)))]
    rings = [_ring(x, name) for x, name in zip([vertices, *holes], names, strict=True)]
    remedy = "Simplify the outline."
    check_limit(sum(map(len, rings)), "The number of `vertices`, with the holes',", CORNERS, remedy)
    _check_no_crossing(rings, names)
    starts = np.array([ring[0, 0] for ring in rings])
    is_within = np.array([_within_bounds(starts, starts, ring) for ring in rings])
    for index, (ring, name) in enumerate(zip(rings, names, strict=True)):
        others = [other for other in np.flatnonzero(is_within[:, index]) if other != index]
        around = [other for other in others if _encloses(rings[other], ring[0, 0])]
        if index and around != [0]:
            raise ValueError(f"{name} must be inside the polygon, and outside the other holes.")
    turned = [
        ring if (_signed_area(ring) > 0) == (index == 0) else ring[::-1, ::-1]
        for index, ring in enumerate(rings)
    ]
    return np.concatenate(turned)


def trapezoids(edges: Edges) -> Float[np.ndarray, "pieces 3 2"]:
    """The x, the bottom and the top of each piece, at its left side and its right."""
    flipped = edges[:, 0, 0] > edges[:, 1, 0]
    (x0, y0), (x1, y1) = np.where(flipped[:, None, None], edges[:, ::-1], edges).transpose(1, 2, 0)
    slope = (y1 - y0) / np.where(x1 > x0, x1 - x0, 1)

    def height(edge: Any, x: Any) -> Any:
        return y0[edge] + slope[edge] * (x - x0[edge])

    # A piece runs on for as long as the same two edges bound it.
    pieces, opened = [], {}
    for x in (knots := np.unique(edges[..., 0])):
        middle = (x + knots[min(np.searchsorted(knots, x) + 1, len(knots) - 1)]) / 2
        spanning = np.flatnonzero((x0 <= x) & (x < x1))
        pairs = set(map(tuple, spanning[np.argsort(height(spanning, middle))].reshape(-1, 2)))
        for pair in sorted(opened.keys() - pairs):
            sides = np.array([opened.pop(pair), x])
            pieces.append([sides, *(height(edge, sides) for edge in pair)])
        opened = dict.fromkeys(pairs, x) | opened
    return np.array(pieces)


def most_crossings(edges: Edges) -> tuple[int, int]:
    """Even bounds on how often any line, and an upright line, can cross the edges."""
    left, right = np.sort(edges[..., 0], axis=1).T
    upright = np.searchsorted(np.sort(left), left, "right") - np.searchsorted(
        np.sort(right), left, "right"
    )
    along = (edges[:, 1] - edges[:, 0]) @ np.array([1, 1j])
    following = {tuple(start): index for index, start in enumerate(edges[:, 0])}
    after = along[[following[tuple(end)] for end in edges[:, 1]]]
    starts, turns = np.angle(along), np.angle(after * along.conj())
    lows, highs = np.minimum(starts, starts + turns), np.maximum(starts, starts + turns)
    lows, highs = lows % np.pi, lows % np.pi + (highs - lows)
    # A line crosses no more often than the outline, in turning, heads along it.
    headings = np.r_[lows, lows + np.pi] + 1e-9
    passes = np.searchsorted(np.sort(lows), headings) - np.searchsorted(np.sort(highs), headings)
    slack = 2 + int(passes.reshape(2, -1).sum(0).max())
    return min(slack + slack % 2, len(edges) // 2 * 2), int(upright.max())


def _ring(vertices: Any, name: str) -> Edges:
    if isinstance(vertices, list | tuple) and all(np.ndim(x) == 2 for x in vertices) and vertices:
        raise ValueError(
            f"{name} must be one outline, of shape (corners, 2); got {len(vertices)} outlines. "
            "Give holes in `holes`, and make a `Polygon` of each separate part."
        )
    corners = as_numbers(vertices, name).astype(np.float64)
    if corners.ndim != 2 or corners.shape[1] != 2 or not np.isfinite(corners).all():
        raise ValueError(
            f"{name} must be one outline of finite (x, y) pairs, of shape (corners, 2); got "
            f"shape {corners.shape}."
        )
    corners = corners[np.any(corners != np.roll(corners, -1, axis=0), axis=1)]
    if len(corners) < 3 or np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise ValueError(f"{name} must have three or more corners that are not all in a line.")
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)


def _side(edges: Edges, points: np.ndarray) -> np.ndarray:
    """Positive on an edge's left."""
    along, offset = edges[..., 1, :] - edges[..., 0, :], points - edges[..., 0, :]
    return along[..., 0] * offset[..., 1] - along[..., 1] * offset[..., 0]


def _signed_area(ring: Edges) -> float:
    return _side(ring, ring[0, 0]).sum() / 2


def _encloses(ring: Edges, point: np.ndarray) -> bool:
    first, second = point[1] < ring[..., 1].T
    return np.sum((first != second) & ((_side(ring, point) > 0) == second)) % 2 == 1


def _within_bounds(lower: np.ndarray, upper: np.ndarray, edges: Edges) -> np.ndarray:
    """Which boxes meet the box around these edges."""
    return np.all((lower <= edges.max((0, 1))) & (upper >= edges.min((0, 1))), axis=1)


def _check_no_crossing(rings: list[Edges], names: list[str]) -> None:
    edges, owner = np.concatenate(rings), np.repeat(range(len(rings)), list(map(len, rings)))
    ends = np.cumsum(list(map(len, rings)))
    following = np.arange(1, len(edges) + 1)
    following[ends - 1] = [0, *ends[:-1]]
    lower, upper = edges.min(1), edges.max(1)
    for rows in np.array_split(np.arange(len(edges)), -(-len(edges) // _EDGES_AT_ONCE)):
        # Edges that follow each other lie together, so few others come near them.
        columns = np.flatnonzero(_within_bounds(lower, upper, edges[rows]))
        own, other = edges[rows, None], edges[None, columns]
        meets = np.all((own.min(2) <= other.max(2)) & (other.min(2) <= own.max(2)), axis=-1)
        for a, b in ((own, other), (other, own)):
            meets &= _side(a, b[..., 0, :]) * _side(a, b[..., 1, :]) <= 0
        meets &= (columns > rows[:, None]) & (columns != following[rows, None])
        if (found := np.argwhere(meets & (following[columns] != rows[:, None]))).size:
            first, second = rows[found[0, 0]], columns[found[0, 1]]
            whom = "itself" if owner[first] == owner[second] else names[owner[first]]
            raise ValueError(
                f"{names[owner[second]]} crosses or touches {whom}: the edges "
                f"{edges[first].tolist()} and {edges[second].tolist()} meet. List the corners in "
                "order around an outline that does not intersect itself."
            )
