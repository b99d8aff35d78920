"""Visit the pairs of points within some distance, with no matrix of all the pairs.

Points are sorted along a path that snakes through the window, and cut into tiles. Two tiles are
compared only if their bounding boxes are near enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.checks import require_single
from ..._data.events import Events
from ..._data.points import Points, as_points
from ..._data.realisation import require_ok
from ..._data.regions.coordinates import has_low_words, localised
from ..._data.regions.sections import Coords
from ..._data.space_time import refuse_places
from ..._data.stretches import require_unbroken
from ..._data.windows import warn_if_places_are_rounded
from ..._numerics.arrays import nonzero, take
from ..._numerics.blocks import Buffer, fold_blocks
from ..._numerics.extended import to_working_precision
from ..._runtime.programs import program
from ..._runtime.tracing import is_traced

State = TypeVar("State")
# The least and the greatest of each coordinate.
Boxes = list[tuple[Array, Array]]

_TILE, _TILES_AT_ONCE = 32, 4
# With more tiles than a few runs hold, whole runs along the path are ruled out first.
_RUN, _FEW_RUNS = 64, 16


def as_pattern(points: Any) -> Points:
    """One pattern, near the origin if it has the digits. Events become points on a line."""
    points = to_working_precision(require_single(points))
    if not is_traced(points):
        require_ok(points)
    if isinstance(points, Events):
        require_unbroken(points, "This summary")
        refuse_places(points.window, "This summary")
        return as_points(points)
    return _localised(points) if has_low_words(points) else points


@program
def _localised(points: Points) -> Points:
    return localised(points.window, points)


def plain_places(sample: Any) -> Array:
    """The times or coordinates as a user's function gets them."""
    warn_if_places_are_rounded(sample.window)
    return sample.times if isinstance(sample, Events) else sample.coords


class Tiles(NamedTuple):
    """Points in groups of neighbours, with an array for each coordinate."""

    coords: list[Float[Array, "tiles size"]]
    # Each point's slot in the pattern.
    slot: Int[Array, "tiles size"]
    live: Bool[Array, "tiles size"]

    @classmethod
    def of(cls, coords: Coords, mask: Bool[Array, " points"], bounds: Any) -> Self:
        (count, dimension), (lower, upper) = coords.shape, bounds
        shares = jnp.clip((coords - lower[None]) / nonzero(upper - lower)[None], 0, 0.999)
        strips = jnp.ceil((jnp.sum(mask).astype(coords.dtype) / _TILE + 1) ** (1 / dimension))
        path = jnp.zeros_like(shares[:, 0])
        for axis in range(dimension):
            place = jnp.where(path % 2 == 0, shares[:, axis], 0.999 - shares[:, axis])
            path = (
                path + place if axis == dimension - 1 else strips * path + jnp.floor(strips * place)
            )
        order = jnp.argsort(jnp.where(mask, path, jnp.inf)).astype(jnp.int32)
        slot, live = (
            jnp.pad(x, (0, -count % _TILE)).reshape(-1, _TILE) for x in (order, mask[order])
        )
        return cls([coords[:, axis][slot] for axis in range(dimension)], slot, live)

    def boxes(self) -> Boxes:
        """The range of each coordinate in each tile, which is empty if the tile is."""
        return [
            (
                x.min(1, where=self.live, initial=jnp.inf),
                x.max(1, where=self.live, initial=-jnp.inf),
            )
            for x in self.coords
        ]


class Pairs(NamedTuple):
    """One tile's points along the first axis, against others along the second."""

    own: Int[Array, "size 1"]
    other: Int[Array, "1 others"]
    shift: list[Float[Array, "size others"]]
    distance: Float[Array, "size others"]
    live: Bool[Array, "size others"]


def fold_pairs(
    visit: Callable[[State, Pairs], State],
    start: State,
    queries: Tiles,
    targets: Tiles,
    reach: Float[Array, ""],
    rows: Int[Array, " rows"] | None = None,
    once: bool = False,
) -> State:
    """A state for each tile of the queries, or for those in `rows`, from all its pairs in reach.

    If the queries are the targets, no point is paired with itself, and a pair can be seen `once`.
    """
    own_boxes, list_near = queries.boxes(), _lister(targets.boxes(), reach)
    within = jnp.arange(_TILE, dtype=jnp.int32)

    def for_tile(row: Array) -> State:
        first = jnp.where(row < len(queries.slot), row if once else 0, len(targets.slot))
        listed = list_near(take(own_boxes, row), first)

        def compare(state: State, indices: Array, wanted: Array) -> State:
            chosen = listed.columns[indices]
            shift = [
                x[chosen].reshape(1, -1) - own[row][:, None]
                for own, x in zip(queries.coords, targets.coords, strict=True)
            ]
            others = (targets.live[chosen] & wanted[:, None]).reshape(1, -1)
            live = queries.live[row][:, None] & others
            if queries is targets:
                first, second = (
                    (row * _TILE + within)[:, None],
                    (chosen[:, None] * _TILE + within[None]).reshape(1, -1),
                )
                live &= first < second if once else first != second
            distance = jnp.sqrt(sum(x**2 for x in shift))
            slots = (queries.slot[row][:, None], targets.slot[chosen].reshape(1, -1))
            return visit(state, Pairs(*slots, shift, distance, live))

        return fold_blocks(compare, start, listed.size, _TILES_AT_ONCE)

    return lax.map(
        for_tile, jnp.arange(len(queries.slot), dtype=jnp.int32) if rows is None else rows
    )


def _lister(boxes: Boxes, reach: Float[Array, ""]) -> Callable[[Boxes, Array], Buffer]:
    """A function that lists the tiles within `reach` of a box, skipping those before `first`."""
    tiles, zero = len(boxes[0][0]), jnp.zeros((), jnp.int32)

    def is_near(own: Boxes, others: Boxes) -> Array:
        gaps = [
            jnp.maximum(jnp.maximum(low - own_high, own_low - high), 0)
            for (own_low, own_high), (low, high) in zip(own, others, strict=True)
        ]
        return sum(x**2 for x in gaps) <= 1.0001 * reach**2

    def among_all(own: Boxes, first: Array) -> Buffer:
        numbers = jnp.arange(tiles, dtype=jnp.int32)
        return Buffer.empty(zero, tiles).extended(numbers, is_near(own, boxes) & (numbers >= first))

    if tiles <= _FEW_RUNS * _RUN:
        return among_all
    runs = jax.tree.map(lambda x: jnp.pad(x, (0, -tiles % _RUN), "edge").reshape(-1, _RUN), boxes)
    hulls, starts = [(x.min(1), y.max(1)) for x, y in runs], jnp.arange(0, tiles, _RUN, jnp.int32)

    def by_runs(own: Boxes, first: Array) -> Buffer:
        wanted = is_near(own, hulls) & (starts + _RUN > first)
        near_runs = Buffer.empty(zero, len(starts)).extended(starts // _RUN, wanted)

        def add(listed: Buffer, indices: Array, live: Array) -> Buffer:
            chosen = near_runs.columns[indices]
            numbers = starts[chosen, None] + jnp.arange(_RUN, dtype=jnp.int32)[None]
            near = is_near(own, take(runs, chosen)) & (numbers >= first) & (numbers < tiles)
            return listed.extended(numbers.ravel(), (near & live[:, None]).ravel())

        return fold_blocks(add, Buffer.empty(zero, tiles), near_runs.size, 8)

    return by_runs


def by_slot(
    tiles: Tiles, values: Float[Array, "tiles size"], count: int
) -> Float[Array, " points"]:
    """Values for the points of some tiles, put back in the pattern's order."""
    slots = jnp.where(tiles.live, tiles.slot, count)
    return jnp.zeros(count, values.dtype).at[slots].set(values, mode="drop")
