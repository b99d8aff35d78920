"""The gradient and Hessian of a renewal Hawkes likelihood, assembled from those of each type."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.events import Events
from ..._data.stretches import stretches_of
from ..._numerics.arrays import take
from ..._numerics.newton import QuadraticModel
from ..._numerics.quadratics import Quadratic
from ..._parts.marking import Marking
from ..._parts.parameters import as_function_of, leaves_of, with_values
from ..._runtime.threads import Shard
from ..._summation.base import Excitation
from ..objective import AbstractObjective, Layout, dense_curvature, dense_layout
from .clock import Clock
from .clocks import Kind
from .filtering import Filter
from .second_order import ScoredEnds, log_likelihood_to_second_order


class RenewalHawkesObjective(AbstractObjective):
    """The likelihood is a sum over the types, and each term has only a few variables.

    They are the parameters of its own clock, its own row of each of the kernel's matrices, and the
    other parameters of the kernel and the impact. The model is a `RenewalHawkes`.
    """

    free: tuple[str, ...] = eqx.field(static=True)

    @property
    def is_costly(self) -> bool:
        return True

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout([numbers[name] for name in self.free])

    def quadratic_model(self, model: Any, prepared: Events, shard: Shard) -> QuadraticModel:
        variables, specification = _Variables.of(model, self.free), model.fit_specification()
        clocked, stretches = specification.clocked(prepared), stretches_of(prepared)

        def sums_at(step: Array) -> Array:
            moved = variables.moved(model, step)
            timeline = moved.fit_specification().clocked(prepared).timeline
            summation = Excitation.of(moved.kernel, timeline)
            excitation, integral = summation.at_events()
            if stretches is not None:
                integral = stretches.integral(summation.integral, prepared.window)
            elif model.type_shape:
                integral = summation.integral(timeline.end[None])
            return jnp.append(excitation, integral)

        # Each event's excitation, and then the kernel's integral into each type.
        sums, slots = Quadratic.of(sums_at, jnp.zeros(variables.exciting)), clocked.timeline.size

        def of_type(clock: Clock, kind: Kind) -> Quadratic:
            own = clocked.of_type(kind)
            excitation = sums.map(lambda x: own.gather(x[..., :slots]))
            filtered = Filter.of(clock, own, excitation.value, model.candidates)
            names, ends = variables.names_in(clock), ScoredEnds.of(own.timeline, stretches, kind)
            total = log_likelihood_to_second_order(filtered, excitation, names, ends)
            law = len(total.gradient) - variables.exciting
            less_integral = sums.map(lambda x: -x[..., slots + (0 if kind is None else kind)])
            total = total.plus(less_integral.among(law, len(total.gradient)))
            return total.among(variables.each - len(total.gradient), variables.each)

        total = variables.added(specification.clocks.map(of_type))
        if model.marks is not None:
            scored = clocked.scored(prepared)
            total = total.plus(self._of_marks(model, prepared, scored, variables.size))
        return QuadraticModel(total.value, total.gradient, dense_curvature(-total.hessian))

    def _of_marks(self, model: Any, events: Events, scored: Array, size: int) -> Quadratic:
        """The marks' log density. Their law's parameters are neighbours among the variables."""
        names = tuple(x for x in self.free if x.startswith("marks."))
        law, density = as_function_of(
            names, model, lambda x: Marking(x.marks, None).log_density_of(events.marks, scored)
        )
        first = self.free.index(names[0]) if names else 0
        before = sum(x.value.size for x in leaves_of(model) if x.name in self.free[:first])
        return Quadratic.of(density, law).among(before, size)


class _Variables(NamedTuple):
    """Which of the free parameters the variables of each type's term are."""

    # The parameters of a `Clock` that are free for any type.
    of_clock: set[str]
    # The shape of each variable that acts through the excitation. A matrix has one row's shape.
    steps: dict[str, tuple[int, ...]]
    # For each type, the number of each variable among the free parameters, or else `size`.
    table: Int[np.ndarray, "types variables"]
    size: int

    @classmethod
    def of(cls, model: Any, free: tuple[str, ...]) -> Self:
        shapes = {x.name: np.shape(x.value) for x in leaves_of(model)}
        sizes = [math.prod(shapes[name]) for name in free]
        size = sum(sizes)
        numbers = {name: np.full(shape, size) for name, shape in shapes.items()}
        for name, first, count in zip(free, np.cumsum([0, *sizes]), sizes, strict=False):
            numbers[name] = np.arange(first, first + count).reshape(shapes[name])

        clocks = [leaves_of(x) for x in with_values(model, numbers).fit_specification().clocks.each]
        of_clock = {x.name for leaves in clocks for x in leaves if np.any(x.value < size)}
        exciting = [x for x in free if x.startswith(("kernel.", "impact"))]
        by_row = [x for x in exciting if _acts_by_row(model.kernel, x, shapes[x])]
        rows = [
            np.concatenate(
                [np.zeros(0, int)]
                + [x.value.ravel() for x in leaves if x.name in of_clock]
                + [(numbers[x][kind] if x in by_row else numbers[x]).ravel() for x in exciting]
            )
            for kind, leaves in enumerate(clocks)
        ]
        most = max(map(len, rows))
        table = np.stack([np.pad(x, (most - len(x), 0), constant_values=size) for x in rows])
        return cls(of_clock, {x: shapes[x][x in by_row :] for x in exciting}, table, size)

    @property
    def each(self) -> int:
        return self.table.shape[1]

    @property
    def exciting(self) -> int:
        return sum(map(math.prod, self.steps.values()))

    def names_in(self, clock: Clock) -> tuple[str, ...]:
        return tuple(x.name for x in leaves_of(clock) if x.name in self.of_clock)

    def moved(self, model: Any, step: Float[Array, " exciting"]) -> Any:
        """Every row of a matrix takes the same step, since each event feels only its own type's."""
        ends = np.cumsum([math.prod(x) for x in self.steps.values()])
        steps = dict(zip(self.steps, jnp.split(step, ends), strict=False))
        values = {
            x.name: x.value
            + jnp.broadcast_to(steps[x.name].reshape(self.steps[x.name]), x.value.shape)
            for x in leaves_of(model)
            if x.name in steps
        }
        return with_values(model, values)

    def added(self, terms: Quadratic) -> Quadratic:
        """The sum of terms along a first axis, as a function of all the free parameters."""
        if len(self.table) == 1 and np.array_equal(self.table[0], np.arange(self.each)):
            return take(terms, 0).among(0, self.size)
        total, pairs = Quadratic.constant(jnp.sum(terms.value), self.size), self.table[:, :, None]
        return total._replace(
            gradient=total.gradient.at[self.table].add(terms.gradient, mode="drop"),
            hessian=total.hessian.at[pairs, pairs.mT].add(terms.hessian, mode="drop"),
        )


def _acts_by_row(kernel: Any, name: str, shape: tuple[int, ...]) -> bool:
    """Whether row i of a parameter acts on type i alone, which a user's kernel does not promise."""
    is_matrix = bool(kernel.type_shape) and shape[:2] == 2 * kernel.type_shape
    is_own = name.startswith("kernel.") and name.count(".") == 1
    return is_matrix and is_own and type(kernel).__module__.startswith("jaxpp.")
