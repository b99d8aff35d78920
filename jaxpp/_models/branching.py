"""What the models made of immigrants and their descendants have in common."""

import abc
from dataclasses import replace
from typing import Any, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._data.events import Events
from .._data.families import BEFORE_WINDOW, IMMIGRANT, UNKNOWN, Families
from .._data.interval import Interval, as_interval
from .._data.io.listing import as_capacity
from .._data.status import Status
from .._numerics.arrays import float_dtype, spectral_radius
from .._numerics.extended import to_working_precision
from .._numerics.failure import or_nan
from .._numerics.variates import Seed, require_key, seed_from, uniform
from .._parts.kernels.base import AbstractKernel
from .._parts.kernels.exponential import AbstractExponentials
from .._parts.kernels.terms import Terms, scaled
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .._summation.base import Excitation, is_quadratic
from .._summation.timeline import Timeline
from .base import AbstractForecastingProcess, finished, is_usable, scorable
from .fit_specification import IntensityFit

_PARENT_STREAMS = (1, 2)


class AbstractBranchingProcess(AbstractForecastingProcess):
    """Each event is an immigrant or an earlier one's child, and has children by the kernel."""

    kernel: eqx.AbstractVar[AbstractKernel]
    start: eqx.AbstractVar[str]

    @final
    @shardable
    def sample_families(self, key: PRNGKeyArray, window: Interval, *, capacity: int) -> Families:
        """A realisation with each event's parent, generation and family.

        It has the law of `sample`, though not always the same events for the same key.
        """
        model, window = to_working_precision((self, as_interval(window)))
        return _sample_families(model, require_key(key), window, as_capacity(capacity))

    @final
    def immigrant_probability(self, events: Events) -> Float[Array, " capacity"]:
        """The probability that each event is an immigrant, given all the events. 0 for padding."""
        return self._compute(_immigrant_probability, events)

    @final
    def sample_parents(self, key: PRNGKeyArray, events: Events) -> Int[Array, " capacity"]:
        """Every event's parent, drawn jointly given all the events.

        Each is the parent's slot, −1 for an immigrant or padding, or −2 for a parent that is not
        among the window's events. All are −3 where the likelihood would be NaN.
        """
        return self._compute(_sample_parents, events, require_key(key))

    @abc.abstractmethod
    def _draw_families(self, seed: Seed, window: Interval, capacity: int) -> Families: ...

    @abc.abstractmethod
    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]: ...

    def _draw_immigrants(
        self, seed: Seed, timeline: Timeline, events: Events
    ) -> Bool[Array, " slots"]:
        """Independently, unless the immigrants depend on each other."""
        return uniform(seed, 0, timeline.slots) < self._immigrant_probabilities(timeline, events)

    def _timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        """Everything that excites, and the slot there of the window's first event."""
        return Timeline.of(events), 0 if events.history is None else events.history.count

    def _excitation(self, events: Events) -> Excitation:
        return Excitation.of(self.kernel, self._timeline(events)[0])

    def _mean_impact(self) -> Any:
        """How many times the kernel's children an event has on average."""
        return 1.0

    def draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        return self._draw_families(seed, window, capacity).events

    def _biased(self) -> Self:
        # The families from before the window have no density here.
        if self.start == "stationary":
            return jax.tree.map(lambda _: True, self)
        return super()._biased()

    def mean_offspring(self) -> Float[Array, "types types"]:
        return self.kernel._terms().branching.sum(-1) * self._mean_impact()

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


Model = TypeVar("Model", bound=AbstractBranchingProcess)


class BranchingFit(IntensityFit[Model]):
    @property
    def links(self) -> str | None:
        usual = "branching" if hasattr(self.model.kernel, "branching") else None
        return ".".join(filter(None, ("kernel", self.model.kernel._strengths or usual)))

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
    """The count's mean and variance, from the immigrants' means and variance over mean."""
    start, end = window.to_numpy()
    terms = scaled(_terms_on_host(kernel, float(end - start)), float(np.fmin(impact, 1e6)))
    identity = np.eye(len(immigrants))
    descendants = np.linalg.inv(identity - terms.rough_offspring(float(end - start)))
    counts = descendants @ immigrants
    if stationary_offspring is not None and spectral_radius(stationary_offspring) < 1:
        counts = np.linalg.solve(identity - stationary_offspring, immigrants)
    return counts.sum(), counts @ descendants.sum(0) ** 2 * max(dispersion, 1)


def _terms_on_host(kernel: AbstractKernel, length: float) -> Terms:
    if isinstance(kernel, AbstractExponentials):
        return jax.device_get(kernel)._terms()
    return jax.device_get(_terms_within(kernel, np.asarray(length, float_dtype())))


@program
def _terms_within(kernel: AbstractKernel, length: Array) -> Terms:
    return kernel._terms(length)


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
    """Room for the events before the window too."""
    return 4 * capacity + 1024


@program("capacity")
def _sample_families(
    model: AbstractBranchingProcess, key: PRNGKeyArray, window: Interval, capacity: int
) -> Families:
    families = model._draw_families(seed_from(key), window, capacity)
    return replace(families, events=finished(model, families.events))


def _in_window(values: Array, first: Any, events: Events) -> Array:
    return values[first + jnp.arange(events.capacity, dtype=jnp.int32)]


@program
def _immigrant_probability(model: AbstractBranchingProcess, events: Events) -> Array:
    usable, events = is_usable(model, events), scorable(events)
    timeline, first = model._timeline(events)
    probability = _in_window(model._immigrant_probabilities(timeline, events), first, events)
    # A failure keeps its slots, through which NaN reaches the gradient.
    return or_nan(usable, jnp.where(events.mask | ~usable, probability, 0))


@program
def _sample_parents(model: AbstractBranchingProcess, events: Events, key: PRNGKeyArray) -> Array:
    (timeline, first), seed = model._timeline(events), seed_from(key)
    is_immigrant = model._draw_immigrants(seed, timeline, events)
    uniforms = jnp.stack([uniform(seed, stream, timeline.slots) for stream in _PARENT_STREAMS])
    parent = Excitation.of(model.kernel, timeline).parents(uniforms) - first
    parent = jnp.where(is_immigrant, IMMIGRANT, jnp.where(parent < 0, BEFORE_WINDOW, parent))
    parent = jnp.where(events.mask, _in_window(parent, first, events), IMMIGRANT)
    return jnp.where(
        is_usable(model, events) & jnp.isfinite(model.log_density(events)), parent, UNKNOWN
    )
