"""What every window in space offers."""

import abc
from collections.abc import Callable
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._numerics import limits
from ..._numerics.arrays import float_dtype
from ..._numerics.cubature import Rule, composite, product
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._numerics.limits import whole_number
from ..._numerics.loops import map_in_batches
from ..._numerics.variates import Seed, require_key, seed_from, uniforms
from ..._runtime.modules import Module
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import eagerly, is_traced
from ..columns import as_numbers
from .coordinates import AbstractCoordinates, is_far, localised

Vector = Float[Array, " dimension"]
Coords = Float[Array, "points dimension"]
Chords = tuple[Float[Array, " chords"], Float[Array, " chords"]]

# Above this dimension a product rule is too large, and Sobol's points take its place.
_HIGHEST_PRODUCT = 6


class AbstractArea(Module):
    """A closed set that can be integrated over."""

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]:
        """The corners of the smallest box that holds it."""

    @property
    def dimension(self) -> int:
        return jax.eval_shape(lambda: self.bounds[0]).shape[-1]

    @abc.abstractmethod
    def indicator(self, x: Coords) -> Bool[Array, " points"]: ...

    @abc.abstractmethod
    def _chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        """The stretches of t for which origin + t · direction is inside. Empty ones end first."""

    @abc.abstractmethod
    def _rule(self, resolution: int) -> Rule: ...

    @abc.abstractmethod
    def _shifted(self, offset: Vector) -> Self: ...

    def _volume(self, resolution: int) -> Float[Array, ""]:
        return jnp.sum(self._rule(resolution)[1])

    def _corners(self) -> Float[Array, " corners"]:
        """First coordinates at which a section may change abruptly."""
        return jnp.stack([end[0] for end in self.bounds])

    def _upright_chords(self, feet: Float[Array, "lines dimension-1"]) -> Chords:
        """Of the lines along the last axis, in that coordinate."""
        up, floor = jnp.zeros_like(self.bounds[0]).at[-1].set(1), self.bounds[0][-1]
        chords = map_in_batches(lambda x: self._chords(jnp.append(x, floor), up, True), feet, 256)
        return floor + chords[0], floor + chords[1]

    def _coverage(self, edges: list[Array]) -> Float[Array, "*cells"]:
        """How much of each cell of a grid is inside, from a few lines through each."""
        lines, shape = 8 if self.dimension < 3 else 3, [len(x) - 1 for x in edges]
        feet, weights = product([composite(x, lines) for x in edges[:-1]])
        enter, leave = (x[..., None] for x in self._upright_chords(feet))
        below, above = edges[-1][None, None, :-1], edges[-1][None, None, 1:]
        lengths = jnp.maximum(jnp.minimum(leave, above) - jnp.maximum(enter, below), 0).sum(1)
        split = [size for cells in shape[:-1] for size in (cells, lines)]
        volumes = (weights[:, None] * lengths).reshape(*split, shape[-1])
        return volumes.sum(tuple(range(1, len(split), 2)))


class AbstractRegion(AbstractArea, AbstractCoordinates):
    """A closed window in space."""

    @property
    @abc.abstractmethod
    def measure(self) -> Float[Array, "*batch"]:
        """The length, area or volume."""

    @final
    @shardable
    def contains(self, coords: ArrayLike) -> Bool[Array, "..."]:
        """For coordinates along a last axis. The boundary is inside.

        A float32 coordinate stands for any place that rounds to it.
        """
        x = Extended.of(coords)
        if x.shape[-1:] != (self.dimension,):
            raise ValueError(
                f"`coords` must have a last axis of {self.dimension}; got shape {x.shape}."
            )
        is_rounded = getattr(coords, "dtype", None) == np.float32
        return _contains(to_working_precision(self), x, is_rounded)

    @final
    @shardable
    def sample(self, key: PRNGKeyArray, n: int) -> Coords:
        """`n` independent uniform points, rounded to the working type."""
        n = whole_number(n, "n", limits.CAPACITY, 0)
        return _sample(to_working_precision(self), require_key(key), np.arange(n))

    @final
    def quadrature(self, resolution: int = 64) -> Rule:
        """Nodes and weights for smooth functions: about `resolution`², or more for a polygon."""
        resolution = whole_number(resolution, "resolution", limits.RESOLUTION)
        return _quadrature(to_working_precision(self), resolution)

    @property
    @abc.abstractmethod
    def _landmark(self) -> Extended:
        """A corner or a centre."""

    @property
    def _widths(self) -> Vector:
        lower, upper = self._relative_to(self._landmark).bounds
        return upper - lower

    @property
    def _origin(self) -> Extended:
        """What to measure coordinates from: along each axis, zero if that is near enough."""
        landmark = self._landmark
        is_near = jnp.abs(landmark.high) <= 2 * self._widths
        return lax.stop_gradient(landmark.map(lambda word: jnp.where(is_near, 0, word)))

    @abc.abstractmethod
    def _host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """In float64, with every digit."""

    def _is_far(self) -> bool:
        return is_far(*self._host_bounds())

    def _set_coordinates(self, *values: Extended) -> None:
        """For a constructor, once it has set every other field."""
        vars(self).update(vars(self._with_exact(list(values), True)))
        if is_traced(self) or not self._is_far():
            self._low = ()

    @property
    def _cube_dimension(self) -> int:
        return self.dimension

    @abc.abstractmethod
    def _from_cube(self, u: Float[Array, "points cube"]) -> Coords:
        """Uniform points from uniform ones in a unit cube."""

    @abc.abstractmethod
    def _product_rule(self, resolution: int) -> Rule: ...

    @abc.abstractmethod
    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        """The distance from inside to the boundary."""

    @abc.abstractmethod
    def set_covariance(self, reach: Float[Array, ""]) -> Callable[[list[Array]], Array]:
        """From a shift's components to the share of the window that its shifted copy covers."""

    @abc.abstractmethod
    def _sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        """How much of a sphere about a point inside is inside too."""

    @final
    def _uniform(self, seed: Seed, indices: Int[Array, " points"]) -> Coords:
        return self._from_cube(uniforms(seed, indices, self._cube_dimension))

    @final
    def _rule(self, resolution: int) -> Rule:
        if self.dimension <= _HIGHEST_PRODUCT:
            return self._product_rule(resolution)
        from scipy.stats import qmc

        sobol = qmc.Sobol(self._cube_dimension, rng=resolution)
        cube = sobol.random_base2(2 * resolution.bit_length()).astype(float_dtype())
        return self._from_cube(jnp.asarray(cube)), jnp.full(len(cube), self.measure / len(cube))

    def _volume(self, resolution: int) -> Float[Array, ""]:
        return self.measure

    @property
    def _anchor(self) -> Vector:
        """A point inside, for padding."""
        return self._from_cube(jnp.full((1, self._cube_dimension), 0.6, float_dtype()))[0]

    @property
    def _slack(self) -> Float[Array, ""]:
        """How far rounding can move a point."""
        return 2 * jnp.finfo(float_dtype()).eps * jnp.max(jnp.abs(jnp.stack(self.bounds)))

    @abc.abstractmethod
    def _reaches(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        """Whether some place within `blur` of each, along every axis, may be inside."""

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, "*batch"]: ...

    def _host_measure(self) -> Float[np.ndarray, "*batch"]:
        return np.asarray(self.measure, np.float64)


def as_coordinates(value: Any, name: str) -> Extended:
    if is_traced(value):
        return Extended.of(value)
    numbers = as_numbers(value, f"`{name}`").astype(np.float64)
    if not np.all(np.abs(numbers) <= np.finfo(float_dtype()).max):
        raise ValueError(f"`{name}` must be finite; got {numbers}.")
    # Constants stay concrete under `jit`, so that a window far from the origin keeps its digits.
    with eagerly():
        return Extended.of(numbers)


def as_vector(value: Any, name: str) -> Extended:
    vector = as_coordinates(value, name)
    if len(vector.shape) > 1 or not vector.high.size:
        raise ValueError(
            f"`{name}` must have one number for each axis; got shape {vector.shape}. For a batch "
            "of windows, build them under `jax.vmap`."
        )
    return vector if vector.shape else as_coordinates([value], name)


@program("is_rounded")
def _contains(region: AbstractRegion, x: Extended, is_rounded: bool) -> Array:
    rows, origin = x.map(lambda word: word.reshape(-1, region.dimension)), region._origin
    if not region._low:
        # The window was rounded, so a point on its edge must be too, and both may have moved.
        rows, share = Extended(rows.high, ()), 0.99
    else:
        share = 0.5 * is_rounded
    blur = share * jnp.abs(jnp.spacing(lax.stop_gradient(rows.high)))
    inside = region._relative_to(origin)._reaches(rows - origin[None], blur)
    return (inside & region.is_valid()).reshape(x.shape[:-1])


def contains_exactly(region: AbstractRegion, x: Extended) -> Array:
    """`contains`, for places with whatever digits they have."""
    return _contains(to_working_precision(region), x, not x.low)


def _outward(region: AbstractRegion, x: Coords) -> Coords:
    return or_nan(region.is_valid(), (Extended(x, ()) + region._origin[None]).high)


@program
def _sample(region: AbstractRegion, key: PRNGKeyArray, indices: Array) -> Coords:
    return _outward(region, localised(region, region)._uniform(seed_from(key), indices))


@program("resolution")
def _quadrature(region: AbstractRegion, resolution: int) -> Rule:
    nodes, weights = localised(region, region)._rule(resolution)
    return _outward(region, nodes), or_nan(region.is_valid(), weights)


def host_volume(region: AbstractRegion) -> Float[np.ndarray, "*batch"]:
    return region._host_measure()


def host_bounds(region: AbstractRegion) -> tuple[np.ndarray, np.ndarray]:
    return region._host_bounds()


def interior_point(region: AbstractRegion) -> Vector:
    return region._anchor


def rounding_slack(region: AbstractRegion) -> Float[Array, ""]:
    return region._slack


def widths_of(region: AbstractRegion) -> Vector:
    return region._widths


def uniform_in(region: AbstractRegion, seed: Seed, indices: Int[Array, " points"]) -> Coords:
    return region._uniform(seed, indices)


def chords_of(
    area: AbstractArea, origin: Vector, direction: Vector, upright: bool = False
) -> Chords:
    return area._chords(origin, direction, upright)


def shifted(area: AbstractArea, offset: Vector) -> AbstractArea:
    return area._shifted(offset)


def is_far_from_origin(region: AbstractRegion) -> bool:
    return region._is_far()


def local_origin(region: AbstractRegion) -> Extended:
    return region._origin


def cubature_over(area: AbstractArea, resolution: int) -> Rule:
    return area._rule(resolution)
