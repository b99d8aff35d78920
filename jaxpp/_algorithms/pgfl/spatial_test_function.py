"""The test function z of a p.g.fl. in space, as a sum for z − 1 over a few areas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._data.interval import Interval
from ..._data.regions.area import AbstractArea, clip
from ..._data.regions.box import Box
from ..._data.regions.overlap import overlap
from ..._data.regions.sections import Coords
from ..._data.union import Union
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended
from ..._parts.rates.spatial import AbstractSpatialRate, cubature_against, integral_over
from ..._parts.step_laws import weighted_sum
from .test_function import Marks, TestFunction

Shape = Callable[[Coords, Marks], Inexact[Array, " points"]]


class Patch(NamedTuple):
    """One term of z − 1: coefficient · shape(x, mark) in an area, and 0 outside it.

    A shape of `None` is 1. The two are kept apart so that a batch of coefficients can share the
    integrals of the shape, which are all the work. The coefficient may differ between types.
    """

    area: AbstractArea
    coefficient: Inexact[Array, "*types"]
    shape: Shape | None = None
    reads_marks: bool = False

    def times(self, other: "Patch") -> "Patch":
        both = self._replace(
            area=overlap(self.area, other.area),
            coefficient=multiply(self.coefficient, other.coefficient),
        )
        return both if other.shape is None else both.scaled_by(other.shape, other.reads_marks)

    def scaled_by(self, factor: Shape, reads_marks: bool) -> "Patch":
        own = self.shape
        shape = factor if own is None else lambda *x: multiply(own(*x), factor(*x))
        return self._replace(shape=shape, reads_marks=self.reads_marks or reads_marks)

    @property
    def unmarked(self) -> Callable[[Coords], Array] | None:
        """The shape as a function of position alone, for a patch that reads no marks."""
        shape = self.shape
        return shape and (lambda x: shape(x, None))

    def integral(self, rate: AbstractSpatialRate, resolution: int) -> Inexact[Array, ""]:
        """The integral of this term times the rate."""
        if self.shape is None:
            return multiply(self.coefficient, integral_over(rate, self.area, resolution))
        nodes, weights = cubature_against(rate, self.area, resolution)
        return multiply(self.coefficient, weighted_sum(weights, self.shape(nodes, None)))


class SpatialTestFunction(NamedTuple):
    """z = 1 + the sum of some patches, which lie within the window."""

    parts: tuple[Patch, ...]

    @classmethod
    def within(cls, region: Union | None, patch: Patch) -> "SpatialTestFunction":
        """1 + the patch, wherever that lies in the region."""
        areas = [(1, patch.area)] if region is None else region.signed_areas(patch.area)
        return cls(
            tuple(patch._replace(area=x, coefficient=sign * patch.coefficient) for sign, x in areas)
        )

    @classmethod
    def of(cls, z: TestFunction, window: Interval) -> "SpatialTestFunction":
        """A test function in time as one on the line of offsets from the window's start.

        There is a patch between each pair of breaks.
        """
        zero = jnp.zeros((), float_dtype())
        breaks = jnp.sort(clip(z.breaks - window.exact_start, zero, window.measure))
        edges = jnp.hstack([zero, breaks, window.measure])[:, None]

        def shape(x: Coords, marks: Marks) -> Array:
            return z.at(window.exact_start + Extended.of(x[:, 0]), marks).excess[:, 0]

        boxes = map(Box, edges[:-1], edges[1:])
        return cls(tuple(Patch(box, zero + 1, shape) for box in boxes))

    def times(self, other: "SpatialTestFunction") -> "SpatialTestFunction":
        """The product, by (1 + a)(1 + b) − 1 = a + b + ab."""
        shared = (first.times(second) for first in self.parts for second in other.parts)
        return SpatialTestFunction((*self.parts, *other.parts, *shared))

    def map(self, function: Callable[[Patch], Patch]) -> "SpatialTestFunction":
        return SpatialTestFunction(tuple(map(function, self.parts)))

    def integral(self, rate: AbstractSpatialRate, resolution: int) -> Inexact[Array, ""]:
        """∫ (z − 1) · rate."""
        return add([patch.integral(rate, resolution) for patch in self.parts])


def _promoted(values: Any) -> list[Array]:
    """The values in one dtype, which is complex if any of them is."""
    kind = complex if any(map(jnp.iscomplexobj, values)) else float_dtype()
    return [jnp.asarray(x).astype(kind) for x in values]


def multiply(first: Any, second: Any) -> Array:
    return jnp.multiply(*_promoted((first, second)))


def add(terms: list[Array]) -> Array:
    return jnp.sum(jnp.stack(jnp.broadcast_arrays(*_promoted(terms))), axis=0)
