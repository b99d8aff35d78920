"""Find where edges meet and what they enclose, by the plane sweep of Bentley and Ottmann (1979).

A line moves from left to right, and upwards among points of one x. It keeps the edges that it
crosses in order, so only neighbours are compared, and n edges take about n log n steps.
"""

import bisect
import heapq
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

Edges = Float[np.ndarray, "edges 2 2"]
Indices = Int[np.ndarray, " edges"]
Point = tuple[float, float]
# What is left of an edge: its left end, its right end and its index.
Segment = tuple[Point, Point, int]


class Crossing(Exception):
    """Two edges, known by their indices, cross at a point."""

    def __init__(self, point: Point, first: int, second: int) -> None:
        self.point, self.edges = point, [first, second]


def noded(edges: Edges, tolerance: float, may_cross: bool = False) -> tuple[Edges, Indices]:
    """The edges, cut at each corner within `tolerance` of them, and the edge that each came from.

    Raises:
        Crossing: if two edges cross, unless they `may_cross`, when they are cut there too.
    """
    steps = _sweep(edges, tolerance, may_cross)
    rows = [(edge, *start, *point) for point, _, _, ended, _ in steps for start, _, edge in ended]
    table = np.array(rows).reshape(-1, 5)
    source, cut = table[:, 0].astype(int), table[:, 1:].reshape(-1, 2, 2)
    backward = ~heads_right(edges)[source]
    order = np.lexsort([np.where(backward, -1, 1) * np.arange(len(cut)), source])
    return np.where(backward[:, None, None], cut[:, ::-1], cut)[order], source[order]


def decomposed(edges: Edges) -> tuple[Indices, Float[np.ndarray, "pieces 3 2"]]:
    """The winding number on the left of each edge, and trapezoids that fill the inside.

    The edges must be `noded`. The trapezoids are right if all those numbers are 1. Each has an x,
    a bottom and a top, at its left side and its right.
    """
    steps = np.where(heads_right(edges), 1, -1).tolist()
    above, opened, found = [0] * len(edges), {}, []
    for (x, _), active, low, ended, started in _sweep(edges, 0.0, False):
        high = low + len(started)
        for place in range(low, high):
            edge = active[place][2]
            above[edge] = steps[edge] + (above[active[place - 1][2]] if place else 0)
        # A piece runs on for as long as the same two edges bound it.
        under, over = active[low - low % 2 : low], active[high : high + high % 2]
        for bottom, top in _pairs(under + ended + over):
            if (left := opened.pop((bottom, top))) < x:
                found.append((x, bottom, top, left))
        opened.update(dict.fromkeys(_pairs(under + started + over), x))
    table = np.array(sorted(found)).reshape(-1, 4)
    sides = table[:, [3, 0]]
    heights = [_heights(edges[table[:, column].astype(int)], sides) for column in (1, 2)]
    return np.array(above) + (np.array(steps) < 0), np.stack([sides, *heights], axis=1)


def heads_right(edges: Edges) -> Bool[np.ndarray, " edges"]:
    """Whether the sweep meets each edge's start before its end."""
    across, up = (edges[:, 1] - edges[:, 0]).T
    return (across > 0) | ((across == 0) & (up > 0))


def left_to_right(edges: Edges) -> Edges:
    return np.where(heads_right(edges)[:, None, None], edges, edges[:, ::-1])


def _pairs(segments: list[Segment]) -> list[tuple[int, int]]:
    return [(a[2], b[2]) for a, b in zip(segments[::2], segments[1::2], strict=True)]


def _heights(edges: Edges, x: np.ndarray) -> np.ndarray:
    (x0, y0), (x1, y1) = left_to_right(edges).transpose(1, 2, 0)[..., None]
    return y0 + (y1 - y0) / (x1 - x0) * (x - x0)


def _sweep(
    edges: Edges, tolerance: float, may_cross: bool
) -> Iterator[tuple[Point, list[Segment], int, list[Segment], list[Segment]]]:
    """Stop at each corner, end the segments that reach it, and start those that leave it.

    Yields:
        The corner, the segments now on the line from the bottom up, how many of those are below
        the corner, the ones that ended, and the ones that started.
    """
    waiting: dict[Point, list[Segment]] = defaultdict(list)
    for edge, (x0, y0, x1, y1) in enumerate(left_to_right(edges).reshape(-1, 4).tolist()):
        waiting[x0, y0].append(((x0, y0), (x1, y1), edge))
        waiting.setdefault((x1, y1), [])
    corners, active = sorted(waiting), []
    while corners:
        point = heapq.heappop(corners)
        x, y = point
        low = high = bisect.bisect_left(
            active, 0, key=lambda s: _cross_from_above(s[0], s[1], x, y)
        )
        while low and not _side(active[low - 1], point, tolerance):
            low -= 1
        while high < len(active) and not _side(active[high], point, tolerance):
            high += 1
        ended = active[low:high]
        started = waiting.pop(point) + [(point, end, edge) for _, end, edge in ended if end > point]
        started.sort(key=_slope)
        active[low:high] = started
        for place in {low, low + len(started)} - {0, len(active)}:
            below, above = active[place - 1 : place + 1]
            if not (crossing := _crossing(below, above, tolerance)):
                continue
            if not may_cross:
                raise Crossing(crossing, below[2], above[2])
            if crossing <= point:
                # Rounding has put it behind the line.
                crossing = (x if crossing[1] > y else math.nextafter(x, math.inf), crossing[1])
            if crossing not in waiting:
                waiting[crossing] = []
                heapq.heappush(corners, crossing)
        if len(active) % 2 or (active and not corners):
            # Rounding hid a crossing, so a segment that ends here was out of its place.
            lost = min(active, key=lambda segment: segment[1])
            raise Crossing(point, lost[2], active[min(low, len(active) - 1)][2])
        yield point, active, low, ended, started


def _cross_from_above(start: Point, end: Point, x: float, y: float) -> float:
    """Positive if the line from `start` to `end` passes above (x, y)."""
    return (end[1] - start[1]) * (x - start[0]) - (end[0] - start[0]) * (y - start[1])


def _side(segment: Segment, point: Point, tolerance: float) -> float:
    """`_cross_from_above`, or zero if the point is within `tolerance` of the segment."""
    start, end, _ = segment
    cross = _cross_from_above(start, end, *point)
    if abs(cross) > tolerance * (end[0] - start[0] + abs(end[1] - start[1])):
        return cross
    is_level = min(start[1], end[1]) - tolerance <= point[1] <= max(start[1], end[1]) + tolerance
    return 0.0 if is_level else cross


def _slope(segment: Segment) -> float:
    (x0, y0), (x1, y1), _ = segment
    return (y1 - y0) / (x1 - x0) if x1 > x0 else math.inf


def _crossing(first: Segment, second: Segment, tolerance: float) -> Point | None:
    """Where each segment passes from one side of the other to its other side, if it does."""
    before, after = _side(second, first[0], tolerance), _side(second, first[1], tolerance)
    if before * after >= 0:
        return None
    if _side(first, second[0], tolerance) * _side(first, second[1], tolerance) >= 0:
        return None
    (x0, y0), (x1, y1), _ = first
    share = before / (before - after)
    x = min(max(x0 + share * (x1 - x0), second[0][0]), x1, second[1][0])
    return x, y0 + share * (y1 - y0)
