"""Sets of directed edges that form closed rings, on the host."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from .sweep import Edges, Indices, decomposed, heads_right, left_to_right, noded

Corners = Float[np.ndarray, "corners 2"]

# How far a few operations in float64 can move a point, as a share of the largest coordinate.
ROUNDING = 8 * float(np.finfo(np.float64).eps)
# A turn of fewer radians than this is no corner.
_STRAIGHT = 1e-11


def edges_of(ring: Corners) -> Edges:
    return np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)


def without_repeats(ring: Corners) -> Corners:
    return ring[np.any(ring != np.roll(ring, -1, axis=0), axis=1)]


def as_complex(points: Float[np.ndarray, "... 2"]) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


def signed_area(ring: Corners) -> float:
    """Positive if the ring runs anticlockwise."""
    return _side(edges_of(ring), ring[0]).sum() / 2


def winding_steps(edges: Edges, point: np.ndarray) -> Int[np.ndarray, " edges"]:
    """What each edge adds to the number of times that its ring winds around a point."""
    rises = np.diff((point[1] < edges[..., 1]).astype(int))[:, 0]
    return rises * (rises * _side(edges, point) > 0)


def _side(edges: Edges, point: np.ndarray) -> np.ndarray:
    """Positive on an edge's left."""
    along, offset = edges[:, 1] - edges[:, 0], point - edges[:, 0]
    return along[:, 0] * offset[:, 1] - along[:, 1] * offset[:, 0]


def snapped(edges: Edges, tolerance: float) -> Edges:
    """With coordinates that differ by no more than `tolerance` made equal, along each axis."""
    columns = []
    for column in edges.reshape(-1, 2).T:
        values, places = np.unique(column, return_inverse=True)
        for index in np.flatnonzero(np.diff(values) <= tolerance):
            if values[index + 1] - values[index] <= tolerance:
                values[index + 1] = values[index]
        columns.append(values[places])
    return np.stack(columns, axis=1).reshape(edges.shape)


def uncancelled(edges: Edges) -> Indices:
    """Those that have a length, less each pair that join the same corners in opposite ways."""
    ends, signs = as_complex(left_to_right(edges)), np.where(heads_right(edges), 1, -1)
    corners, numbers = np.unique(ends, return_inverse=True)
    group = np.unique(numbers[:, 0] * len(corners) + numbers[:, 1], return_inverse=True)[1]
    net = np.bincount(group, signs).astype(int)[group]
    order = np.lexsort([-signs * net, group])
    rank = np.arange(len(edges)) - np.searchsorted(group[order], group[order])
    kept = np.sort(order[rank < np.abs(net[order])])
    return kept[ends[kept, 0] != ends[kept, 1]]


def successors(edges: Edges) -> Indices:
    """The edge that follows each. Where rings touch, it is the one that turns most to the left."""
    starts, ends = as_complex(edges).T
    leaving, arriving = np.argsort(starts), np.argsort(ends)
    following = np.empty(len(edges), int)
    following[arriving] = leaving
    _, firsts, counts = np.unique(starts[leaving], return_index=True, return_counts=True)
    for first, count in zip(firsts[counts > 1], counts[counts > 1], strict=True):
        out, back = leaving[first : first + count], arriving[first : first + count]
        out_angles = np.angle(ends[out] - starts[out])
        back_angles = np.angle(starts[back] - ends[back])
        # Around a corner, edges that leave alternate with edges that arrive.
        shift = int(back_angles.min() < out_angles.min())
        following[back[np.argsort(back_angles)]] = np.roll(out[np.argsort(out_angles)], shift)
    return following


def straightened(edges: Edges) -> tuple[Edges, Indices]:
    """With each straight run that nothing touches made one edge, and the first edge of each."""
    starts, ends = as_complex(edges).T
    following, along = successors(edges), ends - starts
    _, corner, counts = np.unique(ends, return_inverse=True, return_counts=True)
    runs_on = (np.abs(np.angle(along[following] / along)) < _STRAIGHT) & (counts[corner] == 1)
    last = np.where(runs_on, following, np.arange(len(edges)))
    for _ in range(len(edges).bit_length()):
        last = last[last]
    firsts = np.sort(following[~runs_on])
    return np.stack([edges[firsts, 0], edges[last[firsts], 1]], axis=1), firsts


def outer_edges(edges: Edges) -> Edges:
    """The boundary of where rings that may cross wind a positive number of times."""
    tolerance = ROUNDING * np.abs(edges).max()
    # Rounding can misplace a crossing on a nearly upright edge, and real outlines have many such.
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    edges = snapped(_turned(edges, turn), tolerance)
    edges = noded(edges[uncancelled(edges)], tolerance, may_cross=True)[0]
    edges = edges[uncancelled(edges)]
    return _turned(straightened(edges[decomposed(edges)[0] == 1])[0], turn.T)


def _turned(edges: Edges, turn: np.ndarray) -> Edges:
    """Unlike a product of matrices, this rounds each copy of a corner alike."""
    return edges[..., :1] * turn[0] + edges[..., 1:] * turn[1]


def parts_of(edges: Edges) -> list[list[Corners]]:
    """Each connected part of a polygon, as its outline and then its holes. None touches itself."""
    rings = list(_simple_rings(edges[uncancelled(edges)]))
    areas = np.array([signed_area(ring) for ring in rings])
    outlines = [index for index in np.argsort(areas, kind="stable") if areas[index] > 0]
    parts = {index: [rings[index]] for index in sorted(outlines)}
    lower = np.array([rings[index].min(0) for index in outlines])
    upper = np.array([rings[index].max(0) for index in outlines])
    for hole in (rings[index] for index in np.flatnonzero(areas < 0)):
        # A corner might be on the outline, but the middle of an edge cannot be.
        point = hole[:2].mean(0)
        near = np.flatnonzero(np.all((lower <= point) & (point <= upper), axis=1))
        *smaller, largest = (outlines[index] for index in near)
        around = (x for x in smaller if winding_steps(edges_of(rings[x]), point).sum())
        parts[next(around, largest)].append(hole)
    return list(parts.values())


def _simple_rings(edges: Edges) -> Iterator[Corners]:
    """Follow the edges, and close a ring whenever a corner comes up again."""
    starts, ends = as_complex(edges).T.tolist()
    following, is_used = successors(edges).tolist(), [False] * len(edges)
    for edge in range(len(edges)):
        path, places = [], {}
        while not is_used[edge]:
            is_used[edge], places[starts[edge]] = True, len(path)
            path.append(edge)
            if (place := places.get(ends[edge])) is not None:
                yield edges[path[place:], 0]
                while len(path) > place:
                    del places[starts[path.pop()]]
            edge = following[edge]


def most_crossings(edges: Edges) -> tuple[int, int]:
    """Even bounds on how often any line, and an upright line, can cross the edges."""
    edges = edges[np.any(edges[:, 0] != edges[:, 1], axis=1)].astype(np.float64)
    left, right = np.sort(edges[..., 0], axis=1).T
    upright = np.searchsorted(np.sort(left), left, "right") - np.searchsorted(
        np.sort(right), left, "right"
    )
    along = as_complex(edges[:, 1] - edges[:, 0])
    starts, turns = np.angle(along), np.angle(along[successors(edges)] * along.conj())
    lows, highs = np.minimum(starts, starts + turns), np.maximum(starts, starts + turns)
    lows, highs = lows % np.pi, lows % np.pi + (highs - lows)
    # A line crosses no more often than the outline, in turning, heads along it.
    headings = np.r_[lows, lows + np.pi] + 1e-9
    passes = np.searchsorted(np.sort(lows), headings) - np.searchsorted(np.sort(highs), headings)
    slack = 2 + int(passes.reshape(2, -1).sum(0).max())
    return min(slack + slack % 2, len(edges) // 2 * 2), int(upright.max())
