"""Where to cut a range so that a function is close to a polynomial on each piece."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .arrays import any_in_batch, float_dtype
from .derivatives import without_derivatives
from .panels import DEGREE

Features = Callable[[Float[Array, " points"]], Float[Array, "points features"]]

# Over this many halvings, a second difference falls 32-fold at a kink and 1024-fold elsewhere.
_TELLING_HALVINGS = 5
_SMOOTH_FALL = 180


class Cuts(NamedTuple):
    """In no order. Unused ones are at the range's lower end."""

    places: Float[Array, " cuts"]
    # Whether each is at a jump or a kink.
    sharp: Bool[Array, " cuts"]


class _Piece(NamedTuple):
    left: Array
    right: Array
    misfit: Array
    cut: Array
    sharp: Array


def zoom(f: Features, left: Array, width: Array, halvings: int) -> tuple[Array, Array]:
    """Close in on the largest second difference. Returns the place, and its size at each step."""
    quarters = np.linspace(0, 1, 5, dtype=float_dtype())

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        left, width = bracket
        bends = _bends(f(left + width * quarters))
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
        worst = left + inset + step * jnp.argmax(_bends(values)).astype(dtype)
        place, bends = zoom(scaled, worst, 2 * step, halvings)
        floor = jnp.maximum(bends[0] / _SMOOTH_FALL, 32 * jnp.finfo(dtype).eps)
        sharp = bends[_TELLING_HALVINGS] > floor
        sharp &= jnp.minimum(place - left, right - place) > 4 * inset
        misfit = width * jnp.max(jnp.mean(jnp.abs(values - fitted), axis=0))
        return _Piece(left, right, misfit, jnp.where(sharp, place, (left + right) / 2), sharp)

    given = len(edges) - 1

    def is_needed(state: tuple[_Piece, Cuts, Array]) -> Array:
        return jnp.max(state[0].misfit) > tolerance / strictness * length

    def cut(state: tuple[_Piece, Cuts, Array]) -> tuple[_Piece, Cuts, Array]:
        pieces, found, count = state
        worst, needed = jnp.argmax(pieces.misfit).astype(jnp.int32), is_needed(state)
        left, right, _, place, sharp = (x[worst] for x in pieces)
        halves = jax.vmap(assess)(jnp.stack([left, place]), jnp.stack([place, right]))
        slots = jnp.where(needed, jnp.stack([worst, given + count]), given + cuts)
        pieces = jax.tree.map(lambda x, new: x.at[slots].set(new, mode="drop"), pieces, halves)
        slot = jnp.where(needed, count, cuts)
        found = Cuts(
            found.places.at[slot].set(place, mode="drop"),
            found.sharp.at[slot].set(sharp, mode="drop"),
        )
        return pieces, found, count + 1

    pieces = jax.tree.map(lambda x: jnp.pad(x, (0, cuts)), jax.vmap(assess)(edges[:-1], edges[1:]))
    start = (pieces, Cuts(jnp.full(cuts, edges[0]), jnp.zeros(cuts, bool)), jnp.int32(0))
    return lax.while_loop(lambda x: any_in_batch(is_needed(x)) & (x[2] < cuts), cut, start)[1]


def _bends(values: Float[Array, "points features"]) -> Float[Array, " points-2"]:
    return jnp.max(jnp.nan_to_num(jnp.abs(jnp.diff(values, 2, axis=0)), nan=0.0), axis=1)
