"""The renewal Hawkes process."""

from dataclasses import replace
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._algorithms.branching.ancestors import Past
from .._algorithms.branching.density import censoring_lag, drawn_excitation
from .._algorithms.branching.forest import Forest, Nodes
from .._algorithms.branching.sampler import cluster, with_pending
from .._algorithms.grid_search import kernel_starts
from .._algorithms.next_event import Hazard
from .._algorithms.objective import AbstractObjective, AutomaticObjective
from .._algorithms.pgfl.family import FamilyPgfl
from .._algorithms.pgfl.renewals import shortest_gap
from .._algorithms.pgfl.test_function import Discretisation, TestFunction
from .._algorithms.renewal import posterior
from .._algorithms.renewal.clock import STARTS, Clock, StartName, origin_of
from .._algorithms.renewal.filtering import Filter
from .._algorithms.renewal.labelled import labelled_log_likelihood
from .._algorithms.renewal.objective import RenewalHawkesObjective
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.families import IMMIGRANT, Families
from .._data.interval import Interval
from .._data.status import Status
from .._numerics.arrays import replaced
from .._numerics.extended import Extended
from .._numerics.failure import nan_unless, or_nan
from .._numerics.limits import whole_number
from .._numerics.scaled import Scaled
from .._numerics.variates import Seed, categorical, uniform
from .._numerics.walk import Walk
from .._parts.kernels.base import AbstractKernel, require_kernel
from .._parts.laws.base import AbstractLaw, initial_values_from_moments, require_law
from .._parts.laws.evaluation import log_density_as_drawn, mean_of
from .._parts.parameters import prefixed
from .._runtime.cpu import on_cpu
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .._summation.base import Excitation
from .._summation.timeline import PendingOffspring, Timeline
from .branching import AbstractBranchingProcess, BranchingFit, check_start, stationary_slots
from .fit_specification import FitSpecification, Start
from .renewal import ClockFit, gap_moments, one_type_terms
from .terms import LikelihoodTerms, waits_of
from .validity import is_usable, scorable

# A stationary sample follows the clock back this many mean gaps, or the window's length if longer.
_GAPS_BEFORE = 64
_CANDIDATE_STREAM = 2

ForecastState = tuple[PendingOffspring, posterior.LastImmigrant]


@final
class RenewalHawkes(AbstractBranchingProcess):
    """Immigrants arrive as a renewal process, and every event has children at the rate h.

    λ(t) = hazard(t − the time of the last immigrant) + Σ h(t − tₙ). Which events are immigrants is
    hidden, so every method averages over that, given the observed times, by a forward filter.

    Args:
        gaps: the law of the gaps between immigrants, from `laws`.
        kernel: h, from `kernels`, for one type.
        start: as for `Renewal`. The event of `"event"` has children too. `"delayed"` makes the
            immigrants stationary, and `"stationary"` adds the families from before the window.
        candidates: a limit on the work. Results are NaN if more than so many of the latest events
            may be the last immigrant. By default there is none, and verbs lift it.

    Examples:
        >>> model = pp.RenewalHawkes(pp.laws.Weibull(2.0, 1.0), pp.kernels.Exponential(0.5, 1.0))
        >>> events = pp.Events.from_times([1.0, 2.0], pp.Interval(0, 3))
        >>> round(float(model.labelled_log_likelihood(events, [True, False])), 4)
        -6.7484
    """

    gaps: AbstractLaw
    kernel: AbstractKernel
    start: str = eqx.field(static=True)
    candidates: int | None = eqx.field(static=True)

    def __init__(
        self,
        gaps: AbstractLaw,
        kernel: AbstractKernel,
        start: StartName = "fresh",
        *,
        candidates: int | None = None,
    ) -> None:
        self.gaps, self.kernel = require_law(gaps, "gaps"), require_kernel(kernel)
        self.start = check_start(start, STARTS)
        self.candidates = (
            None if candidates is None else whole_number(candidates, "candidates", 2**63, 2)
        )
        if kernel.type_shape:
            raise ValueError(
                "`RenewalHawkes` has one type, so its kernel's `branching` cannot be a matrix."
            )
        Clock(gaps, start).check()

    def __check_init__(self) -> None:
        self._check_stationary()

    @shardable
    def labelled_log_likelihood(self, events: Events, is_immigrant: ArrayLike) -> Float[Array, ""]:
        """The log-likelihood of the times together with which of them are immigrants.

        It is the immigrants' renewal log-likelihood, plus the log excitation at each other event,
        less the integral of the excitation over the window.

        Args:
            events: one sequence, without a history.
            is_immigrant: a boolean for each event, in time order. It may cover the padding too.

        Returns:
            A scalar, which is NaN if the events are not `ok` or a parameter is outside its domain.
        """
        flags = jnp.asarray(is_immigrant)
        if flags.dtype != bool and flags.size:
            raise TypeError(
                f"`is_immigrant` must be boolean, as `parent == -1` is; got {flags.dtype}."
            )
        if events.history is not None:
            raise ValueError(
                "The labels do not cover the events' history. Score the whole sequence."
            )
        short = not is_traced(events) and flags.size < np.min(events.count)
        if flags.ndim != 1 or flags.size > events.capacity or short:
            raise ValueError(
                f"Mismatched lengths: `is_immigrant` has shape {flags.shape}. Give one flag for "
                "each event."
            )
        return self._compute(_labelled_log_likelihood, events, flags.astype(bool))

    @property
    def _clock(self) -> Clock:
        return Clock(self.gaps, self.start)

    @property
    def type_shape(self) -> tuple[int, ...]:
        return ()

    def _draw_families(self, seed: Seed, window: Interval, capacity: int) -> Families:
        if self.start != "stationary":
            steps = self._clock.renewals(seed, window, capacity)
            forest, past = _immigrant_forest(steps, capacity), None
        else:
            # Older families are drawn as if their founders were Poisson, so none is missed.
            mean, slots = mean_of(self.gaps), stationary_slots(capacity)
            past = Past(1 / mean[None], jnp.maximum(_GAPS_BEFORE * mean, window.measure))
            earlier = Extended.of(-past.before)
            steps = self._clock.renewals(
                seed, Interval(window.exact_start + earlier, window.exact_end), slots
            )
            forest = _immigrant_forest(replace(steps, positions=earlier + steps.positions), slots)
        families = cluster(seed, self.kernel, forest, window, capacity, past)
        status = jnp.where(
            self._clock.is_possible(), families.events.status, int(Status.NOT_STATIONARY)
        )
        return replace(families, events=replace(families.events, status=status))

    def forecast_state(self, events: Events) -> ForecastState:
        pending = self._excitation(events).pending()
        return pending, posterior.last_immigrant(self._filter(events)[0])

    def draw_next(
        self, seed: Seed, forecast_state: ForecastState, window: Interval, capacity: int
    ) -> Events:
        pending, (odds, ages, is_start) = forecast_state
        last = categorical(uniform(seed, _CANDIDATE_STREAM, jnp.zeros((), jnp.int32)), odds)
        steps = self._clock.renewals_from_age(seed, ages[last], is_start[last], window, capacity)
        forest = _immigrant_forest(steps, capacity)
        forest = with_pending(seed, forest, self.kernel, pending, window)
        return cluster(seed, self.kernel, forest, window, capacity).events

    def draw_latent(self, seed: Seed, window: Interval, capacity: int) -> tuple[Events, Families]:
        families = self._draw_families(seed, window, capacity)
        return families.events, families

    def latent_log_density(self, latent: Families) -> Float[Array, ""]:
        if self.start == "stationary":
            return jnp.zeros(())
        events, (whole, _) = latent.events, self._timeline(latent.events)
        # A sample lists its founder, so its slots are the timeline's.
        parent = jnp.pad(
            latent.parent, (0, whole.size - events.capacity), constant_values=IMMIGRANT
        )
        excitation, _, integral = drawn_excitation(self.kernel, whole, parent, events.window)
        density = partial(log_density_as_drawn, floor=censoring_lag(events.window))
        flags = latent.parent == IMMIGRANT
        return labelled_log_likelihood(self._clock, events, excitation, flags, density) - integral

    def _log_pgfl(self, z: TestFunction, window: Interval, grid: Discretisation) -> Scaled:
        clock, kernel, stationary = self._clock, self.kernel, self.start == "stationary"
        finest = shortest_gap(self.gaps)
        family = FamilyPgfl.solve(kernel, z, window, grid, stationary=stationary, finest=finest)
        immigrants = clock.pgfl(clock.fresh_gap(), family.mesh, family.g, grid)
        if not stationary:
            return immigrants.times(family.of_founder(z)) if self.start == "event" else immigrants
        # Families older than the mesh are so unlikely to arrive that their founders act as Poisson.
        rate = 1 / mean_of(self.gaps)
        on_mesh = rate.astype(family.y.dtype) * family.mesh.integral(family.g.excess)[0]
        return immigrants.times(Scaled.exp(family.of_poisson_founders(rate[None]) - on_mesh))

    def _log_pgfl_next(
        self, z: TestFunction, forecast_state: ForecastState, window: Interval, grid: Discretisation
    ) -> Scaled:
        (pending, last), clock, finest = forecast_state, self._clock, shortest_gap(self.gaps)
        family = FamilyPgfl.solve(self.kernel, z, window, grid, pending=pending, finest=finest)
        immigrants = clock.pgfl(clock.first_gap(*last), family.mesh, family.g, grid)
        return immigrants.times(Scaled.exp(family.log_pending))

    def _timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        return self._clock.timeline(events)

    def _filter(self, events: Events, multipliers: Any = 1.0) -> tuple[Filter, Float[Array, ""]]:
        """The forward filter, with the excitations times `multipliers`, and ∫ excitation."""
        summation = self._excitation(events)
        excitation, integral = summation.at_events()
        explained = self._clock.without_founder(summation.timeline)
        excitation = (multipliers * excitation)[-explained.size :]
        filtered = Filter.of(self._clock, explained, origin_of(events), excitation, self.candidates)
        return filtered, integral

    def log_density(self, events: Events) -> Float[Array, ""]:
        filtered, integral = self._filter(events)
        return nan_unless(self._clock.is_possible(), filtered.log_likelihood() - integral)

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, " times"]:
        excitation = self._excitation(events).at(t)
        return posterior.immigration_rate(self._filter(events)[0], t) + excitation[:, 0]

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, " times"]:
        excited = self._excitation(events).integral(t)
        return posterior.integrated_immigration(self._filter(events)[0], t) + excited[:, 0]

    def _hazard(self, events: Events) -> Hazard:
        filtered, seen = self._filter(events)[0], self._clock.explained_slots(events) + 1

        def immigrants(slot: Array, waits: Array) -> Array:
            return posterior.integral_after(filtered, seen[slot], waits)[:, None]

        return Hazard(immigrants).plus(self._offspring_hazard(events))

    def _terms(self, events: Events) -> LikelihoodTerms:
        terms = one_type_terms(
            self._clock, events, *posterior.log_predictives(self._filter(events)[0])
        )
        first = self._excitation(events).integral(events.exact_times[:1])
        excited = jnp.append(first, self._offspring_hazard(events).over_waits(waits_of(events)[1:]))
        time = terms.time - jnp.where(events.mask, excited[:-1], 0)
        return terms._replace(time=time, tail=terms.tail - excited[events.count])

    @property
    def _timed_parts(self) -> Any:
        return self.gaps, self.kernel

    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]:
        """L is linear in each excitation, so ∂ log L / ∂ log excitation = P(child)."""
        value, slopes = jax.value_and_grad(lambda x: self._filter(events, x)[0].log_likelihood())(
            jnp.ones_like(timeline.times.high)
        )
        return nan_unless(jnp.isfinite(value), jnp.clip(1 - slopes, 0, 1))

    def _draw_immigrants(
        self, seed: Seed, timeline: Timeline, events: Events
    ) -> Bool[Array, " slots"]:
        filtered, _ = self._filter(events)
        uniforms = uniform(seed, 0, jnp.append(filtered.timeline.slots + 1, 0))
        flags = posterior.draw_immigrants(filtered, uniforms)
        # The founder of `start="event"` is certainly an immigrant.
        return jnp.append(jnp.ones(timeline.size - len(flags), bool), flags)

    def _check_past(self, events: Events) -> None:
        super()._check_past(events)
        self.fit_specification().check(events)

    def rough_count(self, window: Interval) -> tuple[float, float]:
        mean, dispersion = self._clock.rough_count(window)
        return self._rough_families(np.array([mean]), dispersion, window)

    def fit_specification(self) -> FitSpecification:
        return _RenewalHawkesFit(self)


class _RenewalHawkesFit(ClockFit[RenewalHawkes], BranchingFit[RenewalHawkes]):
    has_children = True

    def without_limits(self) -> RenewalHawkes:
        return replaced(self.model, candidates=None)

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        # On an accelerator, triangular solves take fewer steps than a loop over the events.
        if not on_cpu():
            return AutomaticObjective(free, costly=True)
        gaps = tuple(x for x in free if x.startswith("gaps."))
        return RenewalHawkesObjective(gaps, tuple(x for x in free if x not in gaps))

    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        """Clustering may be due to the kernel or to the gaps, at any scale, so try each way."""
        mean, variation = gap_moments(data)
        starts = []
        for index, (kernel, scales) in enumerate(
            kernel_starts(self.model.kernel, data, free, thorough)
        ):
            variations = [np.maximum(variation, 1.5)] + [1.0, 0.3] * (index == 0)
            for value in variations:
                gaps = initial_values_from_moments(
                    self.model.gaps, mean / (1 - scales.share), value * np.ones_like(mean)
                )
                starts.append(Start(kernel | prefixed("gaps", gaps), scales.wanted))
        return starts


def _immigrant_forest(steps: Walk, slots: int) -> Forest:
    return Forest.of(Nodes.roots(steps.positions), steps.count, steps.overflowed, slots)


@program
def _labelled_log_likelihood(model: RenewalHawkes, events: Events, flags: Array) -> Array:
    clock = Clock(model.gaps, model.start)
    valid = is_usable(model, events) & clock.is_possible() & (events.count <= len(flags))
    events = scorable(events)
    excitation, integral = Excitation.of(model.kernel, clock.timeline(events)[0]).at_events()
    return or_nan(valid, labelled_log_likelihood(clock, events, excitation, flags) - integral)
