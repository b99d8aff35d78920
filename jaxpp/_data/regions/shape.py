"""What the built-in shapes share: coordinates that keep their digits, and exact formulas."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import float_dtype
from ..._numerics.cubature import norm
from ..._numerics.extended import Extended
from ..._numerics.variates import Seed, uniforms
from ..._runtime.tracing import is_traced
from .area import AreaGeometry
from .base import AbstractRegion, is_far_from_origin
from .coordinates import AbstractCoordinates, relative_to
from .geometry import Geometry
from .sections import Bounds, Coords, Vector


class AbstractShape(AbstractCoordinates, AbstractRegion):
    """A built-in region. Its `bounds`, `measure` and `is_valid` also work on a batch."""

    def _is_far(self) -> bool:
        return is_far_from_origin(self)

    def _set_coordinates(self, *values: Extended) -> None:
        """For a constructor to call, once it has set every other field."""
        vars(self).update(vars(self._with_exact(list(values), True)))
        if is_traced(self) or not self._is_far():
            self._low = ()


class ShapeGeometry(Geometry):
    """The geometry of a shape onto which `from_cube` maps a cube, so that nothing is rejected."""

    rejects = False
    highest_product = 6
    bounds: Bounds = AreaGeometry.bounds  # pyright: ignore
    knots = AreaGeometry.knots

    @property
    def widths(self) -> Vector:
        lower, upper = relative_to(self.landmark, self.area).bounds
        return upper - lower

    @property
    def is_batch(self) -> bool:
        return bool(jax.eval_shape(lambda x: x.measure, self.area).shape)

    @abc.abstractmethod
    def host_bounds(self) -> tuple[np.ndarray, np.ndarray]: ...

    def host_measure(self) -> Float[np.ndarray, "*batch"]:
        return np.asarray(self.area.measure, np.float64)

    def check(self) -> None:
        """The shape's constructor has checked it."""

    def may_contain(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        return self.area.indicator(x) | (jnp.abs(self.area.boundary_distance(x)) <= norm(blur))

    def weighted_points(self, u: Float[Array, "points cube"]) -> tuple[Coords, Array]:
        return self.from_cube(u), self.measure

    def uniform(self, seed: Seed, indices: Int[Array, " points"]) -> Coords:
        return self.from_cube(uniforms(seed, indices, self.cube_dimension))

    @property
    def interior_point(self) -> Vector:
        return self.from_cube(jnp.full((1, self.cube_dimension), 0.6, float_dtype()))[0]
