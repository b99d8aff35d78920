"""A box in any dimension."""

import math
from collections.abc import Callable
from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.arrays import replaced
from ..._numerics.cubature import Rule, composite, grid_of, per_axis, product
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._runtime.tracing import is_traced, is_tracing
from .base import AbstractRegion, Chords, Coords, Vector, as_vector, local_origin
from .coordinates import LowWords, localised, moved_back


@final
class Box(AbstractRegion):
    """The points with lower ≤ x ≤ upper along every axis.

    Corners given as Python or NumPy numbers keep their digits however far from the origin.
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
        if is_checked and np.any(np.greater(*self._host_bounds())):
            raise ValueError(
                "`lower`, {}, must not be above `upper`, {}. They are two opposite corners, and "
                "not the ranges of two axes.".format(*self._host_bounds())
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
        return or_nan(box.is_valid(), box._widths.prod(-1))

    @property
    def _widths(self) -> Vector:
        lower, upper = self._exact()
        return upper - lower

    @property
    def _landmark(self) -> Extended:
        return self._exact()[0]

    def _host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._exact()
        return lower.to_numpy(), upper.to_numpy()

    def _host_measure(self) -> Float[np.ndarray, "*batch"]:
        lower, upper = self._host_bounds()
        return (upper - lower).prod(-1)

    def is_valid(self) -> Bool[Array, "*batch"]:
        return jnp.all(jnp.isfinite(self._widths) & (self._widths >= 0), axis=-1)

    def _reaches(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        return jnp.all((self.lower[None] - x <= blur) & (x - self.upper[None] <= blur), axis=1)

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return jnp.all((x >= self.lower[None]) & (x <= self.upper[None]), axis=1)

    def _from_cube(self, u: Coords) -> Coords:
        x = self.lower[None] + (self.upper - self.lower)[None] * u
        return jnp.where(x > self.upper[None], self.upper[None], x)

    def _product_rule(self, resolution: int) -> Rule:
        order = per_axis(resolution, self.dimension)
        return product([composite(ends, order) for ends in jnp.stack(self.bounds, axis=1)])

    def _chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        moves = direction != 0
        first, second = ((x - origin) / jnp.where(moves, direction, 1) for x in self.bounds)
        enter = jnp.max(jnp.where(moves, jnp.minimum(first, second), -jnp.inf))
        leave = jnp.min(jnp.where(moves, jnp.maximum(first, second), jnp.inf))
        misses = jnp.any(~moves & ((first > 0) | (second < 0)))
        return enter[None], jnp.where(misses, enter, leave)[None]

    def _shifted(self, offset: Vector) -> Self:
        return eqx.tree_at(lambda x: x.bounds, self, replace_fn=lambda x: x + offset)

    def _coverage(self, edges: list[Array]) -> Float[Array, "*cells"]:
        widths = [jnp.diff(clip(x, *ends)) for x, *ends in zip(edges, *self.bounds, strict=True)]
        return jnp.prod(grid_of(widths), axis=1).reshape(tuple(map(len, widths)))

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        return jnp.min(jnp.minimum(x - self.lower[None], self.upper[None] - x), axis=1)

    def set_covariance(self, reach: Float[Array, ""]) -> Callable[[list[Array]], Array]:
        inverse = 1 / (self.upper - self.lower)
        return lambda shift: math.prod(  # pyright: ignore
            jnp.maximum(1 - jnp.abs(x) * inverse[axis], 0) for axis, x in enumerate(shift)
        )

    def _sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        gaps = jnp.stack([x - self.lower, self.upper - x], axis=1)[..., None] / radius[None, None]
        if self.dimension == 1:
            return jnp.mean((gaps[0] >= 1 - 1e-12).astype(radius.dtype), axis=0)
        if self.dimension > 2:
            raise ValueError("A box has the isotropic correction only up to two dimensions.")
        across, along = jnp.arccos(jnp.minimum(gaps, 1))
        quadrants = jnp.maximum(np.pi / 2 - across[:, None] - along[None], 0)
        return jnp.sum(quadrants, axis=(0, 1)) / (2 * np.pi)


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, it does not halve a derivative at a tie."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def bounding_box(region: AbstractRegion) -> Box:
    """The region's bounds, with every digit."""
    lower, upper = localised(region, region).bounds
    box = replaced(object.__new__(Box), lower=lower, upper=upper, _low=())
    return moved_back(box, local_origin(region))
