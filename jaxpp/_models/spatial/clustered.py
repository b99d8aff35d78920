"""What the cluster processes with hidden Poisson parents have in common."""

import abc
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._algorithms.neyman_scott import ClusterSampler, ClusterSpecification, Retention
from ..._algorithms.pgfl.neyman_scott import cluster_log_pgfl
from ..._algorithms.pgfl.spatial_test_function import SpatialTestFunction
from ..._algorithms.pgfl.test_function import Discretisation
from ..._algorithms.shot_noise import skipped_centres
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.io.listing import as_capacity
from ..._data.points import Points, as_box, as_events, restored
from ..._data.realisation import with_clean_padding
from ..._data.rearranging import merged
from ..._data.regions.base import AbstractRegion, cubature_over, host_bounds, local_origin
from ..._data.regions.box import Box
from ..._data.regions.coordinates import localised, moved_back
from ..._data.regions.sections import Coords
from ..._data.status import PrecisionWarning, first_of
from ..._data.windows import Window
from ..._numerics.arrays import float_dtype, replaced
from ..._numerics.derivatives import by_forward_mode, without_derivatives
from ..._numerics.extended import to_working_precision
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, as_seed, child_seed, require_key, seed_from
from ..._parts.displacements import AbstractDisplacement, step_law
from ..._parts.functions import UserFunction
from ..._parts.parameters import leaves_of, with_values
from ..._parts.rates.constant import Constant
from ..._parts.rates.shot_noise import ShotNoise, require_density, shot_noise_of
from ..._parts.rates.spatial import AbstractSpatialRate, in_space, integral_over
from ..._parts.size_laws import SizeLaw, TabulatedSizes, VaryingSizes
from ..._parts.step_laws import BallSteps, GaussianSteps, IsotropicSteps, SampledSteps, StepLaw
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import eagerly, is_traced
from ..base import AbstractGeneratingProcess, prepared
from ..fit_specification import FitSpecification
from ..poisson import Poisson
from ..second_order import AbstractSecondOrderProcess, Distances, Trend
from ..validity import finished

# The law of a cluster's size, the law of its steps, and any function that stretches those.
ClusterParts = tuple[SizeLaw, AbstractDisplacement, UserFunction | None]

_STARTING_SIZE = 5.0
# Beyond the tags that the sampler uses.
_SKIPPED = 16
# No child is certain to be kept, since the score for a gradient would then be biased.
_HEADROOM = 1.25


class AbstractNeymanScott(AbstractGeneratingProcess, AbstractSecondOrderProcess):
    """Each Poisson parent has a random number of children, at independent steps from it."""

    parent_rate: eqx.AbstractVar[Any]

    @final
    @shardable
    def sample_with_parents(
        self, key: PRNGKeyArray, window: Window, *, capacity: int
    ) -> tuple[Events | Points, Points]:
        """Draws what `sample` gives for this key, together with the hidden parents.

        Args:
            key: a JAX random key.
            window: the interval or region in which points are kept.
            capacity: the room for points, and also the room for parents.

        Returns:
            The points, each marked with its parent's slot, and the parents, each marked with its
            mean number of children. The parents are all those within reach of the window or, if
            steps have no limit, those that have a child in it. On an interval they are offsets
            from its start.
        """
        model, window = prepared(self, window)
        clusters, key = to_working_precision(self._clusters), require_key(key)
        return _sample_with_parents(model, clusters, key, window, as_capacity(capacity))

    @final
    @shardable
    def sample_with_field(
        self, key: PRNGKeyArray, window: AbstractRegion, *, capacity: int, tolerance: float = 1e-3
    ) -> tuple[Points, ShotNoise]:
        """Draws what `sample` gives for this key, and the rate Z(x) = Σ γ k(c, x) behind it.

        The sizes must be Poisson given the weights, as all but those of `sizes.Table` are.

        Args:
            key: a JAX random key.
            window: the region in which points are kept, and the field holds.
            capacity: the room for points, and also the room for centres.
            tolerance: the share of the mean of Z that may be left out, if there are infinitely many
                centres or steps have no limit. Only centres without points are ever left out.

        Returns:
            The points, and Z as a `rates.ShotNoise`. If the centres outgrow `capacity`, the points
            are not `ok` and Z is NaN.
        """
        model, region = prepared(self, window)
        clusters, displacement = to_working_precision((self._clusters, self._parts[1]))
        if isinstance(region, Interval):
            raise TypeError(
                "A shot noise's field is a rate in space. In time, use `Box([a], [b])`."
            )
        if isinstance(clusters.sizes, TabulatedSizes):
            raise TypeError("With `sizes.Table` it is no Cox process. Use `sample_with_parents`.")
        if not is_traced(tolerance) and not 0 < tolerance < 1:
            raise ValueError(f"`tolerance` must be between 0 and 1; got {tolerance!r}.")
        options = (jnp.asarray(tolerance, float_dtype()), as_capacity(capacity))
        parts = (model, clusters, require_density(displacement))
        return _sample_with_field(*parts, require_key(key), region, *options)

    @property
    @abc.abstractmethod
    def _parts(self) -> ClusterParts: ...

    @property
    def _clusters(self) -> ClusterSpecification:
        rate, (sizes, displacement, stretch) = self.parent_rate, self._parts
        rate = rate if isinstance(rate, AbstractSpatialRate) else Constant(rate)
        return ClusterSpecification(rate, sizes, step_law(displacement), stretch)

    @property
    def _is_stationary(self) -> bool:
        rate, sizes, _, stretch, _ = self._clusters
        return (
            isinstance(rate, Constant) and not isinstance(sizes, VaryingSizes) and stretch is None
        )

    @property
    def type_shape(self) -> tuple[int, ...]:
        return ()

    def _is_batch(self) -> bool:
        return jnp.ndim(jax.tree.leaves(self.parent_rate)[0]) > 0 if self._is_stationary else False

    def __check_init__(self) -> None:
        if not self._is_stationary and self._clusters.steps.reach is None:
            raise ValueError(
                "A `parent_rate`, `weights` or `stretch` that varies needs a displacement that is "
                "Gaussian or bounded, since parents can otherwise be anywhere."
            )

    def check_window(self, window: Window) -> None:
        if not isinstance(window, Interval):
            in_space(self._clusters.parent_rate, window.dimension)
        elif not self._is_stationary:
            raise TypeError("If the clusters depend on their place, use `Box([a], [b])`.")
        _warn_if_steps_are_unresolved(self._clusters.steps, window)

    def draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        return _draw(self._clusters, seed, window, capacity, False)[0]

    def draw_latent(self, seed: Seed, window: Window, capacity: int) -> tuple[Any, PyTree]:
        return self.draw(seed, window, capacity), (seed, window)

    def latent_log_density(self, latent: PyTree) -> Float[Array, ""]:
        return _latent_log_density(self._clusters, *latent)

    def _biased(self) -> Self:
        flags, steps = super()._biased(), self._clusters.steps
        moving = ("radius", "displacement") if isinstance(steps, BallSteps | SampledSteps) else ()
        # A stretch moves the edge of any bounded law.
        moving += () if isinstance(steps, GaussianSteps) else ("stretch",)
        return with_values(
            flags, {x.name: True for x in leaves_of(flags) if x.name.startswith(moving)}
        )

    def _log_pgfl(self, z: Any, window: Window, grid: Discretisation) -> Scaled:
        if not isinstance(window, Interval):
            return Scaled.exp(cluster_log_pgfl(self._clusters, z, grid.resolution))
        solve = partial(cluster_log_pgfl, self._clusters, SpatialTestFunction.of(z, window))
        fine, coarse = (partial(solve, grid.resolution // k) for k in (1, 2))
        return Scaled.exp(lax.cond(grid.fine, fine, coarse))

    def rough_count(self, window: Window) -> tuple[float, float]:
        mean, variance = map(float, _rough_moments(self._clusters, window))
        return mean, min(variance, (10 * mean + 1000) ** 2)

    def mean_rate(self, x: Coords) -> Float[Array, " points"]:
        if not self._is_stationary:
            raise TypeError(
                "If the clusters depend on their place, pairs have no closed form. Use "
                "`count_covariance` or `expectation`."
            )
        clusters = self._clusters
        return clusters.parent_rate.value_at_points(x) * clusters.sizes.factorial_moments()[0]

    def excess_pairs(self, r: Distances, dimension: int, cumulative: bool) -> Distances:
        _, sizes, steps, *_ = self._clusters
        if not isinstance(steps, IsotropicSteps):
            raise TypeError("A `Sampled` displacement has no K function. Use `summaries`.")
        size, pairs = sizes.factorial_moments()
        rate = self.mean_rate(jnp.zeros((1, dimension)))[0]
        siblings = steps.difference_cdf if cumulative else steps.difference_density
        return pairs / (size * rate) * siblings(r, dimension)

    def fit_specification(self) -> FitSpecification:
        return _NeymanScottFit(self)

    @property
    def _trend(self) -> Trend | None:
        rate, sizes, steps, stretch, _ = self._clusters
        if isinstance(sizes, VaryingSizes) or stretch is not None:
            raise TypeError(
                "`fit` does not take `weights` or a `stretch` that depend on the centre. Let "
                "`parent_rate` vary instead, or use `Inhomogeneous`."
            )
        if not isinstance(self.parent_rate, AbstractSpatialRate):
            return None
        stationary = replaced(self, parent_rate=np.ones((), float_dtype()))
        return Trend("parent_rate", Poisson(rate), stationary, "", steps)


class ReweightedClusters(AbstractGeneratingProcess):
    """Stationary clusters, enlarged and then thinned so as to have the mean rate `rate`."""

    model: AbstractNeymanScott
    rate: AbstractSpatialRate
    window: AbstractRegion

    @staticmethod
    def require_suitable(model: AbstractNeymanScott) -> None:
        if not _is_stationary(model):
            raise TypeError(
                "`model` must be stationary, so its `parent_rate` must be a number, and no "
                "`weights` or `stretch` may depend on the centre."
            )
        if isinstance(_clusters_of(model).sizes, TabulatedSizes):
            raise TypeError(
                "Clusters with `sizes.Table` cannot grow to follow a rate. Use Poisson or "
                "`sizes.Mixed` ones, or thin them with `Thinned(model, keep)`."
            )

    @property
    def _clusters(self) -> ClusterSpecification:
        clusters = _clusters_of(self.model)
        mean = self.model.mean_rate(jnp.zeros((1, 1)))[0]
        highest = jnp.asarray(self.rate.upper_bound(self.window))
        factor = lax.stop_gradient(jnp.where(highest == 0, 1, _HEADROOM * highest / mean))
        more, sizes = clusters.sizes.scaled(factor)
        return clusters._replace(
            parent_rate=Constant(self.model.parent_rate * more),
            sizes=sizes,
            retention=Retention(self.rate, mean * factor),
        )

    def draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        return _draw(self._clusters, seed, window, capacity, False)[0]

    def draw_latent(self, seed: Seed, window: Window, capacity: int) -> tuple[Any, PyTree]:
        return self.draw(seed, window, capacity), seed

    def latent_log_density(self, latent: PyTree) -> Float[Array, ""]:
        return _latent_log_density(self._clusters, latent, self.window)

    def _log_pgfl(self, z: Any, window: Window, grid: Discretisation) -> Scaled:
        # The formula holds for a probability over 1 too, so the clusters need not be enlarged.
        retention = Retention(self.rate, self.model.mean_rate(jnp.zeros((1, 1)))[0])
        clusters = _clusters_of(self.model)._replace(retention=retention)
        return Scaled.exp(cluster_log_pgfl(clusters, z, grid.resolution))


def _clusters_of(model: AbstractNeymanScott) -> ClusterSpecification:
    return model._clusters  # noqa: SLF001


def _is_stationary(model: AbstractNeymanScott) -> bool:
    return model._is_stationary  # noqa: SLF001


class _NeymanScottFit(FitSpecification[AbstractNeymanScott]):
    def contrast_starts(self, rate: float, distance: float) -> dict[str, Any]:
        sizes = dict.fromkeys(("mean_size", "sizes.mean"), _STARTING_SIZE)
        lengths = ("scale", "radius", "displacement.scale", "displacement.radius")
        return {"parent_rate": rate / _STARTING_SIZE} | sizes | dict.fromkeys(lengths, distance)


def _sampler(clusters: ClusterSpecification, seed: Seed, window: Window) -> ClusterSampler:
    return ClusterSampler(
        clusters, seed, as_box(window) if isinstance(window, Interval) else window
    )


def _draw(
    clusters: ClusterSpecification, seed: Seed, window: Window, capacity: int, with_parents: bool
) -> tuple[Any, Any]:
    """The points, which move smoothly with the steps' parameters, and any parents."""
    sampler = _sampler(clusters, seed, window)
    points, parents = without_derivatives(lambda: sampler.draw(capacity, with_parents))
    if isinstance(clusters.steps, IsotropicSteps):
        flat, _ = ravel_pytree(eqx.filter(clusters.steps, eqx.is_inexact_array))
        motion = _motion(capacity, flat, lax.stop_gradient(sampler))
        points = replace(points, coords=points.coords + motion)
    if isinstance(window, Interval):
        return as_events(points, window), parents
    return replace(points, window=window), parents


@program("dimension")
def _typical_step(law: StepLaw, dimension: int) -> Float[Array, ""]:
    steps = law.draw(as_seed(jnp.zeros(2, jnp.uint32)), jnp.arange(32), dimension)
    return jnp.median(jnp.max(jnp.abs(steps), axis=1))


def _warn_if_steps_are_unresolved(law: StepLaw, window: Window) -> None:
    """Warns if float32, in which each offset within the window is held, is coarse beside a step."""
    if float_dtype() == np.float64 or is_traced((law, window)):
        return
    if (steps := getattr(law, "scale", getattr(law, "radius", None))) is None:
        with eagerly():
            steps = _typical_step(law, getattr(window, "dimension", 1))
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
    """Zero, but with the derivative of the points' coordinates in the steps' parameters."""
    return jnp.zeros((capacity, held.window.dimension), flat.dtype)


@_motion.defjvp
def _motion_rule(capacity: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def coords(flat: Array, held: ClusterSampler) -> Array:
        floats, rest = eqx.partition(held.clusters.steps, eqx.is_inexact_array)
        moved = eqx.combine(ravel_pytree(floats)[1](flat), rest)
        sampler = held._replace(clusters=held.clusters._replace(steps=moved))
        return sampler.draw(capacity, False)[0].coords

    # The sampler's loops have no fixed length, so reverse mode cannot take them.
    jacobian = by_forward_mode(jax.jacfwd(coords), *primals)
    return _motion(capacity, *primals), jnp.matmul(jacobian, tangents[0], precision="highest")


def _estimated(clusters: ClusterSpecification) -> Any:
    """Flags, shaped like `clusters`, for the leaves that are parameters."""
    flags = [leaf.domain.is_estimated for leaf in leaves_of(clusters)]
    return jax.tree.unflatten(jax.tree.structure(clusters), flags)


def _latent_log_density(clusters: ClusterSpecification, seed: Seed, window: Window) -> Array:
    """The clusters are drawn again, since there is no room to keep those that missed."""
    held = _sampler(lax.stop_gradient(clusters), seed, window)
    flat, _ = ravel_pytree(eqx.filter(clusters, _estimated(clusters)))
    return by_forward_mode(_log_density_at, flat, held)


def _log_density_at(flat: Array, held: ClusterSampler) -> Array:
    estimated, rest = eqx.partition(held.clusters, _estimated(held.clusters))
    return held.log_density(eqx.combine(ravel_pytree(estimated)[1](flat), rest))


@program("capacity")
def _sample_with_parents(
    model: AbstractNeymanScott,
    clusters: ClusterSpecification,
    key: PRNGKeyArray,
    window: Window,
    capacity: int,
) -> tuple[Any, Points]:
    clusters, local_window = localised(window, (clusters, window))
    points, parents = _draw(clusters, seed_from(key), local_window, capacity, True)
    points = finished(model, restored(points, window))
    if not isinstance(window, Interval):
        origin = local_origin(window)
        parents = replace(moved_back(parents, origin), window=moved_back(parents.window, origin))
    return points, with_clean_padding(replace(parents, status=points.status))


@program("capacity")
def _sample_with_field(
    model: AbstractNeymanScott,
    clusters: ClusterSpecification,
    displacement: AbstractDisplacement,
    key: PRNGKeyArray,
    window: AbstractRegion,
    tolerance: Float[Array, ""],
    capacity: int,
) -> tuple[Points, ShotNoise]:
    (clusters, local_window), seed = localised(window, (clusters, window)), seed_from(key)
    points, centres = _draw(clusters, seed, local_window, capacity, True)
    others = without_derivatives(
        lambda: skipped_centres(
            clusters, child_seed(seed, _SKIPPED), local_window, capacity, tolerance
        )
    )
    if others is not None:
        corners = jnp.stack([*centres.window.bounds, *others.window.bounds])
        centres = replace(
            merged([centres, others], capacity), window=Box(corners.min(0), corners.max(0))
        )
    points = replace(points, marks=None, status=first_of(points.status, centres.status))
    points, origin = finished(model, restored(points, window)), local_origin(window)
    centres = with_clean_padding(replace(centres, status=points.status))
    stretch = None
    if clusters.stretch is not None:
        own = jnp.where(centres.mask, jnp.arange(capacity), 0)
        stretch = jnp.nan_to_num(clusters.stretch_at(centres.coords[own]).values, nan=1)
    centres = replace(moved_back(centres, origin), window=moved_back(centres.window, origin))
    return points, shot_noise_of(centres, displacement, stretch)


@program
def _rough_moments(clusters: ClusterSpecification, window: Window) -> tuple[Array, Array]:
    """The count's mean and variance, if each cluster fell wholly where its parent is."""
    clusters, window = localised(window, (clusters, window))
    region = as_box(window) if isinstance(window, Interval) else window
    parents = integral_over(clusters.parent_rate, region, 32)
    places, _ = cubature_over(region, 4)
    size, pairs = map(jnp.nanmean, clusters.sizes.at(places).factorial_moments())
    return parents * size, parents * (size + pairs)
