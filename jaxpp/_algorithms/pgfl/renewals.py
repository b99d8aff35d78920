"""The p.g.fl. of a renewal process whose event at s contributes the factor g(s).

With density f, survival function S and a window that ends at T, the p.g.fl. R(s) of the renewals
after one at s solves the linear Volterra equation

    R(s) = S(T − s) + ∫ f(u − s) g(u) R(u) du over s < u < T.

It is solved by collocation, from the last panel to the first. Each panel keeps its own scale, since
R can fall below any floating-point number.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._numerics import panels
from ..._numerics.arrays import take
from ..._numerics.elimination import solve_small
from ..._numerics.loops import bounded_loop
from ..._numerics.scaled import NEVER, Scaled
from ..._parts.laws.base import AbstractLaw
from ..._parts.laws.evaluation import log_survival
from ..._parts.laws.excess import Excess
from ..._parts.laws.quadrature import rough_quantiles
from ..._runtime.synonyms import formulas_of
from .lags import ProductIntegration, ScaledWeights
from .mesh import Mesh
from .test_function import Discretisation, Factor

_LARGEST_LOG_RESCALING = 60.0
_CASES_AT_ONCE = 64


class FirstGap(NamedTuple):
    """The gap in progress where the mesh begins, as a mixture over its age."""

    odds: Float[Array, " cases"]
    age: Float[Array, " cases"]
    # Whether it is the clock's first gap, which may have a law of its own.
    is_first: Bool[Array, " cases"]


class _Solved(NamedTuple):
    """g · R = values · exp(log_scale), on the panels solved so far."""

    values: Inexact[Array, "panels nodes"]
    log_scale: Float[Array, " panels"]
    log_largest: Float[Array, " panels"]


def shortest_gap(gaps: AbstractLaw) -> Float[Array, ""]:
    """Roughly the gaps' first percentile, which is the finest scale that a mesh needs."""
    return rough_quantiles(gaps, [0.01])[0]


def renewal_pgfl(
    gaps: AbstractLaw,
    first_law: AbstractLaw | None,
    first: FirstGap | None,
    mesh: Mesh,
    g: Factor,
    grid: Discretisation,
) -> Scaled:
    """The p.g.fl. over the mesh. Without `first`, the clock starts with the mesh."""
    if first is None:
        # A panel of no width gives that value a scale of its own.
        mesh = mesh._replace(edges=mesh.edges.map(lambda x: jnp.append(x[0], x)))
        g = g.map(lambda x: jnp.vstack([x[:1], x])).only_where(jnp.arange(mesh.size)[:, None] > 0)
    lags, survivals = ProductIntegration.of(
        gaps, mesh, grid, 0.0 if first is None else jnp.max(first.age)
    )
    dtype, diagonal = g.value.dtype, np.eye(panels.DEGREE + 1, dtype=bool)

    @jax.checkpoint
    def step(solved: _Solved, panel: tuple[Array, Factor, Array]) -> tuple[_Solved, None]:
        index, g, survival = panel
        rows = lags.from_nodes(index)
        weights = rows.plain()
        known, scale = _from_later_panels(rows, survival, solved)
        # One less a node's weight on itself would cancel on a wide panel, so add up the rest.
        own, later = weights[:, index], (jnp.arange(mesh.size) > index)[None, :, None]
        leaving = jnp.exp(survival) + jnp.sum(jnp.where(later, weights, 0), axis=(1, 2))
        leaving += jnp.sum(jnp.where(diagonal, 0, own), axis=1)
        own = own.astype(dtype)
        matrix = jnp.where(
            diagonal, leaving.astype(dtype)[:, None] - own * g.excess[None], -own * g.value[None]
        )
        renewals = solve_small(matrix, known)
        size = lax.stop_gradient(panels.nonzero(jnp.max(jnp.abs(renewals))))
        values, scale = g.value * renewals / size.astype(dtype), scale + jnp.log(size)
        largest = jnp.maximum(scale + jnp.log(lax.stop_gradient(jnp.max(jnp.abs(values)))), NEVER)
        new = _Solved(values, scale, largest)
        put = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, solved, new), None

    nothing = jnp.full(mesh.size, NEVER, mesh.widths.dtype)
    start = _Solved(jnp.zeros_like(g.value), nothing, nothing)
    solved, _ = lax.scan(step, start, (np.arange(mesh.size), g, survivals), reverse=True)
    if first is None:
        return Scaled(solved.values[0, 0], solved.log_scale[0].astype(dtype))
    row, survival = _first_gap_weights(lags, first_law, first, grid)
    value, scale = _from_later_panels(jax.tree.map(lambda x: x[None], row), survival[None], solved)
    return Scaled(value[0], scale.astype(dtype))


def _from_later_panels(
    rows: ScaledWeights, survival: Float[Array, " rows"], solved: _Solved
) -> tuple[Inexact[Array, " rows"], Float[Array, ""]]:
    """S + ∫ f g R over the solved panels, as values and their log scale."""
    dtype, row_scale = solved.values.dtype, jnp.max(rows.log_scale, axis=0)
    largest = jnp.max(row_scale + solved.log_largest)
    scale = lax.stop_gradient(jnp.maximum(jnp.max(survival), largest))
    scale = jnp.where(scale > NEVER / 2, scale, 0)
    weights = rows.weights * jnp.exp(rows.log_scale - row_scale[None])[..., None]
    # Only a panel on which g is zero can reach the limit.
    rescaling = jnp.exp(jnp.minimum(row_scale + solved.log_scale - scale, _LARGEST_LOG_RESCALING))
    values = solved.values * rescaling[:, None].astype(dtype)
    later = jnp.einsum("npm,pm->n", weights.astype(dtype), values, precision="highest")
    return jnp.exp(survival - scale).astype(dtype) + later, scale


def _first_gap_weights(
    lags: ProductIntegration, first_law: AbstractLaw | None, first: FirstGap, grid: Discretisation
) -> tuple[ScaledWeights, Float[Array, ""]]:
    """The integration weights for the first renewal, and the log probability that none comes."""
    own, density = lags, None
    if isinstance(first_law, Excess):
        # It has the scales of the gaps, whose rule is far cheaper to make.
        own, density = lags._replace(law=first_law), formulas_of(first_law).log_pdf
    elif first_law is not None:
        own, _ = ProductIntegration.of(first_law, lags.mesh, grid, jnp.max(first.age))

    def from_age(
        lags: ProductIntegration, age: Array, *density: Any
    ) -> tuple[ScaledWeights, Array]:
        ages = jnp.stack([age, age + lags.mesh.span])
        return lags.from_before(age, *density), log_survival(lags.law, ages)

    def case(age: Array, is_first: Array) -> tuple[ScaledWeights, Array]:
        if first_law is None:
            row, logs = from_age(lags, age)
        else:
            row, logs = jax.tree.map(
                partial(jnp.where, is_first),
                from_age(own, jnp.where(is_first, age, 0), density),
                from_age(lags, jnp.where(is_first, 0, age)),
            )
        log_survived = jnp.where(jnp.isfinite(logs[0]), logs[0], 0)
        level = lax.stop_gradient(log_survived)
        row = ScaledWeights(row.weights * jnp.exp(level - log_survived), row.log_scale - level)
        return row, logs[1] - log_survived

    def mixture(first: FirstGap) -> ScaledWeights:
        """The weighted sum over some cases, with the survival as the weight of one more panel."""
        rows, survival = jax.vmap(case)(first.age, first.is_first)
        survival = jnp.maximum(survival, NEVER)
        level = lax.stop_gradient(survival)
        last = jnp.broadcast_to(jnp.exp(survival - level)[:, None, None], rows.weights[:, :1].shape)
        weights = jnp.concatenate([rows.weights, last], axis=1) * first.odds[:, None, None]
        scales = jnp.where(
            first.odds[:, None] > 0, jnp.hstack([rows.log_scale, level[:, None]]), NEVER
        )
        return _summed(ScaledWeights(weights, scales))

    first = first._replace(odds=first.odds / jnp.sum(first.odds))
    if (size := len(first.odds)) <= _CASES_AT_ONCE:
        total = mixture(first)
    else:
        blocks = jax.tree.map(
            lambda x: jnp.pad(x, (0, -size % _CASES_AT_ONCE)).reshape(-1, _CASES_AT_ONCE), first
        )

        def add(total: ScaledWeights, index: Array) -> ScaledWeights:
            part = mixture(
                jax.tree.map(lambda x: x.at[index].get(mode="fill", fill_value=0), blocks)
            )
            return _summed(jax.tree.map(lambda *x: jnp.stack(x), total, part))

        shape = (lags.mesh.size + 1, panels.DEGREE + 1)
        nothing = ScaledWeights(
            jnp.zeros(shape, first.odds.dtype), jnp.full(shape[0], NEVER, first.odds.dtype)
        )
        used = jnp.max(jnp.where(first.odds != 0, jnp.arange(size, dtype=jnp.int32), 0))
        total = bounded_loop(add, nothing, used // _CASES_AT_ONCE + 1, len(blocks.odds))
    return take(total, slice(-1)), total.log_scale[-1] + jnp.log(total.weights[-1, 0])


def _summed(rows: ScaledWeights) -> ScaledWeights:
    top = jnp.max(rows.log_scale, axis=0)
    rescaling = jnp.exp(rows.log_scale - top[None])[..., None]
    return ScaledWeights(jnp.sum(rescaling * rows.weights, axis=0), top)
