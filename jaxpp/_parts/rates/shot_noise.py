"""A sum of kernels about known centres: one realisation of a shot noise."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.points import Points
from ..._data.realisation import with_clean_padding
from ..._data.regions.area import AbstractArea
from ..._data.regions.base import AbstractRegion, local_origin
from ..._data.regions.sections import Coords, Vector
from ..._numerics.arrays import float_dtype, replaced
from ..._numerics.cubature import norm
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless
from ..._numerics.loops import map_in_batches
from ..._numerics.variates import Seed, categorical, child_seed, uniform
from ..._runtime.tracing import is_traced
from ..displacements import AbstractDisplacement, require_displacement, step_law
from ..edge_mass import has_edges, masses_within
from ..parameters import Domain, as_parameter, unchecked
from ..step_laws import IsotropicSteps
from ..stretching import Scalings
from .spatial import AbstractBuiltInSpatialRate, SpatialAlgorithms
from .thinning import Proposal

_PAIRS_AT_ONCE, _CENTRES_AT_ONCE = 2**19, 64


@final
class ShotNoise(AbstractBuiltInSpatialRate):
    """rate(x) = Σ γ k(c, x), over centres c with weights γ. `sample_with_field` returns one.

    k(c, ·) is the density of c + stretch · step. Samples from this rate are exact. Its integral is
    taken around the window's edge or along rays from each centre, and is NaN if
    a coarser rule differs by 1e-4 of it.

    Args:
        centres: one pattern, whose marks are the weights.
        displacement: the law of a step, from `displacements`. It must have a density.
        stretch: a positive number or an invertible matrix for each centre. By default it is 1.

    Examples:
        >>> centre = pp.Points.from_coords([[0.5, 0.5]], pp.Box([0, 0], [1, 1]), marks=[3.0])
        >>> field = pp.rates.ShotNoise(centre, pp.displacements.Gaussian(0.1))
        >>> round(float(field.at_coords([0.5, 0.5])), 3)  # 3 / (2π · 0.1²)
        47.746
    """

    # Its count and status are held as floats, so that `jax.grad` takes a model with this rate.
    _centres: Points = eqx.field(metadata=Domain.CONSTANT.tag)
    displacement: AbstractDisplacement
    stretch: Float[Array, "capacity *matrix"] | None = eqx.field(metadata=Domain.CONSTANT.tag)

    def __init__(
        self, centres: Points, displacement: AbstractDisplacement, stretch: ArrayLike | None = None
    ) -> None:
        is_weighted = getattr(getattr(centres, "marks", None), "ndim", None) == 1
        if not isinstance(centres, Points) or not is_weighted or centres.count.ndim:
            raise TypeError(
                "`centres` must be one pattern of `Points`, with a weight as each mark."
            )
        self._centres = _with_counters(to_working_precision(centres.without_types()), float_dtype())
        self.displacement = require_density(require_displacement(displacement))
        self.stretch = None if stretch is None else _padded(stretch, centres)
        if not is_traced(self) and not is_traced(valid := self.is_valid()) and not valid:
            raise ValueError("No weight may be negative, and each `stretch` must be invertible.")

    @property
    def centres(self) -> Points:
        """The centres, marked with their weights."""
        return _with_counters(self._centres, jnp.int32)

    def __call__(self, coords: ArrayLike) -> Float[Array, "..."]:
        """The rate at coordinates along a last axis."""
        return self.at_coords(coords)

    def is_valid(self) -> Bool[Array, ""]:
        volumes = self._stretches.log_volumes(self.centres.dimension)
        return jnp.all(self._weights >= 0) & jnp.all(jnp.isfinite(volumes) | ~self.centres.mask)

    @property
    def _weights(self) -> Float[Array, " capacity"]:
        return jnp.where(self.centres.mask, jnp.asarray(self.centres.marks, float_dtype()), 0)

    @property
    def _stretches(self) -> Scalings:
        ones = jnp.ones(self.centres.capacity, float_dtype())
        return Scalings(ones if self.stretch is None else self.stretch)

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        steps, stretches, dimension = _steps_of(self), self._stretches, x.shape[1]
        weights = self._weights * jnp.exp(-stretches.log_volumes(dimension))
        inverses = stretches.inverses()

        @jax.checkpoint
        def at(x: Vector) -> Array:
            distances = norm(inverses.applied(x[None] - self.centres.coords))
            distances = jnp.where(weights == 0, steps.typical_lengths()[0], distances)
            return jnp.sum(weights * steps.density(distances, dimension))

        values = map_in_batches(at, x, max(1, _PAIRS_AT_ONCE // self.centres.capacity))
        return nan_unless(self.centres.ok, values)

    @property
    def _algorithms(self) -> SpatialAlgorithms:
        return _ShotNoiseAlgorithms(self, lambda: (self._weights, self._stretches))


class _ShotNoiseAlgorithms(SpatialAlgorithms):
    def __init__(self, rate: ShotNoise, columns: Callable[[], tuple[Array, Scalings]]) -> None:
        # The columns are computed only when needed, since the checks run outside any program.
        super().__init__(rate)
        self.centres, self.columns = rate.centres, columns

    def check_dimension(self, dimension: int | None) -> None:
        if dimension != self.centres.dimension:
            raise ValueError(
                f"Centres in {self.centres.dimension} dimension(s) need such a window in space."
            )

    def origin(self, dimension: int) -> Extended:
        return local_origin(self.centres.window)

    def integral(self, area: AbstractArea, resolution: int) -> Float[Array, ""]:
        (weights, stretches), steps = self.columns(), _steps_of(self.rate)
        if has_edges(area) and stretches.values.ndim == 1:
            coords, count = with_clean_padding(self.centres).coords, self.centres.count
            shares = masses_within(steps, area, coords, stretches.values, count)
            return nan_unless(self.centres.ok, jnp.sum(weights * shares))
        # With nothing to evaluate along them, rays are cheap.
        rays = resolution * (32 if area.dimension <= 2 else 2)
        shares = map_in_batches(
            jax.checkpoint(lambda x: steps.mean_within(area, *x, None, rays)),
            (self.centres.coords, stretches.values),
            _CENTRES_AT_ONCE,
        )
        return nan_unless(self.centres.ok, jnp.sum(weights * shares))

    def proposal(self, seed: Seed, region: AbstractRegion) -> tuple[Float[Array, ""], Proposal]:
        """Pick a centre by its weight, and take a step from it."""
        weights, stretches = self.columns()

        def propose(indices: Array) -> tuple[Coords, Array]:
            own = categorical(uniform(seed, 0, indices), weights)
            steps = _steps_of(self.rate).draw(child_seed(seed, 0), indices, region.dimension)
            x = self.centres.coords[own] + stretches.rows(own).applied(steps)
            return x, region.indicator(x).astype(x.dtype)

        return nan_unless(self.centres.ok, jnp.sum(weights)), propose


def shot_noise_of(centres: Points, displacement: AbstractDisplacement, stretch: Any) -> ShotNoise:
    """Without the constructor's checks, for a sampler."""
    held = _with_counters(centres, float_dtype())
    return unchecked(ShotNoise, _centres=held, displacement=displacement, stretch=stretch)


def _with_counters(points: Points, dtype: Any) -> Points:
    return replaced(points, count=points.count.astype(dtype), status=points.status.astype(dtype))


def require_density(displacement: AbstractDisplacement) -> AbstractDisplacement:
    if not isinstance(step_law(displacement), IsotropicSteps):
        raise TypeError("A `Sampled` displacement has no density, and so gives no field.")
    return displacement


def _steps_of(rate: ShotNoise) -> Any:
    return step_law(rate.displacement)


def _padded(stretch: ArrayLike, centres: Points) -> Array:
    """With a row for each slot."""
    values, dimension = as_parameter(stretch, "stretch", Domain.REAL), centres.dimension
    sizes = (centres.capacity,) if is_traced(centres) else (centres.capacity, int(centres.count))
    if values.shape not in [(n, *x) for n in sizes for x in ((), (dimension, dimension))]:
        raise ValueError(
            f"`stretch` must have a number or a {dimension} × {dimension} matrix for each centre; "
            f"got shape {values.shape}."
        )
    one = np.eye(dimension, dtype=values.dtype) if values.ndim > 1 else np.ones((), values.dtype)
    spare = jnp.broadcast_to(one, (centres.capacity - len(values), *one.shape))
    return jnp.concatenate([values, spare])
