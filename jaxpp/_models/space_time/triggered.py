"""What the self-exciting processes in time and space have in common.

Their times alone are a Hawkes process, in which each event's impact is cut to the share of its
children that fall within the region. So all that concerns time is inherited.
"""

import abc
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._algorithms.branching.dispersal import Dispersal, Places, as_places
from ..._algorithms.branching.sampler import as_immigrants, cluster, with_pending
from ..._algorithms.hawkes.likelihood import own_baseline
from ..._algorithms.space_time.triggering import Sites, Triggering
from ..._data.checks import type_count
from ..._data.events import Events
from ..._data.families import Families
from ..._data.located import require_coords
from ..._data.queries import joined_to_history
from ..._data.realisation import with_clean_padding
from ..._data.status import first_of
from ..._numerics.arrays import float_dtype, replaced, take
from ..._numerics.extended import Extended
from ..._numerics.failure import zero_with_no_derivative
from ..._numerics.variates import Seed, child_seed
from ..._parts.displacements import AbstractDisplacement, Radial, UniformBall, step_law
from ..._parts.kernels.base import internals_of
from ..._parts.marking import with_first_as_padding
from ..._parts.parameters import leaves_of, with_values
from ..._parts.step_laws import IsotropicSteps
from ..._runtime.synonyms import formulas_of
from ..._runtime.vector_math import log
from ..._summation.direct import window_integral
from ..._summation.timeline import PendingOffspring, Timeline
from ..branching import impacts_by
from ..hawkes.base import AbstractHawkes
from .base import AbstractSpaceTimeProcess

# Beyond the tags that the cluster sampler uses.
_TIMES, _PLACES = 16, 17


class PendingInSpace(NamedTuple):
    """`PendingOffspring`, with the place and the stretch of each parent."""

    pending: PendingOffspring
    places: Places
    stretches: Float[Array, " parents"]


class AbstractSpaceTimeHawkes(AbstractSpaceTimeProcess, AbstractHawkes):
    displacement: eqx.AbstractVar[AbstractDisplacement]
    edge: eqx.AbstractVar[str]
    start: ClassVar[str] = "fresh"  # pyright: ignore

    @abc.abstractmethod
    def _stretches(self, marks: Any, size: int) -> Float[Array, " size"]:
        """The factor on the steps of each mark's children."""

    def check_data(self, events: Events) -> None:
        super().check_data(events)
        if not isinstance(step_law(self.displacement), IsotropicSteps):
            raise TypeError(
                "A `Sampled` displacement has no density, so this model can be simulated but not "
                "scored or continued. Use `Radial` with a law of the distance."
            )

    def _triggering(self, events: Events) -> Triggering:
        joined = with_clean_padding(joined_to_history(events))
        return Triggering(
            internals_of(self.kernel),
            step_law(self.displacement),  # pyright: ignore
            Timeline.of(events, impacts_by(self._marking)).cleaned(),
            require_coords(joined, type(self).__name__),
            self._stretches(with_first_as_padding(joined), joined.capacity),
        )

    def _timeline(self, events: Events) -> tuple[Timeline, Int[Array, ""] | int]:
        timeline, first = super()._timeline(events)
        if self.edge == "plane":
            return timeline, first
        triggering = self._triggering(events)
        return triggering.in_time(triggering.masses(self._background_in(events.window))), first

    def _own_rates(self, events: Events) -> tuple[Array, Array, Array]:
        """For each slot of the timeline: whether it is scored, and the two parts of λ there."""
        triggering = self._triggering(events)
        timeline, background = triggering.timeline, self._background_in(events.window)
        scored = timeline.is_scored(timeline.slots)
        immigration = own_baseline(self._immigrants, timeline)
        immigration *= background.density(triggering.places)
        return scored, immigration, triggering.at(triggering.sites, scored)

    def _intensity_at(self, t: Extended, places: Extended, events: Events) -> Array:
        triggering, everywhere = self._triggering(events), jnp.ones(t.shape, bool)

        def of_type(kind: Array) -> Array:
            return triggering.at(Sites(t, *as_places(places), jnp.full(t.shape, kind)), everywhere)

        triggered = jax.lax.map(of_type, jnp.arange(type_count(self), dtype=jnp.int32))
        densities = self._background_in(events.window).density(places)
        return self._immigrants.value_at(t) * densities[:, None] + triggered.T

    def log_density(self, events: Events) -> Float[Array, ""]:
        scored, immigration, triggered = self._own_rates(events)
        value = jnp.sum(log(jnp.where(scored, immigration + triggered, 1)))
        value -= window_integral(internals_of(self.kernel), self._timeline(events)[0])
        value -= jnp.sum(self._immigrants.means(events.window))
        if self._marking is None:
            return value
        return value + self._marking.log_density_of(events.marks, events.mask)

    def log_mark_densities(self, events: Events) -> Float[Array, " capacity"]:
        _, immigration, triggered = self._own_rates(events)
        first = 0 if events.history is None else events.history.count
        joint = (immigration + triggered)[first + jnp.arange(events.capacity, dtype=jnp.int32)]
        in_time = self.conditional_intensity(events.exact_times, events)
        in_time = jnp.take_along_axis(in_time, events.types[:, None], axis=1, mode="clip")[:, 0]
        # Where no event could happen at all, the time's term is already −∞.
        is_defined = events.scored & (in_time > 0)
        places = jnp.log(jnp.where(is_defined, joint, 1) / jnp.where(is_defined, in_time, 1))
        return super().log_mark_densities(events) + places

    def _immigrant_probabilities(self, timeline: Timeline, events: Events) -> Array:
        scored, immigration, triggered = self._own_rates(events)
        return immigration / jnp.where(scored, immigration + triggered, 1)

    def _draw_parents(self, timeline: Timeline, events: Events, uniforms: Array) -> Array:
        return self._triggering(events).parents(uniforms[0])

    def forecast_state(self, events: Events) -> PendingInSpace:
        triggering = self._triggering(events)
        pending = triggering.kernel.pending_by_event(triggering.timeline)
        slots = np.arange(len(pending.age), dtype=np.int32) % triggering.timeline.size
        columns = (as_places(triggering.places), triggering.stretches)
        return PendingInSpace(pending, *take(columns, slots))

    def _grow(self, seed: Seed, pending: Any, window: Any, capacity: int) -> Families:
        background = self._background_in(window)
        dispersal = Dispersal(step_law(self.displacement), self._stretches, *background[1:])
        immigrants = self._immigrants.draw(child_seed(seed, _TIMES), window, capacity)
        coords, placed = background.draw(child_seed(seed, _PLACES), immigrants.count, capacity)
        forest = as_immigrants(immigrants, capacity).at_places(as_places(coords))
        if pending is not None:
            forest = with_pending(
                seed, forest, self.kernel, pending[0], window, (dispersal, *pending[1:])
            )
        marking = self._drawn_marking()
        families = cluster(seed, self.kernel, forest, window, capacity, None, marking, dispersal)
        events, unknown = families.events, zero_with_no_derivative(self)
        times, coords = (
            Extended(x.high + unknown, x.low)
            for x in (events.exact_times, require_coords(events, "Sampling"))
        )
        status = first_of(immigrants.status, placed, events.status)
        return replace(
            families, events=replace(events, _times=times, _coords=coords, status=status)
        )

    def _rough_count_next(self, forecast_state: Any, window: Any) -> tuple[float, float]:
        return super()._rough_count_next(forecast_state.pending, window.interval)

    def draw_latent(self, seed: Seed, window: Any, capacity: int) -> tuple[Events, Any]:
        events = self.draw(seed, window, capacity)
        return events, with_clean_padding(events)

    def latent_log_density(self, latent: Any) -> Float[Array, ""]:
        if not isinstance(step_law(self.displacement), IsotropicSteps):
            return jnp.zeros(())
        return replaced(self, edge="region").log_density(latent)

    def _log_density_next(self, events: Events) -> Float[Array, ""]:
        return self.latent_log_density(events)

    def _biased(self) -> Self:
        flags = super()._biased()
        if not isinstance(step_law(self.displacement), IsotropicSteps):
            return jax.tree.map(lambda _: True, flags)
        moving = ("displacement", "stretch") if has_longest_step(self.displacement) else ()
        return with_values(
            flags, {x.name: True for x in leaves_of(flags) if x.name.startswith(moving)}
        )

    def _from_nothing(self) -> Self:
        return self


def has_longest_step(displacement: AbstractDisplacement) -> bool:
    """Whether its density may jump to zero."""
    if isinstance(displacement, Radial):
        return formulas_of(displacement.law).support_end() is not None
    return isinstance(displacement, UniformBall)


def check_edge(edge: Any) -> str:
    if not isinstance(edge, str) or edge not in ("region", "plane"):
        raise ValueError(f"`edge` must be 'region' or 'plane'; got {edge!r}.")
    return edge


def ones(size: int) -> Float[Array, " size"]:
    return jnp.ones(size, float_dtype())
