"""What the models made of immigrants and their descendants have in common."""

import abc
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._algorithms.next_event import Hazard
from .._data.events import Events
from .._data.families import BEFORE_WINDOW, IMMIGRANT, UNKNOWN, Families
from .._data.interval import Interval, as_interval, time_resolution
from .._data.io.listing import as_capacity
from .._data.status import Status
from .._numerics.arrays import parts_of, replaced, spectral_radius
from .._numerics.extended import to_working_precision
from .._numerics.failure import or_nan
from .._numerics.variates import Seed, require_key, seed_from, uniform
from .._parts.kernels.base import AbstractKernel, internals_of, is_quadratic
from .._parts.kernels.terms import scaled
from .._parts.laws.base import AbstractLaw
from .._parts.laws.evaluation import log_survival
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .._summation.base import Excitation
from .._summation.timeline import Timeline
from .base import AbstractForecastingProcess
from .fit_specification import IntensityFit
from .validity import finished, is_usable, scorable

_PARENT_STREAMS = (1, 2)
# The share of lags that may be too short for the window to resolve, with no bias in a gradient.
_HARMLESS_FRACTION = 1e-4


class AbstractBranchingProcess(AbstractForecastingProcess):
    """Each event is an immigrant or an earlier one's child, and has children by the kernel."""

    kernel: eqx.AbstractVar[AbstractKernel]
    start: eqx.AbstractVar[str]

    @final
    @shardable
    def sample_families(self, key: PRNGKeyArray, window: Interval, *, capacity: int) -> Families:
        """Draw a realisation with each event's parent, generation and family.

        It has the law of `sample`, though not always the same events for the same key.

        Args:
            key: a JAX random key.
            window: the interval to sample on.
            capacity: the most events that the result can hold.

        Returns:
            `Families`, whose `events` are not `ok` if they outgrow `capacity`.
        """
        model, window = to_working_precision((self, as_interval(window)))
        return self._compiled_families(model, require_key(key), window, as_capacity(capacity))

    @final
    def immigrant_probability(self, events: Events) -> Float[Array, " capacity"]:
        """The probability that each event is an immigrant, given all the events.

        With Poisson immigrants it is baseline(tₙ) / λ(tₙ), as in stochastic declustering.

        Args:
            events: one sequence.

        Returns:
            A probability for each slot, which is 0 for padding.
        """
        return self._compute(self._compiled_probability, events)

    @final
    def sample_parents(self, key: PRNGKeyArray, events: Events) -> Int[Array, " capacity"]:
        """Draw every event's parent, jointly and given all the events.

        Args:
            key: a JAX random key.
            events: one sequence.

        Returns:
            For each slot, the parent's slot, −1 for an immigrant or padding, or −2 for a parent
            that is not among the window's events. All are −3 if the likelihood would be NaN.
        """
        return self._compute(self._compiled_parents, events, require_key(key))

    @abc.abstractmethod
    def _draw_families(self, seed: Seed, window: Interval, capacity: int) -> Families: ...

    @abc.abstractmethod
    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]: ...

    def _draw_immigrants(
        self, seed: Seed, timeline: Timeline, events: Events
    ) -> Bool[Array, " slots"]:
        """Draw which events are immigrants. By default they are independent given the events."""
        return uniform(seed, 0, timeline.slots) < self._immigrant_probabilities(timeline, events)

    def _timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        """Every event that excites, and the slot among them of the window's first event."""
        return Timeline.of(events), 0 if events.history is None else events.history.count

    def _excitation(self, events: Events) -> Excitation:
        return Excitation.of(self.kernel, self._timeline(events)[0])

    def _offspring_hazard(self, events: Events) -> Hazard:
        timeline, first = self._timeline(events)
        integral, width = Excitation.of(self.kernel, timeline).after_events()
        return Hazard(lambda slot, waits: integral(first + slot, waits), None, width)

    def _mean_impact(self) -> Any:
        """The mean of the factor that multiplies an event's kernel."""
        return 1.0

    def draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        return self._draw_families(seed, window, capacity).events

    def _biased(self) -> Self:
        # The families from before the window have no density here.
        if self.start == "stationary":
            return jax.tree.map(lambda _: True, self)
        return super()._biased()

    def _biased_next(self, window: Interval) -> Any:
        # Given a history, the start no longer matters. But the density is that of the times alone,
        # which is wrong for any lag that the sampler had to lengthen.
        flags, resolution = replaced(self, start="fresh")._biased(), time_resolution(window)  # noqa: SLF001
        for law in parts_of(self._timed_parts, AbstractLaw):
            is_unresolved = jnp.any(log_survival(law, resolution) < -_HARMLESS_FRACTION)
            flags = jax.tree.map(partial(jnp.logical_or, is_unresolved), flags)
        return flags

    @property
    def _timed_parts(self) -> Any:
        """The parts whose laws are those of lags or gaps."""
        return self.kernel

    def mean_offspring(self) -> Float[Array, "types types"]:
        return internals_of(self.kernel).mean_offspring() * self._mean_impact()

    def _check_past(self, events: Events) -> None:
        if self.start != "stationary":
            return
        past = events.history.window if events.history else None
        if past is None or (not is_traced(past) and np.any(np.equal(*past.to_numpy()))):
            raise ValueError(
                "With `start='stationary'`, the intensity depends on unseen events before the "
                "window. Use `past, future = events.split(t)` and score `future`, so that the "
                "events before `t` stand in for them."
            )

    def _check_stationary(self) -> None:
        if self.start == "stationary":
            require_subcritical(self.mean_offspring(), Status.NOT_STATIONARY.message)

    def _rough_families(
        self, immigrants: np.ndarray, dispersion: float, window: Interval
    ) -> tuple[float, float]:
        whole = np.asarray(self.mean_offspring(), float) if self.start == "stationary" else None
        impact = float(self._mean_impact())
        return rough_families(self.kernel, immigrants, dispersion, window, whole, impact)

    # A `program` is not bound to its instance, so callers pass each of these its model.

    @program("capacity")
    def _compiled_families(self, key: PRNGKeyArray, window: Interval, capacity: int) -> Families:
        families = self._draw_families(seed_from(key), window, capacity)
        return replace(families, events=finished(self, families.events))

    @program
    def _compiled_probability(self, events: Events) -> Array:
        usable, events = is_usable(self, events), scorable(events)
        timeline, first = self._timeline(events)
        probability = _in_window(self._immigrant_probabilities(timeline, events), first, events)
        # A failure keeps its slots, through which NaN reaches the gradient.
        return or_nan(usable, jnp.where(events.mask | ~usable, probability, 0))

    @program
    def _compiled_parents(self, events: Events, key: PRNGKeyArray) -> Array:
        (timeline, first), seed = self._timeline(events), seed_from(key)
        is_immigrant = self._draw_immigrants(seed, timeline, events)
        uniforms = jnp.stack([uniform(seed, stream, timeline.slots) for stream in _PARENT_STREAMS])
        parent = Excitation.of(self.kernel, timeline).parents(uniforms) - first
        parent = jnp.where(is_immigrant, IMMIGRANT, jnp.where(parent < 0, BEFORE_WINDOW, parent))
        parent = jnp.where(events.mask, _in_window(parent, first, events), IMMIGRANT)
        return jnp.where(
            is_usable(self, events) & jnp.isfinite(self.log_density(events)), parent, UNKNOWN
        )


Model = TypeVar("Model", bound=AbstractBranchingProcess)


class BranchingFit(IntensityFit[Model]):
    @property
    def links(self) -> str | None:
        usual = "branching" if hasattr(self.model.kernel, "branching") else None
        name = internals_of(self.model.kernel).weights_name or usual
        return f"kernel.{name}" if name else "kernel"

    @property
    def least_capacity(self) -> int:
        return 0 if is_quadratic(self.model.kernel) else super().least_capacity


def rough_families(
    kernel: AbstractKernel,
    immigrants: np.ndarray,
    dispersion: float,
    window: Interval,
    stationary_offspring: np.ndarray | None = None,
    impact: float = 1.0,
) -> tuple[float, float]:
    """Roughly the mean and the variance of the count, on the host.

    `immigrants` is the mean number of each type, and `dispersion` their variance over their mean.
    """
    start, end = window.to_numpy()
    terms = internals_of(kernel).terms_on_host(float(end - start))
    terms = scaled(terms, float(np.fmin(impact, 1e6)))
    identity = np.eye(len(immigrants))
    descendants = np.linalg.inv(identity - terms.rough_offspring(float(end - start)))
    counts = descendants @ immigrants
    if stationary_offspring is not None and spectral_radius(stationary_offspring) < 1:
        counts = np.linalg.solve(identity - stationary_offspring, immigrants)
    return counts.sum(), counts @ descendants.sum(0) ** 2 * max(dispersion, 1)


def require_subcritical(offspring: Float[Array, "types types"], remedy: str) -> None:
    if not is_traced(offspring) and (radius := spectral_radius(offspring)) >= 1:
        raise ValueError(
            f"`branching` has spectral radius {radius:.4g}, so no stationary regime. {remedy}"
        )


def check_start(start: Any, allowed: tuple[str, ...]) -> str:
    if not isinstance(start, str) or start not in allowed:
        raise ValueError(f"`start` must be one of {allowed}; got {start!r}.")
    return start


def stationary_slots(capacity: int) -> int:
    """How many slots a stationary sample needs, with room for events before the window."""
    return 4 * capacity + 1024


def _in_window(values: Array, first: Any, events: Events) -> Array:
    return values[first + jnp.arange(events.capacity, dtype=jnp.int32)]
