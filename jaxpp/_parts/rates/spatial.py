"""The base class of rates in space, and the algorithms that follow from its public methods."""

import abc
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.interval import Interval
from ..._data.points import Points
from ..._data.regions.area import AbstractArea, geometry_of
from ..._data.regions.base import AbstractRegion, cubature_over, uniform_in
from ..._data.regions.coordinates import is_resolved, relative_to
from ..._data.regions.sections import Coords
from ..._numerics.arrays import float_dtype
from ..._numerics.cubature import Rule, grid_of
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.lags import centres_of
from ..._numerics.variates import Seed
from ..._runtime.programs import program
from ..functions import changes_little, probed_places
from ..parameters import Domain, is_in_domain
from .base import AbstractBuiltIn, AbstractKnownRate, AbstractRate, non_negative
from .thinning import Proposal, chance_of, thinned_points

_RESOLUTION = 128


class AbstractSpatialRate(AbstractKnownRate):
    """A deterministic rate λ(x) in space.

    A subclass is an Equinox module that defines `value_at_points` with JAX, in the user's own
    coordinates, and declares the fields for `fit` with `parameter`. It may define `upper_bound`.

    It is treated as a `rates.Function` is. Its integral is by a rule of about 128² nodes, and is
    NaN if a coarser one differs by 1e-4 of it, so it should be smooth. Samples are by thinning. A
    negative or NaN value gives NaN and the status `INVALID_RATE`, and float32 coordinates that are
    too coarse for it give NaN and `FUNCTION_UNRESOLVED`.

    Examples:
        >>> from jaxpp.extend import AbstractSpatialRate
        >>> class Bump(AbstractSpatialRate):
        ...     height: jax.Array = pp.parameter("positive")
        ...
        ...     def value_at_points(self, x):
        ...         return self.height * jnp.exp(-jnp.sum(x**2, axis=1))
        >>> float(Bump(5.0).at_coords([0.0, 0.0]))
        5.0
    """

    @abc.abstractmethod
    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        """λ at each row of `x`. This is the method to define; to evaluate it, call `at_coords`."""

    def upper_bound(self, region: AbstractRegion, /) -> Float[Array, ""] | None:
        """A number that λ does not exceed in the region. Samplers report one that is too low.

        By default it is 1.5 times the largest value at the nodes of the integral, which in the
        plane are about 1% of the region's side apart, so a narrower peak can go unseen.
        """
        # A rate that is also one in time has no default bound there.
        return None if isinstance(region, Interval) else algorithms_of(self).grid_bound(region)

    @final
    def at_coords(self, coords: ArrayLike) -> Float[Array, "..."]:
        """The rate in space.

        Args:
            coords: with the coordinates along a last axis.

        Returns:
            The rate at each point, or NaN where it is not defined.
        """
        x = Extended.of(coords)
        if not x.shape:
            raise ValueError("`coords` must have a last axis, with an entry for each coordinate.")
        return _at_coords(to_working_precision(in_space(self, x.shape[-1])), x)

    def _relative_to(self, origin: Extended) -> Any:
        return _UserRate(self, origin)

    def _is_resolved(self, window: Any) -> Bool[Array, ""] | bool:
        """It must change little from one float32 number to the next."""
        if isinstance(window, Interval):
            return super()._is_resolved(window)
        values_at, places = _UserRate(lax.stop_gradient(self), None), probed_places(window)
        steps = jnp.nextafter(places, jnp.inf) - places
        # A wave whose period is near the spacing shows only in its slope.
        here, slopes = jax.jvp(values_at.value_at_points, (places,), (steps,))
        changes = jnp.abs(values_at.value_at_points(places + steps) - here)
        return changes_little(
            jnp.fmax(changes, jnp.abs(jnp.nan_to_num(slopes, posinf=0, neginf=0))), here
        )


AnyRate = AbstractRate | AbstractSpatialRate


class AbstractBuiltInSpatialRate(AbstractBuiltIn, AbstractSpatialRate):
    """A rate in space that may have algorithms of its own."""

    @property
    def _algorithms(self) -> "SpatialAlgorithms":
        return SpatialAlgorithms(self)


class _UserRate(AbstractBuiltInSpatialRate):
    """A user's rate, with NaN where it is negative, at places measured from any `origin`."""

    rate: AbstractSpatialRate = eqx.field(metadata={"name": ""})
    origin: Extended | None = eqx.field(metadata=Domain.CONSTANT.tag)

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        if self.origin is not None:
            x = (Extended(x, ()) + self.origin[None]).high
        values = jnp.asarray(self.rate.value_at_points(x))
        if values.shape != x.shape[:1]:
            raise ValueError(
                f"{type(self.rate).__name__}'s `value_at_points` must give a number for each row; "
                f"for shape {x.shape} it gave {values.shape}."
            )
        return non_negative(values)

    def upper_bound(self, region: AbstractRegion, /) -> Float[Array, ""] | None:
        bound = None
        if type(self.rate).upper_bound is not AbstractSpatialRate.upper_bound:
            absolute = region if self.origin is None else relative_to(-self.origin, region)
            bound = self.rate.upper_bound(absolute)
        return super().upper_bound(region) if bound is None else non_negative(jnp.asarray(bound))

    def _relative_to(self, origin: Extended) -> Any:
        return _UserRate(self.rate, origin if self.origin is None else self.origin + origin)

    def _is_resolved(self, window: Any) -> Bool[Array, ""] | bool:
        absolute = window if self.origin is None else relative_to(-self.origin, window)
        return is_resolved(absolute, self.rate)


class SpatialAlgorithms:
    """How to integrate and sample one rate, kept apart from it so that this is not public."""

    def __init__(self, rate: Any, resolution: int = _RESOLUTION) -> None:
        self.rate, self.resolution = rate, resolution

    def check_dimension(self, dimension: int | None) -> None:
        """Raise unless the rate can be used in so many dimensions, or for `None` in time."""

    def origin(self, dimension: int) -> Extended:
        """A place from which the rate needs few digits."""
        return Extended(jnp.zeros(dimension, float_dtype()), ())

    def grid_bound(self, region: AbstractRegion) -> Float[Array, ""]:
        return 1.5 * jnp.max(self.rate.value_at_points(cubature_over(region, self.resolution)[0]))

    def cubature(self, area: AbstractArea, resolution: int) -> Rule:
        """Nodes and weights for ∫ f · rate over the area."""
        nodes, weights = cubature_over(area, resolution)
        return nodes, jnp.where(weights == 0, 0, weights * self.rate.value_at_points(nodes))

    def integral(self, area: AbstractArea, resolution: int) -> Float[Array, ""]:
        return jnp.sum(self.cubature(area, resolution)[1])

    def cell_means(self, edges: list[Array]) -> Float[Array, "*cells"]:
        """The mean rate in each cell of a grid, here by the midpoint rule."""
        values = self.rate.value_at_points(grid_of(centres_of(edges)))
        return values.reshape([len(x) - 1 for x in edges])

    def checked_integral(self, region: AbstractRegion) -> Float[Array, ""]:
        """∫ rate, or NaN if a coarser rule differs by over 1e-4 of it."""
        resolutions = (self.resolution, 3 * self.resolution // 4)
        fine, coarse = (self.integral(region, x) for x in resolutions)
        return nan_unless(jnp.abs(fine - coarse) <= 1e-4 * fine, fine)

    def proposal(self, seed: Seed, region: AbstractRegion) -> tuple[Float[Array, ""], Proposal]:
        """The mean number of candidates for thinning, and how to draw them."""
        bound = self.rate.upper_bound(region)

        def propose(indices: Array) -> tuple[Coords, Array]:
            x = uniform_in(region, seed, indices)
            chance = chance_of(self.rate.value_at_points(x), bound)
            # A candidate that rejection failed to place must not pass for one that was thinned.
            return x, chance + 0 * x[:, 0] if geometry_of(region).rejects else chance

        return bound * region.measure, propose

    def draw(
        self, seed: Seed, region: AbstractRegion, capacity: int, count: Array | None
    ) -> Points:
        """A Poisson pattern, or exactly `count` independent points."""
        return thinned_points(seed, lambda x: self.proposal(x, region), region, capacity, count)


def algorithms_of(rate: AbstractSpatialRate) -> SpatialAlgorithms:
    """The algorithms that integrate and sample a rate."""
    return _guarded(rate)._algorithms  # noqa: SLF001


def _guarded(rate: AbstractSpatialRate) -> AbstractBuiltInSpatialRate:
    return rate if isinstance(rate, AbstractBuiltInSpatialRate) else _UserRate(rate, None)


@program
def _at_coords(rate: AbstractSpatialRate, x: Extended) -> Array:
    origin = lax.stop_gradient(algorithms_of(rate).origin(x.shape[-1]))
    rows = x.map(lambda word: word.reshape(-1, x.shape[-1])) - origin[None]
    values = relative_to(origin, rate).value_at_points(rows)
    return or_nan(is_in_domain(rate), values).reshape(x.shape[:-1])


def in_space(rate: Any, dimension: int) -> AbstractSpatialRate:
    """The rate as the library uses it in so many dimensions. It raises if there is no such use."""
    if not isinstance(rate, AbstractSpatialRate):
        raise TypeError(
            "In space a rate is one number, or a `Function`, `LogLinear`, `Raster`, "
            f"`RasterCovariates` or other `AbstractSpatialRate`; got {rate!r:.60}."
        )
    algorithms_of(rate).check_dimension(dimension)
    return _guarded(rate)


def in_time(rate: Any) -> AbstractRate:
    """The same object, unless it is a rate that works only in space, which raises."""
    if isinstance(rate, AbstractSpatialRate):
        algorithms_of(rate).check_dimension(None)
        if not isinstance(rate, AbstractRate):
            raise TypeError(
                f"{type(rate).__name__} is a rate in space. In time, subclass `AbstractRate`."
            )
    return rate


# Shorthand for the members of `SpatialAlgorithms` that the rest of the library uses.


def cubature_against(rate: AbstractSpatialRate, area: AbstractArea, resolution: int) -> Rule:
    return algorithms_of(rate).cubature(area, resolution)


def integral_over(
    rate: AbstractSpatialRate, area: AbstractArea, resolution: int
) -> Float[Array, ""]:
    return algorithms_of(rate).integral(area, resolution)


def checked_integral(rate: AbstractSpatialRate, region: AbstractRegion) -> Float[Array, ""]:
    return algorithms_of(rate).checked_integral(region)


def cell_means(rate: AbstractSpatialRate, edges: list[Array]) -> Float[Array, "*cells"]:
    return algorithms_of(rate).cell_means(edges)


def proposal_from(
    rate: AbstractSpatialRate, seed: Seed, region: AbstractRegion
) -> tuple[Float[Array, ""], Proposal]:
    return algorithms_of(rate).proposal(seed, region)


def draw_points(
    rate: AbstractSpatialRate,
    seed: Seed,
    region: AbstractRegion,
    capacity: int,
    count: Array | None = None,
) -> Points:
    return algorithms_of(rate).draw(seed, region, capacity, count)
