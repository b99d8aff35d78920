"""The centres of a shot noise that the cluster sampler leaves out.

It skips centres without a child in the window if steps have no limit, and those without any child
if there are infinitely many. By Poisson colouring these are independent of the others, so they can
be drawn afterwards. Only they are ever truncated, so the points keep their exact law.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.points import Points
from .._data.rearranging import selected
from .._data.regions.base import AbstractRegion
from .._data.regions.box import Box
from .._numerics.blocks import fold_members
from .._numerics.poisson_variates import poisson
from .._numerics.recurrence import running_sum
from .._numerics.variates import Seed, child_seed
from .._parts.laws.evaluation import invert
from .._parts.rates.spatial import proposal_from
from .._parts.rates.thinning import Proposal, thinned_points
from .._parts.size_laws import GammaProcessSizes
from .._parts.step_laws import RadialSteps
from .neyman_scott import ClusterSpecification

_PLACES, _WEIGHTS, _SIZES, _STEPS = range(4)
_CHILDREN_AT_ONCE = 256


def skipped_centres(
    clusters: ClusterSpecification,
    seed: Seed,
    window: AbstractRegion,
    capacity: int,
    tolerance: Float[Array, ""],
) -> Points | None:
    """The centres marked with their weights, or `None` if the sampler skips none.

    The farthest and the smallest are left out, and each kind holds at most `tolerance` / 2 of the
    mean rate at any place in the window.
    """
    steps, margin = clusters.steps, clusters.steps.reach
    if margin is None:
        assert isinstance(steps, RadialSteps)
        margin = invert(steps.law, -jnp.log(tolerance / 2))
    elif not isinstance(clusters.sizes, GammaProcessSizes):
        return None
    region, slots = Box(window.bounds[0] - margin, window.bounds[1] + margin), jnp.arange(capacity)
    mass, weights = clusters.sizes.weights(child_seed(seed, _WEIGHTS), slots, tolerance / 2)

    def proposal(seed: Seed) -> tuple[Array, Proposal]:
        mean, propose = proposal_from(clusters.parent_rate, seed, region)
        return mean * mass, propose

    centres = thinned_points(child_seed(seed, _PLACES), proposal, region, capacity, None)
    children = jnp.where(centres.mask, poisson(child_seed(seed, _SIZES), slots, weights), 0)
    if steps.reach is None:
        first = running_sum(children) - children

        def count(totals: Array, group: Array, rank: Array, live: Array) -> Array:
            step = steps.draw(child_seed(seed, _STEPS), first[group] + rank, window.dimension)
            lands = live & window.indicator(centres.coords[group] + step)
            return totals.at[group].add(lands.astype(totals.dtype))

        children = fold_members(count, jnp.zeros_like(children), children, _CHILDREN_AT_ONCE)
    return selected(replace(centres, marks=weights), (weights > 0) & (children == 0))
