"""The algorithms that need only a region's `indicator`, `measure` and `bounds`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import float_dtype, nonzero
from ..._numerics.cubature import Rule, per_axis, sphere_rule
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.failure import zero_with_nan_slope
from ..._numerics.variates import Seed, as_seed, child_seed, uniforms
from ..._runtime.programs import program
from ..._runtime.tracing import eagerly, is_traced
from .area import AreaGeometry, geometry_of
from .sections import Bounds, Chords, Coords, Vector, scanned_chords, section_knots

# From the components of some shifts, to the share of a region that each shifted copy of it covers.
OverlapShare = Callable[[list[Array]], Array]

# A region must fill this share of its bounds, so that rejection takes a bounded time.
_LEAST_SHARE = 1e-3
# Rejection gives up on a point once the chance of so many misses is exp(-40).
_PATIENCE = 40
# Neighbouring floating-point numbers may be this share of a region's width apart.
_COARSEST_SPACING = 1e-4
# `measure` is checked at few points inside a program, and at many before one.
_FEW_PROBES, _MANY_PROBES = 2**10, 2**18
_RASTER_CELLS, _TABLE_STEPS = 256, 64


class Geometry(AreaGeometry):
    """The library's algorithms for one region. The built-in shapes replace them by formulas."""

    # Whether `uniform` works by rejection, and so can fail.
    rejects = True
    # Above this dimension a product rule is too large, and Sobol's points take its place.
    highest_product = 3

    @property
    def bounds(self) -> Bounds:
        lower, upper = (jnp.asarray(x, float_dtype()) for x in self.area.bounds)
        return lower, upper

    @property
    def measure(self) -> Float[Array, ""]:
        return jnp.asarray(self.area.measure, float_dtype())

    @property
    def widths(self) -> Vector:
        lower, upper = self.bounds
        return upper - lower

    @property
    def landmark(self) -> Extended:
        """A corner or a centre."""
        return Extended(self.bounds[0], ())

    @property
    def origin(self) -> Extended:
        """What to measure coordinates from: along each axis, zero if that is near enough."""
        landmark = self.landmark
        is_near = jnp.abs(landmark.high) <= 2 * self.widths
        return lax.stop_gradient(landmark.map(lambda word: jnp.where(is_near, 0, word)))

    @property
    def slack(self) -> Float[Array, ""]:
        """How far rounding can move a point."""
        return 2 * jnp.finfo(float_dtype()).eps * jnp.max(jnp.abs(jnp.stack(self.bounds)))

    @property
    def is_batch(self) -> bool:
        return layout_of(self.area)[0] > 0

    def host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of a concrete region, or of a batch, in float64 and with every digit."""
        with eagerly():
            lower, upper, _ = _extent(self.area)
        return np.asarray(lower, np.float64), np.asarray(upper, np.float64)

    def host_measure(self) -> Float[np.ndarray, "*batch"]:
        with eagerly():
            return np.asarray(_extent(self.area)[2], np.float64)

    def is_valid(self) -> Bool[Array, "*batch"]:
        return _for_each(lambda x: jnp.all(jnp.stack(x.audit(_FEW_PROBES)[0])), self.area)

    def audit(self, probes: int) -> tuple[list[Array], Float[Array, ""]]:
        """The outcome of each check that `check` describes, and the estimate of the measure."""
        own = Geometry(lax.stop_gradient(self.area))
        box = jnp.prod(own.widths)
        hits = jnp.sum(own.area.indicator(own.from_cube(_lattice(probes, len(own.widths)))))
        share, found = own.measure / nonzero(box), hits.astype(box.dtype) / probes
        # Five standard errors for random points, which are less even than these.
        tolerance = 5 * jnp.sqrt(jnp.abs(share * (1 - share)) / probes) + 3 / probes
        spacing = jnp.spacing(jnp.max(jnp.abs(jnp.stack(own.bounds)), axis=0))
        passed = [
            jnp.all((own.widths > 0) & (own.widths < jnp.inf)),
            jnp.all(spacing <= _COARSEST_SPACING * own.widths),
            jnp.abs(found - share) <= tolerance,
            share >= _LEAST_SHARE,
        ]
        return passed, found * box

    def check(self) -> None:
        """Raise if a single, concrete region contradicts itself or cannot be worked with."""
        if is_traced(self.area) or self.is_batch:
            return
        with eagerly():
            passed, estimate = jax.device_get(_audit(self.area))
        if all(passed):
            return
        corners, measure = "{} to {}".format(*self.host_bounds()), self.host_measure()
        messages = [
            f"`bounds` must be a finite lower corner and an upper one above it; got {corners}.",
            f"`indicator` gets {float_dtype()} coordinates, which are too coarse this far from "
            f"the origin ({corners}). Measure them from nearby, or enable JAX's 64-bit mode.",
            f"`measure` is {measure:.6g}, but `indicator` holds in about {estimate:.4g} of the "
            f"space within `bounds` ({corners}). Correct one of the three.",
            f"`measure` is {measure:.3g}, which is under {_LEAST_SHARE:.1%} of the volume within "
            "`bounds`, so it is too thin to sample or integrate over. Tighten `bounds`.",
        ]
        raise ValueError(f"{type(self.area).__name__}'s {messages[np.argmin(passed)]}")

    def may_contain(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        """Whether some place within `blur` of each point, along every axis, may be inside."""
        axes = np.eye(x.shape[1], dtype=x.dtype)
        moves = np.vstack([0 * axes[:1], axes, -axes])[:, None] * (blur + self.slack)[None]
        return jnp.any(jax.vmap(self.area.indicator)(x[None] + moves), axis=0)

    @property
    def cube_dimension(self) -> int:
        """How many uniform numbers `from_cube` takes for a point."""
        return self.area.dimension

    def from_cube(self, u: Float[Array, "points cube"]) -> Coords:
        """Map a unit cube uniformly onto the region, or onto its bounds if it `rejects`."""
        return self.bounds[0][None] + self.widths[None] * u

    def weighted_points(self, u: Float[Array, "points cube"]) -> tuple[Coords, Array]:
        """Points inside and weights, such that weight · f(x) has the mean ∫ f if `u` is uniform."""
        x = self.from_cube(u)
        inside = self.area.indicator(x)
        weights = jnp.where(inside, jnp.prod(self.widths), 0) + self._no_derivative()
        return jnp.where(inside[:, None], x, self.interior_point[None]), weights

    def uniform(self, seed: Seed, indices: Int[Array, " points"]) -> Coords:
        """Uniform points, each of which depends on the seed and its own index alone.

        Each is the first of its candidates in the bounds that is inside, or NaN if none is found.
        """
        return without_derivatives(lambda: self._reject(seed, indices)) + self._no_derivative()

    def _reject(self, seed: Seed, indices: Array) -> Coords:
        share = self.measure / jnp.prod(self.widths)
        rounds = jnp.where(share >= _LEAST_SHARE, _PATIENCE / share, 0).astype(jnp.int32)

        def attempt(state: tuple[Coords, Array]) -> tuple[Coords, Array]:
            found, done = state
            x = self.from_cube(uniforms(child_seed(seed, done), indices, self.cube_dimension))
            return jnp.where(jnp.isnan(found) & self.area.indicator(x)[:, None], x, found), done + 1

        start = jnp.full((len(indices), self.cube_dimension), jnp.nan, share.dtype), jnp.int32(0)
        return lax.while_loop(lambda x: jnp.isnan(x[0]).any() & (x[1] < rounds), attempt, start)[0]

    def _no_derivative(self, *others: Array) -> Float[Array, ""]:
        """Zero, with a derivative of NaN, since an indicator does not say how the edge moves."""
        leaves = [x for x in jax.tree.leaves((self.area, others)) if jnp.result_type(x).kind == "f"]
        zeros = (jnp.sum(zero_with_nan_slope(jnp.asarray(x, float_dtype()))) for x in leaves)
        return sum(zeros, jnp.zeros((), float_dtype()))

    @property
    def interior_point(self) -> Vector:
        """A point inside, for padding."""
        seed, index = as_seed(jnp.zeros(2, jnp.uint32)), jnp.zeros(1, jnp.int32)
        return jnp.nan_to_num(without_derivatives(lambda: self._reject(seed, index)[0]))

    def chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        enter, leave = without_derivatives(
            lambda: scanned_chords(self.area.indicator, self.bounds, origin, direction)
        )
        # Upright lines move only with a raster's box, which is never estimated.
        unknown = self._no_derivative() if upright else self._no_derivative(origin)
        return enter + unknown, leave + unknown

    def knots(self) -> Float[Array, " knots"]:
        return without_derivatives(lambda: section_knots(self.sections, self.bounds))

    def product_rule(self, resolution: int) -> Rule:
        nodes, weights = super().cubature(resolution)
        # An integrand may be undefined at the nodes of the unused chords.
        nodes = jnp.where(weights[:, None] > 0, nodes, self.interior_point[None])
        return nodes, weights * (self.measure / jnp.sum(weights))

    def cubature(self, resolution: int) -> Rule:
        if self.area.dimension <= self.highest_product:
            return self.product_rule(resolution)
        from scipy.stats import qmc

        sobol = qmc.Sobol(self.cube_dimension, rng=resolution)
        cube = sobol.random_base2(2 * resolution.bit_length()).astype(float_dtype())
        nodes, weights = self.weighted_points(jnp.asarray(cube))
        weights = weights / jnp.sum(weights) if self.rejects else 1 / len(cube)
        return nodes, jnp.full(len(cube), self.measure * weights)

    def volume(self, resolution: int) -> Float[Array, ""]:
        return self.measure

    def overlap_share(self, reach: Float[Array, ""]) -> OverlapShare:
        """The set covariance over the measure, for shifts of up to `reach` along each axis.

        It is interpolated from a table, to about 1e-3.
        """
        if self.area.dimension != 2:
            raise NotImplementedError(
                f"Outside the plane, the translation correction needs {type(self.area).__name__} "
                "to define `set_covariance(shifts)`. Define it, or choose another `correction`."
            )
        reach = jnp.minimum(reach, self.bounds[1] - self.bounds[0])
        table, scale = _overlap_table(self.area, reach), _TABLE_STEPS / nonzero(reach)
        return lambda shift: map_coordinates(
            table, [_TABLE_STEPS + x * scale[axis] for axis, x in enumerate(shift)], order=1
        )

    def autocorrelation(self, reach: Vector) -> tuple[Float[Array, "across up"], Vector]:
        """That of a raster over its area, with no lag in the middle, and the size of a cell."""
        (lower, upper), cells = self.bounds, _RASTER_CELLS
        covered = self.coverage([jnp.linspace(lower[k], upper[k], cells + 1) for k in range(2)])
        power = jnp.abs(jnp.fft.rfft2(covered, (2 * cells, 2 * cells))) ** 2
        step = (upper - lower) / cells
        return jnp.fft.fftshift(jnp.fft.irfft2(power)) / (step.prod() * jnp.sum(covered)), step

    def sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        """The share of each sphere about an interior point that is inside: to about 0.005 here."""
        directions, shares = sphere_rule(len(x), per_axis(128, len(x)))
        places = x[None, None] + radius[:, None, None] * directions[None]
        inside = jax.vmap(self.area.indicator)(places)
        # The sphere passes through a point of the pattern, so some of it is inside.
        return jnp.maximum(jnp.sum(jnp.where(inside, shares[None], 0), axis=1), shares.min() / 2)


def layout_of(region: Any) -> tuple[int, int]:
    """The number of batch axes of a user's region, and its dimension.

    Its methods are written for one region, so the batch axes are the fewest leading axes without
    which they all give the right shapes.
    """
    leaves, structure = jax.tree.flatten(region)
    return _layout(structure, tuple((np.shape(x), jnp.result_type(x)) for x in leaves))


@functools.lru_cache(256)
def _layout(structure: Any, leaves: tuple[Any, ...]) -> tuple[int, int]:
    errors = []
    for rank in range(1 + min((len(shape) for shape, _ in leaves), default=0)):
        if len({shape[:rank] for shape, _ in leaves}) > 1:
            break
        one = structure.unflatten([jax.ShapeDtypeStruct(x[rank:], kind) for x, kind in leaves])
        try:
            return rank, jax.eval_shape(_checked_corner, one).size
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    raise errors[0]


def _checked_corner(region: Any) -> Vector:
    name, bounds = type(region).__name__, region.bounds
    if callable(bounds) or callable(region.measure):
        raise TypeError(f"{name}'s `bounds` and `measure` must each be a `@property`.")
    shapes = [getattr(x, "shape", type(x).__name__) for x in bounds]
    if len(shapes) != 2 or shapes[0] != shapes[1] or len(shapes[0]) != 1:
        raise TypeError(
            f"{name}'s `bounds` must be two arrays of shape (dimension,); got {shapes}."
        )
    if shape := jnp.shape(region.measure):
        raise TypeError(f"{name}'s `measure` must be one number; got shape {shape}.")
    inside = jnp.asarray(region.indicator(jnp.zeros((101, *shapes[0]), float_dtype())))
    if inside.shape != (101,) or inside.dtype != bool:
        raise TypeError(
            f"{name}'s `indicator` must give a boolean for each row of its argument; for 101 rows "
            f"it gave {inside.dtype} of shape {inside.shape}."
        )
    return bounds[0]


def _for_each(function: Callable[[Geometry], Any], regions: Any) -> Any:
    def call(region: Any) -> Any:
        return function(Geometry(region))

    for _ in range(layout_of(regions)[0]):
        call = jax.vmap(call)
    return call(regions)


@program
def _extent(regions: Any) -> tuple[Array, Array, Array]:
    return _for_each(lambda x: (*x.bounds, x.measure), regions)


@program
def _audit(region: Any) -> tuple[list[Array], Array]:
    return Geometry(region).audit(_MANY_PROBES)


def _lattice(count: int, dimension: int) -> Float[Array, "count dimension"]:
    """Evenly spread points in a unit cube: the Kronecker sequence of Roberts (2018)."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    steps = (2**32 / root ** np.arange(1, dimension + 1)).astype(np.uint32)
    words = jnp.arange(1, count + 1, dtype=jnp.uint32)[:, None] * steps[None]
    return words.astype(float_dtype()) * 2.0**-32


@custom_vmap
def _overlap_table(region: Any, reach: Vector) -> Float[Array, "across up"]:
    """Shares at even shifts up to `reach`."""
    shares, step = geometry_of(region).autocorrelation(reach)
    middle = len(shares) // 2
    shifts = jnp.outer(reach / step, jnp.linspace(-1, 1, 2 * _TABLE_STEPS + 1))
    places = jnp.meshgrid(*(middle + shifts), indexing="ij")
    return map_coordinates(shares.at[middle, middle].set(1), places, order=1)


@_overlap_table.def_vmap
def _overlap_tables(size: int, batched: Any, *arguments: Any) -> tuple[Array, bool]:
    """One by one, since rasters are large. Patterns often share a window, and so its table."""
    rows = jax.tree.map(
        lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *jnp.shape(x))),
        list(arguments),
        batched,
    )
    is_new = jnp.arange(size) == 0
    for x in jax.tree.leaves(rows):
        is_new |= jnp.any(x != jnp.roll(x, 1, axis=0), axis=tuple(range(1, x.ndim)))

    def step(last: Array, row: Any) -> tuple[Array, Array]:
        table = lax.cond(row[0], lambda: _overlap_table(*row[1]), lambda: last)
        return table, table

    blank = jnp.zeros((2 * _TABLE_STEPS + 1,) * 2, float_dtype())
    return lax.scan(step, blank, (is_new, rows))[1], True
