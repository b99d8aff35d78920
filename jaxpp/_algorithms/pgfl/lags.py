"""Product integration: the weights for ∫ f(u − s) v(u) du, where v is polynomial on each panel.

The density f is integrated against each polynomial, so it may be infinite at zero or much narrower
than a panel.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics import panels
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.scaled import NEVER
from ..._parts.laws.base import AbstractLaw
from ..._parts.laws.evaluation import log_survival
from ..._parts.laws.quadrature import LawRule, log_rule
from ..._runtime.synonyms import formulas_of
from .mesh import Mesh
from .test_function import Discretisation

_SHORTEST_FRACTION = 1e-13


class ScaledWeights(NamedTuple):
    """A weight for each node: weights · exp(log_scale), so that a far tail does not underflow."""

    weights: Float[Array, "*rows panels nodes"]
    log_scale: Float[Array, "*rows panels"]

    def plain(self) -> Float[Array, "*rows panels nodes"]:
        return self.weights * jnp.exp(self.log_scale)[..., None]


class ProductIntegration(NamedTuple):
    """The product-integration weights on a mesh, for the lags u − s of one law."""

    mesh: Mesh
    law: AbstractLaw
    rule: LawRule

    @classmethod
    def of(
        cls, law: AbstractLaw, mesh: Mesh, grid: Discretisation, oldest: Array | float = 0.0
    ) -> tuple[Self, Float[Array, "panels nodes"]]:
        """Prepare for times s that are on the mesh, or up to `oldest` before it.

        The second result is the log probability that a lag from each node passes the window's end.
        """
        length = panels.nonzero(mesh.window.measure)
        ends = jnp.stack([_SHORTEST_FRACTION * length, jnp.maximum(mesh.span, length) + oldest])
        within = (1 - panels.nodes())[None] * mesh.widths[:, None]
        remaining = (mesh.edges[-1] - mesh.edges[1:])[:, None] + within
        # In one call, since a survival function can be slow to compile.
        logs = log_survival(law, jnp.append(lax.stop_gradient(ends), remaining))
        pieces, cuts = 32 if mesh.past else 24, max(16, grid.resolution // 4)
        rule = LawRule.of(law, ends[0], ends[1], pieces, cuts, logs[:2])
        return cls(mesh, law, rule), logs[2:].reshape(remaining.shape)

    def from_nodes(self, panel: Array) -> ScaledWeights:
        """The weights for s at each node of one panel, along a first axis."""
        edges, width, own = self.mesh.edges, self.mesh.widths[panel], jnp.arange(self.mesh.size)

        def row(node: Array) -> ScaledWeights:
            lags = (edges - edges[panel + 1]) + (1 - node) * width
            base = jnp.where(own == panel, node, 0)
            return self._row(formulas_of(self.law).log_pdf, lags, base)

        return jax.vmap(row)(jnp.asarray(panels.nodes()))

    def from_before(
        self, age: Float[Array, ""], log_density: Callable[[Array], Array] | None = None
    ) -> ScaledWeights:
        """The weights for s at `age` before the mesh, with the law's or another density."""
        edges: Extended = self.mesh.edges
        lags = (edges - edges[0]) + age
        base = jnp.zeros_like(lags[1:])
        if log_density is None:
            return self._row(formulas_of(self.law).log_pdf, lags, base)
        return self._row(log_density, lags, base, has_head=False)

    def _row(
        self, log_density: Callable[[Array], Array], lags: Array, base: Array, has_head: bool = True
    ) -> ScaledWeights:
        """The weights for one s.

        `lags` are the panels' edges less s, and `base` is the fraction of each panel before s. With
        `has_head`, the probability below the rule's first knot is put at that knot.
        """
        # Rounding can put the ends of a narrow, distant panel out of order.
        rounded = lax.stop_gradient(lags)
        lags = lax.cummax(rounded) + (lags - rounded)
        shortest = self.rule.knots[0]
        cells = panels.Cells.of(jnp.where(lags > shortest, lags, shortest), self.rule.knots)
        x, spacing = log_rule(cells.left, cells.right)
        occupied = cells.right > cells.left
        logs = jnp.where(occupied[:, None], log_density(x), NEVER)
        # The scale bounds a cell's mass, which is at most its largest density times its width.
        bound = jnp.max(logs, axis=1) + jnp.log(panels.nonzero(cells.right - cells.left))
        opens = occupied & (cells.left == shortest) & has_head
        head = jnp.where(opens, self.rule.head, 0)
        bound = lax.stop_gradient(jnp.maximum(jnp.maximum(bound, jnp.log(head)), NEVER))
        scale = jnp.maximum(jax.ops.segment_max(bound, cells.panel, self.mesh.size), NEVER)
        own = jnp.where(scale > NEVER, scale, 0)[cells.panel]
        weights = spacing * jnp.exp(logs - own[:, None])
        weights = weights.at[:, 0].add(head * jnp.exp(-jnp.where(head > 0, own, 0)))
        begins = jnp.where(lags > 0, lags, 0)[cells.panel]
        step = (x - begins[:, None]) / panels.nonzero(self.mesh.widths)[cells.panel][:, None]
        return ScaledWeights(
            nan_unless(self.rule.accurate, cells.onto_nodes(weights, base, step)), scale
        )
