"""A ball in any dimension."""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.arrays import nonzero
from ..._numerics.cubature import (
    Rule,
    cap_share,
    lens_share,
    norm,
    per_axis,
    sphere_rule,
    unit_ball_volume,
)
from ..._numerics.extended import Extended
from ..._numerics.failure import or_nan
from ..._numerics.panels import gauss
from ..._numerics.variates import to_normal
from ..._runtime.tracing import is_traced, is_tracing
from .base import as_coordinates, as_vector, rounding_slack
from .coordinates import LowWords, exact_coordinates
from .geometry import Geometry, OverlapShare
from .sections import Chords, Coords, Vector
from .shape import AbstractShape, ShapeGeometry


@final
class Ball(AbstractShape):
    """The points with |x − center| ≤ radius, in any dimension.

    Args:
        center: a number for each axis. It keeps its digits, as the corners of a `Box` do.
        radius: one number that is not negative.
    """

    center: Vector
    radius: Float[Array, ""]
    _low: LowWords = eqx.field(repr=False)
    _coordinates: ClassVar[tuple[str, ...]] = ("center",)

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        place, self.radius = as_vector(center, "center"), as_coordinates(radius, "radius").high
        is_checked = not (is_traced(self.radius) or is_tracing())
        if self.radius.ndim or (is_checked and float(self.radius) < 0):
            raise ValueError(f"`radius` must be one number that is not negative; got {radius}.")
        self._set_coordinates(place)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.center - self.radius[..., None], self.center + self.radius[..., None]

    @property
    def dimension(self) -> int:
        return self.center.shape[-1]

    @property
    def measure(self) -> Float[Array, "*batch"]:
        volume = unit_ball_volume(self.dimension) * self.radius**self.dimension
        return or_nan(self.is_valid(), volume)

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return self.boundary_distance(x) >= -rounding_slack(self) * self.dimension**0.5

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        return self.radius - norm(x - self.center[None])

    def is_valid(self) -> Bool[Array, "*batch"]:
        return jnp.isfinite(self.center.sum(-1) + self.radius) & (self.radius >= 0)

    @property
    def _geometry(self) -> Geometry:
        return _BallGeometry(self)


class _BallGeometry(ShapeGeometry):
    def __init__(self, ball: Ball) -> None:
        super().__init__(ball)
        self.center, self.radius, self.dimension = ball.center, ball.radius, ball.dimension

    @property
    def landmark(self) -> Extended:
        return exact_coordinates(self.area)[0]

    def host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        center, radius = self.landmark.to_numpy(), np.asarray(self.radius, float)[..., None]
        return center - radius, center + radius

    @property
    def cube_dimension(self) -> int:
        return self.dimension + 1

    def from_cube(self, u: Float[Array, "points cube"]) -> Coords:
        distance = self.radius * u[:, :1] ** (1 / self.dimension)
        return self.center[None] + distance * to_direction(u[:, 1:])

    def product_rule(self, resolution: int) -> Rule:
        order = per_axis(resolution, self.dimension)
        (radii, spacing), (directions, shares) = gauss(order), sphere_rule(self.dimension, order)
        nodes = (radii[:, None, None] * directions).reshape(-1, self.dimension)
        weights = ((spacing * radii ** (self.dimension - 1))[:, None] * shares).ravel()
        return self.center[None] + self.radius * nodes, self.measure * (weights / weights.sum())

    def chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        offset = self.center - origin
        nearest = jnp.sum(offset * direction)
        squared = self.radius**2 - jnp.sum((offset - nearest * direction) ** 2)
        half = jnp.where(squared > 0, jnp.sqrt(nonzero(squared)), 0)
        return (nearest - half)[None], (nearest + half)[None]

    def overlap_share(self, reach: Float[Array, ""]) -> OverlapShare:
        return lambda shift: lens_share(norm(jnp.stack(shift, -1)) / self.radius, self.dimension)

    def sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        distance = norm(x - self.center)
        height = (distance**2 + radius**2 - self.radius**2) / nonzero(2 * distance * radius)
        return jnp.where(distance + radius <= self.radius, 1, cap_share(height, self.dimension))


def to_direction(u: Coords) -> Coords:
    """Uniform unit vectors, from uniform points in a unit cube."""
    normals = to_normal(u)
    normals = jnp.where(normals == 0, 1e-10, normals)
    return normals / norm(normals)[:, None]
