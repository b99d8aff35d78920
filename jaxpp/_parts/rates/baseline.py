"""The rate of a Poisson process in any of the forms that a user may give it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.datasets import Datasets
from ..._data.events import Events, counts_by_type
from ..._data.interval import Interval
from ..._data.points import Points
from ..._data.realisation import with_clean_padding
from ..._data.rearranging import merged, selected
from ..._data.regions.base import AbstractRegion
from ..._data.regions.coordinates import localised
from ..._data.regions.sections import Coords
from ..._data.windows import Window
from ..._numerics.extended import Extended
from ..._numerics.variates import Seed, categorical, child_seed, uniform
from ..._runtime.programs import program
from ..parameters import Domain, InitialValues, as_parameter, prefixed
from .base import (
    AbstractRandomRate,
    AbstractRate,
    draw_arrivals,
    guarded,
    initial_values_of,
    sum_of_logs,
)
from .constant import Constant
from .spatial import AbstractSpatialRate, AnyRate, checked_integral, draw_points, in_space, in_time

Rates = Float[Array, "*types"] | AbstractRate | tuple[AbstractRate, ...]

_TYPE_STREAM = 2


class Baseline(NamedTuple):
    """A Poisson process's rate: a number or a `rates` object, or one of either for each type."""

    rate: Any

    @property
    def type_shape(self) -> tuple[int, ...]:
        if isinstance(self.rate, tuple):
            return (len(self.rate),)
        return () if isinstance(self.rate, AnyRate) else self.rate.shape

    @property
    def varying(self) -> tuple[AbstractRate, ...]:
        """Each type's rate, or none if they are constant."""
        if isinstance(self.rate, AbstractRate):
            return (self.rate,)
        return self.rate if isinstance(self.rate, tuple) else ()

    @property
    def constant(self) -> Float[Array, " types"]:
        assert not isinstance(self.rate, AbstractRate | tuple)
        return self.rate.ravel()

    def in_space(self, dimension: int) -> AbstractSpatialRate:
        is_number = not isinstance(self.rate, AnyRate) and not self.type_shape
        return in_space(Constant(self.constant[0]) if is_number else self.rate, dimension)

    def by_type_in_space(self, dimension: int, linear: Callable[[Any], Array]) -> Array:
        """Column k of `linear(the rate of type k)`, which may give one column for all types."""
        if not self.type_shape:
            return linear(self.in_space(dimension))
        if isinstance(self.rate, tuple):
            each = [linear(in_space(rate, dimension)) for rate in self.rate]
            return jnp.stack([x[..., min(k, x.shape[-1] - 1)] for k, x in enumerate(each)], -1)
        unit = linear(Constant(jnp.ones((), self.rate.dtype)))
        return unit * jnp.expand_dims(self.rate.astype(unit.dtype), range(unit.ndim - 1))

    def value_at_points(self, x: Coords) -> Float[Array, "points types"]:
        return self.by_type_in_space(x.shape[1], lambda rate: rate.value_at_points(x)[:, None])

    def check_window(self, window: Window) -> None:
        for rate in self.rate if isinstance(self.rate, tuple) else [self.rate]:
            if isinstance(window, Interval):
                in_time(rate)
            elif isinstance(rate, AnyRate):
                in_space(rate, window.dimension)

    def draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        def draw(rate: Any, seed: Seed, types: Array | None) -> Events | Points:
            if not isinstance(window, Interval):
                points = draw_points(in_space(rate, window.dimension), seed, window, capacity)
                return replace(points, _types=types)
            arrivals = draw_arrivals(rate, seed, window, capacity)
            return Events(arrivals.times, arrivals.count, window, arrivals.status, types)

        if isinstance(self.rate, AnyRate):
            return draw(self.rate, seed, None)
        if isinstance(self.rate, tuple):
            streams = [
                draw(rate, child_seed(seed, kind), jnp.full(capacity, kind, jnp.int32))
                for kind, rate in enumerate(self.rate)
            ]
            return merged(streams, capacity)
        types = None
        if self.rate.ndim:
            types = categorical(uniform(seed, _TYPE_STREAM, jnp.arange(capacity)), self.rate)
        return draw(Constant(jnp.sum(self.rate)), seed, types)

    def log_density(self, events: Events | Points) -> Float[Array, ""]:
        return self.sum_of_logs(events) - jnp.sum(self.means(events.window))

    def sum_of_logs(self, events: Any) -> Float[Array, ""]:
        """Σ log rate, over the events."""
        if isinstance(self.rate, AnyRate | tuple) and isinstance(events.window, AbstractRegion):
            model, points = localised(events.window, (self, events))
            rates = model.value_at_points(with_clean_padding(points).coords)
            rates = jnp.take_along_axis(rates, points.types[:, None], axis=1, mode="clip")[:, 0]
            return jnp.sum(jnp.log(jnp.where(points.mask, rates, 1)))
        if self.varying:
            # Padding takes a time at which the rate is known to be finite.
            times = events.exact_times.where(events.mask, events.window.exact_end)
            first, *others = (
                sum_of_logs(rate, times, events.mask & (events.types == kind))
                for kind, rate in enumerate(self.varying)
            )
            return sum(others, first)
        counts = counts_by_type(events, self.constant.size).astype(self.constant.dtype)
        return jnp.sum(counts * jnp.log(jnp.where(counts > 0, self.constant, 1)))

    def value_at(self, t: Extended) -> Float[Array, "times types"]:
        if self.varying:
            return jnp.stack([guarded(rate).value_at(t) for rate in self.varying], axis=-1)
        return jnp.broadcast_to(self.constant, (*t.shape, self.constant.size))

    def own_rates(self, t: Extended, types: Int[Array, " n"]) -> Float[Array, " #n"]:
        """The rate of each event's own type."""
        if self.varying:
            return jnp.take_along_axis(self.value_at(t), types[:, None], axis=1)[:, 0]
        return self.constant if self.constant.size == 1 else self.constant[types]

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "times types"]:
        if self.varying:
            return jnp.stack([guarded(rate).cumulative(start, t) for rate in self.varying], axis=-1)
        return jnp.outer(t - start, self.constant)

    def means(self, window: Window) -> Float[Array, " types"]:
        """The expected number of events of each type in the window."""
        if not isinstance(window, Interval):
            own, region = localised(window, (self, window))
            return own.by_type_in_space(
                window.dimension, lambda x: checked_integral(x, region)[None]
            )
        return self.cumulative(window.exact_start, window.exact_end[None])[0]

    def initial_values(
        self, name: str, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        """Values, under this name, that would account for a `share` of each dataset's events."""
        if isinstance(self.rate, AnyRate):
            return prefixed(name, initial_values_of(self.rate, data, share))
        if not isinstance(self.rate, tuple):
            rates = data.counts_by_type(self.rate.size) * (share / data.length())[:, None]
            return {name: rates.reshape(-1, *self.rate.shape)}
        values = {}
        for kind, rate in enumerate(self.rate):
            own = data.transformed(_of_type, np.int32(kind))
            values |= prefixed(f"{name}.{kind}", initial_values_of(rate, own, share))
        return values


def as_rates(value: Any, name: str) -> Rates:
    """Check and convert an argument that gives a rate in time, or one for each type."""
    if isinstance(value, AnyRate):
        return in_time(value)
    items = value if isinstance(value, list | tuple) else [value]
    if items and all(isinstance(item, AbstractRate) for item in items):
        return tuple(map(in_time, items))
    if isinstance(value, AbstractRandomRate):
        raise TypeError(f"`{name}` is a random field. Use `Cox(field)`.")
    if any(map(callable, items)):
        raise TypeError(
            f"`{name}` must be all numbers or all `rates` objects. Wrap a function as "
            "`rates.Function(fn)`, and a constant among rates as `rates.LogLinear(log(c), 0.0)`."
        )
    rates = as_parameter(value, name, Domain.NON_NEGATIVE)
    if rates.ndim > 1 or not rates.size:
        raise ValueError(
            f"`{name}` must be a number or one for each type; got shape {rates.shape}."
        )
    return rates


@program
def mean_counts(baseline: Baseline, window: Window) -> Float[Array, " types"]:
    return baseline.means(window)


def _of_type(kind: Array, events: Events) -> Events:
    return selected(
        replace(events, history=None) if events.history else events, events.types == kind
    )
