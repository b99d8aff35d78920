"""log G[z] = ∫ parent rate(c) · (E (1 + v(c))ᴺ − 1) dc, where v(c) = E (z − 1)(c + step)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._data.regions.base import AbstractArea, Vector
from ..._data.regions.box import Box
from ..._numerics.cubature import composite, per_axis, product
from ..._numerics.loops import map_in_batches
from ..._parts.displacements import AbstractIsotropic, weighted_sum
from ..neyman_scott import ClusterSpecification
from .spatial_test_function import SpatialTestFunction, add, multiply

_PARENTS_AT_ONCE = 128


def cluster_log_pgfl(
    recipe: ClusterSpecification, z: SpatialTestFunction, resolution: int
) -> Inexact[Array, ""]:
    displacement = recipe.displacement
    if not isinstance(displacement, AbstractIsotropic):
        raise TypeError(
            "A `Sampled` displacement has no density, so no exact functionals. Use `expectation`."
        )
    knots = jnp.sort(jnp.hstack([_knots(x.area, displacement._radii()) for x in z.parts]), axis=1)
    if (dimension := len(knots)) > 3:
        raise TypeError("Clusters have functionals in up to three dimensions. Use `expectation`.")
    # It must differ between a resolution and half of that.
    order = (
        resolution.bit_length() - 3 if dimension == 3 else 1 + per_axis(resolution, dimension) // 12
    )
    parents, weights = product([composite(x, order) for x in knots])

    @jax.checkpoint
    def shapes(row: tuple[Vector, Array]) -> list[Array]:
        return [displacement._mean_within(x.area, *row, x.unmarked, resolution) for x in z.parts]

    means = map_in_batches(shapes, (parents, recipe.stretch_at(parents)), _PARENTS_AT_ONCE)
    excess = add([multiply(x.coefficient, mean) for x, mean in zip(z.parts, means, strict=True)])
    each = recipe.sizes._generating(excess, resolution)
    weights *= recipe.parent_rate.value_at_points(parents)
    if displacement._reach is not None:
        return weighted_sum(weights, each)
    # Distant parents matter only to first order, and that part is known.
    size = recipe.sizes._factorial_moments()[0]
    linear = multiply(size, z.integral(recipe.parent_rate, resolution))
    return linear + weighted_sum(weights, each - multiply(size, excess))


def _knots(area: AbstractArea, radii: Float[Array, " 3"]) -> Float[Array, "dimension knots"]:
    """Closer together near the sides of a box, where v changes quickly."""
    lower, upper = (x[:, None] for x in area.bounds)
    outside = jnp.hstack([lower - radii[None], upper + radii[None]])
    if not isinstance(area, Box):
        return jnp.hstack([outside, lower + (upper - lower) * jnp.linspace(0, 1, 11)[None]])
    inward = radii[None] * jnp.minimum((upper - lower) / (3 * radii[-1]), 1)
    return jnp.hstack([outside, lower, upper, lower + inward, upper - inward, (lower + upper) / 2])
