"""The gradient and Hessian of a nonlinear Hawkes likelihood, on cuts that are sorted once.

Each type's intensity has its own baseline and its own row of weights. So unless a decay is
estimated, the Hessian is a block for each type, and one product gives a column of every block.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._numerics.arrowhead import Arrowhead
from ..._numerics.derivatives import on_basis
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.newton import QuadraticModel
from ..._parts.parameters import as_function_of, leaves_of
from ..._parts.rates.baseline import Baseline
from ..._runtime.memory import standard_size
from ..._runtime.threads import Shard
from ..._summation.timeline import Timeline
from ..objective import AbstractObjective, Layout, dense_layout
from .intensity import Intensity
from .likelihood import Cuts, log_likelihood


class NonlinearObjective(AbstractObjective):
    free: tuple[str, ...] = eqx.field(static=True)
    types: int = eqx.field(static=True)
    concave: bool = eqx.field(static=True)

    @property
    def is_concave(self) -> bool:
        return self.concave

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        def of_type(kind: int, name: str) -> np.ndarray:
            if name in ("baseline", "kernel.weights"):
                return numbers[name].reshape(self.types, -1)[kind]
            return numbers[name].ravel()[: None if name.startswith(f"baseline.{kind}.") else 0]

        dense = dense_layout([numbers[name] for name in self.free])
        rows = [np.hstack([of_type(kind, x) for x in self.free]) for kind in range(self.types)]
        is_even = all(self.types * row.size == dense[0].size for row in rows)
        return (np.stack(rows), dense[1]) if is_even else dense

    def prepare(self, model: Any, data: Datasets) -> Datasets:
        # Types often share their jumps, and each trial may see a small part of a long stimulus.
        listed = [rate.jump_times().to_numpy() for rate in Baseline(model.baseline).varying]
        jumps = np.unique(np.concatenate([np.zeros(0), *listed]))
        first, last = np.searchsorted(jumps, data.on_host().window.to_numpy())
        most = min(standard_size(np.max(last - first)), len(jumps))
        return data.transformed(_prepared, (model, Extended.of(jumps), np.zeros(most)))

    def quadratic_model(
        self, model: Any, prepared: tuple[Timeline, Cuts], shard: Shard
    ) -> QuadraticModel:
        flat, function = as_function_of(
            self.free, model, lambda x: log_likelihood(_intensity(x), *prepared)
        )
        sizes = {x.name: x.value.size for x in leaves_of(model)}
        parts = np.split(np.arange(flat.size), np.cumsum([sizes[x] for x in self.free])[:-1])
        blocks, _ = self.layout(dict(zip(self.free, parts, strict=True)))
        column_of = np.argsort(blocks.ravel()) % blocks.shape[1]

        def along(direction: Array) -> tuple[Array, Array, Array]:
            both = jax.jvp(jax.value_and_grad(function), (flat,), (direction[column_of],))
            return *both[0], both[1][1][blocks]

        values, gradients, columns = on_basis(along, flat[blocks[0]])
        hessians = columns.swapaxes(0, 1)
        curvature = Arrowhead(
            -(hessians + hessians.mT) / 2, jnp.zeros((*blocks.shape, 0)), jnp.zeros((0, 0))
        )
        return QuadraticModel(values[0], gradients[0][blocks.ravel()], curvature)


def _intensity(model: Any) -> Intensity:
    return Intensity(Baseline(model.baseline), model.kernel, model.link)


def _prepared(common: tuple[Any, Extended, Array], events: Events) -> tuple[Timeline, Cuts]:
    (model, jumps, one_for_each), timeline = common, Timeline.of(events).cleaned()
    if size := len(one_for_each):
        jumps = jumps[search_sorted(jumps, timeline.start) + jnp.arange(size, dtype=jnp.int32)]
    return timeline, Cuts.of(_intensity(model), timeline, timeline.end[None], jumps)[0]
