"""A polygon that just covers the image of another under a smooth map, which bends its edges."""

from collections.abc import Callable

import numpy as np

from ..._numerics.limits import CORNERS, check_limit
from .edges import Corners, as_complex, edges_of, outer_edges, signed_area
from .sweep import Crossing, Edges

# From points along a last axis to their images. It must not mirror them.
Map = Callable[[np.ndarray], np.ndarray]

# As shares of the tolerance: how far a curve may be from its chord, and the room left beyond it.
# A corner moves by up to twice their sum.
_SAG, _MARGIN = 0.46, 0.04
# Where a curve is compared with its chord. It has no more than two bends there.
_SHARES = np.linspace(0, 1, 13)


def thickness(rings: list[Corners], image: Map) -> float:
    """Roughly, the image's area over its perimeter."""
    area = perimeter = 0.0
    each = 1 + 2**14 // sum(map(len, rings))
    for ring in rings:
        corners = image(_along(ring, np.arange(each * len(ring)) / each))
        area += signed_area(corners)
        perimeter += np.abs(np.diff(as_complex(edges_of(corners)))).sum()
    return abs(area) / perimeter


def covering_edges(rings: list[Corners], image: Map, tolerance: float, blur: float) -> Edges:
    """The edges of a polygon that holds the image, and reaches at most `tolerance` beyond it.

    Args:
        rings: with the inside on their left.
        image: the map.
        tolerance: in the image's unit.
        blur: a further distance to move every edge outwards.
    """
    moved = []
    for ring in rings:
        knots = _knots(ring, image, _SAG * tolerance)
        bulges = np.maximum(_offsets(ring, knots, image).max(1), 0)
        corners = as_complex(image(_along(ring, knots)))
        # The map may take a whole edge to one point.
        kept = corners[1:] != corners[:-1]
        distances = bulges[kept] + _MARGIN * tolerance + blur
        moved.append(edges_of(_moved_out(corners[:-1][kept], distances)))
    try:
        return outer_edges(np.concatenate(moved))
    except Crossing:
        raise ValueError(
            f"With a `tolerance` of {tolerance:.3g}, rounding hides where the edges of the "
            "projected region meet. Give a larger one."
        ) from None


def _along(ring: Corners, steps: np.ndarray) -> np.ndarray:
    """The places that are so many edges along a ring."""
    closed = np.r_[ring, ring[:1]]
    return np.stack([np.interp(steps, np.arange(len(closed)), x) for x in closed.T], axis=-1)


def _offsets(ring: Corners, knots: np.ndarray, image: Map) -> np.ndarray:
    """How far the curve between each two knots is outside its chord, at several places."""
    curves = as_complex(image(_along(ring, knots[:-1, None] + np.diff(knots)[:, None] * _SHARES)))
    curves = curves - curves[:, :1]
    seen = curves * np.exp(-1j * np.angle(curves[:, -1:]))
    along, left = np.real(seen), np.imag(seen)
    return np.copysign(np.hypot(left, along - np.clip(along, 0, along[:, -1:])), -left)


def _refined(ring: Corners, knots: np.ndarray, image: Map, sag: float) -> tuple[np.ndarray, ...]:
    """Halve the steps until no curve is over `sag` from its chord. Also gives how far each is."""
    while np.any(wide := (sags := np.abs(_offsets(ring, knots, image)).max(1)) > sag):
        remedy = "Raise `tolerance`."
        check_limit((len(knots) + wide.sum()) // 8, "The number of edges needed", CORNERS, remedy)
        knots = np.sort(np.r_[knots, (knots[:-1] + knots[1:])[wide] / 2])
    return knots, sags


def _knots(ring: Corners, image: Map, sag: float) -> np.ndarray:
    """Nearly the fewest steps along a ring whose chords are within `sag` of the curve."""
    corners = np.arange(len(ring) + 1.0)
    fine, sags = _refined(ring, corners, image, sag / 8)
    # A chord's sag goes as its length squared, so the roots of the sags add up along a curve.
    needed = np.r_[0, np.cumsum(np.sqrt(sags / sag))]
    ends = needed[np.searchsorted(fine, corners)]
    counts = np.ceil(1.02 * np.diff(ends)).astype(int)
    levels = [
        np.linspace(ends[k], ends[k + 1], counts[k] + 1)[1:-1] for k in np.flatnonzero(counts > 1)
    ]
    inner = np.interp(np.concatenate([[], *levels]), needed, fine)
    return _refined(ring, np.union1d(corners, inner), image, sag)[0]


def _moved_out(corners: np.ndarray, distances: np.ndarray) -> Corners:
    """A ring of complex corners, with each edge moved right by at least its distance.

    It may cross itself, but it winds a positive number of times around all that it should cover.
    """
    along = np.roll(corners, -1) - corners
    lengths = np.abs(along)
    after, before = along / lengths, np.roll(along / lengths, 1)
    distances, turns = np.maximum(distances, np.roll(distances, 1)), np.angle(after / before)
    slide = distances * np.tan(turns / 2)
    fits = -slide < np.minimum(lengths, np.roll(lengths, 1)) / 2
    is_sharp = np.abs(turns) > 2 * np.pi / 3
    is_mitred = fits & ~is_sharp
    # A sharp turn gets a square cap either way, since the chords of a thin tip may have crossed.
    # A notch that is too small for its mitre makes a loop through its corner.
    slide = np.where(is_mitred, slide, distances * is_sharp)
    first = corners + before * (slide - 1j * distances)
    last = corners - after * (slide + 1j * distances)
    is_used = np.c_[np.ones_like(fits), ~fits & ~is_sharp, ~is_mitred]
    points = np.c_[first, corners, last][is_used]
    return np.c_[points.real, points.imag]
