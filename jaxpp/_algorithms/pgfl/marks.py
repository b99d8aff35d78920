"""Average over an event's mark, for a z that may jump at a different mark at every time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..._data.regions.base import cubature_over
from ..._numerics.arrays import float_dtype, take
from ..._numerics.cuts import find_cuts
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.loops import map_in_batches
from ..._parts.by_place import LawByPlace, checked_for
from ..._parts.laws.atoms import Atoms
from ..._parts.laws.base import AbstractLaw
from ..._parts.laws.evaluation import lattice_step
from ..._parts.laws.quadrature import LawRule, log_rule, rough_quantiles
from ..._runtime.synonyms import formulas_of
from .spatial_test_function import Patch
from .test_function import Discretisation, Factor, Marks, TestFunction

_SCAN, _PROBED_PLACES = 48, 8
_PLACES_AT_ONCE = 512


class MarkRule(NamedTuple):
    """Adaptive quadrature over the law of a mark, or the sum over its atoms.

    Derivatives in the law's parameters pass through the weights and not the nodes, so they are
    right even if z jumps in the mark.
    """

    law: AbstractLaw
    rule: LawRule | Atoms
    grid: Discretisation

    @classmethod
    def of(cls, law: AbstractLaw, grid: Discretisation) -> Self:
        if lattice_step(law) is not None:
            return cls(law, _atoms(law, 40.0, grid), grid)
        return cls(law, LawRule.whole(law, 12, 8 + grid.resolution // 16), grid)

    @classmethod
    def far_reaching(cls, law: AbstractLaw, grid: Discretisation) -> Self:
        """A rule that reaches further, for an integrand that grows nearly as fast as f falls."""
        if lattice_step(law) is not None:
            return cls(law, _atoms(law, 2 * _far_hazard(), grid), grid)
        lower, upper = rough_quantiles(law, [1e-10, 2 * _far_hazard()])
        return cls(law, LawRule.of(law, lower, upper, 8, 4 + grid.resolution // 8), grid)

    def common_nodes(self, features: Callable[[Array], Array]) -> tuple[Array, Array]:
        """One set of marks and weights, with more knots where `features(marks)` needs them.

        The coarse rule stops short of the fine one, so that the two differ if the integral
        diverges.
        """
        marks, weights = self._nodes_for(features)
        far = marks > rough_quantiles(self.law, [0.9 * _far_hazard()])[0]
        return marks, jnp.where(far & ~self.grid.fine, 0, weights)

    def nodes_by_time(
        self, z: TestFunction, t: Extended
    ) -> tuple[Float[Array, "times marks"], ...]:
        """Marks and weights for each time, with more knots where z needs them."""

        def at(t: Extended) -> tuple[Array, Array]:
            def features(marks: Array) -> Array:
                return z.probe(t.map(lambda x: jnp.broadcast_to(x, marks.shape)), marks)

            return self._nodes_for(features)

        return jax.vmap(at)(t)

    def _nodes_for(self, features: Callable[[Array], Array] | None) -> tuple[Array, Array]:
        """Marks and normalised weights. Without `features`, they are the fewest that will do."""
        if isinstance(rule := self.rule, Atoms):
            return rule.values, rule.weights / jnp.sum(rule.weights)
        if features is None:
            return self._nodes_between(rule, rule.knots, halved=False)
        return self._nodes_between(rule, self._knots_for(rule, features))

    def _knots_for(self, rule: LawRule, features: Callable[[Array], Array]) -> Array:
        def weighted(logs: Array) -> Array:
            marks = jnp.exp(logs)
            return features(marks) * jnp.exp(logs + formulas_of(self.law).log_pdf(marks))[:, None]

        knots, blur = rule.knots, 256 * np.finfo(float_dtype()).eps
        cuts = self.grid.resolution // 16 + 2
        found = find_cuts(weighted, jnp.log(knots), blur, cuts=cuts, scan=_SCAN).places
        inner = lax.stop_gradient(jnp.clip(jnp.exp(found), knots[0], knots[-1]))
        return jnp.sort(jnp.append(knots, inner))

    def averaged(self, z: TestFunction) -> TestFunction:
        """The test function t ↦ E z(t, mark)."""

        def at(t: Extended, _: Marks) -> Factor:
            marks, weights = self.nodes_by_time(z, t)
            return on_time_mark_grid(z.at, t, marks).map(lambda x: _mean(weights, x))

        def probe(t: Extended, _: Marks) -> Array:
            marks, weights = self._nodes_for(None)
            marks = jnp.broadcast_to(marks, (*t.shape, len(marks)))
            return _mean(weights[None], on_time_mark_grid(z.probe, t, marks))

        return z._replace(at=at, probes=(probe,), reads_marks=False)

    def over(self, patch: Patch) -> Patch:
        """A spatial patch averaged over the mark, with one rule for every place."""
        shape, (nodes, _) = patch.shape, cubature_over(patch.area, 4)
        assert shape is not None
        probed = nodes[:: -(-len(nodes) // _PROBED_PLACES)]

        def at_each(x: Array, marks: Array) -> Array:
            return jax.vmap(lambda mark: shape(x, jnp.full(len(x), mark)))(marks)

        marks, weights = self._nodes_for(lambda x: at_each(probed, x).real)
        return patch._replace(
            shape=lambda x, _: _mean(weights[None], at_each(x, marks)[None])[0], reads_marks=False
        )

    def mean_of(self, f: Callable[[Array], Array]) -> Inexact[Array, " columns"]:
        """E f(mark), where `f` gives a row for each mark."""
        marks, weights = self._nodes_for(lambda x: f(x).real)
        return _mean(weights[None], f(marks)[None])[0]

    def _nodes_between(
        self, rule: LawRule, knots: Array, halved: bool = True
    ) -> tuple[Array, Array]:
        """Marks and normalised weights. If `halved`, the fine grid splits each piece in two."""
        if halved:
            middle = jnp.where(
                self.grid.fine, jnp.sqrt(knots[:-1]) * jnp.sqrt(knots[1:]), knots[:-1]
            )
            knots = jnp.append(jnp.stack([knots[:-1], middle], axis=1), knots[-1])
        marks, spacing = (x.ravel() for x in log_rule(knots[:-1], knots[1:]))
        weights = (spacing * jnp.exp(formulas_of(self.law).log_pdf(marks))).at[0].add(rule.head)
        return marks, nan_unless(rule.accurate, weights / jnp.sum(weights))


def averaged_by_place(law: LawByPlace, z: TestFunction, grid: Discretisation) -> TestFunction:
    """The test function t ↦ E z(t, mark), for marks whose law may depend on t."""
    if isinstance(law.source, AbstractLaw):
        return MarkRule.of(law.source, grid).averaged(z)

    def by_time(choose: Callable[[TestFunction], Any]) -> Any:
        def at(t: Extended) -> Any:
            own = law.at(t)
            found = take(choose(MarkRule.of(own, grid).averaged(z))(t[None], None), 0)
            return jax.tree.map(partial(checked_for, own), found)

        return lambda t, _: map_in_batches(at, t, _PLACES_AT_ONCE)

    probes = (by_time(lambda x: x.probe),)
    return z._replace(at=by_time(lambda x: x.at), probes=probes, reads_marks=False)


def patch_averaged_by_place(law: LawByPlace, patch: Patch, grid: Discretisation) -> Patch:
    """The same for a term of a test function in space."""
    shape = patch.shape
    if shape is None or not patch.reads_marks:
        return patch
    if isinstance(law.source, AbstractLaw):
        return MarkRule.of(law.source, grid).over(patch)

    def at(x: Array) -> Array:
        def at_marks(marks: Array) -> Array:
            return shape(jnp.broadcast_to(x, (len(marks), len(x))), marks)[:, None]

        own = law.at(x)
        return checked_for(own, MarkRule.of(own, grid).mean_of(at_marks)[0])

    return patch._replace(
        shape=lambda x, _: map_in_batches(at, x, _PLACES_AT_ONCE), reads_marks=False
    )


def _atoms(law: AbstractLaw, hazard: float, grid: Discretisation) -> Atoms:
    """Even the first resolution has every atom over six units of magnitude in hundredths."""
    return Atoms.of(law, hazard, 576 + 3 * grid.resolution, grid.fine)


def _far_hazard() -> float:
    """The cumulative hazard near which a far-reaching coarse rule stops."""
    return 100.0 if float_dtype() == np.float64 else 30.0


def on_time_mark_grid(function: Any, t: Extended, marks: Float[Array, "times marks"]) -> Any:
    """Evaluate `function(times, marks)` for each time's marks, as `[times, marks, ...]`."""
    values = function(t.map(lambda x: jnp.repeat(x, marks.shape[1])), marks.ravel())
    return jax.tree.map(lambda x: x.reshape(*marks.shape, -1), values)


def _mean(weights: Float[Array, "#times marks"], values: Array) -> Array:
    weights = weights[..., None]
    return jnp.sum(weights.astype(values.dtype) * jnp.where(weights == 0, 0, values), axis=1)
