"""The part that two areas share."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.cubature import Rule, composite, per_axis, product
from ..._numerics.panels import gauss
from .base import AbstractArea, Chords, Coords, Vector, chords_of, shifted
from .box import Box, clip


def overlap(first: AbstractArea, second: AbstractArea) -> AbstractArea:
    if first is second:
        return first
    both = _Overlap(first, second)
    return Box(*both.bounds) if isinstance(first, Box) and isinstance(second, Box) else both


class _Overlap(AbstractArea):
    first: AbstractArea
    second: AbstractArea

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        lower, upper = (clip(x, *self.second.bounds) for x in self.first.bounds)
        return lower, upper

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        return self.first.indicator(x) & self.second.indicator(x)

    def _chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        own, other = (chords_of(x, origin, direction, upright) for x in (self.first, self.second))
        enter = jnp.maximum(own[0][:, None], other[0][None])
        return enter.ravel(), jnp.minimum(own[1][:, None], other[1][None]).ravel()

    def _corners(self) -> Float[Array, " corners"]:
        return jnp.append(self.first._corners(), self.second._corners())

    def _rule(self, resolution: int) -> Rule:
        """Exact along each line of the last axis, and so of second order at worst."""
        (lower, upper), order = self.bounds, per_axis(resolution, self.dimension)
        knots = list(jnp.stack([lower, upper], axis=1)[:-1])
        if self.dimension == 2:
            knots = [jnp.sort(clip(self._corners(), lower[0], upper[0]))]
        lines = 8 * order if self.dimension == 2 else 2 * order
        feet, spacing = product([composite(x, 2 + lines // (len(x) - 1)) for x in knots])
        enter, leave = (x[..., None] for x in self._upright_chords(feet))
        nodes, shares = (x[None, None] for x in gauss(max(2, order // 4)))
        lengths = jnp.maximum(leave - enter, 0)
        heights = jnp.clip(enter + lengths * nodes, lower[-1], upper[-1])
        coords = jnp.hstack([jnp.repeat(feet, heights[0].size, axis=0), heights.reshape(-1, 1)])
        return coords, (spacing[:, None, None] * lengths * shares).ravel()

    def _shifted(self, offset: Vector) -> Self:
        parts = (shifted(self.first, offset), shifted(self.second, offset))
        return eqx.tree_at(lambda x: (x.first, x.second), self, parts)
