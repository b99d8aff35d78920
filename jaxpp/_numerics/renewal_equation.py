"""Solve the renewal equation for the renewal function and its density."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import float_dtype
from .failure import nan_unless

Pair = Float[Array, "2"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_HALVINGS = 40


def solve_renewal(
    distributions: Sequence[Callable[[Array], Array]], t: Float[Array, ""], cells: int
) -> Pair:
    """Σₙ P(n gaps ≤ t) over n ≥ 1 and its derivative in t > 0, or NaN where not within tolerance.

    The first gap has the first of the distribution functions, and the others have the last.

    Sharing each gap between its two nearest points of a lattice keeps its mean, even where the
    density is infinite, and leaves an error in the square of the spacing. Extrapolating from two
    lattices removes that, and doing so again from coarser ones estimates what is left.
    """
    # In float32 a fine lattice loses digits to rounding, so take the coarsest that will do.
    tolerance, merges = (1e-6, (1, 2, 4)) if t.dtype == np.float64 else (1e-3, (1, 2, 4, 8, 16))
    means = [_cell_means(x, t / cells, cells + merges[-1]) for x in distributions]

    def with_cells_merged(by: int) -> Pair:
        merged = [x.reshape(-1, by).mean(1)[: cells // by + 1] for x in means]
        return _on_lattice(merged[0], merged[-1], t * by / cells)

    values = jnp.stack([with_cells_merged(x) for x in merges])
    values = (4 * values[:-1] - values[1:]) / 3
    # Between the peaks of very regular gaps, the density is judged against its average.
    sizes = jnp.maximum(values, jnp.pad(values[:, :1] / t, ((0, 0), (1, 0))))
    good = jnp.abs(values[:-1] - values[1:]) <= tolerance * sizes[:-1]
    coarsest = len(good) - 1 - jnp.argmax(good[::-1], axis=0)
    return nan_unless(jnp.any(good, axis=0), jnp.take_along_axis(values, coarsest[None], axis=0)[0])


def _cell_means(
    distribution: Callable[[Array], Array], step: Array, cells: int
) -> Float[Array, " cells"]:
    """The mean of the distribution function over each cell of width `step`."""
    # The first cell is halved towards zero, where the distribution function may have a cusp.
    edges = np.concatenate([[0], 2.0 ** np.arange(-_HALVINGS, 0), np.arange(1, cells + 1)])
    widths = np.diff(edges)[:, None]
    nodes = (edges[:-1, None] + widths * (_NODES + 1) / 2).astype(float_dtype())
    pieces = jnp.sum(
        distribution(step * nodes) * (widths * _WEIGHTS / 2).astype(nodes.dtype), axis=1
    )
    return jnp.append(jnp.sum(pieces[: _HALVINGS + 1]), pieces[_HALVINGS + 1 :])


def _on_lattice(
    first: Float[Array, " points"], means: Float[Array, " points"], step: Array
) -> Pair:
    """The renewal function and density at the last point, for gaps on a lattice.

    `first` and `means` are the distribution functions of the first gap and of the others. With
    P(z) = Σ diff(first) zⁿ and S(z) = Σ (1 − means) zⁿ, the renewals have the generating function
    P / ((1 − z) S), in which nothing cancels. Its coefficients are read off a circle just inside
    the unit one, small enough that later ones do not wrap around.
    """
    points, size = len(means), 4 * (len(means) - 1)
    radius = float(np.finfo(means.dtype).eps) ** (1 / (5 * points))
    damping = (radius ** np.arange(points)).astype(means.dtype)
    gaps, tails = (
        jnp.fft.rfft(x * damping, size) for x in (jnp.diff(first, prepend=0.0), 1 - means)
    )
    ratio = gaps / (tails * np.fft.rfft([1, -radius], size).astype(tails.dtype))
    masses = jnp.fft.irfft(ratio, size)[:points] / damping
    return jnp.stack([jnp.sum(masses) - masses[-1] / 2, masses[-1] / step])
