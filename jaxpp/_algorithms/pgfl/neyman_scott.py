"""The p.g.fl. of a Neyman-Scott process, by quadrature over the parents' places."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._data.regions.area import AbstractArea, clip, geometry_of
from ..._data.regions.box import Box
from ..._data.regions.sections import Vector
from ..._numerics.cubature import composite, grid_of, norm, per_axis, product
from ..._numerics.failure import or_nan
from ..._numerics.lags import centres_of, convolved, even_edges, stencil
from ..._numerics.loops import map_in_batches
from ..._parts.rates.raster import AbstractGridRate
from ..._parts.rates.spatial import cell_means
from ..._parts.step_laws import IsotropicSteps, weighted_sum
from ..neyman_scott import ClusterSpecification
from .spatial_test_function import Patch, SpatialTestFunction, add, multiply

_PARENTS_AT_ONCE = 128


def cluster_log_pgfl(
    clusters: ClusterSpecification, z: SpatialTestFunction, resolution: int
) -> Inexact[Array, ""]:
    """log G[z] = ∫ parent rate(c) · (E (1 + v(c))ᴺ − 1) dc, where v(c) = E (z − 1)(c + step)."""
    steps = clusters.steps
    if not isinstance(steps, IsotropicSteps):
        raise TypeError(
            "A `Sampled` displacement has no density, so no exact functionals. Use `expectation`."
        )
    knots = jnp.sort(jnp.hstack([_knots(x.area, steps.typical_lengths()) for x in z.parts]), axis=1)
    if (dimension := len(knots)) > 3:
        raise TypeError("Clusters have functionals in up to three dimensions. Use `expectation`.")
    if clusters.retention is not None:
        rate, bound = clusters.retention
        z = z.map(lambda x: x._replace(coefficient=multiply(x.coefficient, 1 / bound)))
        if isinstance(rate, AbstractGridRate):
            return _on_a_grid(clusters, rate, z, Box(knots[:, 0], knots[:, -1]), resolution)
        z = z.map(lambda patch: patch.scaled_by(lambda x, _: rate.value_at_points(x), False))
    # The error is estimated at half the resolution, so the order must differ there.
    order = (
        resolution.bit_length() - 3 if dimension == 3 else 1 + per_axis(resolution, dimension) // 12
    )
    parents, weights = product([composite(x, order) for x in knots])

    @jax.checkpoint
    def child_means(row: tuple[Vector, Array]) -> list[Array]:
        return [steps.mean_within(x.area, *row, x.unmarked, resolution) for x in z.parts]

    means = map_in_batches(
        child_means, (parents, clusters.stretch_at(parents).values), _PARENTS_AT_ONCE
    )
    excess = add([multiply(x.coefficient, mean) for x, mean in zip(z.parts, means, strict=True)])
    each = clusters.sizes.at(parents).pgf_excess(excess, resolution)
    weights *= clusters.parent_rate.value_at_points(parents)
    if steps.reach is not None:
        return weighted_sum(weights, each)
    # Distant parents matter only to first order, and that part is known.
    size = clusters.sizes.factorial_moments()[0]
    linear = multiply(size, z.integral(clusters.parent_rate, resolution))
    return linear + weighted_sum(weights, each - multiply(size, excess))


def _on_a_grid(
    clusters: ClusterSpecification,
    raster: AbstractGridRate,
    z: SpatialTestFunction,
    parents: Box,
    resolution: int,
) -> Inexact[Array, ""]:
    """The same with z − 1 times a raster, whose jumps defeat Gauss's rule. It finds v by FFT."""
    steps: Any = clusters.steps
    (lower, upper), dimension = parents.bounds, parents.dimension
    shape = (per_axis(4 * resolution, dimension),) * dimension
    edges, spacing = even_edges(lower, upper, shape), (upper - lower) / shape[0]
    # No step that has a limit can wrap round.
    torus = shape if steps.reach is not None else tuple(2 * x for x in shape)
    reach = norm(upper - lower) if steps.reach is None else steps.reach
    kernel = stencil(lambda r: steps.length_cdf(r, dimension), reach, spacing, torus)

    def masses(patch: Patch) -> Array:
        own = [clip(x, *ends) for x, *ends in zip(edges, *patch.area.bounds, strict=True)]
        covered = geometry_of(patch.area).coverage(edges)
        values = or_nan(
            jnp.isfinite(raster.upper_bound(Box(*patch.area.bounds))), cell_means(raster, own)
        )
        if patch.shape is not None:
            values = multiply(values, patch.shape(grid_of(centres_of(own)), None).reshape(shape))
        return multiply(covered, jnp.where(covered > 0, values, 0))

    def total(each: list[Array]) -> Array:
        return add([multiply(x.coefficient, y) for x, y in zip(z.parts, each, strict=True)])

    tables, volume = [masses(x) for x in z.parts], jnp.prod(spacing)
    excess = total([multiply(convolved(x, kernel).ravel(), 1 / volume) for x in tables])
    size = clusters.sizes.factorial_moments()[0]

    @jax.checkpoint
    def beyond_first_order(row: Array) -> Array:
        return jnp.sum(clusters.sizes.pgf_excess(row, resolution) - multiply(size, row))

    rest = jnp.sum(jax.lax.map(beyond_first_order, excess.reshape(math.gcd(excess.size, 256), -1)))
    linear = multiply(size, total([jnp.sum(x) for x in tables]))
    return multiply(
        clusters.parent_rate.value_at_points(lower[None])[0], linear + multiply(volume, rest)
    )


def _knots(area: AbstractArea, radii: Float[Array, " 3"]) -> Float[Array, "dimension knots"]:
    """The edges of the quadrature's panels. They crowd near a box's sides, where v changes fast."""
    lower, upper = (x[:, None] for x in area.bounds)
    outside = jnp.hstack([lower - radii[None], upper + radii[None]])
    if not isinstance(area, Box):
        return jnp.hstack([outside, lower + (upper - lower) * jnp.linspace(0, 1, 11)[None]])
    inward = radii[None] * jnp.minimum((upper - lower) / (3 * radii[-1]), 1)
    return jnp.hstack([outside, lower, upper, lower + inward, upper - inward, (lower + upper) / 2])
