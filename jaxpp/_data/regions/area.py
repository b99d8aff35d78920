"""A set that can be integrated over: a region, or the intersection of regions."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.cubature import Rule, per_axis
from ..._numerics.loops import map_in_batches
from ..._runtime.modules import Module
from .sections import Bounds, Chords, Coords, Vector, section_coverage, section_rule


class AbstractArea(Module):
    """A closed set in space."""

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and the upper corner of a box that holds it, ideally the smallest."""

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return jax.eval_shape(lambda: self.bounds[0]).shape[-1]

    @abc.abstractmethod
    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        """Whether each row of `x` is inside, computed in the working type.

        This is the method that a subclass defines. To test data, call `contains`, which checks its
        input and allows for rounding.
        """

    @property
    @abc.abstractmethod
    def _geometry(self) -> "AreaGeometry": ...


class AreaGeometry(abc.ABC):
    """The library's algorithms for one area, kept apart so that they are not public."""

    def __init__(self, area: Any) -> None:
        self.area = area

    @property
    def bounds(self) -> Bounds:
        return self.area.bounds

    @abc.abstractmethod
    def chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        """The stretches of t for which origin + t · direction is inside.

        `upright` promises that the direction is the last axis.
        """

    def sections(self, feet: Float[Array, "lines dimension-1"]) -> Chords:
        """The chords, in the last coordinate, of the lines that have these other coordinates."""
        lower = self.bounds[0]
        up, floor = jnp.zeros_like(lower).at[-1].set(1), lower[-1]
        chords = map_in_batches(lambda x: self.chords(jnp.append(x, floor), up, True), feet, 256)
        return floor + chords[0], floor + chords[1]

    def knots(self) -> Float[Array, " knots"]:
        """For an area in the plane, the x at which its section may change abruptly."""
        return jnp.stack([end[0] for end in self.bounds])

    def cubature(self, resolution: int) -> Rule:
        """Nodes and weights for integrating a smooth function over the area."""
        lower, upper = self.bounds
        knots = list(jnp.stack([lower, upper], axis=1)[:-1])
        if len(lower) == 2:
            knots = [jnp.sort(clip(self.knots(), lower[0], upper[0]))]
        return section_rule(self.sections, (lower, upper), knots, per_axis(resolution, len(lower)))

    def volume(self, resolution: int) -> Float[Array, ""]:
        return jnp.sum(self.cubature(resolution)[1])

    def coverage(self, edges: list[Array]) -> Float[Array, "*cells"]:
        """The volume of the area in each cell of the grid that has these edges along each axis."""
        return section_coverage(self.sections, edges)


def geometry_of(area: AbstractArea) -> Any:
    """The area's `AreaGeometry`, which for a region is a `Geometry`."""
    return area._geometry  # noqa: SLF001


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, it does not halve a derivative at a tie."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))
