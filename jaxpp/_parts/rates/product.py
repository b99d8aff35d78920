"""A raster times another rate."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.regions.area import AbstractArea
from ..._data.regions.base import AbstractRegion
from ..._data.regions.sections import Coords
from ..._numerics.cubature import Rule
from ..._numerics.lags import centres_of
from ..._numerics.variates import Seed
from .raster import AbstractGridRate, GridAlgorithms
from .spatial import (
    AbstractBuiltInSpatialRate,
    AbstractSpatialRate,
    SpatialAlgorithms,
    algorithms_of,
    cubature_against,
    proposal_from,
)
from .thinning import Proposal, chance_of


class Product(AbstractBuiltInSpatialRate):
    """rate(x) = grid(x) · factor(x), where `factor` is smooth or is a raster on any other grid."""

    grid: AbstractGridRate
    factor: AbstractSpatialRate

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        return self.grid.value_at_points(x) * self.factor.value_at_points(x)

    @property
    def _algorithms(self) -> SpatialAlgorithms:
        if isinstance(self.factor, AbstractGridRate):
            return _TwoGrids(self.grid, self.factor)
        return _SmoothFactor(self)


class _TwoGrids(GridAlgorithms):
    """The product is constant between the edges of both, so nothing is approximated."""

    def __init__(self, first: AbstractGridRate, second: AbstractGridRate) -> None:
        self.grids: list = [algorithms_of(first), algorithms_of(second)]
        super().__init__(first, self.grids[0].cells)

    def within(self, area: AbstractArea) -> tuple[Array, list[Array]]:
        (first, ours), (second, theirs) = (x.within(area) for x in self.grids)
        edges = [jnp.sort(jnp.append(x, y[1:-1])) for x, y in zip(ours, theirs, strict=True)]

        def recut(cells: Array, own: list[Array]) -> Array:
            for axis, middles in enumerate(centres_of(edges)):
                index = jnp.searchsorted(own[axis][1:-1], middles, method="scan_unrolled")
                cells = jnp.take(cells, index, axis=axis)
            return cells

        return recut(first, ours) * recut(second, theirs), edges


class _SmoothFactor(SpatialAlgorithms):
    def cubature(self, area: AbstractArea, resolution: int) -> Rule:
        nodes, weights = cubature_against(self.rate.grid, area, resolution)
        # The factor may be undefined outside the area.
        nodes = jnp.where(weights[:, None] == 0, nodes[jnp.argmax(weights)][None], nodes)
        return nodes, weights * self.rate.factor.value_at_points(nodes)

    def proposal(self, seed: Seed, region: AbstractRegion) -> tuple[Float[Array, ""], Proposal]:
        mean, from_grid = proposal_from(self.rate.grid, seed, region)
        bound = self.rate.factor.upper_bound(region)

        def propose(indices: Array) -> tuple[Coords, Array]:
            x, inside = from_grid(indices)
            chance = chance_of(self.rate.factor.value_at_points(x), bound)
            return x, jnp.where(inside > 0, chance, 0)

        return mean * bound, propose

    def checked_integral(self, region: AbstractRegion) -> Float[Array, ""]:
        return self.integral(region, self.resolution)
