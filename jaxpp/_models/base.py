"""What every model offers, and what a new one must supply.

The public methods are final. They check their input, convert it to the working precision, and turn
every kind of failure into a status or a NaN, so that a model supplies only its mathematics.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._algorithms.objective import AbstractObjective, AutomaticObjective
from .._algorithms.pgfl.test_function import Grid, TestFunction
from .._data.checks import as_query, check_types, has_known_types, require_single
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.interval import Interval
from .._data.io.listing import as_capacity
from .._data.points import restored
from .._data.queries import restore_digits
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
    InitialValues,
    Leaf,
    is_in_domain,
    leaves_of,
    with_values_shown,
)
from .._runtime.modules import Module
from .._runtime.programs import program
from .._runtime.sharding import shardable

Model = TypeVar("Model", bound="AbstractProcess")


class Start(NamedTuple):
    """A starting point for each dataset, by parameter name, and which of them are worth a climb."""

    values: InitialValues
    wanted: Bool[np.ndarray, " datasets"]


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
    def _type_shape(self) -> tuple[int, ...]:
        """() for one type, or (types,)."""

    @property
    def _type_count(self) -> int:
        return int(np.prod(self._type_shape))

    @abc.abstractmethod
    def _draw(self, seed: Seed, window: Any, capacity: int) -> Any:
        """A realisation whose padding may hold anything finite."""

    @abc.abstractmethod
    def _rough_count(self, window: Any) -> tuple[float, float]:
        """A guess at the mean and variance of the count, on the host, to size a buffer."""

    @property
    def _has_marks(self) -> bool:
        return False

    def _check_window(self, window: Window) -> None:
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

    def _draw_latent(self, seed: Seed, window: Any, capacity: int) -> tuple[Any, PyTree]:
        """The events of `_draw`, and every random choice that `_score` needs."""
        events = self._draw(seed, window, capacity)
        return events, events._with_clean_padding()

    @abc.abstractmethod
    def _score(self, latent: PyTree) -> Float[Array, ""]:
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

    def _offspring(self) -> Float[Array, "types types"]:
        """The mean number of children of each type (row) of an event of each type (column)."""
        return jnp.zeros((1, 1))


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
        self._check_likelihood(data)
        return value

    @abc.abstractmethod
    def _log_likelihood(self, events: Any) -> Float[Array, ""]: ...

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        """Starting points taken from the data: more of them if there is time to be `thorough`."""
        return []

    def _objective(self, free: tuple[str, ...]) -> AbstractObjective:
        return AutomaticObjective(free)

    @property
    def _links(self) -> str | None:
        """The path of the parameters that say how strongly each type drives each other."""
        return None

    @property
    def _depends_on_the_past(self) -> bool:
        """If so, its likelihood reads the gaps between events, which rounding distorts."""
        return False

    @property
    def _least_capacity(self) -> int:
        """Verbs pad a lone sequence to this, so as to compile less often."""
        return 2048

    def _fitted_marks(self, events: Any, free: tuple[str, ...]) -> np.ndarray | None:
        """On the host, the marks less the lower end of their law, if that law is being fitted."""
        return None

    def _observed_impact(self, data: Datasets, values: InitialValues) -> np.ndarray | None:
        """For each dataset, any factor that `_offspring` lacks because only the data can tell."""
        return None

    def _score(self, latent: Any) -> Float[Array, ""]:
        return self._log_likelihood(latent)

    def _scored(self, events: Any) -> Bool[Array, " capacity"]:
        """The events that the model explains, as against those that it takes as given."""
        return events.mask

    def _count_scored(self, events: Any) -> Int[np.ndarray, "*batch"]:
        """How many of them there are, on the host."""
        return np.asarray(events.count)

    def _check_columns(self, events: Any) -> None:
        """Raise unless the events, which may be a batch, have the types and marks that it reads."""
        self._check_window(events.window)
        check_types(self, events)

    def _check_past(self, events: Any) -> None:
        """Raise if the intensity is not defined given these events, which may be a batch."""

    def _check_likelihood(self, events: Any, free: tuple[str, ...] = ()) -> None:
        """Raise if concrete events make the likelihood infinite, for any values of `free`."""

    def _without_limits(self) -> Self:
        """Free of any limit on its work that would make a result NaN. Verbs use this."""
        return self

    @shardable
    def _compute(self, function: Callable[..., Array], events: Any, *arguments: Any) -> Array:
        """Check, convert and call."""
        self._check_columns(require_single(events))
        self._check_past(events)
        return function(*to_working_precision((self, events)), *arguments)


class AbstractIntensityProcess(AbstractLikelihoodProcess):
    """A process in time with a conditional intensity λ, and so with a likelihood."""

    @final
    def intensity(self, t: ArrayLike, events: Events) -> Float[Array, "..."]:
        """λ(t) given the events strictly before `t`. Several types add a last axis."""
        return self._compute(
            partial(_at_times, type(self)._intensity), events, *as_query(t, events)
        )

    @final
    def compensator(self, t: ArrayLike, events: Events) -> Float[Array, "..."]:
        """∫ λ from the window's start to `t`. Several types add a last axis."""
        return self._compute(
            partial(_at_times, type(self)._compensator), events, *as_query(t, events)
        )

    @abc.abstractmethod
    def _intensity(self, t: Extended, events: Events) -> Float[Array, "times *types"]: ...

    @abc.abstractmethod
    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times *types"]: ...

    @property
    def _depends_on_the_past(self) -> bool:
        return True

    def _rough_count_next(self, forecast_state: PyTree, window: Interval) -> tuple[float, float]:
        return self._rough_count(window)

    def _outlook(self, events: Events) -> PyTree:
        """All that the future needs to know of these events."""
        return None

    @abc.abstractmethod
    def _draw_next(
        self, seed: Seed, forecast_state: PyTree, window: Interval, capacity: int
    ) -> Events:
        """Like `_draw`, in a window that begins where the events' one ends."""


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
    model._check_window(window)
    return with_grids(model, window, regions), window


def is_complete(events: Any) -> Bool[Array, ""]:
    return events.ok & (events.history or events).ok & events.window._is_valid()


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
    return events._emptied_unless(is_complete(events))


def finished(model: AbstractProcess, events: Any) -> Any:
    """A drawn realisation, with clean padding and with bad input reported."""
    valid_model, valid_window = is_in_domain(model), events.window._is_valid()
    status = first_failure(
        (~valid_model, Status.INVALID_PARAMETERS),
        (~valid_window, Status.INVALID_WINDOW),
        (~is_resolved(events.window, model), Status.FUNCTION_UNRESOLVED),
        (~events.ok, events.status),
    )
    count = jnp.where(valid_model & valid_window, events.count, 0)
    return replace(events, count=count, status=status)._with_clean_padding()


@program("capacity")
def _sample(model: AbstractProcess, window: Any, key: PRNGKeyArray, capacity: int) -> Any:
    local_model, local_window = localised(window, (model, window))
    return finished(
        model, restored(local_model._draw(seed_from(key), local_window, capacity), window)
    )


@program
def _log_likelihood(model: AbstractLikelihoodProcess, events: Events) -> Array:
    return or_nan(is_usable(model, events), model._log_likelihood(scorable(events)))


@program("method", "rounded")
def _at_times(
    method: Any, model: AbstractIntensityProcess, events: Events, t: Extended, rounded: bool
) -> Array:
    times = t.map(jnp.ravel)
    usable = is_usable(model, events) & ~jnp.isnan(times.high)
    times, events = restore_digits(times, events) if rounded else times, scorable(events)
    values = jax.vmap(or_nan)(usable, method(model, times, events))
    return values.reshape(*t.shape, *model._type_shape)
