"""What the models made of immigrants and their descendants have in common."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._algorithms.grid_search import Scales, kernel_starts
from .._algorithms.hawkes import stationary
from .._algorithms.next_event import Hazard
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.families import BEFORE_WINDOW, IMMIGRANT, UNKNOWN, Families
from .._data.interval import Interval, as_interval, time_resolution
from .._data.io.listing import as_capacity
from .._data.realisation import live_rows
from .._data.status import Status
from .._data.stretches import stretches_of
from .._numerics.arrays import float_dtype, parts_of, replaced, spectral_radius
from .._numerics.extended import to_working_precision
from .._numerics.failure import nan_unless, or_nan
from .._numerics.variates import Seed, require_key, seed_from, uniform
from .._parts.functions import UserFunction
from .._parts.kernels.base import AbstractKernel, internals_of, is_quadratic
from .._parts.kernels.terms import scaled
from .._parts.laws.base import AbstractLaw, require_mark_law
from .._parts.laws.evaluation import log_survival
from .._parts.marking import Marking
from .._parts.parameters import InitialValues, is_in_domain, with_values
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .._summation.base import Excitation
from .._summation.timeline import Timeline
from .base import AbstractIntensityProcess, biased_parameters, prepared
from .fit_specification import IntensityFit
from .validity import finished, is_usable, scorable

_PARENT_STREAMS = (1, 2)
# The share of lags that may be too short for the window to resolve, with no bias in a gradient.
_HARMLESS_FRACTION = 1e-4


class AbstractBranchingProcess(AbstractIntensityProcess):
    """Each event is an immigrant or an earlier one's child, and has children by the kernel."""

    kernel: eqx.AbstractVar[AbstractKernel]
    start: eqx.AbstractVar[Any]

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
        model, checked = prepared(self, as_interval(window))
        return self._compiled_families(model, require_key(key), checked, as_capacity(capacity))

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

    @property
    @shardable
    def spectral_radius(self) -> Float[Array, ""]:
        """The spectral radius of the matrix A of mean numbers of children, or the branching ratio.

        A[i, j] = E impact · ∫ hᵢⱼ. The process has a stationary regime if this is below 1.
        """
        self._drawn_marking()
        model = to_working_precision(self)
        return or_nan(is_in_domain(model), stationary.spectral_radius(model.mean_offspring()))

    @property
    @abc.abstractmethod
    def _marking(self) -> Marking | None: ...

    @property
    def _law_argument(self) -> str:
        """The argument that gives the marks a law, as an error message quotes it."""
        return "`marks=law`"

    def _drawn_marking(self) -> Marking | None:
        """The marking, after a check that the marks have a law."""
        if self._marking is not None and self._marking.law is None:
            raise ValueError(
                f"This {type(self).__name__} has no law for its marks, so it can only score events "
                f"that have them. Build it with {self._law_argument}."
            )
        return self._marking

    @property
    def has_marks(self) -> bool:
        return self._marking is not None

    def _mean_impact(self) -> Any:
        """The mean of the factor that multiplies an event's kernel."""
        return 1.0 if self._marking is None else self._marking.moment()

    def check_data(self, events: Events) -> None:
        super().check_data(events)
        if self._marking is not None:
            self._marking.check(events, type(self).__name__)

    def log_mark_densities(self, events: Events) -> Float[Array, " capacity"]:
        if self._marking is None or self._marking.law is None:
            return super().log_mark_densities(events)
        return self._marking.log_densities(events.marks, events.mask)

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

    def _draw_parents(
        self, timeline: Timeline, events: Events, uniforms: Float[Array, "2 slots"]
    ) -> Int[Array, " slots"]:
        """Draw the slot of each event's parent, as if it were known to have one."""
        return Excitation.of(self.kernel, timeline).parents(uniforms)

    def _timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        """Every event that excites, and the slot among them of the window's first event."""
        first = 0 if events.history is None else events.history.count
        return Timeline.of(events, impacts_by(self._marking)), first

    def _excitation(self, events: Events) -> Excitation:
        return Excitation.of(self.kernel, self._timeline(events)[0])

    def _offspring_hazard(self, events: Events) -> Hazard:
        timeline, first = self._timeline(events)
        integral, width = Excitation.of(self.kernel, timeline).after_events()
        return Hazard(lambda slot, waits: integral(first + slot, waits), None, width)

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
        flags, resolution = biased_parameters(self._from_nothing()), time_resolution(window)
        for law in parts_of(self._timed_parts, AbstractLaw):
            is_unresolved = jnp.any(log_survival(law, resolution) < -_HARMLESS_FRACTION)
            flags = jax.tree.map(partial(jnp.logical_or, is_unresolved), flags)
        return flags

    def _from_nothing(self) -> Self:
        """The same parameters, with no events before the window."""
        return replaced(self, start="fresh")

    @property
    def _timed_parts(self) -> Any:
        """The parts whose laws are those of lags or gaps."""
        return self.kernel

    def mean_offspring(self) -> Float[Array, "types types"]:
        return internals_of(self.kernel).mean_offspring() * self._mean_impact()

    def _check_past(self, events: Events) -> None:
        if self.start != "stationary":
            return
        if not _has_burn_in(events):
            raise ValueError(
                "With `start='stationary'`, the intensity depends on unseen events before the "
                "window. Use `past, future = events.split(t)` and score `future`, so that the "
                "events before `t` stand in for them, or leave those out with `events.scored_in`."
            )

    def _check_stationary(self) -> None:
        if self.start == "stationary":
            require_subcritical(self.mean_offspring(), Status.NOT_STATIONARY.message)

    def _regime_at(self, immigration: Float[Array, " types"]) -> stationary.Regime:
        """The stationary regime, if the immigrants have these long-run rates."""
        model, marking = to_working_precision((self, self._drawn_marking()))
        require_subcritical(model.mean_offspring(), "Use `count_moments` on a window.")
        rates = nan_unless(is_in_domain(model), immigration)
        terms = internals_of(model.kernel).terms()
        if marking is None:
            return stationary.Regime(rates, terms, jnp.zeros((), rates.dtype))
        mean = marking.moment()
        return stationary.Regime(rates, scaled(terms, mean), marking.moment(2) / mean**2 - 1)

    def _by_pair(self, function: Callable[[Array], Array], x: ArrayLike) -> Array:
        x = jnp.asarray(x, float_dtype())
        return function(x.ravel()).reshape(x.shape + 2 * self.type_shape)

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
        parent = self._draw_parents(timeline, events, uniforms) - first
        parent = jnp.where(is_immigrant, IMMIGRANT, jnp.where(parent < 0, BEFORE_WINDOW, parent))
        parent = jnp.where(events.mask, _in_window(parent, first, events), IMMIGRANT)
        return jnp.where(
            is_usable(self, events) & jnp.isfinite(self.log_density(events)), parent, UNKNOWN
        )


Model = TypeVar("Model", bound=AbstractBranchingProcess)


@dataclass(frozen=True)
class BranchingFit(IntensityFit[Model]):
    marking: Marking | None

    @property
    def links(self) -> str | None:
        usual = "branching" if hasattr(self.model.kernel, "branching") else None
        name = internals_of(self.model.kernel).weights_name or usual
        return f"kernel.{name}" if name else "kernel"

    @property
    def least_capacity(self) -> int:
        return 0 if is_quadratic(self.model.kernel) else super().least_capacity

    def timeline(self, events: Events) -> Timeline:
        return Timeline.of(events, impacts_by(self.marking))

    def check(self, events: Events, free: tuple[str, ...] = ()) -> None:
        if self.marking is not None:
            self.marking.check_support(events)

    def fitted_marks(self, events: Events, free: tuple[str, ...]) -> np.ndarray | None:
        is_fitted = any(x.startswith(("marks.", "magnitudes.")) for x in free)
        if self.marking is None or self.marking.step is not None or not is_fitted:
            return None
        return live_rows(events, events.marks).astype(float) - float(self.marking.origin)

    def mean_impacts_in(
        self, data: Datasets, values: InitialValues
    ) -> Float[np.ndarray, " datasets"]:
        """The mean impact of each dataset's events, with these values of the parameters."""
        if self.marking is None or self.marking.impact is None:
            return np.ones(data.count)
        total, count = data.total(_impact_and_count, self.model, values, np.arange(data.count))
        return total / count

    def observed_impact(self, data: Datasets, values: InitialValues) -> np.ndarray | None:
        lacks_law = self.marking is not None and self.marking.law is None
        return self.mean_impacts_in(data, values) if lacks_law else None

    def kernel_starts(
        self, data: Datasets, free: tuple[str, ...], exhaustive: bool
    ) -> list[tuple[InitialValues, Scales]]:
        """Starting values for the `kernel`, allowing for the impacts that multiply it."""
        starts = kernel_starts(self.model.kernel, data, free, exhaustive)
        impact = self.mean_impacts_in(data, {})
        for values, _ in starts:
            if self.links in values:
                values[self.links] = (values[self.links].T / np.where(impact > 0, impact, 1)).T
        return starts


def as_marks_and_impact(marks: Any, impact: Any) -> tuple[AbstractLaw | None, UserFunction | None]:
    """Check a constructor's `marks` and `impact`."""
    marks = None if marks is None else require_mark_law(marks, "marks")
    impact = None if impact is None else UserFunction(impact, "impact", of_marks=True)
    if impact is not None and impact.reads_marks:
        raise TypeError("`impact` must take one argument, the mark.")
    return marks, impact


def marking_of(marks: AbstractLaw | None, impact: UserFunction | None) -> Marking | None:
    if marks is None and impact is None:
        return None
    return Marking(marks, impact and Partial(UserFunction.__call__, impact))


def impacts_by(marking: Marking | None) -> Callable[[Events], Any]:
    """The function that gives a timeline its impacts."""
    return (lambda _: None) if marking is None else marking.impacts_of


def check_kernel_shape(kernel: AbstractKernel, name: str, type_shape: tuple[int, ...]) -> None:
    """Raise unless the kernel has as many types as the argument that gives the immigrants."""
    if type_shape != kernel.type_shape:
        weights = internals_of(kernel).weights_name or "cumulative"
        raise ValueError(
            f"Mismatched shapes: `{name}` has {type_shape}, but the kernel's `{weights}` calls for "
            f"{kernel.type_shape}. With d types, `{name}` has d entries and the kernel is d × d."
        )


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


def _has_burn_in(events: Events) -> bool:
    """Whether every sequence has some time before any is scored, as far as can be seen."""
    if (stretches := stretches_of(events)) is None and events.history is None:
        return False
    origin = (events.history or events).window.exact_start
    if is_traced((origin, events.window, stretches)):
        return True
    first = events.window.to_numpy()[0]
    if stretches is not None:
        starts = np.nan_to_num(stretches.to_numpy()[..., 0], nan=np.inf)
        first = np.maximum(first, starts.min((-2, -1)))
    return bool(np.all(first > origin.to_numpy()))


def _in_window(values: Array, first: Any, events: Events) -> Array:
    return values[first + jnp.arange(events.capacity, dtype=jnp.int32)]


def _impact_and_count(model: Any, values: InitialValues, events: Events) -> tuple[Array, Array]:
    timeline = with_values(model, values).fit_specification().timeline(events)
    return jnp.sum(timeline.weights), timeline.count
