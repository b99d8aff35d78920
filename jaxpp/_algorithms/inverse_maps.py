"""Invert a user's map: an increasing one of time, or a one-to-one map of a region."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.interval import Interval
from .._data.regions.base import AbstractRegion, cubature_over, interior_point
from .._data.regions.sections import Coords, Vector
from .._numerics.derivatives import without_derivatives
from .._numerics.failure import nan_unless
from .._numerics.loops import map_in_batches
from .._numerics.roots import finest_scale, increasing_root
from .._numerics.small_matrices import determinant, inverse
from .._parts.functions import UserFunction
from .._runtime.programs import program

_CHECKED_POINTS = 257
# The resolutions of the rules whose nodes start Newton's method, and check its results.
_STARTS, _CHECKS = 32, 20
_NEWTON_STEPS, _PLACES_AT_ONCE = 24, 2048


def is_increasing(fn: UserFunction, window: Interval) -> Bool[Array, ""]:
    """Whether the function is finite and increasing on a grid over the window."""
    values = fn.each(jnp.linspace(window.start, window.end, _CHECKED_POINTS))
    steps = jnp.diff(values)
    return jnp.all(jnp.isfinite(values) & (steps.min() >= 0)) & (
        (window.measure == 0) | jnp.all(values[16::16] > values[:-16:16])
    )


@program
def preimage(fn: UserFunction, window: Interval) -> tuple[Interval, Bool[Array, ""]]:
    """The interval that `fn` takes onto the window, and whether it was found and `fn` increases."""
    ends, bracketed = _search(fn, jnp.stack([window.start, window.end]))
    source = Interval(*jnp.where(jnp.all(bracketed), ends, 0))
    return source, jnp.all(bracketed) & is_increasing(fn, source)


def earlier_times(fn: UserFunction, targets: Float[Array, " times"]) -> Float[Array, " times"]:
    """Where an increasing `fn` reaches each target, or NaN if it does not."""
    # A power of time is not smooth at its origin, and no parameter moves that root.
    zero = jnp.zeros(1, targets.dtype)
    (value, slope), (_, bend) = jax.jvp(
        lambda t: jax.jvp(lax.stop_gradient(fn).each, (t,), (zero + 1,)), (zero,), (zero + 1,)
    )
    is_origin = (targets == value) & ~((slope > 0) & jnp.isfinite(slope + bend))
    times, bracketed = _search(fn, jnp.where(is_origin, fn.each(zero + 1), targets))
    return jnp.where(is_origin, 0, nan_unless(bracketed, times))


def _search(fn: UserFunction, targets: Array) -> tuple[Array, Bool[Array, " targets"]]:
    """Bracket each root between powers of two. Searching from the right suits t² and log t."""
    powers = 2.0 ** np.arange(-40, 60)
    grid = jnp.asarray(np.concatenate([-powers[::-1], [0], powers]), targets.dtype)
    below = lax.stop_gradient(fn).each(grid)[None] <= targets[:, None]
    lower = len(grid) - 1 - jnp.argmax(below[:, ::-1], axis=1)
    bracketed = jnp.any(below, axis=1) & ~below[:, -1]
    return inverse_between(fn, targets, grid[lower], grid[lower + 1]), bracketed


def inverse_between(fn: UserFunction, targets: Array, lower: Array, upper: Array) -> Array:
    """Where `fn` reaches each target, which it must do between `lower` and `upper`."""
    scale = finest_scale(jnp.maximum(jnp.abs(lower), jnp.abs(upper)))
    root = increasing_root(lambda x: fn.each(x) - targets, (lower + upper) / 2, lower, upper, scale)
    # A root at the bracket's end, such as 0 for t², may have no slope to converge by.
    exact = lax.stop_gradient(fn.each(lower) == targets)
    return root + lax.stop_gradient(jnp.where(exact, lower - root, 0))


class InverseInSpace(NamedTuple):
    """Newton's method, from the node of a grid whose image is nearest."""

    fn: UserFunction
    source: AbstractRegion
    nodes: Coords
    images: Coords

    @classmethod
    def of(cls, fn: UserFunction, source: AbstractRegion) -> Self:
        source = lax.stop_gradient(source)
        nodes = _nodes_in(source, _STARTS)
        return cls(fn, source, nodes, lax.stop_gradient(fn).each(nodes).reshape(nodes.shape))

    def with_factors(self, places: Coords) -> tuple[Coords, Float[Array, " places"]]:
        """The point that lands at each place and 1 / |det φ′| there, or else any point and 0."""

        def at(place: Vector) -> tuple[Vector, Array]:
            x, is_found = without_derivatives(lambda: self._solve(place))
            x = jnp.where(is_found, x, interior_point(self.source))
            # Each further step doubles the order to which the derivatives are right.
            for _ in range(2):
                x -= jnp.where(is_found, self._newton_step(x, place), 0)
            volume = jnp.abs(determinant(jax.jacfwd(self._image)(x)))
            return x, jnp.where(is_found, 1 / jnp.where(is_found, volume, 1), 0)

        return map_in_batches(at, places, _PLACES_AT_ONCE)

    def is_one_to_one(self) -> Bool[Array, ""]:
        """Whether the points of another grid are found again from their images."""

        def check() -> Array:
            nodes, (lower, upper) = _nodes_in(self.source, _CHECKS), self.source.bounds
            found, is_found = jax.vmap(lambda x: self._solve(self._image(x)))(nodes)
            return jnp.all(
                is_found[:, None] & (jnp.abs(found - nodes) < 1e-2 * (upper - lower)[None])
            )

        return without_derivatives(check)

    def _image(self, x: Vector) -> Vector:
        return self.fn(x).reshape(x.shape)

    def _newton_step(self, x: Vector, place: Vector) -> Vector:
        return jnp.sum(inverse(jax.jacfwd(self._image)(x)) * (self._image(x) - place)[None], axis=1)

    def _solve(self, place: Vector) -> tuple[Vector, Bool[Array, ""]]:
        (lower, upper), spread = self.source.bounds, jnp.ptp(self.images, axis=0)

        def step(_: Array, x: Vector) -> Vector:
            # Beyond the source's bounds the map may not be defined, so go only most of the way.
            moved = x - jnp.nan_to_num(self._newton_step(x, place))
            return jnp.clip(moved, x + 0.9 * (lower - x), x + 0.9 * (upper - x))

        distances = jnp.sum(((self.images - place[None]) / spread[None]) ** 2, axis=1)
        x = lax.fori_loop(0, _NEWTON_STEPS, step, self.nodes[jnp.argmin(distances)])
        is_near = jnp.abs(self._image(x) - place) <= jnp.finfo(x.dtype).eps ** 0.5 * spread
        return x, jnp.all(is_near) & self.source.indicator(x[None])[0]


def _nodes_in(region: AbstractRegion, resolution: int) -> Coords:
    nodes, weights = cubature_over(region, resolution)
    is_inside = (weights != 0) & region.indicator(nodes)
    return jnp.where(is_inside[:, None], nodes, interior_point(region)[None])
