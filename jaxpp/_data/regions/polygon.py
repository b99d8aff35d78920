"""A polygon, which need not be convex and may have holes."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.arrays import float_dtype, nonzero, replaced
from ..._numerics.cubature import Rule, norm
from ..._numerics.extended import Extended
from ..._numerics.loops import map_in_batches
from ..._numerics.panels import gauss
from ..._numerics.variates import categorical
from ..._runtime.tracing import eagerly
from .base import AbstractRegion, Chords, Coords, Vector
from .coordinates import LowWords
from .outlines import most_crossings, oriented_edges, trapezoids

_FEW_CROSSINGS = 24
_RASTER_CELLS, _TABLE_STEPS = 256, 64


@final
class Polygon(AbstractRegion):
    """The inside of an outline in the plane, less any holes.

    Args:
        vertices: (x, y) pairs in order, either way round. The first may be repeated at the end.
        holes: such outlines. No two edges may cross or touch, apart from neighbours.

    Attributes:
        edges: `[edges, 2, 2]`, each from one corner to the next with the inside on its left.
    """

    edges: Float[Array, "edges 2 2"]
    _pieces: Float[Array, "pieces 3 2"] = eqx.field(repr=False)
    _areas: Float[Array, " pieces"] = eqx.field(repr=False)
    # The most times that any line, and any upright one, can cross the edges.
    _crossings: tuple[int, int] = eqx.field(static=True, repr=False)
    _low: LowWords = eqx.field(repr=False)
    _coordinates: ClassVar[tuple[str, ...]] = ("edges", "_pieces")

    def __init__(self, vertices: ArrayLike, holes: Sequence[ArrayLike] = ()) -> None:
        edges = oriented_edges(vertices, list(holes))
        pieces = trapezoids(edges)
        areas = np.diff(pieces[:, 0])[:, 0] * np.mean(pieces[:, 2] - pieces[:, 1], axis=1)
        # The corners are known even under `jit`, so they keep their digits there too.
        with eagerly():
            self._areas = jax.device_put(areas.astype(float_dtype()))
            self._set_coordinates(Extended.of(edges), Extended.of(pieces))
        kept = self._exact()[0].to_numpy()
        self._crossings = most_crossings(
            (kept - kept[0, 0] * bool(self._low)).astype(float_dtype())
        )

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.edges.min((-3, -2)), self.edges.max((-3, -2))

    @property
    def dimension(self) -> int:
        return 2

    @property
    def measure(self) -> Float[Array, "*batch"]:
        return self._areas.sum(-1)

    @property
    def _cube_dimension(self) -> int:
        return 3

    @property
    def _landmark(self) -> Extended:
        return self._exact()[0][0, 0]

    def _spread(self, offset: Array) -> list[Array]:
        return [offset[None, None], offset[None, np.array([0, 1, 1]), None]]

    def _host_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        edges = self._exact()[0].to_numpy()
        return edges.min((-3, -2)), edges.max((-3, -2))

    def is_valid(self) -> Bool[Array, "*batch"]:
        return jnp.all(jnp.isfinite(self.edges), axis=(-3, -2, -1))

    def _reaches(self, x: Coords, blur: Coords) -> Bool[Array, " points"]:
        return self.indicator(x) | (self.boundary_distance(x) <= norm(blur))

    def _seen_from(self, x: Vector) -> tuple[Array, Array, Array]:
        """How far inside each edge's line a point is, and where along that the edge's ends are."""
        start, end = self.edges[:, 0] - x[None], self.edges[:, 1] - x[None]
        along = (end - start) / nonzero(norm(end - start))[:, None]
        return _cross(start, along), jnp.sum(start * along, 1), jnp.sum(end * along, 1)

    def indicator(self, x: Coords) -> Bool[Array, " points"]:
        def is_enclosed(x: Vector) -> Array:
            start, end = self.edges[:, 0] - x[None], self.edges[:, 1] - x[None]
            rises = end[:, 1] > 0
            crosses = ((start[:, 1] > 0) != rises) & ((_cross(start, end) > 0) == rises)
            return jnp.sum(crosses) % 2 == 1

        return map_in_batches(is_enclosed, x, 1024) | (self.boundary_distance(x) <= 2 * self._slack)

    def boundary_distance(self, x: Coords) -> Float[Array, " points"]:
        def depth(x: Vector) -> Array:
            height, start, end = self._seen_from(x)
            return jnp.sqrt(jnp.min(height**2 + jnp.clip(0, start, end) ** 2))

        return map_in_batches(depth, x, 1024)

    def _from_cube(self, u: Float[Array, "points 3"]) -> Coords:
        pieces = self._pieces[categorical(u[:, 0], self._areas)]
        left, right = jnp.maximum(pieces[:, 2] - pieces[:, 1], 0).T
        # The inverse of a distribution function whose density is linear.
        root = jnp.sqrt((1 - u[:, 1]) * left**2 + u[:, 1] * right**2)
        share = u[:, 1] * (left + right) / nonzero(left + root)
        x, floor, ceiling = (pieces[..., 0] + share[:, None] * jnp.diff(pieces)[..., 0]).T
        return jnp.stack([x, floor + u[:, 2] * (ceiling - floor)], axis=1)

    def _product_rule(self, resolution: int) -> Rule:
        across, spacing = gauss(2 + resolution // len(self._areas) + resolution // 32)
        up, shares = (x[None, None] for x in gauss(max(2, resolution // 2)))
        sides = self._pieces[..., :1] + jnp.diff(self._pieces) * across[None, None]
        x, floor, ceiling = jnp.swapaxes(sides, 0, 1)[..., None]
        nodes = jnp.stack(jnp.broadcast_arrays(x, floor + (ceiling - floor) * up), axis=-1)
        widths = jnp.diff(self._pieces[:, :1]) * spacing[None, :, None]
        return nodes.reshape(-1, 2), (widths * (ceiling - floor) * shares).ravel()

    def _chords(self, origin: Vector, direction: Vector, upright: bool = False) -> Chords:
        ends = self.edges - origin[None, None]
        side, along = _cross(direction[None, None], ends), jnp.sum(ends * direction[None, None], -1)
        crosses = (side[:, 0] > 0) != (side[:, 1] > 0)
        share = side[:, 0] / jnp.where(crosses, side[:, 0] - side[:, 1], 1)
        places = jnp.where(crosses, along[:, 0] + share * (along[:, 1] - along[:, 0]), jnp.inf)

        def take_first(places: Array, _: None) -> tuple[Array, Array]:
            first = jnp.arange(len(places)) == jnp.argmin(places)
            return jnp.where(first, jnp.inf, places), jnp.sum(jnp.where(first, places, 0))

        if (most := self._crossings[upright]) <= _FEW_CROSSINGS:
            found = lax.scan(take_first, places, length=most)[1]
        else:
            found = jnp.sort(places)[:most]
        found = jnp.where(found < jnp.inf, found, 0)
        return found[::2], found[1::2]

    def _corners(self) -> Float[Array, " corners"]:
        return self.edges[:, 0, 0]

    def _shifted(self, offset: Vector) -> Self:
        edges, pieces = self._spread(offset)
        return replaced(self, edges=self.edges + edges, _pieces=self._pieces + pieces)

    def set_covariance(self, reach: Float[Array, ""]) -> Callable[[list[Array]], Array]:
        """Interpolated from a table, to about 1e-3."""
        reach = jnp.minimum(reach, self.bounds[1] - self.bounds[0])
        table, scale = _overlap_table(self, reach), _TABLE_STEPS / nonzero(reach)
        return lambda shift: map_coordinates(
            table, [_TABLE_STEPS + x * scale[axis] for axis, x in enumerate(shift)], order=1
        )

    def _sphere_share(self, x: Vector, radius: Float[Array, " radii"]) -> Float[Array, " radii"]:
        """The angle that the edges subtend, from their parts outside the circle."""
        height, start, end = (values[:, None] for values in self._seen_from(x))
        half = jnp.sqrt(jnp.maximum(radius[None] ** 2 - height**2, 0))

        def angle(along: Array) -> Array:
            return jnp.arctan2(along, jnp.abs(height))

        inside = angle(jnp.clip(end, -half, half)) - angle(jnp.clip(start, -half, half))
        return jnp.sum(jnp.sign(height) * (angle(end) - angle(start) - inside), 0) / (2 * np.pi)


@sequential_vmap
def _overlap_table(polygon: Polygon, reach: Vector) -> Float[Array, "across up"]:
    """The autocorrelation of a raster. A batch of those at once would not fit in memory."""
    (lower, upper), cells = polygon.bounds, _RASTER_CELLS
    covered = polygon._coverage([jnp.linspace(lower[k], upper[k], cells + 1) for k in range(2)])
    power = jnp.abs(jnp.fft.rfft2(covered, (2 * cells, 2 * cells))) ** 2
    step = (upper - lower) / cells
    shares = jnp.fft.fftshift(jnp.fft.irfft2(power)) / (step.prod() * jnp.sum(covered))
    shifts = jnp.outer(reach / step, jnp.linspace(-1, 1, 2 * _TABLE_STEPS + 1))
    places = jnp.meshgrid(*(cells + shifts), indexing="ij")
    return map_coordinates(shares.at[cells, cells].set(1), places, order=1)


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
