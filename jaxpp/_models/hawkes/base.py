"""Poisson immigrants whose events, marked or not, have children by a kernel."""

import abc
from dataclasses import replace
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._algorithms.branching.ancestors import Past
from ..._algorithms.branching.density import family_log_density
from ..._algorithms.branching.sampler import as_immigrants, cluster, pending_means, with_pending
from ..._algorithms.hawkes.likelihood import general_log_likelihood, own_baseline
from ..._algorithms.hawkes.objective import HawkesObjective, Roles
from ..._algorithms.next_event import Hazard, poisson_hazard
from ..._algorithms.objective import AbstractObjective, AutomaticObjective
from ..._algorithms.pgfl.family import FamilyPgfl
from ..._algorithms.pgfl.poisson import poisson_pgfl_on
from ..._algorithms.pgfl.test_function import Discretisation, TestFunction
from ..._data.checks import type_count
from ..._data.events import Events
from ..._data.families import Families
from ..._data.interval import Interval
from ..._data.realisation import type_codes
from ..._data.status import first_of
from ..._data.stretches import scored_on_host
from ..._numerics.extended import Extended
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed
from ..._parts.kernels.base import AbstractKernel, internals_of, is_quadratic
from ..._parts.parameters import leaves_of, with_values
from ..._parts.rates.baseline import Baseline, Rates, mean_counts
from ..._runtime.programs import program
from ..._runtime.tracing import is_traced
from ..._summation.base import Excitation
from ..._summation.timeline import PendingOffspring, Timeline
from ..base import AbstractForecastingProcess
from ..branching import AbstractBranchingProcess, BranchingFit, stationary_slots

# Beyond the tags that the cluster sampler uses.
_IMMIGRANTS = 16


class AbstractHawkes(AbstractBranchingProcess):
    baseline: eqx.AbstractVar[Rates]

    def __check_init__(self) -> None:
        if self._immigrants.varying and self.start == "stationary":
            raise ValueError(
                "A baseline that varies has no stationary regime. Use `start='fresh'`."
            )
        self._check_stationary()

    @property
    def _immigrants(self) -> Baseline:
        return Baseline(self.baseline)

    @property
    def type_shape(self) -> tuple[int, ...]:
        return self._immigrants.type_shape

    def _draw_families(self, seed: Seed, window: Interval, capacity: int) -> Families:
        return self._grow(seed, None, window, capacity)

    def forecast_state(self, events: Events) -> Any:
        return self._excitation(events).pending()

    def draw_next(
        self, seed: Seed, forecast_state: PendingOffspring, window: Interval, capacity: int
    ) -> Events:
        return self._grow(seed, forecast_state, window, capacity).events

    def _grow(
        self, seed: Seed, pending: PendingOffspring | None, window: Interval, capacity: int
    ) -> Families:
        slots, past = capacity, None
        if self.start == "stationary" and pending is None:
            slots = stationary_slots(capacity)
            past = Past(self._immigrants.constant, jnp.zeros_like(window.start)[None])
        immigrants = self._immigrants.draw(child_seed(seed, _IMMIGRANTS), window, capacity)
        forest = as_immigrants(immigrants, slots)
        if pending is not None:
            forest = with_pending(seed, forest, self.kernel, pending, window)
        families = cluster(seed, self.kernel, forest, window, capacity, past, self._drawn_marking())
        status = first_of(immigrants.status, families.events.status)
        return replace(families, events=replace(families.events, status=status))

    def _biased(self) -> Self:
        flags = super()._biased()
        if self.start == "stationary" or self._immigrants.varying:
            return flags
        # Where every type can immigrate, no change of the kernel makes a new path possible.
        lacks_immigrants = jnp.any(self._immigrants.constant == 0)
        links = {
            x.name: x.value & lacks_immigrants
            for x in leaves_of(flags)
            if x.name == self.fit_specification().links
        }
        return with_values(flags, links)

    def conditional_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        return self._immigrants.value_at(t) + self._excitation(events).at(t)

    def cumulative_intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        baseline = self._immigrants.cumulative(events.window.exact_start, t)
        return baseline + self._excitation(events).integral(t)

    def _hazard(self, events: Events) -> Hazard:
        immigrants = poisson_hazard(self._immigrants, events.exact_times)
        return immigrants.plus(self._offspring_hazard(events))

    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]:
        baseline = own_baseline(self._immigrants, timeline)
        rate = baseline + Excitation.of(self.kernel, timeline).at_events()[0]
        return baseline / jnp.where(timeline.is_scored(timeline.slots), rate, 1)

    def rough_count(self, window: Interval) -> tuple[float, float]:
        return self._rough_families(self._rough_immigrants(window), 1, window)

    def _rough_count_next(
        self, forecast_state: PendingOffspring, window: Interval
    ) -> tuple[float, float]:
        children = np.asarray(_mean_pending(self.kernel, forecast_state, window), float)
        return self._rough_families(self._rough_immigrants(window) + children, 1, window)

    def _rough_immigrants(self, window: Interval) -> Float[np.ndarray, " types"]:
        if self._immigrants.varying:
            return np.asarray(mean_counts(self._immigrants, window), float)
        start, end = window.to_numpy()
        return np.asarray(self.baseline, float).ravel() * (end - start)


class AbstractHawkesInTime(AbstractHawkes, AbstractForecastingProcess):
    """Without places, and so with a p.g.fl."""

    def _log_pgfl(self, z: TestFunction, window: Interval, grid: Discretisation) -> Scaled:
        if self.start == "fresh":
            return self._log_pgfl_next(z, None, window, grid)
        marking = self._drawn_marking()
        family = FamilyPgfl.solve(self.kernel, z, window, grid, marking=marking, stationary=True)
        return Scaled.exp(family.of_poisson_founders(self._immigrants.constant))

    def _log_pgfl_next(
        self,
        z: TestFunction,
        forecast_state: PendingOffspring | None,
        window: Interval,
        grid: Discretisation,
    ) -> Scaled:
        marking = self._drawn_marking()
        family = FamilyPgfl.solve(
            self.kernel, z, window, grid, marking=marking, pending=forecast_state
        )
        founded = poisson_pgfl_on(self._immigrants, family.mesh, family.g.excess)
        return founded.times(Scaled.exp(family.log_pending))

    def _general_log_likelihood(self, events: Events) -> Float[Array, ""]:
        value = general_log_likelihood(self._immigrants, self.kernel, self._timeline(events)[0])
        if self._marking is None:
            return value
        return value + self._marking.log_density_of(events.marks, events.mask)

    def draw_latent(self, seed: Seed, window: Interval, capacity: int) -> tuple[Events, Any]:
        if self._marking is None and not internals_of(self.kernel).may_be_singular:
            return super().draw_latent(seed, window, capacity)
        families = self._draw_families(seed, window, capacity)
        return families.events, families

    def latent_log_density(self, latent: Any) -> Float[Array, ""]:
        if self.start == "stationary":
            return jnp.zeros(())
        if isinstance(latent, Events):
            return self.log_density(latent)
        events, timeline = latent.events, self._timeline(latent.events)[0]
        baseline = own_baseline(self._immigrants, timeline)
        value = family_log_density(self.kernel, timeline, latent.parent, events.window, baseline)
        value -= jnp.sum(self._immigrants.means(events.window))
        if self._marking is None:
            return value
        return value + self._marking.log_density_of(events.marks, events.mask, as_drawn=True)


Model = TypeVar("Model", bound=AbstractHawkes)


class AbstractHawkesFit(BranchingFit[Model], abc.ABC):
    @property
    @abc.abstractmethod
    def roles(self) -> Roles: ...

    def check(self, events: Events, free: tuple[str, ...] = ()) -> None:
        super().check(events, free)
        if free:
            self._check_first_event(events, free)

    def _check_first_event(self, events: Events, free: tuple[str, ...]) -> None:
        """Raise if the first event has neither a parent nor a baseline to explain it."""
        baseline = [x for x in leaves_of(self.model) if x.name in ("baseline", "mu")]
        if not baseline or baseline[0].name in free or is_traced((baseline[0].value, events)):
            return
        first = scored_on_host(events)[..., 0]
        if events.history is not None:
            first &= np.asarray(events.history.count) == 0
        types = 0 if type_codes(events) is None else np.asarray(type_codes(events))[..., 0]
        if np.any(first & (np.ravel(np.asarray(baseline[0].value)).take(types, mode="clip") == 0)):
            raise ValueError(
                f"The log-likelihood is not finite: `{baseline[0].name}` is 0, and the first event "
                "has no parent. To take it as given, as for a cascade, use `events.split(t)[1]` "
                "with `t` its time."
            )

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        by_hand = HawkesObjective.of(self.model, free, self.roles)
        return by_hand or AutomaticObjective(free, costly=is_quadratic(self.model.kernel))

    def objective_in_stretches(self, free: tuple[str, ...]) -> AbstractObjective:
        return AbstractHawkesFit.objective(self, free)


@program
def _mean_pending(
    kernel: AbstractKernel, pending: PendingOffspring, window: Interval
) -> Float[Array, " types"]:
    terms = internals_of(kernel).terms(pending.longest_lag(window))
    means, _, _ = pending_means(terms, pending, window.measure)
    return jax.ops.segment_sum(means, pending.term // terms.branching[0].size, type_count(kernel))
