"""Objectives: a log-likelihood with its gradient and Hessian, as `fit` maximises it."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._data.datasets import Datasets
from .._data.events import Events
from .._data.stretches import stretches_of
from .._numerics.arrowhead import Arrowhead
from .._numerics.derivatives import value_gradient_and_curvature
from .._numerics.newton import QuadraticModel
from .._parts.parameters import as_function_of
from .._runtime.modules import PrivateModule
from .._runtime.threads import Shard

Layout = tuple[Int[np.ndarray, "groups own"], Int[np.ndarray, " shared"]]


class AbstractObjective(PrivateModule):
    """One objective. Derivatives are in the natural parameters, in the order of `layout`."""

    # Whether it gives the Hessian. If not, a fit is by an optimiser and has no standard errors.
    has_curvature: ClassVar[bool] = True
    # Whether the value has an integral that is done by quadrature.
    by_quadrature: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def divisible(self) -> bool:
        """Whether `quadratic_model` can sum one shard of the events. If not, it always gets all."""
        return False

    @property
    def noise(self) -> float:
        """A gain in log-likelihood that is too small to tell from the error in computing it."""
        return 1e-6 * self.by_quadrature

    @property
    def is_costly(self) -> bool:
        """Whether a long sequence is too dear to maximise from every start."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether every maximum in the free parameters is known to be the global one."""
        return False

    @abc.abstractmethod
    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        """Arrange the parameters, whose entries are given as `numbers`, in blocks and a corner.

        Every free parameter must appear. Fixed ones may.
        """

    def prepare(self, model: Any, data: Datasets) -> Datasets:
        """Do once whatever does not depend on the free parameters."""
        return data

    @abc.abstractmethod
    def quadratic_model(self, model: Any, prepared: PyTree, shard: Shard) -> QuadraticModel: ...


class AutomaticObjective(AbstractObjective):
    """Differentiates `log_likelihood`: the default, and the check on every faster objective."""

    free: tuple[str, ...] = eqx.field(static=True)
    costly: bool = eqx.field(static=True, default=False)

    @property
    def is_costly(self) -> bool:
        return self.costly

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout([numbers[name] for name in self.free])

    def quadratic_model(self, model: Any, prepared: Events, shard: Shard) -> QuadraticModel:
        flat, log_likelihood = as_function_of(
            self.free, model, lambda x: scored_log_density(x, prepared)
        )
        value, gradient, curvature = value_gradient_and_curvature(log_likelihood, flat)
        return QuadraticModel(value, gradient, dense_curvature(curvature))


class GradientObjective(AbstractObjective):
    """The value and the gradient alone, for a model with too many parameters for a Hessian."""

    has_curvature: ClassVar[bool] = False
    free: tuple[str, ...] = eqx.field(static=True)

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        own, shared = dense_layout([numbers[name] for name in self.free])
        return own.T, shared

    def quadratic_model(self, model: Any, prepared: Events, shard: Shard) -> QuadraticModel:
        flat, function = as_function_of(self.free, model, lambda x: scored_log_density(x, prepared))
        size = flat.size
        nothing = Arrowhead(jnp.zeros((size, 1, 1)), jnp.zeros((size, 1, 0)), jnp.zeros((0, 0)))
        return QuadraticModel(*jax.value_and_grad(function)(flat), nothing)


def scored_log_density(model: Any, events: Any) -> Array:
    """`model.log_density`, or for events with stretches what is scored of it."""
    if stretches_of(events) is None:
        return model.log_density(events)
    # This layer lies below the models.
    return model._log_density_in_stretches(events)  # noqa: SLF001


def dense_layout(numbers: list[np.ndarray]) -> Layout:
    return np.concatenate([np.ravel(x) for x in numbers])[None], np.zeros(0, int)


def dense_curvature(matrix: Array) -> Arrowhead:
    return Arrowhead(matrix[None], jnp.zeros((1, len(matrix), 0)), jnp.zeros((0, 0)))
