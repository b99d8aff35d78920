"""Integrate over a set line by line, from the chords in which lines cross it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.cubature import Rule, composite, product
from ..._numerics.panels import gauss

Vector = Float[Array, " dimension"]
Coords = Float[Array, "points dimension"]
Bounds = tuple[Vector, Vector]
# Where each chord of a line begins and ends. An unused one has no length, or ends first.
Chords = tuple[Float[Array, "*lines chords"], Float[Array, "*lines chords"]]
# From all but the last coordinate of some lines along the last axis, to their chords.
Sections = Callable[[Float[Array, "lines dimension-1"]], Chords]

_SCAN_STEPS, _MOST_CHORDS, _HALVINGS = 255, 8, 24
_JUMPS = 8


def box_chord(bounds: Bounds, origin: Vector, direction: Vector) -> Chords:
    """The one stretch of t for which origin + t · direction is in a box."""
    moves = direction != 0
    first, second = ((x - origin) / jnp.where(moves, direction, 1) for x in bounds)
    enter = jnp.max(jnp.where(moves, jnp.minimum(first, second), -jnp.inf))
    leave = jnp.min(jnp.where(moves, jnp.maximum(first, second), jnp.inf))
    misses = jnp.any(~moves & ((first > 0) | (second < 0)))
    return enter[None], jnp.where(misses, enter, leave)[None]


def scanned_chords(
    indicator: Callable[[Coords], Bool[Array, " points"]],
    bounds: Bounds,
    origin: Vector,
    direction: Vector,
) -> Chords:
    """Find a line's chords by scanning it in 255 steps across the bounds, and then bisecting.

    Their ends are right to about 1e-10 of the bounds, or to rounding. A chord or a gap that is
    shorter than a step can be missed. They are NaN if there are more than 8.
    """
    enter, leave = box_chord(bounds, origin, direction)
    step = jnp.maximum(leave - enter, 0) / _SCAN_STEPS

    def is_inside(steps: Array) -> Array:
        x = origin[None] + (enter + step * steps)[:, None] * direction[None]
        return indicator(x) & (steps >= 0) & (steps <= _SCAN_STEPS)

    # The first and the last place lie beyond the bounds, so the crossings come in pairs.
    places = np.arange(_SCAN_STEPS + 2, dtype=step.dtype) - 0.5
    inside = is_inside(jnp.asarray(places))
    found = _first_true(inside[1:] != inside[:-1], 2 * _MOST_CHORDS + 1)
    is_used, is_leaving = found[:-1] <= _SCAN_STEPS, np.arange(2 * _MOST_CHORDS) % 2 == 1
    before = found[:-1].astype(step.dtype) - 0.5
    steps = _bisect(lambda x: is_inside(x) == is_leaving, before, 1)
    ends = jnp.where(found[-1] <= _SCAN_STEPS, jnp.nan, enter + step * jnp.where(is_used, steps, 0))
    return ends[::2], ends[1::2]


def section_knots(sections: Sections, bounds: Bounds) -> Float[Array, " knots"]:
    """For a set in the plane: some evenly spaced x, and those at which its section jumps most."""
    left, width = bounds[0][0], bounds[1][0] - bounds[0][0]

    def length_at(shares: Array) -> Array:
        enter, leave = sections((left + width * shares)[:, None])
        return jnp.sum(leave - enter, axis=1)

    shares = (jnp.arange(_SCAN_STEPS, dtype=width.dtype) + 0.5) / _SCAN_STEPS
    lengths = length_at(shares)
    index = lax.top_k(jnp.abs(jnp.diff(lengths)), _JUMPS)[1]
    before, after = lengths[index], lengths[index + 1]
    jumps = _bisect(
        lambda x: (2 * length_at(x) > before + after) == (before > after),
        shares[index],
        1 / _SCAN_STEPS,
    )
    return left + width * jnp.append(jumps, jnp.linspace(0, 1, _JUMPS + 1, dtype=width.dtype))


def _first_true(flags: Bool[Array, " flags"], count: int) -> Int[Array, " count"]:
    """`jnp.nonzero`, padded with the number of flags. It is faster on flags packed in words."""
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    words = jnp.sum(jnp.where(flags.reshape(-1, 32), bits[None], 0), axis=1, dtype=jnp.uint32)
    starts = np.arange(0, len(flags), 32, dtype=np.int32)

    def take_first(words: Array, _: None) -> tuple[Array, Array]:
        zeros = lax.population_count(~words & (words - 1)).astype(jnp.int32)
        places = jnp.where(words > 0, starts + zeros, len(flags))
        return jnp.where(places == places.min(), words & (words - 1), words), places.min()

    return lax.scan(take_first, words, length=count)[1]


def _bisect(holds: Callable[[Array], Array], left: Array, width: float) -> Array:
    """Where a condition that holds at `left` stops holding, within `width` of it."""

    def halve(x: Array, stride: Array) -> tuple[Array, None]:
        return jnp.where(holds(x + stride), x + stride, x), None

    strides = jnp.asarray(width / 2 ** np.arange(1, _HALVINGS + 1), left.dtype)
    return lax.scan(halve, left, strides)[0]


def section_rule(sections: Sections, bounds: Bounds, knots: list[Array], order: int) -> Rule:
    """Gauss's rule along each chord of lines that lie between the `knots` of the other axes.

    It is exact along each line, and so of second order at worst.
    """
    lines = 8 * order if len(knots) == 1 else 2 * order
    feet, spacing = product([composite(x, 2 + lines // (len(x) - 1)) for x in knots])
    enter, leave = (x[..., None] for x in sections(feet))
    nodes, shares = (x[None, None] for x in gauss(max(2, order // 4)))
    lengths = jnp.maximum(leave - enter, 0)
    heights = jnp.clip(enter + lengths * nodes, bounds[0][-1], bounds[1][-1])
    coords = jnp.hstack([jnp.repeat(feet, heights[0].size, axis=0), heights.reshape(-1, 1)])
    return coords, (spacing[:, None, None] * lengths * shares).ravel()


def section_coverage(sections: Sections, edges: list[Array]) -> Float[Array, "*cells"]:
    """The volume of the set in each cell of a grid, from a few lines through each."""
    lines, shape = 8 if len(edges) < 3 else 3, [len(x) - 1 for x in edges]
    feet, weights = product([composite(x, lines) for x in edges[:-1]])
    enter, leave = (x[..., None] for x in sections(feet))
    below, above = edges[-1][None, None, :-1], edges[-1][None, None, 1:]
    lengths = jnp.maximum(jnp.minimum(leave, above) - jnp.maximum(enter, below), 0).sum(1)
    split = [size for cells in shape[:-1] for size in (cells, lines)]
    volumes = (weights[:, None] * lengths).reshape(*split, shape[-1])
    return volumes.sum(tuple(range(1, len(split), 2)))
