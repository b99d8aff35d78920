"""Read and write GeoJSON's dictionaries, which are also what `__geo_interface__` gives."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._runtime.tracing import is_traced
from .base import AbstractRegion
from .coordinates import has_low_words
from .edges import Corners
from .outlines import Part, as_ring, blur_of

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString", "LinearRing")


def is_geometry(x: Any) -> bool:
    """Whether it is a GeoJSON dictionary, or offers one."""
    # The class is asked first, since a large frame takes long to build its dictionary.
    offers = hasattr(type(x), "__geo_interface__") or hasattr(x, "__geo_interface__")
    return offers or (isinstance(x, Mapping) and "type" in x)


def read_parts(geometry: Any, name: str, within: tuple[str, ...] = ()) -> list[Part]:
    """The polygons in a geometry, without any heights. Messages place them `within` something."""
    parts = list(_parts(geometry, name, within))
    if not parts:
        raise ValueError(f"{_called(within, name)} is empty. A region needs at least one polygon.")
    if isinstance(geometry, AbstractRegion) and not has_low_words(geometry):
        blur = blur_of(np.asarray(geometry.bounds))
        return [[ring._replace(blur=blur) for ring in part] for part in parts]
    return parts


def listed_parts(items: Iterable[Any]) -> list[Part]:
    """The polygons in a list of geometries and outlines."""
    parts = []
    for index, item in enumerate(items):
        if is_geometry(item) or isinstance(item, AbstractRegion):
            parts += read_parts(item, "", (f"part {index}",))
        else:
            parts.append([as_ring(item, f"Part {index}")])
    if not parts:
        raise ValueError("The list of parts is empty. A region needs at least one polygon.")
    return parts


def _parts(geometry: Any, name: str, within: tuple[str, ...]) -> Iterator[Part]:
    called = _called(within, name)
    match getattr(geometry, "__geo_interface__", geometry):
        case AbstractRegion():
            raise TypeError(
                f"{called} must be one Polygon, or one Box in the plane; got {geometry!r:.80}."
            )
        case None:
            # A feature need not have a place.
            return
        case {"type": "Polygon", "coordinates": rings}:
            if part := _part(rings, name, within):
                yield part
        case {"type": "MultiPolygon", "coordinates": polygons}:
            each = (_part(x, name, (f"polygon {k}", *within)) for k, x in enumerate(polygons))
            yield from filter(None, each)
        case {"type": "Feature", "geometry": inner}:
            yield from _parts(inner, name, within)
        case {"type": "FeatureCollection", "features": features}:
            for index, feature in enumerate(features):
                yield from _parts(feature, name, (f"feature {index}", *within))
        case {"type": "GeometryCollection", "geometries": geometries}:
            for index, inner in enumerate(geometries):
                yield from _parts(inner, name, (f"geometry {index}", *within))
        case {"type": kind} if kind in _WITHOUT_AREA:
            raise ValueError(
                f"{called} is a {kind}, which has no area. A region is made of polygons: leave "
                "points and lines out, buffer them, or give a closed line's vertices to `Polygon`."
            )
        case other:
            raise ValueError(
                f"{called} must be a GeoJSON Polygon or MultiPolygon with `coordinates`, a Feature "
                f"with a `geometry`, or a collection of those; got {other!r:.80}."
            )


def _part(rings: Any, name: str, within: tuple[str, ...]) -> Part:
    try:
        planar = [[position[:2] for position in ring] for ring in rings]
    except (TypeError, IndexError):
        raise ValueError(
            f"{_called(within, name)} must have `coordinates` that are a list of rings for each "
            f"polygon, each a list of [x, y] positions; got {rings!r:.80}."
        ) from None
    if not any(planar):
        return []
    names = [_called((f"hole {k}", *within), name) for k in range(len(planar) - 1)]
    holes = [as_ring(ring, x, is_hole=True) for ring, x in zip(planar[1:], names, strict=True)]
    return [as_ring(planar[0], _called(within, name)), *holes]


def _called(within: tuple[str, ...], name: str) -> str:
    text = " of ".join(within) or name
    return text[0].upper() + text[1:]


def as_geojson(parts: list[list[Corners]]) -> dict[str, Any]:
    """A Polygon or a MultiPolygon, from each part's outline and holes."""
    closed = [[list(map(tuple, [*x.tolist(), x[0].tolist()])) for x in part] for part in parts]
    if len(closed) == 1:
        return {"type": "Polygon", "coordinates": closed[0]}
    return {"type": "MultiPolygon", "coordinates": closed}


def require_planar(region: AbstractRegion, is_batch: bool) -> None:
    """The error is the one that makes `hasattr(region, "__geo_interface__")` false."""
    if is_traced(region) or is_batch or region.dimension != 2:
        raise AttributeError(
            "Only one region in the plane, which is not traced, has a `__geo_interface__`."
        )
