"""What every model offers, and what a new one must supply.

The public methods are final. They check their input, convert it to the working precision, and turn
every kind of failure into a status or a NaN, so that a model supplies only its mathematics.
"""

import abc
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._data.datasets import Datasets
from .._data.events import Events, is_rounded, restore_digits
from .._data.interval import Interval, as_interval
from .._data.records import as_capacity
from .._data.status import PrecisionWarning, Status, first_failure
from .._numerics.arrays import is_traced, nan_unless
from .._numerics.extended import Extended, to_working_precision
from .._numerics.variates import Seed, require_key, seed_from
from .._parts.parameters import is_in_domain
from .objective import AbstractObjective, AutomaticObjective


class Start(NamedTuple):
    """A starting point for each dataset, by parameter name, and which of them are worth a climb."""

    values: dict[str, Float[np.ndarray, "datasets ..."]]
    wanted: Bool[np.ndarray, " datasets"]


class AbstractProcess(eqx.Module):
    """A point process that can be sampled."""

    @final
    def sample(self, key: PRNGKeyArray, window: Interval, *, capacity: int) -> Events:
        """One exact realisation. If it outgrows `capacity`, it is not `ok`.

        The same key with more capacity gives the same realisation.
        """
        model, window = to_working_precision((self, as_interval(window)))
        return _sample(model, require_key(key), window, as_capacity(capacity))

    @property
    @abc.abstractmethod
    def _type_shape(self) -> tuple[int, ...]:
        """() for one type, or (types,)."""

    @abc.abstractmethod
    def _draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        """A realisation whose padding may hold anything finite."""

    @abc.abstractmethod
    def _rough_count(self, window: Interval) -> tuple[float, float]:
        """A guess at the mean and variance of the count, on the host, to size a buffer."""

    def _offspring(self) -> Float[Array, "types types"]:
        """The mean number of children of each type (row) of an event of each type (column)."""
        return jnp.zeros((1, 1))


class AbstractIntensityProcess(AbstractProcess):
    """A process in time with a conditional intensity λ, and so with a likelihood."""

    @final
    def log_likelihood(self, events: Events) -> Float[Array, ""]:
        """Σ log λ(tᵢ) − ∫ λ over the window, with no added constant.

        NaN if the events are not `ok` or a parameter is outside its domain.
        """
        return _log_likelihood(*self._checked(events))

    @final
    def intensity(self, t: ArrayLike, events: Events) -> Float[Array, "..."]:
        """λ(t) given the events strictly before `t`. Several types add a last axis."""
        return _at_times(type(self)._intensity, *self._checked(events), *_as_query(t, events))

    @final
    def compensator(self, t: ArrayLike, events: Events) -> Float[Array, "..."]:
        """∫ λ from the window's start to `t`. Several types add a last axis."""
        return _at_times(type(self)._compensator, *self._checked(events), *_as_query(t, events))

    @abc.abstractmethod
    def _log_likelihood(self, events: Events) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def _intensity(self, t: Extended, events: Events) -> Float[Array, "times *types"]: ...

    @abc.abstractmethod
    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times *types"]: ...

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        """Starting points taken from the data: more of them if there is time to be `thorough`."""
        return []

    def _objective(self, free: tuple[str, ...]) -> AbstractObjective:
        return AutomaticObjective(free)

    def _checked(self, events: Events) -> tuple[Any, Events]:
        require_events(events)
        if events.count.ndim:
            raise ValueError(
                "This method takes one sequence, but got a batch. Take one with `batch[i]`, or map "
                "over all, as in `jax.vmap(model.log_likelihood)(batch)`."
            )
        check_types(self, events)
        return to_working_precision((self, events))


def require_events(events: Any) -> Events:
    if not isinstance(events, Events):
        raise TypeError(
            f"Expected `Events`, but got {type(events).__name__}. Build them with "
            "`Events.from_times(times, window)`, and join several with `stack`."
        )
    return events


def check_types(model: AbstractProcess, events: Events) -> None:
    """Raise if the events, where they are concrete, have a type that the model lacks."""
    known = int(np.prod(model._type_shape))
    if events._types is None:
        if known > 1:
            raise ValueError(
                f"The model has {known} types, but the events have none. Build them with `types`."
            )
    elif not is_traced(events):
        types = np.asarray(events._types)
        live = np.arange(events.capacity) < np.asarray(events.count)[..., None]
        if (highest := types.max(where=live, initial=0)) >= known:
            label = f" ({events.labels[highest]!r})" if events.labels else ""
            raise ValueError(
                f"Unknown type {highest}{label}: the model has {known} type(s), numbered from 0. "
                "Give the model one entry for each type, or renumber the events with `labels`."
            )
    if events.history is not None:
        check_types(model, events.history)


def _as_query(t: ArrayLike, events: Events) -> tuple[Extended, bool]:
    if is_rounded(t) and events._times.low and not is_traced((t, events)):
        exact = np.unique(events._times.to_numpy()[: int(events.count)])
        rounded, sharing = np.unique(exact.astype(np.float32), return_counts=True)
        if np.isin(t, rounded[sharing > 1]).any():
            warnings.warn(
                "`t` has lost precision: in float32 it cannot tell some events apart, and is read "
                "as the first of them. Pass float64 times, such as `events.to_numpy()`.",
                PrecisionWarning,
                stacklevel=3,
            )
    return Extended.of(t), is_rounded(t)


def _is_usable(model: AbstractProcess, events: Events) -> Bool[Array, ""]:
    usable = is_in_domain(model) & events.ok
    for part in (events, events.history):
        if part is not None and part._types is not None:
            usable &= jnp.all((part._types < int(np.prod(model._type_shape))) | ~part.mask)
    return usable


@partial(jax.jit, static_argnames="capacity")
def _sample(model: AbstractProcess, key: PRNGKeyArray, window: Interval, capacity: int) -> Events:
    events = model._draw(seed_from(key), window, capacity)
    valid_model, valid_window = is_in_domain(model), window._is_valid()
    status = first_failure(
        (~valid_model, Status.INVALID_PARAMETERS),
        (~valid_window, Status.INVALID_WINDOW),
        (~events.ok, events.status),
    )
    count = jnp.where(valid_model & valid_window, events.count, 0)
    return replace(events, count=count, status=status)._with_clean_padding()


@jax.jit
def _log_likelihood(model: AbstractIntensityProcess, events: Events) -> Array:
    return nan_unless(_is_usable(model, events), model._log_likelihood(events))


@partial(jax.jit, static_argnames=("method", "rounded"))
def _at_times(
    method: Any, model: AbstractIntensityProcess, events: Events, t: Extended, rounded: bool
) -> Array:
    times = t.map(jnp.ravel)
    values = method(model, restore_digits(times, events) if rounded else times, events)
    values = jax.vmap(nan_unless)(_is_usable(model, events) & ~jnp.isnan(times.high), values)
    return values.reshape(*t.shape, *model._type_shape)
