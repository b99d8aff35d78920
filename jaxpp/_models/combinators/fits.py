"""How to fit a model made of models, from how its parts are fitted."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._algorithms.objective import (
    AbstractObjective,
    AutomaticObjective,
    GradientObjective,
    Layout,
    dense_curvature,
    dense_layout,
)
from ..._data.datasets import Datasets
from ..._data.realisation import columns_of, live_rows
from ..._numerics.arrays import parts_of, replaced
from ..._numerics.newton import QuadraticModel
from ..._numerics.quadratics import Quadratic
from ..._parts.functions import UserFunction
from ..._parts.laws.base import AbstractLaw
from ..._parts.marking import Marking
from ..._parts.parameters import as_function_of, prefixed
from ..._runtime.threads import Shard
from ..fit_specification import FitSpecification, Start


@dataclass(frozen=True)
class PartsFit(FitSpecification[Any]):
    """Each of the `parts`, by its path, starts as if it had to explain the data alone."""

    parts: dict[str, Any]

    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        return [
            Start(prefixed(path, values), wanted)
            for path, part in self.parts.items()
            if (own := _beneath(path, free))
            for values, wanted in part.fit_specification().starts(data, own, thorough)
        ]

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        return AutomaticObjective(free, by_quadrature=bool(parts_of(self.model, UserFunction)))


class MarkedFit(PartsFit):
    """The likelihood is the inner model's, plus a term in the parameters of the marks alone."""

    @property
    def inner(self) -> FitSpecification:
        return self.model.model.fit_specification()

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        if not (own := _beneath("model", free)):
            return AutomaticObjective(free)
        inner = self.inner.objective(own)
        if not inner.has_curvature:
            return GradientObjective(free)
        if type(inner).prepare is not AbstractObjective.prepare:
            # It would rearrange the events, and drop their marks.
            return AutomaticObjective(free, costly=inner.is_costly)
        return _MarkedObjective(inner, tuple(x for x in free if not x.startswith("model.")))

    @property
    def links(self) -> str | None:
        return self.inner.links and f"model.{self.inner.links}"

    @property
    def depends_on_the_past(self) -> bool:
        return self.inner.depends_on_the_past

    @property
    def least_capacity(self) -> int:
        return self.inner.least_capacity

    @property
    def is_network(self) -> bool:
        return self.inner.is_network

    @property
    def has_dropout(self) -> bool:
        return self.inner.has_dropout

    def with_dropout(self, key: PRNGKeyArray) -> Any:
        return replaced(self.model, model=self.inner.with_dropout(key))

    def rescaled(self, events: Any) -> Any:
        inner = self.inner.rescaled(events)
        return inner and replaced(self.model, model=inner)

    def without_limits(self) -> Any:
        return replaced(self.model, model=self.inner.without_limits())

    def scored(self, events: Any) -> Bool[Array, " capacity"]:
        return self.inner.scored(events)

    def count_scored(self, events: Any) -> Int[np.ndarray, "*batch"]:
        return self.inner.count_scored(events)

    def longest_dead_times(self, events: Any) -> dict[str, Any]:
        return {f"model.{name}": x for name, x in self.inner.longest_dead_times(events).items()}

    def check(self, events: Any, free: tuple[str, ...] = ()) -> None:
        self.inner.check(events, _beneath("model", free))
        if isinstance(self.model.law, AbstractLaw):
            Marking(self.model.law, None).check_support(events)

    def fitted_marks(self, events: Any, free: tuple[str, ...]) -> np.ndarray | None:
        if not isinstance(law := self.model.law, AbstractLaw):
            law = jax.eval_shape(law, columns_of(events)[0].high[0, 0])
        if Marking(law, None).step is not None:
            return None
        return live_rows(events, events.marks).astype(float) if _beneath("law", free) else None


class _MarkedObjective(AbstractObjective):
    """The inner model's dense objective, and then a block for the marks."""

    inner: AbstractObjective
    law: tuple[str, ...] = eqx.field(static=True)

    @property
    def noise(self) -> float:
        return self.inner.noise

    @property
    def is_costly(self) -> bool:
        return self.inner.is_costly

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        own = {name: numbers[f"model.{name}"] for name in _beneath("model", tuple(numbers))}
        return dense_layout([self.inner.layout(own)[0], *(numbers[name] for name in self.law)])

    def quadratic_model(self, model: Any, prepared: Any, shard: Shard) -> QuadraticModel:
        inner = self.inner.quadratic_model(model.model, prepared, shard)
        law, density = as_function_of(
            self.law, model, lambda x: jnp.sum(x.log_mark_densities(prepared))
        )
        marks = Quadratic.of(density, law)
        curvature = dense_curvature(block_diag(inner.curvature.blocks[0], -marks.hessian))
        gradient = jnp.append(inner.gradient, marks.gradient)
        return QuadraticModel(inner.value + marks.value, gradient, curvature)


def _beneath(path: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(x.removeprefix(f"{path}.") for x in names if x.startswith(f"{path}."))
