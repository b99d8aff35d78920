"""Subtract a penalty from the quadratic model of a log-likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._algorithms.objective import Layout
from ..._numerics.arrowhead import Arrowhead, Vectors
from ..._numerics.closures import Closure
from ..._numerics.extended import to_working_precision
from ..._numerics.newton import QuadraticModel
from ..._parts.parameters import as_function_of, with_values
from ..._parts.penalties import L1, L2, AbstractPenalty, strengths_by_name
from ..._runtime.programs import program
from .coordinates import Coordinates


class Penalty(NamedTuple):
    """A sum of `L1`, `L2` and other functions of the model."""

    separable: tuple[AbstractPenalty, ...] = ()
    function: Closure | None = None

    @classmethod
    def of(cls, penalty: Any, model: Any) -> Self | None:
        if penalty is None:
            return None
        parts = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
        if not all(map(callable, parts)):
            raise TypeError(
                "`penalty` must be `penalties.L1(strength)`, `penalties.L2(strength)`, a function "
                f"of the model, or a list of these; got {penalty!r}."
            )
        separable = tuple(to_working_precision(x) for x in parts if isinstance(x, AbstractPenalty))
        others = [x for x in parts if not isinstance(x, AbstractPenalty)]
        return cls(separable, Closure(partial(_sum_of, others), model) if others else None)

    def __call__(self, model: Any) -> Float[Array, ""]:
        parts = [*self.separable, *([self.function] if self.function else [])]
        return _sum_of(parts, model)

    def strengths(
        self, kind: type, model: Any, coordinates: Coordinates
    ) -> Float[np.ndarray, " size"]:
        flat = np.zeros(coordinates.given.size)
        for part in self.separable:
            if isinstance(part, kind):
                for name, strength in strengths_by_name(part, model).items():
                    flat[coordinates.numbers[name]] += np.asarray(strength)
        return flat[coordinates.order] * coordinates.free


class Penalised(NamedTuple):
    """The penalty on a problem's own coordinates."""

    penalty: Penalty
    model: Any
    coordinates: Coordinates
    layout: Layout
    l1: Float[np.ndarray, " size"]
    l2: Float[np.ndarray, " size"]

    @classmethod
    def of(cls, penalty: Penalty, model: Any, coordinates: Coordinates, layout: Layout) -> Self:
        l1, l2 = (penalty.strengths(kind, model, coordinates) for kind in (L1, L2))
        return cls(penalty, model, coordinates, layout, l1, l2)

    @property
    def kinked(self) -> np.ndarray:
        """Where |x| has its corner inside the domain."""
        return (self.l1 > 0) & self.coordinates.is_signed

    def quadratic_model(self, x: Vectors) -> QuadraticModel:
        """The penalty and its Hessian at natural values. At a corner it has no slope."""
        (groups, own), shared, batch = self.layout[0].shape, len(self.layout[1]), len(x)
        shapes = ((groups, own, own), (groups, own, shared), (shared, shared))
        smooth = QuadraticModel(
            np.zeros(batch), 0 * x, Arrowhead(*(np.zeros((batch, *s)) for s in shapes))
        )
        if self.penalty.function is not None:
            values, numbers = self.coordinates.by_name(x), self.coordinates.numbers
            names = tuple(numbers)
            found = _quadratic_model_of(
                self.penalty.function, self.model, values, self.layout, names
            )
            smooth = jax.device_get(found)
        sign = np.where(self.kinked, np.sign(x), 1)
        return QuadraticModel(
            smooth.value + np.sum(self.l1 * np.abs(x) + self.l2 * x**2, axis=1),
            smooth.gradient + self.l1 * sign + 2 * self.l2 * x,
            smooth.curvature.rescaled(np.ones_like(x), np.broadcast_to(2 * self.l2, x.shape)),
        )

    def subtracted_from(self, likelihood: QuadraticModel, x: Vectors) -> QuadraticModel:
        """At a corner, the gradient is the slope in whichever direction rises, if either does."""
        penalty = self.quadratic_model(x)
        with np.errstate(invalid="ignore"):
            gradient = likelihood.gradient - penalty.gradient
            held = np.where(self.kinked & (x == 0), np.clip(gradient, -self.l1, self.l1), 0)
            curvature = jax.tree.map(np.add, likelihood.curvature, penalty.curvature)
            return QuadraticModel(likelihood.value - penalty.value, gradient - held, curvature)


def _sum_of(parts: list[Callable[[Any], Any]], model: Any) -> Array:
    values = [jnp.asarray(part(model), float) for part in parts]
    if shapes := [x.shape for x in values if x.shape]:
        raise ValueError(f"`penalty` must return one number; got shape {shapes[0]}.")
    return sum(values, jnp.zeros(()))


@program("names")
def _quadratic_model_of(
    function: Closure, model: Any, values: dict[str, Array], layout: Layout, names: tuple[str, ...]
) -> QuadraticModel:
    """Only the curvature that fits the layout is kept, which costs steps but not accuracy."""
    own, shared = layout

    def quadratic_model(values: dict[str, Array]) -> QuadraticModel:
        flat, penalty = as_function_of(names, with_values(model, values), function)
        value, gradient = jax.value_and_grad(penalty)(flat)

        def row(number: Array, columns: Array) -> Array:
            direction = jnp.zeros_like(flat).at[number].set(1)
            return jax.jvp(jax.grad(penalty), (flat,), (direction,))[1][columns]

        def rows(numbers: Any, columns: Any) -> Array:
            return jax.vmap(row, (0, None))(numbers, columns)

        blocks = lax.map(lambda group: rows(group, jnp.append(group, shared)), own)
        blocks, border = jnp.split(blocks, [own.shape[1]], axis=2)
        curvature = Arrowhead(blocks, border, rows(shared, shared))
        return QuadraticModel(value, gradient[jnp.append(own, shared)], curvature)

    return lax.map(quadratic_model, values)
