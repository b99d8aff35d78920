"""A ball in any dimension."""

from collections.abc import Callable
from typing import ClassVar, Self, final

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
from .base import AbstractRegion, Chords, Coords, Vector, as_coordinates, as_vector
from .coordinates import LowWords


@final
class Ball(AbstractRegion):
    """The points within `radius` of `center`."""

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

    @property
    def _landmark(self) -> Extended:
        return self._exact()[0]

    def _host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        center, radius = self._landmark.to_numpy(), np.asarray(self.radius, float)[..., None]
        return center - radius, center + radius

    def is_valid(self) -> Bool[Array, "*batch"]:
        return jnp.isfinite(self.center.sum(-1) + self.radius) & (self.radius >= 0)

    def _reaches(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        return self.indicator(x) | (self.boundary_distance(x) >= -norm(blur))

    @property
    def _cube_dimension(self) -> int:
        return self.dimension + 1

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return self.boundary_distance(x) >= -self._slack * self.dimension**0.5

    def _from_cube(self, u: Float[Array, "points cube"]) -> Coords:
        distance = self.radius * u[:, :1] ** (1 / self.dimension)
        return self.center[None] + distance * to_direction(u[:, 1:])

    def _product_rule(self, resolution: int) -> Rule:
        order = per_axis(resolution, self.dimension)
        (radii, spacing), (directions, shares) = gauss(order), sphere_rule(self.dimension, order)
        nodes = (radii[:, None, None] * directions).reshape(-1, self.dimension)
        weights = ((spacing * radii ** (self.dimension - 1))[:, None] * shares).ravel()
        return self.center[None] + self.radius * nodes, self.measure * (weights / weights.sum())

    def _chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        offset = self.center - origin
        nearest = jnp.sum(offset * direction)
        squared = self.radius**2 - jnp.sum((offset - nearest * direction) ** 2)
        half = jnp.where(squared > 0, jnp.sqrt(nonzero(squared)), 0)
        return (nearest - half)[None], (nearest + half)[None]

    def _shifted(self, offset: Vector) -> Self:
        return eqx.tree_at(lambda x: x.center, self, self.center + offset)

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        return self.radius - norm(x - self.center[None])

    def set_covariance(self, reach: Float[Array, ""]) -> Callable[[list[Array]], Array]:
        return lambda shift: lens_share(norm(jnp.stack(shift, -1)) / self.radius, self.dimension)

    def _sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        distance = norm(x - self.center)
        height = (distance**2 + radius**2 - self.radius**2) / nonzero(2 * distance * radius)
        return jnp.where(distance + radius <= self.radius, 1, cap_share(height, self.dimension))


def to_direction(u: Coords) -> Coords:
    """Uniform unit vectors, from uniform points in a unit cube."""
    normals = to_normal(u)
    normals = jnp.where(normals == 0, 1e-10, normals)
    return normals / norm(normals)[:, None]
