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
from .._algorithms.branching.sampler import cluster, with_orphans
from .._algorithms.grid_search import kernel_starts
from .._algorithms.objective import AbstractObjective, AutomaticObjective
from .._algorithms.pgfl.family import FamilyPgfl
from .._algorithms.pgfl.renewals import shortest_gap
from .._algorithms.pgfl.test_function import Grid, TestFunction
from .._algorithms.renewal import posterior
from .._algorithms.renewal.clock import STARTS, Clock, StartName, origin_of
from .._algorithms.renewal.filtering import Filter
from .._algorithms.renewal.labelled import labelled_log_likelihood
from .._algorithms.renewal.objective import RenewalHawkesObjective
from .._algorithms.renewal.ties import check_ties
from .._data.datasets import Datasets
from .._data.events import Events
from .._data.families import IMMIGRANT, Families
from .._data.interval import Interval
from .._data.status import Status
from .._numerics.arrays import nan_unless, replaced
from .._numerics.extended import Extended
from .._numerics.failure import or_nan
from .._numerics.limits import whole_number
from .._numerics.scaled import Scaled
from .._numerics.variates import Seed, categorical, uniform
from .._numerics.walk import Walk
from .._parts.kernels.base import AbstractKernel, require_kernel
from .._parts.laws.base import AbstractLaw, law_with_moments, require_law
from .._parts.laws.evaluation import log_density, log_density_as_drawn, mean_of
from .._parts.parameters import prefixed
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.threads import on_cpu
from .._runtime.tracing import is_traced
from .._summation.timeline import Timeline
from .base import is_usable, scorable
from .branching import AbstractBranchingProcess, BranchingFit, check_start, stationary_slots
from .fit_specification import FitSpecification, Start
from .renewal import gap_moments

# A stationary sample follows the clock back this many mean gaps, or the window's length if longer.
_GAPS_BEFORE = 64
_CANDIDATE_STREAM = 2


@final
class RenewalHawkes(AbstractBranchingProcess):
    """Immigrants arrive as a renewal process, and every event has children at the rate h.

    λ(t) = hazard(t − the time of the last immigrant) + Σ h(t − tₙ). Which events are immigrants is
    hidden, so every method averages over that, given the observed times.

    Args:
        gaps: the law of the gaps between immigrants, from `laws`.
        kernel: h, from `kernels`, for one type.
        start: as for `Renewal`. The event of `"event"` has children too. `"delayed"` makes the
            immigrants stationary, and `"stationary"` adds the families from before the window.
        candidates: a limit on the work. Results are NaN if more than so many of the latest events
            may be the last immigrant. By default there is none, and verbs lift it.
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

        `is_immigrant` has a flag for each event, in time order, and may have them for padding too.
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
            forest, past = _planted(self._clock.renewals(seed, window, capacity), capacity), None
        else:
            # Older families are drawn as if their founders were Poisson, so none is missed.
            mean, slots = mean_of(self.gaps), stationary_slots(capacity)
            past = Past(1 / mean[None], jnp.maximum(_GAPS_BEFORE * mean, window.measure))
            earlier = Extended.of(-past.before)
            steps = self._clock.renewals(
                seed, Interval(window.exact_start + earlier, window.exact_end), slots
            )
            forest = _planted(replace(steps, positions=earlier + steps.positions), slots)
        families = cluster(seed, self.kernel, forest, window, capacity, past)
        status = jnp.where(
            self._clock.is_possible(), families.events.status, int(Status.NOT_STATIONARY)
        )
        return replace(families, events=replace(families.events, status=status))

    def forecast_state(self, events: Events) -> Any:
        pending = self._excitation(events).pending()
        return pending, posterior.last_immigrant(self._filter(events)[0])

    def draw_next(self, seed: Seed, forecast_state: Any, window: Interval, capacity: int) -> Events:
        pending, (odds, ages, is_start) = forecast_state
        last = categorical(uniform(seed, _CANDIDATE_STREAM, jnp.zeros((), jnp.int32)), odds)
        forest = _planted(
            self._clock.resumed(seed, ages[last], is_start[last], window, capacity), capacity
        )
        forest = with_orphans(seed, forest, self.kernel, pending, window)
        return cluster(seed, self.kernel, forest, window, capacity).events

    def draw_latent(self, seed: Seed, window: Interval, capacity: int) -> tuple[Events, Families]:
        families = self._draw_families(seed, window, capacity)
        return families.events, families

    def latent_log_density(self, latent: Any) -> Float[Array, ""]:
        if self.start == "stationary":
            return jnp.zeros(())
        events, (whole, _) = latent.events, self._timeline(latent.events)
        # A sample lists its founder, so its slots are the timeline's.
        parent = jnp.pad(
            latent.parent, (0, whole.size - events.capacity), constant_values=IMMIGRANT
        )
        excitation, _, spent = drawn_excitation(self.kernel, whole, parent, events.window)
        density = partial(log_density_as_drawn, floor=censoring_lag(events.window))
        return self._labelled(events, excitation, latent.parent == IMMIGRANT, density) - spent

    def _labelled(self, events: Events, excitation: Array, flags: Array, density: Any) -> Array:
        """`excitation` is along the whole timeline, and `flags` along the events' own slots."""
        whole, first = self._timeline(events)
        explained = self._clock.after_founder(whole)
        flags = jnp.append(flags, False)[explained.slots + (whole.size - explained.size - first)]
        return labelled_log_likelihood(
            self._clock, explained, origin_of(events), excitation[-explained.size :], flags, density
        )

    def _log_pgfl(self, z: TestFunction, window: Interval, grid: Grid) -> Scaled:
        clock, kernel, stationary = self._clock, self.kernel, self.start == "stationary"
        finest = shortest_gap(self.gaps)
        family = FamilyPgfl.solve(kernel, z, window, grid, stationary=stationary, finest=finest)
        founded = clock.pgfl(clock.fresh_gap(), family.mesh, family.g, grid)
        if not stationary:
            return founded.times(family.of_founder(z)) if self.start == "event" else founded
        # Families older than the mesh are so unlikely to arrive that their founders act as Poisson.
        rate = 1 / mean_of(self.gaps)
        on_mesh = rate.astype(family.y.dtype) * family.mesh.integral(family.g.excess)[0]
        return founded.times(Scaled.exp(family.of_poisson_founders(rate[None]) - on_mesh))

    def _log_pgfl_next(
        self, z: TestFunction, forecast_state: Any, window: Interval, grid: Grid
    ) -> Scaled:
        (pending, last), clock, finest = forecast_state, self._clock, shortest_gap(self.gaps)
        family = FamilyPgfl.solve(self.kernel, z, window, grid, pending=pending, finest=finest)
        founded = clock.pgfl(clock.first_gap(*last), family.mesh, family.g, grid)
        return founded.times(Scaled.exp(family.orphans))

    def _timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        return self._clock.timeline(events)

    def _filter(self, events: Events, multipliers: Any = 1.0) -> tuple[Filter, Float[Array, ""]]:
        """The filter over these events, and the kernel's integral."""
        added = self._excitation(events)
        excitation, spent = added.at_events()
        explained = self._clock.after_founder(added.timeline)
        excitation = (multipliers * excitation)[-explained.size :]
        return Filter.of(
            self._clock, explained, origin_of(events), excitation, self.candidates
        ), spent

    def log_density(self, events: Events) -> Float[Array, ""]:
        hidden, spent = self._filter(events)
        return nan_unless(self._clock.is_possible(), hidden.log_likelihood() - spent)

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, " times"]:
        excitation = self._excitation(events).at(t)
        return posterior.immigration_rate(self._filter(events)[0], t) + excitation[:, 0]

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, " times"]:
        excited = self._excitation(events).integral(t)
        return posterior.integrated_immigration(self._filter(events)[0], t) + excited[:, 0]

    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]:
        """The likelihood is linear in each excitation, whose share is the chance of a child."""
        value, shares = jax.value_and_grad(lambda x: self._filter(events, x)[0].log_likelihood())(
            jnp.ones_like(timeline.times.high)
        )
        return nan_unless(jnp.isfinite(value), jnp.clip(1 - shares, 0, 1))

    def _draw_immigrants(
        self, seed: Seed, timeline: Timeline, events: Events
    ) -> Bool[Array, " slots"]:
        hidden, _ = self._filter(events)
        uniforms = uniform(seed, 0, jnp.append(hidden.timeline.slots + 1, 0))
        return _with_founder(posterior.draw_immigrants(hidden, uniforms), timeline)

    def _check_past(self, events: Events) -> None:
        super()._check_past(events)
        self.fit_specification().check(events)

    def rough_count(self, window: Interval) -> tuple[float, float]:
        mean, dispersion = self._clock.rough_count(window)
        return self._rough_families(np.array([mean]), dispersion, window)

    def fit_specification(self) -> FitSpecification:
        return _RenewalHawkesFit(self)


class _RenewalHawkesFit(BranchingFit[RenewalHawkes]):
    def scored(self, events: Events) -> Bool[Array, " capacity"]:
        return self.model._clock.scored(events)

    def count_scored(self, events: Events) -> Int[np.ndarray, "*batch"]:
        return self.model._clock.count_scored(events)

    def check(self, events: Events, free: tuple[str, ...] = ()) -> None:
        check_ties(self.model._clock, events, free, has_children=True)

    def without_limits(self) -> Any:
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
            spreads = [np.maximum(variation, 1.5)] + [1.0, 0.3] * (index == 0)
            for spread in spreads:
                gaps = law_with_moments(
                    self.model.gaps, mean / (1 - scales.share), spread * np.ones_like(mean)
                )
                starts.append(Start(kernel | prefixed("gaps", gaps), scales.wanted))
        return starts


def _planted(steps: Walk, slots: int) -> Forest:
    return Forest.of(Nodes.planted(steps.positions), steps.count, steps.overflowed, slots)


def _with_founder(values: Array, timeline: Timeline) -> Array:
    """The founder of `start="event"` is certainly an immigrant."""
    return jnp.append(jnp.ones(timeline.size - len(values), values.dtype), values)


@program
def _labelled_log_likelihood(model: RenewalHawkes, events: Events, flags: Array) -> Array:
    valid = is_usable(model, events) & model._clock.is_possible() & (events.count <= len(flags))
    events = scorable(events)
    excitation, spent = model._excitation(events).at_events()
    return or_nan(valid, model._labelled(events, excitation, flags, log_density) - spent)
