"""Outlines in longitude and latitude, whose edges are straight in those, as GeoJSON's are."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..columns import as_numbers
from .edges import Corners, signed_area, without_repeats
from .outlines import Part, Ring, check_has_area, oriented

Degrees = Float[np.ndarray, "..."]

# Rounding can put the ends of an edge a little over half a turn apart, or a pole beyond 90°.
_SLACK = 1e-9


def as_degrees(longitude: Any, latitude: Any) -> tuple[Degrees, Degrees]:
    """Checked, in float64 and of one shape."""
    given = as_numbers(longitude, "`longitude`"), as_numbers(latitude, "`latitude`")
    try:
        east, north = np.broadcast_arrays(*(x.astype(np.float64) for x in given))
    except ValueError:
        raise ValueError(
            "`longitude` and `latitude` must have one shape; got "
            f"{given[0].shape} and {given[1].shape}."
        ) from None
    if np.any(bad := ~(np.isfinite(east) & np.isfinite(north))):
        raise ValueError(f"{first_place(bad, east, north)} is NaN or infinite. Drop it.")
    if np.any(bad := (np.abs(north) > 90 + _SLACK) | (np.abs(east) > 540)):
        cause = "Give degrees, and not coordinates that are already projected."
        if np.abs(east).max() <= 90 and np.abs(north).max() <= 360:
            cause = "Latitude and longitude seem to be swapped: longitude comes first."
        raise ValueError(
            f"{first_place(bad, east, north)} is not on Earth, where latitudes are within ±90° and "
            f"longitudes run from −180° or 0° to 180° or 360°. {cause}"
        )
    return east, np.clip(north, -90, 90)


def first_place(flags: Any, longitude: Degrees, latitude: Degrees) -> str:
    index = np.argmax(flags)
    row = f" (number {index})" * (flags.size > 1)
    return f"Longitude {longitude.flat[index]:.9g}, latitude {latitude.flat[index]:.9g}{row}"


def unit_vectors(longitude: Any, latitude: Any) -> Float[np.ndarray, "... 3"]:
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def between(west: Any, east: Any, south: Any, north: Any) -> Part:
    """The region that runs eastwards from `west` to `east`."""
    if any(np.ndim(x) for x in (west, east, south, north)):
        raise ValueError("`west`, `east`, `south` and `north` must each be one number.")
    (west, east), (south, north) = as_degrees([west, east], [south, north])
    if south >= north:
        raise ValueError(f"`south`, {south:g}, must be less than `north`, {north:g}.")
    if not 0 < (width := east - west + 360 * (east < west)) <= 360:
        raise ValueError(
            f"`east`, {east:g}, must be east of `west`, {west:g}, by more than 0° and at most 360°."
        )
    # No edge is so long that it could be taken the other way round.
    steps = np.linspace(west, west + width, 4)
    corners = np.c_[np.r_[steps, steps[::-1]], np.repeat([south, north], 4)]
    return [Ring(corners, "The region")]


def unrolled(part: Part) -> Part:
    """With longitudes that do not jump, and with any ring around a pole closed through that."""
    rings, pole = [], None
    for ring in part:
        corners = np.stack(as_degrees(*ring.corners.T), axis=1)
        jumps = _jumps(corners)
        corners[1:, 0] -= 360 * np.cumsum(jumps)[:-1]
        if turn := -360 * jumps.sum():
            # Of the two sides, the smaller is the inside.
            steps = np.diff(corners[:, 0], append=corners[0, 0] + turn) / turn
            sines = np.sin(np.radians(corners[:, 1]))
            pole = pole or np.copysign(90, steps @ (sines + np.roll(sines, -1)))
            # From the corner that is nearest the pole, nothing is in the way.
            start = np.argmax(pole * corners[:, 1])
            corners = np.r_[corners[start:], corners[: start + 1] + np.array([turn, 0])]
            corners = np.r_[corners, [(corners[-1, 0], pole), (corners[0, 0], pole)]]
        rings.append(ring._replace(corners=without_repeats(corners)))
        check_has_area(rings[-1])
    return rings


def check_direction(ring: Ring, centre: float) -> None:
    """Refuse a wide outline that reaches a longitude only if its edges go the long way round."""
    given, jumps = ring.corners[:, 0], _jumps(ring.corners)
    short = given - 360 * (np.cumsum(jumps) - jumps)
    reaches = [(centre - x.min()) % 360 <= np.ptp(x) for x in (given, short)]
    if reaches == [True, False] and not jumps.sum() and np.ptp(short) > 90:
        raise ValueError(
            f"{ring.name} has an edge whose ends are over 180° of longitude apart. Edges go the "
            "shorter way round, which here leads away from the projection's centre. Add a vertex "
            "along each such edge, or give `west`, `east`, `south` and `north`."
        )


def _jumps(corners: Corners) -> np.ndarray:
    """The whole turns to take from each edge's change of longitude, to make it the short way."""
    steps = np.roll(corners[:, 0], -1) - corners[:, 0]
    jumps = np.where(np.abs(steps) > 180 + _SLACK, np.round(steps / 360), 0)
    # Between two edges along one meridian, a whole turn is the side of a band around the Earth.
    is_meridian = np.abs(steps) < _SLACK
    is_whole = np.abs(np.abs(steps) - 360) < _SLACK
    jumps[is_whole & np.roll(is_meridian, 1) & np.roll(is_meridian, -1)] = 0
    # An edge along a pole has no length, so it takes up whatever closes the ring.
    is_polar = np.abs(corners[:, 1] + np.roll(corners[:, 1], -1)) == 180
    if is_polar.any():
        jumps[np.argmax(is_polar)] -= jumps.sum()
    return jumps


def wrapped(part: Part, centre: float) -> Part:
    """An `unrolled` part, cut and moved by whole turns to within 180° of a longitude."""
    west, rings = centre - 180, []
    for ring in part:
        first, last = ((x(ring.corners[:, 0]) - west) // 360 for x in (np.min, np.max))
        for turns in np.arange(first, last + 1):
            corners = ring.corners - np.array([360 * turns, 0])
            if first < last:
                corners = _cut(_cut(corners, west, np.maximum), centre + 180, np.minimum)
            if len(corners) > 2 and (first == last or signed_area(corners)):
                rings.append(ring._replace(corners=corners))
    return rings


def _cut(corners: Corners, meridian: float, clamp: Any) -> Corners:
    """Press what lies beyond a meridian flat against it, where its edges cancel."""
    after = np.roll(corners, -1, axis=0)
    crosses = np.flatnonzero((corners[:, 0] - meridian) * (after[:, 0] - meridian) < 0)
    (x0, y0), (x1, y1) = corners[crosses].T, after[crosses].T
    heights = y0 + (y1 - y0) * (meridian - x0) / (x1 - x0)
    corners = np.insert(corners, crosses + 1, np.c_[np.full_like(x0, meridian), heights], axis=0)
    return without_repeats(np.c_[clamp(corners[:, 0], meridian), corners[:, 1]])


def mean_direction(parts: list[Part]) -> Float[np.ndarray, " 3"]:
    """The mean unit vector over `unrolled` parts on a sphere, by Green's theorem."""
    edges = np.radians(np.concatenate([oriented(ring) for part in parts for ring in part]))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    along = edges[:, 1] - edges[:, 0]
    east, north = (edges[:, 0] + along * (nodes[:, None, None] + 1) / 2).T
    # The integrals over latitude of the area's element, and of it times each component.
    level = north / 2 + np.sin(2 * north) / 4
    terms = [np.sin(north), level * np.cos(east), level * np.sin(east), np.sin(north) ** 2 / 2]
    totals = np.array(terms) @ weights @ along[:, 0]
    return totals[1:] / totals[0] if totals[0] else np.zeros(3)
