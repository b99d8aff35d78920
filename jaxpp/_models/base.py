"""What every model offers, and what a new one must supply.

The public methods are final. They check their input, convert it to the working precision, and turn
every kind of failure into a status or a NaN, so that a model supplies only its mathematics.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._algorithms.pgfl.test_function import Grid, TestFunction
from .._data.checks import as_query, check_types, has_known_types, require_single
from .._data.events import Events
from .._data.interval import Interval
from .._data.io.listing import as_capacity
from .._data.points import restored
from .._data.queries import restore_digits
from .._data.realisation import emptied_unless, with_clean_padding
from .._data.regions.coordinates import is_resolved, localised
from .._data.status import Status, first_failure
from .._data.windows import Window, as_window
from .._numerics.arrays import parts_of
from .._numerics.extended import Extended, to_working_precision
from .._numerics.failure import or_nan
from .._numerics.scaled import Scaled
from .._numerics.variates import Seed, require_key, seed_from
from .._parts.fields.base import AbstractField, with_grids
from .._parts.kernels.base import AbstractKernel
from .._parts.laws.base import AbstractLaw
from .._parts.parameters import (
    Domain,
    Leaf,
    is_in_domain,
    leaves_of,
    with_values_shown,
)
from .._runtime.modules import Module
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .fit_specification import FitSpecification, IntensityFit

Model = TypeVar("Model", bound="AbstractProcess")


class AbstractProcess(Module):
    """A point process that can be sampled."""

    @final
    @shardable
    def sample(self, key: PRNGKeyArray, window: Window, *, capacity: int) -> Any:
        """Exact `Events` or `Points`, which are not `ok` if they outgrow `capacity`.

        The same key with more capacity gives the same realisation.
        """
        return _sample(*prepared(self, window), require_key(key), as_capacity(capacity))

    def __repr__(self) -> str:
        return with_values_shown(self)

    @property
    @abc.abstractmethod
    def type_shape(self) -> tuple[int, ...]:
        """() for one type, or (types,)."""

    @abc.abstractmethod
    def draw(self, seed: Seed, window: Any, capacity: int) -> Any:
        """A realisation whose padding may hold anything finite."""

    @abc.abstractmethod
    def rough_count(self, window: Any) -> tuple[float, float]:
        """A guess at the mean and variance of the count, on the host, to size a buffer."""

    @property
    def has_marks(self) -> bool:
        return False

    def check_window(self, window: Window) -> None:
        """Raise unless the process can run there."""
        if not isinstance(window, Interval):
            raise TypeError(f"{type(self).__name__} runs in time, so its window is an `Interval`.")

    def _with_grids(self, window: Window) -> Self:
        """With every field's grid fitted to the window that it runs on. Both must be concrete."""
        return jax.tree.map(
            lambda x: (
                x._with_grids(window) if isinstance(x, AbstractProcess | AbstractField) else x
            ),
            self,
            is_leaf=lambda x: x is not self and isinstance(x, AbstractProcess | AbstractField),
        )

    @property
    def _is_consistent(self) -> bool:
        """Whether its law up to any time is the same however much longer the window is."""
        return all(x._is_consistent for x in self._inner_models)

    def _needs_draws(self, second_order: bool) -> bool:
        """Whether its p.g.fl., or just that much of it, is a Monte Carlo mean over a field."""
        return any(x._needs_draws(second_order) for x in self._inner_models)

    @property
    def _inner_models(self) -> list["AbstractProcess"]:
        return parts_of(eqx.tree_flatten_one_level(self)[0], AbstractProcess)

    def _is_batch(self) -> bool:
        """Whether the parameters have a leading axis too many, as from `fit_each`."""
        return any(part._is_batch() for part in parts_of(self, AbstractKernel | AbstractLaw))

    def draw_latent(self, seed: Seed, window: Any, capacity: int) -> tuple[Any, PyTree]:
        """The events of `_draw`, and every random choice that `_score` needs."""
        events = self.draw(seed, window, capacity)
        return events, with_clean_padding(events)

    @abc.abstractmethod
    def latent_log_density(self, latent: PyTree) -> Float[Array, ""]:
        """The log density of those choices, whose gradient `expectation` uses."""

    def _biased(self) -> Self:
        """Flags, shaped like the model, for the parameters that change what is possible."""

        def flags(leaf: Leaf) -> Any:
            if leaf.domain is Domain.PROBABILITY:
                return (leaf.value == 0) | (leaf.value == 1)
            if leaf.domain.includes_zero_as_bound:
                return leaf.value == 0
            return leaf.domain is Domain.EDGE

        own = jax.tree.unflatten(jax.tree.structure(self), map(flags, leaves_of(self)))
        return jax.tree.map(
            lambda part, flags: part._biased() if isinstance(part, AbstractProcess) else flags,
            self,
            own,
            is_leaf=lambda node: node is not self and isinstance(node, AbstractProcess),
        )

    def mean_offspring(self) -> Float[Array, "types types"]:
        """The mean number of children of each type (row) of an event of each type (column)."""
        return jnp.zeros((1, 1))

    def fit_specification(self) -> FitSpecification:
        return FitSpecification(self)


class AbstractGeneratingProcess(AbstractProcess):
    """A process whose p.g.fl. G[z] = E Π z(t) can be computed, and so every functional."""

    @abc.abstractmethod
    def _log_pgfl(self, z: Any, window: Any, grid: Grid) -> Scaled:
        """`z` is a `TestFunction` in time, and `SpatialTestFunction` in space."""


class AbstractLikelihoodProcess(AbstractProcess):
    """A process with a likelihood, which `fit` maximises."""

    @final
    def log_likelihood(self, data: Any) -> Float[Array, ""]:
        """Σ log λ(tᵢ) − ∫ λ over the window, with no added constant.

        NaN if the `Events` or `Points` are not `ok` or a parameter is outside its domain.
        """
        value = self._compute(_log_likelihood, data)
        self.fit_specification().check(data)
        return value

    @abc.abstractmethod
    def log_density(self, events: Any) -> Float[Array, ""]: ...

    def latent_log_density(self, latent: Any) -> Float[Array, ""]:
        return self.log_density(latent)

    def check_data(self, events: Any) -> None:
        """Raise unless the events, which may be a batch, have the types and marks that it reads."""
        self.check_window(events.window)
        check_types(self, events)

    def _check_past(self, events: Any) -> None:
        """Raise if the intensity is not defined given these events, which may be a batch."""

    @shardable
    def _compute(self, function: Callable[..., Array], events: Any, *arguments: Any) -> Array:
        """Check, convert and call."""
        self.check_data(require_single(events))
        self._check_past(events)
        return function(*to_working_precision((self, events)), *arguments)


class AbstractIntensityProcess(AbstractLikelihoodProcess):
    """A process in time with a conditional intensity λ, and so with a likelihood."""

    @final
    def intensity(self, t: ArrayLike, events: Events) -> Float[Array, "..."]:
        """λ(t) given the events strictly before `t`. Several types add a last axis."""
        return self._compute(
            partial(_at_times, type(self).conditional_intensity), events, *as_query(t, events)
        )

    @final
    def compensator(self, t: ArrayLike, events: Events) -> Float[Array, "..."]:
        """∫ λ from the window's start to `t`. Several types add a last axis."""
        return self._compute(
            partial(_at_times, type(self).cumulative_intensity), events, *as_query(t, events)
        )

    @abc.abstractmethod
    def conditional_intensity(
        self, t: Extended, events: Events
    ) -> Float[Array, "times *types"]: ...

    @abc.abstractmethod
    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, "times *types"]: ...

    def _rough_count_next(self, forecast_state: PyTree, window: Interval) -> tuple[float, float]:
        return self.rough_count(window)

    def forecast_state(self, events: Events) -> PyTree:
        """All that the future needs to know of these events."""
        return None

    @abc.abstractmethod
    def draw_next(
        self, seed: Seed, forecast_state: PyTree, window: Interval, capacity: int
    ) -> Events:
        """Like `_draw`, in a window that begins where the events' one ends."""

    def fit_specification(self) -> FitSpecification:
        return IntensityFit(self)


class AbstractForecastingProcess(AbstractIntensityProcess, AbstractGeneratingProcess):
    """One with both, whose p.g.fl. is known given the past too."""

    @abc.abstractmethod
    def _log_pgfl_next(
        self, z: TestFunction, forecast_state: PyTree, window: Interval, grid: Grid
    ) -> Scaled:
        """Like `_log_pgfl`, in a window that begins where the events' one ends."""


def prepared(model: Model, window: Any, regions: Any = ()) -> tuple[Model, Window]:
    """Both checked and in the working precision, with the model's grids fitted to the window."""
    model, window = to_working_precision((model, as_window(window)))
    model.check_window(window)
    return with_grids(model, window, regions), window


def is_complete(events: Any) -> Bool[Array, ""]:
    return events.ok & (events.history or events).ok & events.window.is_valid()


@program
def is_usable(model: AbstractProcess, events: Events) -> Bool[Array, ""]:
    return (
        is_in_domain(model)
        & is_complete(events)
        & has_known_types(model, events)
        & is_resolved(events.window, model)
    )


def scorable(events: Any) -> Any:
    """Emptied if they are incomplete, so that they put no NaN into the gradient of a batch."""
    return emptied_unless(events, is_complete(events))


def finished(model: AbstractProcess, events: Any) -> Any:
    """A drawn realisation, with clean padding and with bad input reported."""
    valid_model, valid_window = is_in_domain(model), events.window.is_valid()
    status = first_failure(
        (~valid_model, Status.INVALID_PARAMETERS),
        (~valid_window, Status.INVALID_WINDOW),
        (~is_resolved(events.window, model), Status.FUNCTION_UNRESOLVED),
        (~events.ok, events.status),
    )
    count = jnp.where(valid_model & valid_window, events.count, 0)
    return with_clean_padding(replace(events, count=count, status=status))


@program("capacity")
def _sample(model: AbstractProcess, window: Any, key: PRNGKeyArray, capacity: int) -> Any:
    local_model, local_window = localised(window, (model, window))
    return finished(
        model, restored(local_model.draw(seed_from(key), local_window, capacity), window)
    )


@program
def _log_likelihood(model: AbstractLikelihoodProcess, events: Events) -> Array:
    return or_nan(is_usable(model, events), model.log_density(scorable(events)))


@program("method", "rounded")
def _at_times(
    method: Any, model: AbstractIntensityProcess, events: Events, t: Extended, rounded: bool
) -> Array:
    times = t.map(jnp.ravel)
    usable = is_usable(model, events) & ~jnp.isnan(times.high)
    times, events = restore_digits(times, events) if rounded else times, scorable(events)
    values = jax.vmap(or_nan)(usable, method(model, times, events))
    return values.reshape(*t.shape, *model.type_shape)


def log_pgfl(model: AbstractGeneratingProcess, z: Any, window: Any, grid: Grid) -> Scaled:
    return model._log_pgfl(z, window, grid)


def log_pgfl_next(
    model: AbstractForecastingProcess,
    z: TestFunction,
    forecast_state: PyTree,
    window: Interval,
    grid: Grid,
) -> Scaled:
    return model._log_pgfl_next(z, forecast_state, window, grid)


def needs_draws(model: AbstractProcess, second_order: bool) -> bool:
    return model._needs_draws(second_order)


def is_consistent(model: AbstractProcess) -> bool:
    return model._is_consistent


def biased_parameters(model: AbstractProcess) -> AbstractProcess:
    return model._biased()


def check_past(model: AbstractLikelihoodProcess, events: Any) -> None:
    model._check_past(events)


def rough_count_next(
    model: AbstractIntensityProcess, forecast_state: PyTree, window: Interval
) -> tuple[float, float]:
    return model._rough_count_next(forecast_state, window)


def is_batch_of_models(model: AbstractProcess) -> bool:
    return model._is_batch()
