"""Combinators that have a likelihood and an intensity whenever their parts allow it."""

import abc
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._algorithms.next_event import Hazard
from ..._algorithms.pgfl.test_function import Discretisation, TestFunction
from ..._algorithms.poisson.measure import MeanMeasure, PlainMeasure, Spans
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.realisation import places_of, with_clean_padding
from ..._data.regions.coordinates import localised
from ..._numerics.arrays import float_dtype, parts_of, take
from ..._numerics.extended import Extended
from ..._numerics.scaled import NEVER, Scaled
from ..._numerics.variates import Seed
from ..._parts.laws.base import AbstractLaw
from ..._parts.laws.evaluation import lattice_step
from ..._parts.marking import Marking, with_first_as_padding
from ..._parts.rates.baseline import Baseline
from ..base import AbstractForecastingProcess
from ..poisson import Poisson
from .base import AbstractCombinator

_OPTIONAL = frozenset(
    ("log_likelihood", "log_likelihood_terms", "intensity", "compensator", "draw_next")
)
# About how many numbers a costly rate needs for each of its values.
_COSTLY_WIDTH = 1024


class _Lacking(AttributeError, TypeError):
    """So that `hasattr` is false, as it is for any other model that lacks a method."""


class AbstractComposed(AbstractCombinator, AbstractForecastingProcess):
    """The defaults are for an operation that takes Poisson processes to a Poisson process."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            if name in _OPTIONAL and (reason := self._why_it_lacks(name)):
                raise _Lacking(
                    f"This {type(self).__name__} has no `{name}`, since {reason}. It can be "
                    "simulated, and matched to data through its functionals or `expectation`."
                )
            return super().__getattribute__(name)

    @abc.abstractmethod
    def _mean_measure(self) -> MeanMeasure | None:
        """Its mean measure, if it is a Poisson process and that has a density."""

    def _why_it_lacks(self, method: str) -> str | None:
        if not self._mean_measure():
            return "it is not a Poisson process with a known rate"
        kinds = {lattice_step(x) is None for x in parts_of(self, AbstractLaw)}
        if len(kinds) > 1 and method.startswith("log_likelihood"):
            return "some of its marks have a `step` and others have a density"
        return None

    @property
    def _measure(self) -> MeanMeasure:
        measure = self._mean_measure()
        assert measure is not None
        return measure

    def check_data(self, events: Any) -> None:
        super().check_data(events)
        if self.has_marks:
            Marking.check_columns(events, type(self).__name__, one_number=True)

    def log_density(self, events: Any) -> Float[Array, ""]:
        model, events = localised(events.window, (self, with_clean_padding(events)))
        measure, window = mean_measure_of(model), events.window
        assert measure is not None
        if isinstance(window, Interval):
            window = Spans(window.exact_start, window.exact_end[None])
        logs = _own_logs(measure.density(*places_and_marks(events, self.has_marks)), events)
        return jnp.sum(logs) - jnp.sum(measure.mass(window))

    def log_mark_densities(self, events: Events) -> Float[Array, " capacity"]:
        if not self.has_marks:
            return super().log_mark_densities(events)
        places, marks = places_and_marks(events, True)
        rates = self._measure.rate(places)
        joint = _own_logs(self._measure.density(places, marks), events)
        ground = _own_logs(Scaled(rates, jnp.zeros_like(rates)), events)
        return jnp.where(ground > -jnp.inf, joint - ground, 0)

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        return self._measure.rate(t)

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        return self._measure.mass(Spans(events.window.exact_start, t))

    def _hazard(self, events: Events) -> Hazard:
        def rate(slot: Array, waits: Array) -> Array:
            return self._measure.rate(events.exact_times[slot] + Extended.of(waits))

        return Hazard(None, rate, _COSTLY_WIDTH if self._measure.is_costly else 1)

    def draw_next(self, seed: Seed, forecast_state: Any, window: Interval, capacity: int) -> Events:
        return self.draw(seed, window, capacity)

    def _log_pgfl_next(
        self, z: TestFunction, forecast_state: Any, window: Interval, grid: Discretisation
    ) -> Scaled:
        return self._log_pgfl(z, window, grid)


def mean_measure_of(model: Any) -> MeanMeasure | None:
    """The mean measure of a model that is a Poisson process, if it has a density."""
    if isinstance(model, Poisson):
        return PlainMeasure(Baseline(model.rate))
    return model._mean_measure() if isinstance(model, AbstractComposed) else None  # noqa: SLF001


def places_and_marks(events: Any, has_marks: bool) -> tuple[Any, Any]:
    """With the first event as padding, since a user's functions are known to be defined there."""
    places = take(places_of(events), jnp.where(events.mask, jnp.arange(events.capacity), 0))
    if not has_marks:
        return places, None
    return places, jax.tree.map(lambda x: x.astype(float_dtype()), with_first_as_padding(events))


def _own_logs(density: Scaled, events: Any) -> Float[Array, " capacity"]:
    """The log density of each event for its own type, and 0 for padding."""
    slots = jnp.arange(events.capacity)
    factor, exponent = (x[slots, events.types.clip(0, x.shape[1] - 1)] for x in density)
    exponent = jnp.where(exponent < NEVER / 2, -jnp.inf, exponent)
    return jnp.log(jnp.where(events.mask, factor, 1)) + jnp.where(events.mask, exponent, 0)
