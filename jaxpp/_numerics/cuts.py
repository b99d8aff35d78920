"""Find a function's jumps and kinks, and cut its range into pieces that are nearly polynomial.

This serves interpolation, with few cuts placed exactly. `quadrature` serves integrals, by halving.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .arrays import float_dtype, take
from .derivatives import without_derivatives
from .loops import any_in_batch
from .panels import DEGREE

Features = Callable[[Float[Array, " points"]], Float[Array, "points features"]]

# Over this many halvings, a second difference falls 32-fold at a kink and 1024-fold elsewhere.
_TEST_HALVINGS = 5
_SMOOTH_FALL = 180


class Cuts(NamedTuple):
    """The cuts that were made, in no order. Unused ones are at the range's lower end."""

    places: Float[Array, " cuts"]
    # Whether each is at a jump or a kink.
    sharp: Bool[Array, " cuts"]


class _Piece(NamedTuple):
    left: Array
    right: Array
    misfit: Array
    cut: Array
    sharp: Array
    # Whether it has yet to be assessed.
    is_new: Any


def zoom(f: Features, left: Array, width: Array, halvings: int) -> tuple[Array, Array]:
    """Locate a jump or kink by halving a bracket around the largest second difference.

    Returns the place, and the size of that difference at each halving.
    """
    quarters = np.linspace(0, 1, 5, dtype=float_dtype())

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        left, width = bracket
        bends = _second_differences(f(left + width * quarters))
        return (left + width * jnp.asarray(quarters)[jnp.argmax(bends)], width / 2), jnp.max(bends)

    (left, width), bends = lax.scan(halve, (left, width), length=halvings)
    return left + width / 2, bends


def find_cuts(
    f: Features,
    edges: Float[Array, " pieces+1"],
    blur: Any,
    *,
    cuts: int,
    scan: int,
    strictness: float = 1.0,
) -> Cuts:
    """Keep cutting the piece that fits worst: at a jump or kink if it has one, or else in half.

    Each piece is scanned at `scan` points, but not within `blur` of its ends, where rounding may
    put a point on the wrong side of a jump. The tolerance is divided by `strictness`.
    """
    return without_derivatives(lambda: _find_cuts(f, edges, blur, cuts, scan, strictness))


def _find_cuts(
    f: Features, edges: Array, blur: Any, cuts: int, scan: int, strictness: float
) -> Cuts:
    dtype = edges.dtype
    tolerance, halvings = (1e-7, 44) if dtype == np.float64 else (1e-5, 16)
    grid = np.linspace(0, 1, scan)
    polynomials = np.linalg.qr(np.polynomial.legendre.legvander(2 * grid - 1, DEGREE))[0]
    grid, polynomials = grid.astype(dtype), polynomials.astype(dtype)
    length = edges[-1] - edges[0]
    sizes = jnp.max(jnp.abs(f(edges[0] + length * grid)), axis=0, keepdims=True)

    def scaled(x: Array) -> Array:
        return f(x) / jnp.where(sizes > 0, sizes, 1)

    def assess(left: Array, right: Array) -> _Piece:
        inset = jnp.minimum(blur, (right - left) / 2)
        width = right - left - 2 * inset
        values = scaled(left + inset + width * grid)
        fitted = jnp.einsum("nk,mk,mf->nf", polynomials, polynomials, values, precision="highest")
        step = width / (scan - 1)
        worst = left + inset + step * jnp.argmax(_second_differences(values)).astype(dtype)
        place, bends = zoom(scaled, worst, 2 * step, halvings)
        floor = jnp.maximum(bends[0] / _SMOOTH_FALL, 32 * jnp.finfo(dtype).eps)
        sharp = bends[_TEST_HALVINGS] > floor
        sharp &= jnp.minimum(place - left, right - place) > 4 * inset
        misfit = width * jnp.max(jnp.mean(jnp.abs(values - fitted), axis=0))
        cut = jnp.where(sharp, place, (left + right) / 2)
        return _Piece(left, right, misfit, cut, sharp, False)

    given, slots = len(edges) - 1, jnp.arange(len(edges) - 1 + cuts, dtype=jnp.int32)

    def is_needed(pieces: _Piece, count: Array) -> Array:
        is_rough = jnp.max(pieces.misfit) > tolerance / strictness * length
        return (is_rough & (count < given + cuts)) | jnp.any(pieces.is_new)

    def step(state: tuple[_Piece, Array, Array]) -> tuple[_Piece, Array, Array]:
        """Assess one new piece, or else cut the worst. So the assessment is compiled once."""
        pieces, sharp, count = state
        slot = jnp.argmax(
            jnp.where(jnp.any(pieces.is_new), pieces.is_new.astype(dtype), pieces.misfit)
        )
        own, chosen = take(pieces, slot), slots == slot.astype(slots.dtype)
        is_cut = ~own.is_new & is_needed(pieces, count)
        changes = (
            (chosen & own.is_new, assess(own.left, own.right)),
            (chosen & is_cut, own._replace(right=own.cut, is_new=True)),
            ((slots == count) & is_cut, own._replace(left=own.cut, is_new=True)),
        )
        for where, new in changes:
            pieces = jax.tree.map(partial(jnp.where, where), new, pieces)
        return pieces, jnp.where(changes[2][0], own.sharp, sharp), count + is_cut.astype(jnp.int32)

    left, right = (jnp.append(x, jnp.full(cuts, edges[0])) for x in (edges[:-1], edges[1:]))
    zeros, no = jnp.zeros(len(slots), dtype), jnp.zeros(len(slots), bool)
    start = (_Piece(left, right, zeros, zeros, no, slots < given), no, jnp.int32(given))
    pieces, sharp, _ = lax.while_loop(lambda x: any_in_batch(is_needed(x[0], x[2])), step, start)
    # Each later piece begins at the cut that made it.
    return Cuts(pieces.left[given:], sharp[given:])


def _second_differences(values: Float[Array, "points features"]) -> Float[Array, " points-2"]:
    return jnp.max(jnp.nan_to_num(jnp.abs(jnp.diff(values, 2, axis=0)), nan=0.0), axis=1)
