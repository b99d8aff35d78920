"""The base class of windows in space."""

import abc
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._numerics import limits
from ..._numerics.arrays import float_dtype
from ..._numerics.cubature import Rule
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._numerics.limits import whole_number
from ..._numerics.variates import Seed, require_key, seed_from
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import eagerly, is_traced
from ..columns import as_numbers
from .area import AbstractArea, geometry_of
from .coordinates import AbstractLocated, has_low_words, is_far, localised, relative_to
from .geometry import Geometry, OverlapShare, layout_of
from .sections import Chords, Coords, Vector


class AbstractRegion(AbstractArea, AbstractLocated):
    """A closed window in space.

    A subclass is an Equinox module that defines `indicator`, `measure` and `bounds` with JAX, for
    one region and in the user's own coordinates. It may also define `boundary_distance` and
    `set_covariance`. Everything else follows:

    - Uniform points are drawn exactly, by rejection from the bounds.
    - Integrals follow lines across the bounds, which are scanned in 255 steps and bisected. They
      can miss a part or a gap thinner than a step, and are NaN if a line meets the region in over
      8 stretches. They are right to about 1e-5 in the plane, 5e-3 in three dimensions, and 2e-2
      above that, where they use Sobol's points. So beyond the plane, a likelihood with a smoothly
      varying rate may fail its check and be NaN.
    - Derivatives of points and of integrals in the region's own fields are NaN.
    - `measure` is checked against the other two, to about 1% of the volume within the bounds.
    - The region must fill 0.1% of its bounds, and the working type must resolve 1e-4 of its width.
      In float32, that keeps it within about 1,000 widths of the origin.

    A region that fails a check raises an error, or if it is traced gives the status
    `INVALID_WINDOW`. Under a trace the check of `measure` catches only errors of about 10%.

    Examples:
        >>> from jaxpp.extend import AbstractRegion
        >>> class Annulus(AbstractRegion):
        ...     inner: float
        ...     outer: float
        ...
        ...     def indicator(self, x):
        ...         r = jnp.linalg.norm(x, axis=1)
        ...         return (self.inner <= r) & (r <= self.outer)
        ...
        ...     @property
        ...     def measure(self):
        ...         return jnp.pi * (self.outer**2 - self.inner**2)
        ...
        ...     @property
        ...     def bounds(self):
        ...         return jnp.full(2, -self.outer), jnp.full(2, self.outer)
        >>> Annulus(1.0, 2.0).contains([[0.0, 0.0], [1.5, 0.0]]).tolist()
        [False, True]
    """

    @property
    @abc.abstractmethod
    def measure(self) -> Float[Array, "*batch"]:
        """The length, area or volume."""

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return layout_of(self)[1]

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        """The distance to the boundary from each row of `x` that is inside.

        It has no default. Only the border correction of the summaries needs it.
        """
        raise NotImplementedError(
            f"The border correction needs {type(self).__name__} to define `boundary_distance(x)`. "
            "Define it, or choose another `correction`."
        )

    def set_covariance(self, shifts: Coords) -> Float[Array, " points"]:
        """The volume |W ∩ (W + h)| that the region W shares with its shift by each row h.

        The translation correction of the summaries needs it. In the plane, the default is right to
        about 1e-3 of the measure. In other dimensions a subclass has no default.
        """
        shifts = jnp.asarray(shifts, float_dtype())
        share = geometry_of(self).overlap_share(jnp.max(jnp.abs(shifts), initial=0))
        return self.measure * share(list(shifts.T))

    def is_valid(self) -> Bool[Array, "*batch"]:
        """Whether it is a usable window. This is the check that also works on traced values."""
        return geometry_of(self).is_valid()

    @final
    @shardable
    def contains(self, coords: ArrayLike) -> Bool[Array, "..."]:
        """Whether points are in the region, whose boundary counts as inside.

        Args:
            coords: with the coordinates along a last axis. A float32 coordinate stands for any
                place that rounds to it.

        Returns:
            A boolean for each point.
        """
        x = Extended.of(coords)
        if x.shape[-1:] != (self.dimension,):
            raise ValueError(
                f"`coords` must have a last axis of {self.dimension}; got shape {x.shape}."
            )
        return _contains(checked_region(self), x, getattr(coords, "dtype", None) == np.float32)

    @final
    @shardable
    def sample(self, key: PRNGKeyArray, n: int) -> Coords:
        """Independent uniform points, rounded to the working type.

        Args:
            key: a random key. Point i depends on it and on i alone.
            n: the number of points.

        Returns:
            An array of shape `(n, dimension)`, which is NaN if the region is not valid.
        """
        n = whole_number(n, "n", limits.CAPACITY, 0)
        return _sample(checked_region(self), require_key(key), np.arange(n))

    @final
    def quadrature(self, resolution: int = 64) -> Rule:
        """A rule for smooth functions: ∫ f ≈ Σ weights · f(nodes).

        Args:
            resolution: a box or a ball has about `resolution`² nodes, and other shapes more.

        Returns:
            The nodes, of shape `(nodes, dimension)`, and their weights.
        """
        resolution = whole_number(resolution, "resolution", limits.RESOLUTION)
        return _quadrature(checked_region(self), resolution)

    @property
    def _geometry(self) -> Geometry:
        return Geometry(self)

    def _relative_to(self, origin: Extended) -> Any:
        return _Translated(self, origin.high)


class _Translated(AbstractRegion):
    """A user's region, in coordinates that are measured from `origin`."""

    region: AbstractRegion
    origin: Vector

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        lower, upper = geometry_of(self.region).bounds
        return lower - self.origin, upper - self.origin

    @property
    def dimension(self) -> int:
        return self.origin.shape[-1]

    @property
    def measure(self) -> Float[Array, ""]:
        return geometry_of(self.region).measure

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        # Only what lies within the bounds was checked against the measure.
        x, (lower, upper) = x + self.origin[None], geometry_of(self.region).bounds
        return self.region.indicator(x) & jnp.all((x >= lower[None]) & (x <= upper[None]), axis=1)

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        return self.region.boundary_distance(x + self.origin[None])

    def is_valid(self) -> Bool[Array, ""]:
        return self.region.is_valid()

    def _relative_to(self, origin: Extended) -> Any:
        return _Translated(self.region, self.origin + origin.high)


def checked_region(region: AbstractRegion) -> AbstractRegion:
    """The region in the working precision. A user's one raises if it is concrete and unusable."""
    region = to_working_precision(region)
    geometry_of(region).check()
    return region


def overlap_share(region: AbstractRegion, reach: Float[Array, ""]) -> OverlapShare:
    """The region's `set_covariance` over its measure, in the form that sums over pairs need."""
    region = region.region if isinstance(region, _Translated) else region
    if type(region).set_covariance is AbstractRegion.set_covariance:
        # The default would build its table again at every call.
        return geometry_of(region).overlap_share(reach)

    def share(shift: list[Array]) -> Array:
        rows = jnp.stack([x.ravel() for x in shift], axis=1)
        return region.set_covariance(rows).reshape(shift[0].shape) / region.measure

    return share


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
    rows, origin = x.map(lambda word: word.reshape(-1, region.dimension)), local_origin(region)
    if not has_low_words(region):
        # The window was rounded, so a point on its edge must be too, and both may have moved.
        rows, share = Extended(rows.high, ()), 0.99
    else:
        share = 0.5 * is_rounded
    blur = share * jnp.abs(jnp.spacing(lax.stop_gradient(rows.high)))
    inside = geometry_of(relative_to(origin, region)).may_contain(rows - origin[None], blur)
    return (inside & region.is_valid()).reshape(x.shape[:-1])


def contains_exactly(region: AbstractRegion, x: Extended) -> Array:
    """`contains`, for places with whatever digits they have."""
    return _contains(to_working_precision(region), x, not x.low)


def _absolute(region: AbstractRegion, x: Coords) -> Coords:
    return or_nan(region.is_valid(), (Extended(x, ()) + local_origin(region)[None]).high)


@program
def _sample(region: AbstractRegion, key: PRNGKeyArray, indices: Array) -> Coords:
    return _absolute(region, uniform_in(localised(region, region), seed_from(key), indices))


@program("resolution")
def _quadrature(region: AbstractRegion, resolution: int) -> Rule:
    nodes, weights = cubature_over(localised(region, region), resolution)
    return _absolute(region, nodes), or_nan(region.is_valid(), weights)


@program
def padding_place(region: AbstractRegion) -> Extended:
    """A place inside, with as many words as a time has."""
    return Extended.of(interior_point(localised(region, region))) + local_origin(region)


def shifted(area: AbstractArea, offset: Vector) -> AbstractArea:
    """The area moved by `offset`."""
    return relative_to(Extended(-offset, ()), area)


def is_far_from_origin(region: AbstractRegion) -> bool:
    """Whether a concrete region is so far out that one float32 loses digits that matter."""
    return is_far(*host_bounds(region))


# Shorthand for the members of `Geometry` that the rest of the library uses most.


def host_bounds(region: AbstractRegion) -> tuple[np.ndarray, np.ndarray]:
    return geometry_of(region).host_bounds()


def local_origin(region: AbstractRegion) -> Extended:
    return geometry_of(region).origin


def interior_point(region: AbstractRegion) -> Vector:
    return geometry_of(region).interior_point


def rounding_slack(region: AbstractRegion) -> Float[Array, ""]:
    return geometry_of(region).slack


def widths_of(region: AbstractRegion) -> Vector:
    return geometry_of(region).widths


def uniform_in(region: AbstractRegion, seed: Seed, indices: Int[Array, " points"]) -> Coords:
    return geometry_of(region).uniform(seed, indices)


def chords_of(area: AbstractArea, origin: Vector, direction: Vector) -> Chords:
    return geometry_of(area).chords(origin, direction)


def cubature_over(area: AbstractArea, resolution: int) -> Rule:
    return geometry_of(area).cubature(resolution)
