"""The Poisson process."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._algorithms.pgfl.mesh import Mesh
from .._algorithms.pgfl.test_function import Grid, TestFunction
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.interval import Interval
from .._data.points import Points
from .._data.rearranging import merged, selected
from .._data.regions.base import Coords
from .._data.regions.coordinates import localised
from .._data.windows import Window
from .._numerics.extended import Extended
from .._numerics.scaled import Scaled
from .._numerics.variates import Seed, categorical, child_seed, uniform
from .._parts.fields.base import AbstractField
from .._parts.parameters import Domain, InitialValues, as_parameter, prefixed
from .._parts.profile import AnyRate
from .._parts.rates.base import AbstractRate
from .._parts.rates.constant import Constant
from .._parts.rates.spatial import AbstractSpatialRate, in_space, in_time
from .._runtime.programs import program
from .base import AbstractForecastingProcess, Start
from .second_order import AbstractSecondOrderProcess, Distances

Rates = Float[Array, "*types"] | AbstractRate | tuple[AbstractRate, ...]

_TYPE_STREAM = 2


@final
class Poisson(AbstractForecastingProcess, AbstractSecondOrderProcess):
    """Events that do not depend on each other: λ(t) = rate(t), in time or in space.

    Args:
        rate: a number or a `rates` object. In time, also a list with one for each type.
    """

    rate: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, rate: ArrayLike | AnyRate | Sequence[AbstractRate]) -> None:
        self.rate = rate if isinstance(rate, AnyRate) else as_rates(rate, "rate")

    @property
    def _type_shape(self) -> tuple[int, ...]:
        if isinstance(self.rate, tuple):
            return (len(self.rate),)
        return () if isinstance(self.rate, AnyRate) else self.rate.shape

    @property
    def _depends_on_the_past(self) -> bool:
        return False

    @property
    def _varying(self) -> tuple[AbstractRate, ...]:
        """Each type's rate, or none if they are constant."""
        if isinstance(self.rate, AbstractRate):
            return (self.rate,)
        return self.rate if isinstance(self.rate, tuple) else ()

    @property
    def _constant(self) -> Float[Array, " types"]:
        assert not isinstance(self.rate, AbstractRate | tuple)
        return self.rate.ravel()

    def _in_space(self, dimension: int) -> AbstractSpatialRate:
        is_number = not isinstance(self.rate, AnyRate) and not self._type_shape
        return in_space(Constant(self._constant[0]) if is_number else self.rate, dimension)

    def _check_window(self, window: Window) -> None:
        if isinstance(window, Interval):
            in_time(self.rate)
        else:
            self._in_space(window.dimension)

    def _mean_rate(self, x: Coords) -> Float[Array, " points"]:
        return self._in_space(x.shape[1])._at_points(x)

    def _excess_pairs(self, r: Distances, dimension: int, cumulative: bool) -> Distances:
        return jnp.zeros_like(r)

    def _draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        if not isinstance(window, Interval):
            return self._in_space(window.dimension)._scatter(seed, window, capacity)

        def draw(rate: AbstractRate, seed: Seed, types: Array | None) -> Events:
            arrivals = rate._arrivals(seed, window, capacity)
            return Events(arrivals.times, arrivals.count, window, arrivals.status, types)

        if isinstance(self.rate, AbstractRate):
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

    def _draw_next(
        self, seed: Seed, forecast_state: None, window: Interval, capacity: int
    ) -> Events:
        return self._draw(seed, window, capacity)

    def _log_likelihood(self, events: Events | Points) -> Float[Array, ""]:
        return self._sum_of_logs(events) - jnp.sum(self._means(events.window))

    def _sum_of_logs(self, events: Events | Points) -> Float[Array, ""]:
        """Σ log rate, over the events."""
        if isinstance(events, Points):
            model, points = localised(events.window, (self, events))
            rates = model._mean_rate(points._with_clean_padding().coords)
            return jnp.sum(jnp.log(jnp.where(points.mask, rates, 1)))
        if self._varying:
            # Padding takes a time at which the rate is known to be finite.
            times = events._times.where(events.mask, events.window._end)
            first, *others = (
                rate._sum_of_logs(times, events.mask & (events.types == kind))
                for kind, rate in enumerate(self._varying)
            )
            return sum(others, first)
        counts = events._counts_by_type(self._constant.size).astype(self._constant.dtype)
        return jnp.sum(counts * jnp.log(jnp.where(counts > 0, self._constant, 1)))

    def _intensity(self, t: Extended, events: Any = None) -> Float[Array, "times types"]:
        if self._varying:
            return jnp.stack([rate._at(t) for rate in self._varying], axis=-1)
        return jnp.broadcast_to(self._constant, (*t.shape, self._constant.size))

    def _own_rates(self, t: Extended, types: Int[Array, " n"]) -> Float[Array, " #n"]:
        """The rate of each event's own type."""
        if self._varying:
            return jnp.take_along_axis(self._intensity(t), types[:, None], axis=1)[:, 0]
        return self._constant if self._constant.size == 1 else self._constant[types]

    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        return self._integrals(events.window._start, t)

    def _integrals(self, start: Extended, t: Extended) -> Float[Array, "times types"]:
        if self._varying:
            return jnp.stack([rate._integral(start, t) for rate in self._varying], axis=-1)
        return jnp.outer(t - start, self._constant)

    def _means(self, window: Window) -> Float[Array, " types"]:
        if not isinstance(window, Interval):
            rate, region = localised(window, (self._in_space(window.dimension), window))
            return rate._mass(region)[None]
        return self._integrals(window._start, window._end[None])[0]

    def _log_pgfl(self, z: Any, window: Window, grid: Grid) -> Scaled:
        if not isinstance(window, Interval):
            return Scaled.exp(z.integral(self._in_space(window.dimension), grid.resolution))
        mesh = Mesh.of(z, window, grid)
        return self._of_excess(mesh, mesh.sample(z, self._type_count).excess)

    def _log_pgfl_next(
        self, z: TestFunction, forecast_state: None, window: Interval, grid: Grid
    ) -> Scaled:
        return self._log_pgfl(z, window, grid)

    def _of_excess(self, mesh: Mesh, excess: Inexact[Array, "panels nodes types"]) -> Scaled:
        """exp ∫ rate · (z − 1)."""
        if not self._varying:
            return Scaled.exp(jnp.sum(self._constant.astype(excess.dtype) * mesh.integral(excess)))
        each = [mesh.integral_against(x, excess[..., kind]) for kind, x in enumerate(self._varying)]
        return Scaled.exp(jnp.sum(jnp.stack(each)))

    def _rough_count(self, window: Window) -> tuple[float, float]:
        mean = float(np.sum(mean_counts(self, window)))
        return mean, mean

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        values = self._guess("rate", data, np.ones(data.count))
        return [Start(values, np.ones(data.count, bool))] if values else []

    def _guess(
        self, name: str, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        """Values, under this name, that would account for a `share` of each dataset's events."""
        if isinstance(self.rate, AnyRate):
            return prefixed(name, self.rate._guess(data, share))
        if not isinstance(self.rate, tuple):
            rates = data.counts_by_type(self.rate.size) * (share / data.length())[:, None]
            return {name: rates.reshape(-1, *self.rate.shape)}
        guess = {}
        for kind, rate in enumerate(self.rate):
            own = data.transformed(_of_type, np.int32(kind))
            guess |= prefixed(f"{name}.{kind}", rate._guess(own, share))
        return guess


def as_rates(value: Any, name: str) -> Rates:
    if isinstance(value, AnyRate):
        return in_time(value)
    items = value if isinstance(value, list | tuple) else [value]
    if items and all(isinstance(item, AbstractRate) for item in items):
        return tuple(map(in_time, items))
    if isinstance(value, AbstractField):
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
def mean_counts(model: Poisson, window: Window) -> Float[Array, " types"]:
    return model._means(window)


def _of_type(kind: Array, events: Events) -> Events:
    return selected(replace(events, history=None), events.types == kind)
