"""Longitude and latitude, to and from a plane in which areas are true."""

import functools
from typing import Any, Literal, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..._runtime.extras import needing
from ..._runtime.modules import Module
from ..columns import as_numbers
from .base import AbstractRegion, host_bounds
from .box import Box
from .curves import covering_edges, thickness
from .degrees import (
    Degrees,
    as_degrees,
    between,
    check_direction,
    first_place,
    mean_direction,
    unit_vectors,
    unrolled,
    wrapped,
)
from .edges import parts_of
from .geojson import is_geometry, listed_parts, read_parts
from .outlines import Part, Ring, as_ring, joined
from .polygon import Polygon
from .sweep import Edges

_PER_KM = {"km": 1.0, "m": 1000.0}
_RADIUS_IN_KM = 6371.0
# The share that the default tolerance may add to a region's area.
_AREA_ERROR = 1e-3


@final
class EqualArea(Module):
    """Lambert's azimuthal equal-area projection of the WGS84 ellipsoid. It needs pyproj.

    The centre goes to (0, 0), with x to the east and y to the north. Areas are true everywhere. At
    an angle c from the centre, lengths towards it are scaled by about cos(c / 2), and those across
    by the inverse: 0.1% off at 570 km, and 1% at 1,800 km. It works in NumPy, outside `jit`.

    Args:
        longitude, latitude: the centre, in degrees east and north.
        unit: that of x and y, `"km"` or `"m"`.

    Examples:
        >>> projection = pp.EqualArea(180, 0)
        >>> projection.project([179, -179], [0, 0]).round(1).tolist()
        [[-111.3, 0.0], [111.3, 0.0]]
    """

    longitude: float = eqx.field(static=True)
    latitude: float = eqx.field(static=True)
    unit: Literal["km", "m"] = eqx.field(static=True)

    def __init__(self, longitude: float, latitude: float, unit: Literal["km", "m"] = "km") -> None:
        east, north = as_degrees(longitude, latitude)
        if east.ndim:
            raise ValueError(
                "The centre must be one longitude and one latitude. To centre the projection on "
                "many points, use `EqualArea.around`."
            )
        if unit not in _PER_KM:
            raise ValueError(f"`unit` must be 'km' or 'm'; got {unit!r}.")
        self.longitude, self.latitude, self.unit = float(east), float(north), unit

    @classmethod
    def around(
        cls, longitude: Any, latitude: ArrayLike | None = None, *, unit: Literal["km", "m"] = "km"
    ) -> "EqualArea":
        """The projection centred on some points or a region, by their mean direction in space.

        That is right across the date line and around a pole.

        Args:
            longitude: the points' longitudes. Or, alone, a geometry or a list of them as `region`
                takes, or (longitude, latitude) pairs.
            latitude: the points' latitudes.
            unit: that of x and y.

        Returns:
            The projection.

        Examples:
            >>> round(pp.EqualArea.around([172, -176], [0, 0]).longitude, 6)
            178.0
        """
        if latitude is None and _has_geometry(longitude):
            mean = mean_direction(list(map(unrolled, _parts(longitude))))
        else:
            if latitude is None:
                longitude, latitude = _columns(longitude, "Without `latitude`, the points")
            vectors = unit_vectors(*as_degrees(longitude, latitude)).reshape(-1, 3)
            mean = vectors.sum(0) / max(len(vectors), 1)
        if np.linalg.norm(mean) < 1e-6:
            raise ValueError(
                "The places have no centre: there are none, or they are spread evenly around the "
                "Earth. Choose one with `EqualArea(longitude, latitude)`."
            )
        x, y, z = mean
        return cls(*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), unit=unit)

    @property
    def crs(self) -> str:
        """The projection as a PROJ string, which geopandas takes as a `crs`."""
        centre = f"+lon_0={self.longitude!r} +lat_0={self.latitude!r}"
        return f"+proj=laea {centre} +datum=WGS84 +units={self.unit}"

    def project(
        self, longitude: ArrayLike, latitude: ArrayLike, *, check_order: bool = True
    ) -> Float[np.ndarray, "... 2"]:
        """Places on Earth as points in the plane.

        Args:
            longitude, latitude: in degrees. Longitudes may run from −180 or from 0.
            check_order: whether to refuse places that are far from the centre, but would be near
                it if their longitudes and latitudes were swapped.

        Returns:
            Their x and y along a last axis, in float64.

        Raises:
            ValueError: if the two seem to be swapped, or a place is the centre's antipode.
        """
        east, north = as_degrees(longitude, latitude)
        if check_order:
            self._check_order(east, north)
        # A pole is one point, whatever its longitude.
        turned = np.where(np.abs(north) == 90, self.longitude, east)
        xy = np.stack(_proj(self.crs)(turned.ravel(), north.ravel()), axis=-1)
        if np.any(bad := ~np.isfinite(xy).all(-1)):
            raise ValueError(f"{first_place(bad, east, north)} is at {self._antipode()}")
        return xy.reshape(*east.shape, 2)

    def unproject(self, xy: ArrayLike) -> tuple[Degrees, Degrees]:
        """The inverse of `project`, to within a few millimetres except beside a pole.

        Args:
            xy: points in the plane, with x and y along a last axis.

        Returns:
            Their longitudes, from −180 to 180, and their latitudes, in float64.
        """
        x, y = _columns(xy, "`xy`")
        east, north = _proj(self.crs)(x.ravel(), y.ravel(), inverse=True)
        if np.any(bad := ~(np.isfinite(east) & np.isfinite(north))):
            raise ValueError(
                f"({x.flat[bad.argmax()]:g}, {y.flat[bad.argmax()]:g}) is no place on Earth, all "
                f"of which is within about {2 * self._radius:,.0f} {self.unit} of (0, 0). Give "
                f"finite numbers, in {self.unit}."
            )
        return east.reshape(x.shape), north.reshape(x.shape)

    def region(
        self,
        geometry: Any = None,
        *,
        west: float | None = None,
        east: float | None = None,
        south: float | None = None,
        north: float | None = None,
        tolerance: float | None = None,
        check_order: bool = True,
    ) -> Polygon:
        """A region in longitude and latitude, as a polygon in the plane.

        Edges are straight in longitude and latitude, as in GeoJSON, and go the shorter way round
        the Earth. Projection bends them, so they are divided and moved slightly outwards: the
        polygon holds every place in the region or on its edge.

        Args:
            geometry: (longitude, latitude) pairs in order, a GeoJSON dictionary, anything with
                `__geo_interface__`, or a list of geometries. Parts are joined where they share an
                edge, also at ±180°. An outline that circles a pole holds its smaller side.
            west, east, south, north: bounds, in place of a geometry. The region runs eastwards from
                `west`, so from 170 to −170 it is 20° wide.
            tolerance: how far the polygon may reach beyond the region, in the `unit`. A quarter of
                it takes twice the edges. The default, 0.001 of the area over the perimeter, adds
                under 0.1% to the area. At a pole it is at least 3.2 m.
            check_order: as for `project`.

        Returns:
            The polygon.

        Raises:
            ValueError: as `Polygon` and `project` do, and if the region holds the antipode.

        Examples:
            >>> region = pp.EqualArea(180, 5).region(west=170, east=-170, south=0, north=10)
            >>> round(float(region.measure) / 1e6, 2)
            2.45
        """
        given = [x is not None for x in (west, east, south, north)]
        if given != [geometry is None] * 4:
            raise TypeError(
                "Give either a geometry, or all of `west`, `east`, `south` and `north`."
            )
        if tolerance is not None and not 0 < tolerance < np.inf:
            raise ValueError(f"`tolerance` must be a positive distance; got {tolerance!r}.")
        parts = [between(west, east, south, north)] if geometry is None else _parts(geometry)
        corners = as_degrees(*np.concatenate([part[0].corners for part in parts]).T)
        if check_order:
            self._check_order(*corners)
        for part in parts:
            check_direction(part[0], self.longitude)
        edges = joined([wrapped(unrolled(part), self.longitude) for part in parts]).edges
        self._check_antipode(edges)

        def image(places: np.ndarray) -> np.ndarray:
            longitude = (places[..., 0] + 180) % 360 - 180
            return self.project(longitude, places[..., 1], check_order=False)

        rings = [ring for part in parts_of(edges) for ring in part]
        # pyproj finds a cosine from a sine, which loses digits towards a pole.
        least = self._radius * 1e-14 / max(np.cos(np.radians(edges[..., 1])).min(), 2e-8)
        tolerance = tolerance or max(_AREA_ERROR * thickness(rings, image), least)
        if tolerance < least:
            raise ValueError(
                f"`tolerance` must be at least {least:.2g} {self.unit} for this region, to allow "
                f"for the projection's rounding; got {tolerance:g}."
            )
        blur = self._radius * np.radians(max(ring.blur for part in parts for ring in part))
        covering = parts_of(covering_edges(rings, image, tolerance, blur))
        name = "The projected region"
        return Polygon(joined([[Ring(x, name, k > 0) for k, x in enumerate(y)] for y in covering]))

    @property
    def _radius(self) -> float:
        return _RADIUS_IN_KM * _PER_KM[self.unit]

    def _check_order(self, longitude: Degrees, latitude: Degrees) -> None:
        if not longitude.size or np.abs(longitude).max() > 90:
            return
        centre = unit_vectors(self.longitude, self.latitude)
        given, swapped = (
            _RADIUS_IN_KM * np.arccos(np.clip(np.median(unit_vectors(*x) @ centre), -1, 1))
            for x in ((longitude, latitude), (latitude, longitude))
        )
        # A few places could be there by chance, so they must be further off.
        if given > max(4 * swapped, 100, 1000 / longitude.size):
            raise ValueError(
                "Latitude and longitude seem to be swapped, in these places or in the projection's "
                f"centre (longitude {self.longitude:g}, latitude {self.latitude:g}). They are "
                f"about {given:,.0f} km from it, but would be {swapped:,.0f} km from it the other "
                "way round. Give longitude first, or if they are right, pass `check_order=False`."
            )

    def _check_antipode(self, edges: Edges) -> None:
        """The edges are `wrapped`, so the antipode is on the meridian where they were cut."""
        offsets = edges - np.array([self.longitude, -self.latitude])
        is_behind = (np.abs(offsets[..., 0]) > 180 - 1e-9) | (abs(self.latitude) == 90)
        heights = np.where(is_behind, offsets[..., 1], np.nan)
        if np.any(heights == 0) or np.any(heights.prod(1) < 0):
            raise ValueError(f"The region reaches {self._antipode()}")

    def _antipode(self) -> str:
        return (
            f"the antipode of the projection's centre (longitude {self.longitude:g}, latitude "
            f"{self.latitude:g}), which has no one place in the plane. Centre the projection on "
            "your data, as `EqualArea.around` does. No projection can hold the whole Earth."
        )


@functools.lru_cache(16)
def _proj(crs: str) -> Any:
    with needing("pyproj", "geo", "EqualArea"):
        import pyproj
    return pyproj.Proj(crs)


def _has_geometry(x: Any) -> bool:
    items = x if isinstance(x, list | tuple) else [x]
    return any(is_geometry(item) or isinstance(item, AbstractRegion) for item in items)


def _parts(geometry: Any) -> list[Part]:
    if not _has_geometry(geometry):
        return [[as_ring(geometry, "`geometry`")]]
    if isinstance(geometry, list | tuple):
        return listed_parts(geometry)
    parts = read_parts(geometry, "`geometry`")
    if isinstance(geometry, Box):
        # It may be over 180° wide.
        bounds = np.transpose(host_bounds(geometry)).ravel()
        return [[ring._replace(blur=parts[0][0].blur) for ring in between(*bounds)]]
    return parts


def _columns(pairs: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    numbers = as_numbers(pairs, name).astype(np.float64)
    if numbers.shape[-1:] != (2,):
        raise ValueError(f"{name} must have a last axis of 2; got shape {numbers.shape}.")
    return numbers[..., 0], numbers[..., 1]
