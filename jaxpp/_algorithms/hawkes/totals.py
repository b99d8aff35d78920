"""From the features of each tile to the value, the gradient and the Hessian.

With J the slopes of λ at an event, the Hessian of log λ is ∇²λ / λ − J Jᵀ / λ². The second term
is a matrix product over a tile. The first is sparse, since λ is linear in the links.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrowhead import Arrowhead
from ..._numerics.jets import entry_of
from ..._numerics.newton import QuadraticModel
from ..._runtime.vector_math import log
from ..._summation.features import Integrals, Jets

_product = partial(jnp.matmul, precision="highest")


class Columns(NamedTuple):
    """The parameters that one type's intensity reads, of which the first `own` are its own.

    Attributes:
        widths: of the "baseline", the "links", the "shaping" parameters of the features, and the
            marks' "law", in their order.
        sizes: how many shaping parameters each variable of the jets stands for. They take the
            links in turn, as each term has its own decay.
    """

    widths: dict[str, int]
    own: int
    sizes: tuple[int, ...]

    def start(self, name: str) -> int:
        return sum(list(self.widths.values())[: list(self.widths).index(name)])

    def joined(self, parts: dict[str, Array], axis: int) -> Array:
        return jnp.concatenate([parts[name] for name in self.widths], axis)

    def gathered(self, by_link: list[Array]) -> list[Array]:
        """For each variable, add up a first axis over the links into one over its parameters."""
        pairs = zip(by_link, self.sizes, strict=True)
        return [x.reshape(-1, size, *x.shape[1:]).sum(0) for x, size in pairs]

    def incidence(self) -> Float[np.ndarray, "variables links shaping"]:
        """1 where a variable of a link's jet is that parameter."""
        links = np.arange(self.widths["links"])
        table = np.zeros((len(self.sizes), len(links), sum(self.sizes)))
        for variable, size in enumerate(self.sizes):
            table[variable, links, sum(self.sizes[:variable]) + links % size] = 1
        return table


class Totals(NamedTuple):
    """Sums over each type's events.

    Attributes:
        logs, slope: of log λ, and of its gradient.
        gram: of that gradient's outer product. Each type has its own corner, until the end.
        features, hessian: of the features' derivatives and of the baseline's Hessian, over λ.
    """

    logs: Float[Array, "*types"]
    slope: Float[Array, "*types size"]
    gram: Arrowhead
    features: Float[Array, "*types derivatives links"]
    hessian: Float[Array, "*types baseline baseline"]

    @classmethod
    def empty(cls, columns: Columns, types: int) -> "Totals":
        size, own, widths = sum(columns.widths.values()), columns.own, columns.widths
        shared, derivatives = size - own, int(entry_of(len(columns.sizes)).max())

        def zeros(*shape: int) -> Array:
            return jnp.zeros((types, *shape))

        gram = Arrowhead(zeros(own, own), zeros(own, shared), zeros(shared, shared))
        hessian = zeros(widths["baseline"], widths["baseline"])
        return cls(zeros(), zeros(size), gram, zeros(derivatives, widths["links"]), hessian)

    @classmethod
    def of_tile(
        cls,
        columns: Columns,
        baseline: tuple[Array, Array, Any],
        links: Float[Array, " links"],
        jets: Jets,
        live: Bool[Array, " height"],
    ) -> "Totals":
        (rate, in_baseline, hessian), height, own = baseline, len(live), columns.own
        rate = jnp.where(live, rate + _product(links, jets[0]), 1)
        weight = jnp.where(live, 1 / rate, 0)
        shaping = columns.gathered([links[:, None] * x for x in jets[1 : 1 + len(columns.sizes)]])
        parts = {
            "baseline": jnp.broadcast_to(in_baseline, (len(in_baseline), height)),
            "links": jets[0],
            "shaping": jnp.vstack([jnp.zeros((0, height)), *shaping]),
            "law": jnp.zeros((columns.widths["law"], height)),
        }
        slopes = jnp.where(live[None], columns.joined(parts, 0) * weight[None], 0)
        gram = _product(slopes, slopes.T)
        return cls(
            jnp.sum(log(rate)),
            _product(slopes, jnp.ones(height)),
            Arrowhead(gram[:own, :own], gram[:own, own:], gram[own:, own:]),
            _weighted(jets[1:], weight).reshape(len(jets) - 1, len(links)),
            jnp.zeros((len(in_baseline),) * 2) if hessian is None else hessian(weight),
        )

    def plus(self, tile: "Totals", target: Int[Array, ""]) -> "Totals":
        def add(total: Array, part: Array) -> Array:
            if len(total) == 1 or not total.size:
                return total + part[None]
            old = lax.dynamic_index_in_dim(total, target, allow_negative_indices=False)
            return lax.dynamic_update_index_in_dim(
                total, old + part[None], target, 0, allow_negative_indices=False
            )

        return jax.tree.map(add, self, tile)

    def quadratic_model(
        self, columns: Columns, links: Array, integrals: Integrals, immigrants: Any, law: Any
    ) -> QuadraticModel:
        """The log-likelihood to second order, from these sums and the remaining terms.

        `immigrants` is the baseline's integral, with its gradient and Hessian. `law` is the marks'
        log density, with its gradient and minus its Hessian.
        """
        (mass, growth, hessian), own, variables = immigrants, columns.own, len(columns.sizes)
        integrals = jnp.broadcast_to(integrals, (len(links), *integrals.shape[1:]))
        is_first, incidence = jnp.arange(len(links))[:, None] == 0, columns.incidence()
        value = jnp.sum(self.logs) - jnp.sum(mass) - jnp.sum(links * integrals[:, 0]) + law[0]
        through = links[:, None] * integrals[:, 1 : 1 + variables]
        costs = {
            "baseline": growth,
            "links": integrals[:, 0],
            "shaping": jnp.sum(through[..., None] * incidence[None], (1, 2)),
            "law": jnp.where(is_first, -law[1][None], 0),
        }
        gradient = self.slope - columns.joined(costs, 1)

        extra = [("law", "law", jnp.where(is_first[..., None], law[2][None], 0))]
        if hessian is not None:
            extra.append(("baseline", "baseline", hessian - self.hessian))
        if variables:
            excess = integrals[:, 1:] - self.features
            cross = jnp.sum(excess[:, :variables, :, None] * incidence[None], 1)
            second = links[:, None, None] * excess[:, entry_of(variables)[1:, 1:] - 1]
            inner = jnp.sum(second[..., None] * incidence[None, None], 2)
            shared = jnp.einsum("alc,iald->icd", incidence, inner, precision="highest")
            extra += [("links", "shaping", cross), ("shaping", "links", cross.mT)]
            extra.append(("shaping", "shaping", shared))
        parts = list(self.gram)
        for rows, others, block in extra:
            row, column = columns.start(rows), columns.start(others)
            for k, (top, left) in enumerate([(0, 0), (0, own), (own, own)]):
                parts[k] = _with_block(parts[k], block, row - top, column - left)
        gradient = jnp.append(gradient[:, :own], gradient[:, own:].sum(0))
        return QuadraticModel(value, gradient, Arrowhead(parts[0], parts[1], parts[2].sum(0)))


def _weighted(derivatives: Jets, weight: Float[Array, " height"]) -> Array:
    """Each derivative of the features, summed over a tile's events with these weights.

    Stacking them saves compiling a kernel for each, but slows a step with many types by a few
    percent. So the two derivatives of a plain exponential are left apart.
    """
    if len(derivatives) > 2:
        return _product(jnp.stack(derivatives), weight)
    return jnp.array([_product(x, weight) for x in derivatives])


def _with_block(matrices: Array, block: Array, row: int, column: int) -> Array:
    """Add the part of `block` that falls within the matrices, if it starts at this entry."""
    margins = [
        (first, size - first - length, 0)
        for first, size, length in zip(
            (row, column), matrices.shape[1:], block.shape[1:], strict=True
        )
    ]
    sizes = zip(margins, block.shape[1:], strict=True)
    if any(length + min(before, 0) + min(after, 0) <= 0 for (before, after, _), length in sizes):
        return matrices
    return matrices + lax.pad(block, jnp.zeros(()), [(0, 0, 0), *margins])
