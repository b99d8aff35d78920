"""What the processes with Poisson parents, which are not seen, have in common."""

import abc
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._algorithms.neyman_scott import ClusterSampler, ClusterSpecification
from ..._algorithms.pgfl.neyman_scott import cluster_log_pgfl
from ..._algorithms.pgfl.spatial_test_function import SpatialTestFunction
from ..._algorithms.pgfl.test_function import Grid
from ..._data.interval import Interval
from ..._data.io.listing import as_capacity
from ..._data.points import Points, as_box, as_events, restored
from ..._data.realisation import with_clean_padding
from ..._data.regions.base import Coords, host_bounds, local_origin
from ..._data.regions.coordinates import localised, moved_back
from ..._data.status import PrecisionWarning
from ..._data.windows import Window
from ..._numerics.arrays import float_dtype
from ..._numerics.derivatives import by_forward_mode, without_derivatives
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, require_key, seed_from
from ..._parts import displacements, sizes
from ..._parts.parameters import leaves_of, with_values
from ..._parts.rates.constant import Constant
from ..._parts.rates.spatial import AbstractSpatialRate, in_space, integral_over
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import eagerly, is_traced
from ..base import AbstractGeneratingProcess, finished, prepared
from ..fit_specification import FitSpecification
from ..second_order import AbstractSecondOrderProcess, Distances

_STARTING_SIZE = 5.0


class AbstractNeymanScott(AbstractGeneratingProcess, AbstractSecondOrderProcess):
    parent_rate: eqx.AbstractVar[Any]

    @shardable
    def sample_with_parents(
        self, key: PRNGKeyArray, window: Window, *, capacity: int
    ) -> tuple[Any, Points]:
        """What `sample` gives, with each point's parent's slot as its mark, and the parents.

        A parent's mark is its mean number of children. The parents include all that are within
        reach of the window or, if steps have no limit, those that have a child in it. They need
        room in `capacity` too. On an interval they are offsets from its start.
        """
        model, window = prepared(self, window)
        return _sample_with_parents(model, require_key(key), window, as_capacity(capacity))

    @property
    @abc.abstractmethod
    def _parts(self) -> tuple[sizes.AbstractSizes, displacements.AbstractDisplacement, Any]:
        """The sizes, the displacement and any stretch."""

    @property
    def _recipe(self) -> ClusterSpecification:
        rate = self.parent_rate
        return ClusterSpecification(
            rate if isinstance(rate, AbstractSpatialRate) else Constant(rate), *self._parts
        )

    @property
    def _is_stationary(self) -> bool:
        return isinstance(self._recipe.parent_rate, Constant) and self._recipe.stretch is None

    @property
    def type_shape(self) -> tuple[int, ...]:
        return ()

    def _is_batch(self) -> bool:
        return jnp.ndim(jax.tree.leaves(self.parent_rate)[0]) > 0 if self._is_stationary else False

    def __check_init__(self) -> None:
        if not self._is_stationary and self._recipe.displacement._reach is None:
            raise ValueError(
                "A `parent_rate` or `stretch` that varies needs a displacement that is Gaussian or "
                "bounded, since parents can otherwise be anywhere."
            )

    def check_window(self, window: Window) -> None:
        if not isinstance(window, Interval):
            in_space(self._recipe.parent_rate, window.dimension)
        elif not self._is_stationary:
            raise TypeError("With a `parent_rate` or `stretch` that varies, use `Box([a], [b])`.")
        _warn_if_steps_are_unresolved(self._recipe.displacement, window)

    def _scattering(self, seed: Seed, window: Window) -> ClusterSampler:
        return ClusterSampler(
            self._recipe, seed, as_box(window) if isinstance(window, Interval) else window
        )

    def _scatter(self, seed: Seed, window: Window, capacity: int, with_parents: bool) -> Any:
        scattering = self._scattering(seed, window)
        points, parents = without_derivatives(lambda: scattering.draw(capacity, with_parents))
        if isinstance(steps := scattering.recipe.displacement, displacements.AbstractIsotropic):
            flat, _ = ravel_pytree(eqx.filter(steps, eqx.is_inexact_array))
            motion = _motion(capacity, flat, lax.stop_gradient(scattering))
            points = replace(points, coords=points.coords + motion)
        if isinstance(window, Interval):
            return as_events(points, window), parents
        return replace(points, window=window), parents

    def draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        return self._scatter(seed, window, capacity, False)[0]

    def draw_latent(self, seed: Seed, window: Window, capacity: int) -> tuple[Any, PyTree]:
        return self.draw(seed, window, capacity), (seed, window)

    def latent_log_density(self, latent: PyTree) -> Float[Array, ""]:
        """The clusters are drawn again, since there is no room to keep those that missed."""
        held = lax.stop_gradient(self)._scattering(*latent)
        flat, _ = ravel_pytree(eqx.filter(self._recipe, _estimated(self._recipe)))
        return by_forward_mode(_score_at, flat, held)

    def _biased(self) -> Self:
        flags = super()._biased()
        displacement = self._recipe.displacement
        moving = () if displacement._has_score else ("radius", "displacement")
        # A stretch moves the edge of any bounded law.
        moving += () if isinstance(displacement, displacements.Gaussian) else ("stretch",)
        return with_values(
            flags, {x.name: True for x in leaves_of(flags) if x.name.startswith(moving)}
        )

    def _log_pgfl(self, z: Any, window: Window, grid: Grid) -> Scaled:
        if not isinstance(window, Interval):
            return Scaled.exp(cluster_log_pgfl(self._recipe, z, grid.resolution))
        solve = partial(cluster_log_pgfl, self._recipe, SpatialTestFunction.of(z, window))
        fine, coarse = (partial(solve, grid.resolution // k) for k in (1, 2))
        return Scaled.exp(lax.cond(grid.fine, fine, coarse))

    def rough_count(self, window: Window) -> tuple[float, float]:
        mean, variance = map(float, _rough_moments(self, window))
        return mean, min(variance, (10 * mean + 1000) ** 2)

    def mean_rate(self, x: Coords) -> Float[Array, " points"]:
        if not self._is_stationary:
            raise TypeError(
                "With a `parent_rate` or `stretch` that varies, pairs have no closed form. Use "
                "`count_covariance` or `expectation`."
            )
        return (
            self._recipe.parent_rate.value_at_points(x) * self._recipe.sizes._factorial_moments()[0]
        )

    def excess_pairs(self, r: Distances, dimension: int, cumulative: bool) -> Distances:
        own, displacement = self._recipe.sizes, self._recipe.displacement
        if not isinstance(displacement, displacements.AbstractIsotropic):
            raise TypeError("A `Sampled` displacement has no K function. Use `summaries`.")
        (size, pairs), rate = (
            own._factorial_moments(),
            self.mean_rate(jnp.zeros((1, dimension)))[0],
        )
        gaps = displacement._gap_below if cumulative else displacement._gap_density
        return pairs / (size * rate) * gaps(r, dimension)

    def fit_specification(self) -> FitSpecification:
        return _NeymanScottFit(self)


class _NeymanScottFit(FitSpecification[AbstractNeymanScott]):
    def contrast_starts(self, rate: float, distance: float) -> dict[str, Any]:
        sizes = dict.fromkeys(("mean_size", "sizes.mean"), _STARTING_SIZE)
        lengths = ("scale", "radius", "displacement.scale", "displacement.radius")
        return {"parent_rate": rate / _STARTING_SIZE} | sizes | dict.fromkeys(lengths, distance)


@program("dimension")
def _typical_step(displacement: Any, dimension: int) -> Float[Array, ""]:
    steps = displacement._draw(jnp.zeros(2, jnp.uint32), jnp.arange(32), dimension)
    return jnp.median(jnp.max(jnp.abs(steps), axis=1))


def _warn_if_steps_are_unresolved(displacement: Any, window: Window) -> None:
    """Points are drawn as offsets within the window, in one float each."""
    if float_dtype() == np.float64 or is_traced((displacement, window)):
        return
    if (steps := getattr(displacement, "scale", getattr(displacement, "radius", None))) is None:
        with eagerly():
            steps = _typical_step(displacement, getattr(window, "dimension", 1))
    if is_traced(steps) or np.ndim(steps) or float(steps) == 0:
        return
    lower, upper = window.to_numpy() if isinstance(window, Interval) else host_bounds(window)
    if (spacing := np.max(upper - lower) * np.finfo(float_dtype()).eps) > 0.1 * float(steps):
        warnings.warn(
            f"Steps of {float(steps):.3g} have lost precision: across this window, float32 "
            f"resolves only {spacing:.2g}. Use a smaller window, or enable JAX's 64-bit mode.",
            PrecisionWarning,
            stacklevel=5,
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _motion(capacity: int, flat: Array, held: ClusterSampler) -> Array:
    """Zero, with the slope of the points in the displacement's parameters."""
    return jnp.zeros((capacity, held.window.dimension), flat.dtype)


@_motion.defjvp
def _motion_rule(capacity: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def coords(flat: Array, held: ClusterSampler) -> Array:
        floats, rest = eqx.partition(held.recipe.displacement, eqx.is_inexact_array)
        moved = eqx.combine(ravel_pytree(floats)[1](flat), rest)
        return (
            held._replace(recipe=held.recipe._replace(displacement=moved))
            .draw(capacity, False)[0]
            .coords
        )

    # The sampler's loops have no fixed length, so reverse mode cannot take them.
    jacobian = by_forward_mode(jax.jacfwd(coords), *primals)
    return _motion(capacity, *primals), jnp.matmul(jacobian, tangents[0], precision="highest")


def _estimated(recipe: ClusterSpecification) -> Any:
    flags = [leaf.domain.is_estimated for leaf in leaves_of(recipe)]
    return jax.tree.unflatten(jax.tree.structure(recipe), flags)


def _score_at(flat: Array, held: ClusterSampler) -> Array:
    estimated, rest = eqx.partition(held.recipe, _estimated(held.recipe))
    return held.score(eqx.combine(ravel_pytree(estimated)[1](flat), rest))


@program("capacity")
def _sample_with_parents(
    model: AbstractNeymanScott, key: Any, window: Window, capacity: int
) -> Any:
    local_model, local_window = localised(window, (model, window))
    points, parents = local_model._scatter(seed_from(key), local_window, capacity, True)
    points = finished(model, restored(points, window))
    if not isinstance(window, Interval):
        origin = local_origin(window)
        parents = replace(moved_back(parents, origin), window=moved_back(parents.window, origin))
    return points, with_clean_padding(replace(parents, status=points.status))


@program
def _rough_moments(model: AbstractNeymanScott, window: Window) -> tuple[Array, Array]:
    model, window = localised(window, (model, window))
    recipe, _, region = model._scattering(jnp.zeros(2, jnp.uint32), window)
    parents, (size, pairs) = (
        integral_over(recipe.parent_rate, region, 32),
        recipe.sizes._factorial_moments(),
    )
    return parents * size, parents * (size + pairs)
