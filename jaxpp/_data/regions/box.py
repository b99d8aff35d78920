"""A box in any dimension."""

import math
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.arrays import replaced
from ..._numerics.cubature import Rule, composite, grid_of, per_axis, product
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._runtime.tracing import is_traced, is_tracing
from .area import clip
from .base import AbstractRegion, as_vector, host_bounds, local_origin, widths_of
from .coordinates import LowWords, exact_coordinates, localised, moved_back
from .geojson import as_geojson, require_planar
from .geometry import Geometry, OverlapShare
from .sections import Chords, Coords, Vector, box_chord
from .shape import AbstractShape, ShapeGeometry


@final
class Box(AbstractShape):
    """The points with lower ≤ x ≤ upper along every axis.

    Args:
        lower, upper: two opposite corners, with a number for each axis. Given as Python or NumPy
            numbers, they keep their digits however far from the origin.

    Examples:
        >>> float(pp.Box([0, 0], [3, 2]).measure)
        6.0
    """

    lower: Vector
    upper: Vector
    _low: LowWords = eqx.field(repr=False)
    _coordinates: ClassVar[tuple[str, ...]] = ("lower", "upper")

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        corners = as_vector(lower, "lower"), as_vector(upper, "upper")
        if corners[0].shape != corners[1].shape:
            sizes = [x.shape[0] for x in corners]
            raise ValueError("Mismatched lengths: `lower` has {} and `upper` {}.".format(*sizes))
        self._set_coordinates(*corners)
        is_checked = not (is_traced(corners) or is_tracing())
        if is_checked and np.any(np.greater(*host_bounds(self))):
            raise ValueError(
                "`lower`, {}, must not be above `upper`, {}. They are two opposite corners, and "
                "not the ranges of two axes.".format(*host_bounds(self))
            )

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """A box in the plane as a GeoJSON Polygon, which `shapely.geometry.shape` reads."""
        require_planar(self, self.lower.ndim > 1)
        (left, bottom), (right, top) = host_bounds(self)
        return as_geojson(
            [[np.array([(left, bottom), (right, bottom), (right, top), (left, top)])]]
        )

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.lower, self.upper

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    @property
    def measure(self) -> Float[Array, "*batch"]:
        box = to_working_precision(self)
        return or_nan(box.is_valid(), widths_of(box).prod(-1))

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return jnp.all((x >= self.lower[None]) & (x <= self.upper[None]), axis=1)

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        return jnp.min(jnp.minimum(x - self.lower[None], self.upper[None] - x), axis=1)

    def is_valid(self) -> Bool[Array, "*batch"]:
        widths = widths_of(self)
        return jnp.all(jnp.isfinite(widths) & (widths >= 0), axis=-1)

    @property
    def _geometry(self) -> Geometry:
        return _BoxGeometry(self)


class _BoxGeometry(ShapeGeometry):
    @property
    def widths(self) -> Vector:
        lower, upper = exact_coordinates(self.area)
        return upper - lower

    @property
    def landmark(self) -> Extended:
        return exact_coordinates(self.area)[0]

    def host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = exact_coordinates(self.area)
        return lower.to_numpy(), upper.to_numpy()

    def host_measure(self) -> Float[np.ndarray, "*batch"]:
        lower, upper = self.host_bounds()
        return (upper - lower).prod(-1)

    def may_contain(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        lower, upper = self.bounds
        return jnp.all((lower[None] - x <= blur) & (x - upper[None] <= blur), axis=1)

    def from_cube(self, u: Coords) -> Coords:
        lower, upper = self.bounds
        x = lower[None] + (upper - lower)[None] * u
        return jnp.where(x > upper[None], upper[None], x)

    def product_rule(self, resolution: int) -> Rule:
        order = per_axis(resolution, self.area.dimension)
        return product([composite(ends, order) for ends in jnp.stack(self.bounds, axis=1)])

    def chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        return box_chord(self.bounds, origin, direction)

    def coverage(self, edges: list[Array]) -> Float[Array, "*cells"]:
        widths = [jnp.diff(clip(x, *ends)) for x, *ends in zip(edges, *self.bounds, strict=True)]
        return jnp.prod(grid_of(widths), axis=1).reshape(tuple(map(len, widths)))

    def overlap_share(self, reach: Float[Array, ""]) -> OverlapShare:
        inverse = 1 / self.widths
        return lambda shift: math.prod(  # pyright: ignore
            jnp.maximum(1 - jnp.abs(x) * inverse[axis], 0) for axis, x in enumerate(shift)
        )

    def sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        lower, upper = self.bounds
        gaps = jnp.stack([x - lower, upper - x], axis=1)[..., None] / radius[None, None]
        if len(x) == 1:
            return jnp.mean((gaps[0] >= 1 - 1e-12).astype(radius.dtype), axis=0)
        if len(x) > 2:
            raise ValueError("A box has the isotropic correction only up to two dimensions.")
        across, along = jnp.arccos(jnp.minimum(gaps, 1))
        quadrants = jnp.maximum(np.pi / 2 - across[:, None] - along[None], 0)
        return jnp.sum(quadrants, axis=(0, 1)) / (2 * np.pi)


def bounding_box(region: AbstractRegion) -> Box:
    """The region's bounds, with every digit."""
    lower, upper = localised(region, region).bounds
    box = replaced(object.__new__(Box), lower=lower, upper=upper, _low=())
    return moved_back(box, local_origin(region))
