"""The mean of a function under a law, in few enough kernels to stand inside another integral."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial.legendre import legvander

from ..._numerics.arrays import float_dtype
from ..._numerics.cuts import zoom
from ..._numerics.derivatives import without_derivatives
from ..._numerics.failure import nan_unless
from ..._numerics.loops import any_in_batch
from ..._numerics.panels import gauss
from ..._runtime.synonyms import formulas_of
from .atoms import Atoms, count_atoms
from .base import AbstractLaw, components_of, density_jumps
from .evaluation import invert, lattice_step

Columns = Callable[[Float[Array, " values"]], Float[Array, "values columns"]]

# The law is cut where its cumulative hazard has these values.
_HAZARDS = (1e-12, 1e-7, 1e-4, 3e-3, 0.03, 0.12, 0.3, 0.6, 1, 1.6, 2.5, 4, 6.5, 10, 16, 28)
_NODES, _SCAN, _STEEP_PLACES = 12, 9, 2
# The slots for a lattice's atoms: enough for magnitudes in tenths, and for any finer ones.
_FEW_ATOMS, _MANY_ATOMS = 192, 3072
# More cuts close in on a steep place, at these shares of its piece.
_GRADED = np.array([0, *(side * 0.25**k for side in (-1, 1) for k in range(1, 7))])


def mean_under(law: AbstractLaw, f: Columns) -> Float[Array, " columns"]:
    """E f(X), or NaN if its estimated error is over 1e-5 of it (1e-3 in float32).

    Gauss's rule runs in log x between quantiles, and if need be about the two places where f jumps
    or bends most. Derivatives in the law pass through the weights alone, so they hold if f jumps.
    """
    if lattice_step(law) is not None:
        return _mean_over_atoms(law, f)
    knots, masses = without_derivatives(lambda: _quantile_knots(law))
    mean, is_resolved = _mean_between(knots, law, f)

    def refined() -> Array:
        more = without_derivatives(lambda: _with_steep_places(knots, masses, f))
        better, is_good = _mean_between(more, law, f)
        return jnp.where(is_resolved, mean, nan_unless(is_good, better))

    return lax.cond(any_in_batch(~is_resolved), refined, lambda: mean)


def _mean_over_atoms(law: AbstractLaw, f: Columns) -> Float[Array, " columns"]:
    def mean(size: int, fine: Any = True) -> Array:
        atoms = Atoms.of(law, _HAZARDS[-1], size, fine)
        return jnp.sum(atoms.weights[:, None] * f(atoms.values), axis=0) / jnp.sum(atoms.weights)

    def checked() -> Array:
        fine, coarse = lax.map(partial(mean, _MANY_ATOMS), np.array([True, False]))
        return nan_unless(_is_accurate(fine, jnp.abs(fine - coarse)), fine)

    are_many = any_in_batch(count_atoms(law, _HAZARDS[-1]) > _FEW_ATOMS)
    return lax.cond(are_many, checked, lambda: mean(_FEW_ATOMS))


def _is_accurate(totals: Array, errors: Array) -> Bool[Array, ""]:
    tolerance, floor = (1e-5, 1e-10) if totals.dtype == np.float64 else (1e-3, 1e-7)
    return jnp.all(errors <= tolerance * totals + floor)


def _mean_between(knots: Array, law: AbstractLaw, f: Columns) -> tuple[Array, Bool[Array, ""]]:
    dtype = knots.dtype
    left, width = knots[:-1, None], jnp.diff(knots)[:, None]
    # Gauss's nodes would miss a jump near a piece's end, so the ends are evaluated as a check.
    inset = jnp.minimum((1e-10 if dtype == np.float64 else 2e-6) * (1 + jnp.abs(left)), width / 2)
    logs = left + jnp.hstack([width * gauss(_NODES)[0][None], inset, width - inset])
    x = jnp.exp(logs).ravel()
    masses = (jnp.exp(formulas_of(law).log_pdf(x)) * x).reshape(1, *logs.shape) * width[None]
    values = masses * jnp.where(masses == 0, 0, f(x).T.reshape(-1, *logs.shape))
    table = _rule_and_misfits(dtype)
    sums = jnp.matmul(values, table[None], precision="highest")
    totals, whole = jnp.sum(sums[..., 0], axis=1), jnp.sum(masses[0] * table[None, :, 0])
    errors = 0.1 * jnp.sum(jnp.abs(sums[..., 1:]), axis=(1, 2)) + totals * jnp.abs(whole - 1)
    return totals / whole, _is_accurate(totals, errors) & (whole > 0.5)


def _quantile_knots(law: AbstractLaw) -> tuple[Array, Array]:
    """Sorted logarithms, and roughly the probability between each and the next."""
    dtype, parts = float_dtype(), components_of(law)
    quantiles = [invert(x, jnp.asarray(_HAZARDS, dtype)) for x in parts]
    info = np.finfo(dtype)
    knots = jnp.sort(jnp.hstack([*quantiles, density_jumps(law)]))
    knots = jnp.log(knots.clip(info.tiny**0.8, info.max**0.8))
    middles = (knots[1:] + knots[:-1]) / 2
    return knots, jnp.exp(formulas_of(law).log_pdf(jnp.exp(middles)) + middles) * jnp.diff(knots)


def _with_steep_places(knots: Array, masses: Array, f: Columns) -> Array:
    left, width = knots[:-1], jnp.diff(knots)
    logs = left[:, None] + width[:, None] * np.linspace(0, 1, _SCAN, dtype=knots.dtype)[None]
    values = f(jnp.exp(logs).ravel()).reshape(*logs.shape, -1)
    roughness = jnp.sum(jnp.abs(jnp.diff(values, 6, axis=1)), axis=(1, 2))
    _, rough = lax.top_k(jnp.nan_to_num(masses * roughness), _STEEP_PLACES)
    halvings = 36 if knots.dtype == np.float64 else 22
    search = partial(zoom, lambda y: f(jnp.exp(y)), halvings=halvings)
    places, _ = jax.vmap(search)(left[rough], width[rough])
    graded = places[:, None] + width[rough, None] * _GRADED.astype(knots.dtype)[None]
    return jnp.sort(jnp.append(knots, graded.clip(knots[0], knots[-1])))


def _rule_and_misfits(dtype: np.dtype) -> Float[np.ndarray, "nodes+2 3"]:
    """From values at the nodes and ends, to the integral and the interpolant's errors there."""
    nodes, weights = (np.asarray(x, float) for x in gauss(_NODES))
    at_nodes = legvander(2 * nodes - 1, _NODES - 1)
    at_ends = legvander(np.array([-1.0, 1.0]), _NODES - 1) @ np.linalg.inv(at_nodes)
    return np.vstack([[*weights, 0, 0], np.hstack([at_ends, -np.eye(2)])]).T.astype(dtype)
