"""Intersections and unions of areas."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .area import AbstractArea, AreaGeometry, clip, geometry_of
from .box import Box
from .sections import Chords, Coords, Vector


def overlap(first: AbstractArea, second: AbstractArea) -> AbstractArea:
    """The intersection of two areas, which for two boxes is a `Box`."""
    if first is second:
        return first
    both = _Intersection(first, second)
    return Box(*both.bounds) if isinstance(first, Box) and isinstance(second, Box) else both


def united(areas: list[AbstractArea]) -> AbstractArea:
    return areas[0] if len(areas) == 1 else _Union(areas)


class _Intersection(AbstractArea):
    first: AbstractArea
    second: AbstractArea

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        lower, upper = (clip(x, *self.second.bounds) for x in self.first.bounds)
        return lower, upper

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return self.first.indicator(x) & self.second.indicator(x)

    @property
    def _geometry(self) -> AreaGeometry:
        return _IntersectionGeometry(self)


class _IntersectionGeometry(AreaGeometry):
    @property
    def parts(self) -> list[AreaGeometry]:
        return [geometry_of(self.area.first), geometry_of(self.area.second)]

    def chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        own, other = (x.chords(origin, direction, upright) for x in self.parts)
        enter = jnp.maximum(own[0][:, None], other[0][None])
        return enter.ravel(), jnp.minimum(own[1][:, None], other[1][None]).ravel()

    def knots(self) -> Float[Array, " knots"]:
        return jnp.concatenate([x.knots() for x in self.parts])


class _Union(AbstractArea):
    parts: list[AbstractArea]

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        lower, upper = map(jnp.stack, zip(*(x.bounds for x in self.parts), strict=True))
        return lower.min(0), upper.max(0)

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return jnp.any(jnp.stack([part.indicator(x) for part in self.parts]), axis=0)

    @property
    def _geometry(self) -> AreaGeometry:
        return _UnionGeometry(self)


class _UnionGeometry(AreaGeometry):
    def chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        """In order along the line, each cut to begin where all before it have ended."""
        each = (geometry_of(x).chords(origin, direction, upright) for x in self.area.parts)
        enter, leave = lax.sort(tuple(map(jnp.concatenate, zip(*each, strict=True))))
        ended = lax.cummax(jnp.append(enter[0], leave[:-1]))
        return jnp.maximum(enter, ended), leave

    def knots(self) -> Float[Array, " knots"]:
        return jnp.concatenate([geometry_of(x).knots() for x in self.area.parts])
