"""The p.g.fl. g(s) of a family founded at s, for every s on a mesh.

    gⱼ(s) = zⱼ(s) · exp yⱼ(s),    yⱼ(s) = Σᵢ ∫ hᵢⱼ(u − s) (gᵢ(u) − 1) du over u > s.

With marks, g is the mean over them of z · exp(impact · y).

Panels are solved from the last to the first. What the later ones add to y is known by then: from a
running sum for each exponential, or else from all of their nodes.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._data.checks import type_count
from ..._data.interval import Interval
from ..._numerics import panels
from ..._numerics.arrays import take
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.loops import any_in_batch
from ..._numerics.roots import fixed_point
from ..._numerics.scaled import Scaled
from ..._parts.kernels.base import AbstractKernel
from ..._parts.kernels.terms import Delays, Exponentials, Terms
from ..._parts.laws.quadrature import rough_quantiles
from ..._parts.marking import Marking
from ..._summation.timeline import PendingOffspring
from ..branching.ancestors import stationary_rates
from .lags import Lags
from .mark_quadrature import MarkQuadrature
from .mesh import Mesh
from .test_function import Factor, Grid, TestFunction

Nodal = Inexact[Array, "nodes types"]

# exp(-36) is lost in the rounding of 1.
_FULLY_DECAYED = 36.0
_DECAY_POINTS = 32
# Families older than this many windows matter only through their mean, which is added exactly.
_WINDOWS_BEFORE = 1e6
_DEBTS_AT_ONCE = 64


class FamilyPgfl(NamedTuple):
    """The solution on its mesh.

    Attributes:
        g, y: at `[panels, nodes, types]`.
        orphans: the log p.g.fl. of the children that were owed, and of their descendants.
        branching, impact: the kernel's weights, and the mean impact that multiplies them.
    """

    mesh: Mesh
    g: Factor
    y: Inexact[Array, "panels nodes types"]
    orphans: Inexact[Array, ""]
    branching: Float[Array, "types types layers"]
    impact: Float[Array, ""]

    @classmethod
    def solve(
        cls,
        kernel: AbstractKernel,
        z: TestFunction,
        window: Interval,
        grid: Grid,
        *,
        marking: Marking | None = None,
        stationary: bool = False,
        pending: PendingOffspring | None = None,
        finest: Array | float = jnp.inf,
    ) -> Self:
        longest_lag = window.measure if pending is None else pending.longest_lag(window)
        terms = kernel._terms(None if stationary else longest_lag)
        brood, z = MarkQuadrature.of(marking, z, window, grid, type_count(kernel))
        shortest, usual, longest = _time_scales(terms)
        before = None
        if stationary:
            offspring = jnp.swapaxes(terms.branching, 0, 1) * brood.mean_impact
            generations, _ = stationary_rates(offspring, jnp.ones_like(offspring[0, :, 0]))
            reach = jnp.minimum(longest, _WINDOWS_BEFORE * jnp.maximum(window.measure, usual))
            before = reach * jnp.max(generations, initial=1)
        z = _with_echoes(z, window, kernel._kinks())
        mesh = Mesh.of(z, window, grid, jnp.minimum(finest, shortest), before)
        factor = mesh.sample(z, brood.columns)
        if isinstance(terms, Exponentials):
            y, orphans = _by_running_sums(terms, mesh, brood, factor, pending)
        else:
            y, orphans = _by_every_panel(terms, mesh, brood, factor, pending, grid)
        return cls(mesh, brood.founded(factor, y), y, orphans, terms.branching, brood.mean_impact)

    def of_founder(self, z: TestFunction, kind: int = 0) -> Scaled:
        """For an event of this type at the window's very start."""
        own = z.at_instant(self.mesh.window.exact_start).value
        return Scaled(own[kind % len(own)], self.y[self.mesh.past, 0, kind])

    def of_poisson_founders(self, rates: Float[Array, " types"]) -> Array:
        """Σ rates · ∫ (g − 1) from the infinite past, or NaN if the families are not stationary.

        Since ∫ y = branchingᵀ ∫ (g − 1), this needs only ∫ (g − 1 − y), whose tail is far lighter.
        """
        total, stationary = stationary_rates(self.branching * self.impact, rates)
        integral = self.mesh.integral(self.g.excess - self.impact.astype(self.y.dtype) * self.y)
        return nan_unless(stationary, jnp.sum(total.astype(integral.dtype) * integral))


def _time_scales(terms: Terms) -> tuple[Array, Array, Array]:
    """Of the delays: short, usual, and so long that none is longer."""
    if isinstance(terms, Delays):
        scales = terms.for_each_layer(lambda x: rough_quantiles(x, [0.01, 1.0, _FULLY_DECAYED]))
        return jnp.min(scales[:, 0]), jnp.max(scales[:, 1]), jnp.max(scales[:, 2])
    slowest = 1 / jnp.min(terms.decay)
    return 0.25 / jnp.max(terms.decay), slowest, _FULLY_DECAYED * slowest


def _with_echoes(z: TestFunction, window: Interval, kinks: Float[Array, " kinks"]) -> TestFunction:
    """A jump of the kernel at some lag bends the solution that long before each break."""
    if not kinks.size:
        return z
    lags = Extended.of(-jnp.append(kinks, kinks + kinks.max()))
    breaks = z.with_breaks(window.exact_end).breaks
    return z.with_breaks((breaks[:, None] + lags[None]).map(jnp.ravel))


def _contract(subscripts: str, weights: Array, values: Array) -> Array:
    return jnp.einsum(subscripts, weights.astype(values.dtype), values, precision="highest")


def _solve_panel(
    known: Nodal, within: Callable[[Nodal], Nodal], brood: MarkQuadrature, z: Factor
) -> tuple[Nodal, Nodal]:
    """y and g − 1, if y = known + within(g − 1). The last node sees only later panels."""

    def excess(y: Nodal) -> Nodal:
        return brood.founded(z, y).excess

    y = fixed_point(lambda y: known + within(excess(y)), jnp.broadcast_to(known[-1:], known.shape))
    return y, excess(y)


def _by_running_sums(
    terms: Exponentials,
    mesh: Mesh,
    brood: MarkQuadrature,
    z: Factor,
    pending: PendingOffspring | None,
) -> tuple[Array, Array]:
    """sums[i, j, k] = ∫ decay · exp(−decay · (u − s)) (gᵢ(u) − 1) du, at a panel's right end."""
    branching, decay = terms

    def step(sums: Array, panel: tuple[Array, Factor]) -> tuple[Array, Array]:
        width, z = panel
        left, weights = _decay_weights(decay * width)
        if terms.shares_decay and terms.types > 1:
            known = _contract(
                "kn,jk->nj", left[0, 0], _contract("ijk,ik->jk", branching, sums[:, 0])
            )

            def within(v: Nodal) -> Nodal:
                return _contract(
                    "ijk,nik->nj", branching, _contract("knm,mi->nik", weights[0, 0], v)
                )
        else:
            known = _contract("ijkn,ijk->nj", branching[..., None] * left, sums)
            matrix = _contract("ijk,ijknm->njmi", branching, weights)

            def within(v: Nodal) -> Nodal:
                return _contract("njmi,mi->nj", matrix, v)

        y, v = _solve_panel(known, within, brood, z)
        arrived = jnp.sum(weights[..., 0, :].astype(v.dtype) * v.T[:, None, None], axis=-1)
        return left[..., 0].astype(v.dtype) * sums + arrived, y

    empty = jnp.zeros((terms.types, *decay.shape[1:]), z.value.dtype)
    sums, y = lax.scan(step, empty, (mesh.widths, z), reverse=True)
    if pending is None:
        return y, jnp.zeros((), y.dtype)
    sums = (branching.astype(y.dtype) * sums).ravel()
    return y, jnp.sum(pending.weight.astype(y.dtype) * sums[pending.term])


def _decay_weights(
    decay: Float[Array, "*terms"],
) -> tuple[Float[Array, "*terms nodes"], Float[Array, "*terms nodes nodes"]]:
    """On a panel of width 1: the mass beyond it from each node, and the weights within it."""
    points, spacing = panels.gauss(_DECAY_POINTS)
    rate, room = decay.reshape(-1, 1, 1), (1 - panels.nodes())[None, :, None]
    cut: Bool[Array, "..."] = rate * room > _FULLY_DECAYED
    reach = jnp.where(cut, _FULLY_DECAYED / jnp.where(cut, rate, 1), room)
    x = reach * points[None, None]
    density = rate * jnp.exp(-rate * x) * reach * spacing[None, None]
    weights = panels.moments(density, jnp.asarray(panels.nodes())[None, :, None], x)
    return (
        jnp.exp(-rate * room).reshape(*decay.shape, -1),
        weights.reshape(*decay.shape, *weights.shape[1:]),
    )


def _by_every_panel(
    terms: Delays,
    mesh: Mesh,
    brood: MarkQuadrature,
    z: Factor,
    pending: PendingOffspring | None,
    grid: Grid,
) -> tuple[Array, Array]:
    branching, oldest = terms.branching, 0.0 if pending is None else jnp.max(pending.age)
    types, _, layers = branching.shape
    rules = terms.for_each_layer(lambda law: Lags.of(law, mesh, grid, oldest)[0].rule)

    @jax.checkpoint
    def step(solved: Array, panel: tuple[Array, Factor]) -> tuple[Array, Array]:
        index, z = panel
        weights = terms.for_each_layer(
            lambda law, rule: Lags(mesh, law, rule).from_nodes(index).plain(), rules
        )

        def within(v: Nodal) -> Nodal:
            return _contract(
                "ijk,kni->nj", branching, _contract("knm,mi->kni", weights[:, :, index], v)
            )

        known = _contract("ijk,kni->nj", branching, _contract("knpm,pmi->kni", weights, solved))
        y, v = _solve_panel(known, within, brood, z)
        return solved.at[index].set(v), y

    start = jnp.zeros((*z.excess.shape[:2], types), z.excess.dtype)
    solved, y = lax.scan(step, start, (np.arange(mesh.size), z), reverse=True)
    if pending is None:
        return y, jnp.zeros((), y.dtype)

    def add(total: Array, debts: PendingOffspring) -> Array:
        def row(layer: Array, age: Array) -> Array:
            return Lags(mesh, terms.law_of(layer), take(rules, layer)).from_before(age).plain()

        weights = jax.vmap(row)(debts.term % layers, debts.age)
        children = debts.weight * branching.ravel()[debts.term]
        return total.at[debts.term // (types * layers)].add(children[:, None, None] * weights)

    @jax.checkpoint
    def add_if_due(total: Array, debts: PendingOffspring) -> tuple[Array, None]:
        due = jnp.any((debts.weight != 0) & (terms.hazard(debts.term, debts.age) < jnp.inf))
        return lax.cond(any_in_batch(due), add, lambda total, _: total, total, debts), None

    blocks = jax.tree.map(
        lambda x: jnp.pad(x, (0, -len(x) % _DEBTS_AT_ONCE)).reshape(-1, _DEBTS_AT_ONCE), pending
    )
    empty = jnp.zeros((types, *solved.shape[:2]), branching.dtype)
    return y, _contract("ipm,pmi->", lax.scan(add_if_due, empty, blocks)[0], solved)
