"""The p.g.fl. g(s) of a family founded at s, for every s on a mesh.

    gⱼ(s) = zⱼ(s) · exp yⱼ(s),    yⱼ(s) = Σᵢ ∫ hᵢⱼ(u − s) (gᵢ(u) − 1) du over u > s.

With marks, g is the mean over them of z · exp(impact · y).

This nonlinear Volterra equation is solved by collocation on panels, from the last to the first.
What the later ones add to y is known by then: from a running sum for each exponential, or else from
all of their nodes.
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
from ..._parts.kernels.base import AbstractKernel, internals_of
from ..._parts.kernels.terms import FULLY_DECAYED, Delays, Exponentials
from ..._parts.marking import Marking
from ..._summation.timeline import PendingOffspring
from ..branching.ancestors import stationary_rates
from .lags import ProductIntegration
from .mark_quadrature import MarkQuadrature
from .mesh import Mesh
from .test_function import Discretisation, Factor, TestFunction

Nodal = Inexact[Array, "nodes types"]

_DECAY_POINTS = 32
# Families older than this many windows matter only through their mean, which is added exactly.
_WINDOWS_BEFORE = 1e6
_PARENTS_AT_ONCE = 64


class FamilyPgfl(NamedTuple):
    """The solution on its mesh.

    Attributes:
        g, y: at `[panels, nodes, types]`.
        log_pending: the log p.g.fl. of the pending offspring and their descendants.
        branching: the kernel's weights.
        marks, z: the quadrature over an event's mark, and the test function at its nodes.
    """

    mesh: Mesh
    g: Factor
    y: Inexact[Array, "panels nodes types"]
    log_pending: Inexact[Array, ""]
    branching: Float[Array, "types types layers"]
    marks: MarkQuadrature
    z: TestFunction

    @classmethod
    def solve(
        cls,
        kernel: AbstractKernel,
        z: TestFunction,
        window: Interval,
        grid: Discretisation,
        *,
        marking: Marking | None = None,
        stationary: bool = False,
        pending: PendingOffspring | None = None,
        finest: Array | float = jnp.inf,
    ) -> Self:
        longest_lag = window.measure if pending is None else pending.longest_lag(window)
        terms = internals_of(kernel).terms(None if stationary else longest_lag)
        marks, z = MarkQuadrature.of(marking, z, window, grid, type_count(kernel))
        shortest, usual, longest = terms.time_scales()
        before = None
        if stationary:
            offspring = jnp.swapaxes(terms.branching, 0, 1) * marks.mean_impact
            generations, _ = stationary_rates(offspring, jnp.ones_like(offspring[0, :, 0]))
            reach = jnp.minimum(longest, _WINDOWS_BEFORE * jnp.maximum(window.measure, usual))
            before = reach * jnp.max(generations, initial=1)
        z = _with_kernel_breaks(z, window, internals_of(kernel).jumps())
        mesh = Mesh.of(z, window, grid, jnp.minimum(finest, shortest), before)
        factor = mesh.sample(z, marks.columns)
        if isinstance(terms, Exponentials):
            y, log_pending = _by_running_sums(terms, mesh, marks, factor, pending)
        else:
            y, log_pending = _by_every_panel(terms, mesh, marks, factor, pending, grid)
        return cls(mesh, marks.family_pgfl(factor, y), y, log_pending, terms.branching, marks, z)

    def of_founders(self) -> Scaled:
        """For each type, the p.g.fl. of the family of an event at the window's very start."""
        own, y = self.z.at_instant(self.mesh.window.exact_start), self.y[self.mesh.past, 0]
        own = own.map(lambda x: jnp.broadcast_to(x, self.marks.columns))
        if self.marks.weights is None:
            return Scaled(own.value, y)
        return Scaled(self.marks.family_pgfl(own, y).value, jnp.zeros_like(y))

    def of_poisson_founders(self, rates: Float[Array, " types"]) -> Array:
        """Σ rates · ∫ (g − 1) from the infinite past, or NaN if the families are not stationary.

        Since ∫ y = branchingᵀ ∫ (g − 1), this needs only ∫ (g − 1 − y), whose tail is far lighter.
        """
        impact = self.marks.mean_impact
        total, stationary = stationary_rates(self.branching * impact, rates)
        integral = self.mesh.integral(self.g.excess - impact.astype(self.y.dtype) * self.y)
        return nan_unless(stationary, jnp.sum(total.astype(integral.dtype) * integral))


def _with_kernel_breaks(
    z: TestFunction, window: Interval, jumps: Float[Array, " jumps"]
) -> TestFunction:
    """Add breaks one jump's lag before each of z's, since the solution has a kink there."""
    if not jumps.size:
        return z
    lags = Extended.of(-jnp.append(jumps, jumps + jumps.max()))
    breaks = z.with_breaks(window.exact_end).breaks
    return z.with_breaks((breaks[:, None] + lags[None]).map(jnp.ravel))


def _contract(subscripts: str, weights: Array, values: Array) -> Array:
    return jnp.einsum(subscripts, weights.astype(values.dtype), values, precision="highest")


def _solve_panel(
    known: Nodal, within: Callable[[Nodal], Nodal], marks: MarkQuadrature, z: Factor
) -> tuple[Nodal, Nodal]:
    """Solve y = known + within(g − 1) for y and g − 1. The last node sees only later panels."""

    def excess(y: Nodal) -> Nodal:
        return marks.family_pgfl(z, y).excess

    y = fixed_point(lambda y: known + within(excess(y)), jnp.broadcast_to(known[-1:], known.shape))
    return y, excess(y)


def _by_running_sums(
    terms: Exponentials,
    mesh: Mesh,
    marks: MarkQuadrature,
    z: Factor,
    pending: PendingOffspring | None,
) -> tuple[Array, Array]:
    """Solve for y, and for the log p.g.fl. of the pending offspring, in linear time.

    It carries sums[i, j, k] = ∫ decay · exp(−decay · (u − s)) (gᵢ(u) − 1) du, where s is a panel's
    right end.
    """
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

        y, v = _solve_panel(known, within, marks, z)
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
    cut: Bool[Array, "..."] = rate * room > FULLY_DECAYED
    reach = jnp.where(cut, FULLY_DECAYED / jnp.where(cut, rate, 1), room)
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
    marks: MarkQuadrature,
    z: Factor,
    pending: PendingOffspring | None,
    grid: Discretisation,
) -> tuple[Array, Array]:
    """Solve for y, and for the log p.g.fl. of the pending offspring, for any delays."""
    branching, oldest = terms.branching, 0.0 if pending is None else jnp.max(pending.age)
    types, _, layers = branching.shape
    rules = terms.for_each_layer(lambda law: ProductIntegration.of(law, mesh, grid, oldest)[0].rule)

    @jax.checkpoint
    def step(solved: Array, panel: tuple[Array, Factor]) -> tuple[Array, Array]:
        index, z = panel
        weights = terms.for_each_layer(
            lambda law, rule: ProductIntegration(mesh, law, rule).from_nodes(index).plain(), rules
        )

        def within(v: Nodal) -> Nodal:
            return _contract(
                "ijk,kni->nj", branching, _contract("knm,mi->kni", weights[:, :, index], v)
            )

        known = _contract("ijk,kni->nj", branching, _contract("knpm,pmi->kni", weights, solved))
        y, v = _solve_panel(known, within, marks, z)
        return solved.at[index].set(v), y

    start = jnp.zeros((*z.excess.shape[:2], types), z.excess.dtype)
    solved, y = lax.scan(step, start, (np.arange(mesh.size), z), reverse=True)
    if pending is None:
        return y, jnp.zeros((), y.dtype)

    def add(total: Array, parents: PendingOffspring) -> Array:
        def row(layer: Array, age: Array) -> Array:
            return (
                ProductIntegration(mesh, terms.law_of(layer), take(rules, layer))
                .from_before(age)
                .plain()
            )

        weights = jax.vmap(row)(parents.term % layers, parents.age)
        children = parents.weight * branching.ravel()[parents.term]
        return total.at[parents.term // (types * layers)].add(children[:, None, None] * weights)

    @jax.checkpoint
    def add_if_due(total: Array, parents: PendingOffspring) -> tuple[Array, None]:
        due = jnp.any((parents.weight != 0) & (terms.hazard(parents.term, parents.age) < jnp.inf))
        return lax.cond(any_in_batch(due), add, lambda total, _: total, total, parents), None

    blocks = jax.tree.map(
        lambda x: jnp.pad(x, (0, -len(x) % _PARENTS_AT_ONCE)).reshape(-1, _PARENTS_AT_ONCE), pending
    )
    empty = jnp.zeros((types, *solved.shape[:2]), branching.dtype)
    return y, _contract("ipm,pmi->", lax.scan(add_if_due, empty, blocks)[0], solved)
