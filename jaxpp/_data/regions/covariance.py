"""The set covariance of a polygon, from a raster that is fine enough for its small parts.

One raster over the bounds would blur islands that are far apart. So the polygon is covered with
tiles, which skip empty space, and each tile is correlated with its surroundings.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.cubature import norm
from .geometry import Geometry
from .sections import Vector

# The spectrum of the correlation, and the area in cells, of the tiles so far.
Sums = tuple[Array, Array]
Adder = Callable[[Array, Sums], Sums]

# Along each axis: the cells of a tile, and those on either side of it. Lines cross each cell.
_CORE, _RIM, _LINES = 256, 128, 4
_CELLS = _CORE + 2 * _RIM
# Blurring costs about 0.05 of a cell's width times the perimeter over the area.
_CELL_IN_THICKNESSES = 0.06
# Cells grow if the perimeter is longer than this many tiles, which bounds the work.
_MOST_TILES = 256


def tiled_autocorrelation(
    geometry: Geometry, edges: Float[Array, "edges 2 2"], reach: Vector
) -> tuple[Float[Array, "across up"], Vector]:
    """As `Geometry.autocorrelation`, for lags up to `reach`."""
    perimeter, widths = jnp.sum(norm(edges[:, 1] - edges[:, 0])), geometry.widths
    fine = _CELL_IN_THICKNESSES * geometry.measure / perimeter
    wanted = jnp.minimum(widths / _CORE, jnp.maximum(fine, perimeter / (_CORE * _MOST_TILES)))
    # A whole number of cells fits the bounds, so sides that lie along those are not blurred.
    step = widths / jnp.floor(widths / jnp.maximum(wanted, reach / _RIM) + 1e-3)
    offsets = np.arange(-_RIM, _CORE + _RIM + 1, dtype=step.dtype)
    feet = (np.arange(_CELLS * _LINES, dtype=step.dtype) + 0.5) / _LINES - _RIM
    core = slice(_RIM, -_RIM)
    is_core = np.pad(np.ones((_CORE, _CORE), bool), _RIM)

    def over_tiles(add: Adder, starts: Array, ends: Array, axis: int, sums: Sums) -> Sums:
        """Call `add` at the start of each tile that it takes to cover some stretches."""

        def first_after(place: Array) -> Array:
            remains = (ends > starts) & (ends > place + step[axis] / 64)
            return jnp.min(jnp.where(remains, jnp.maximum(starts, place), jnp.inf))

        def advance(state: tuple[Array, Sums]) -> tuple[Array, Sums]:
            place, sums = state
            end = jnp.maximum(place + _CORE * step[axis], jnp.nextafter(place, jnp.inf))
            return first_after(end), add(place, sums)

        start = first_after(jnp.array(-jnp.inf, step.dtype)), sums
        return lax.while_loop(lambda state: state[0] < jnp.inf, advance, start)[1]

    def add_column(left: Array, sums: Sums) -> Sums:
        chords = geometry.sections((left + step[0] * feet)[:, None])
        enter, leave = (x.reshape(_CELLS, -1) for x in chords)

        def add_tile(bottom: Array, sums: Sums) -> Sums:
            levels = (bottom + step[1] * offsets)[None, None]
            tops = jnp.minimum(leave[..., None], levels[..., 1:])
            lengths = tops - jnp.maximum(enter[..., None], levels[..., :-1])
            covered = jnp.sum(jnp.where(lengths > 0, lengths, 0), axis=1) / (_LINES * step[1])
            own = jnp.where(is_core, covered, 0)
            power = jnp.fft.rfft2(covered) * jnp.fft.rfft2(own).conj()
            return sums[0] + power.real, sums[1] + jnp.sum(own)

        return over_tiles(add_tile, enter[core], leave[core], 1, sums)

    empty = jnp.zeros((_CELLS, _CELLS // 2 + 1), step.dtype), jnp.zeros((), step.dtype)
    power, area = over_tiles(add_column, edges[..., 0].min(1), edges[..., 0].max(1), 0, empty)
    return jnp.fft.fftshift(jnp.fft.irfft2(power)) / area, step
