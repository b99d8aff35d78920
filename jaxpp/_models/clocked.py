"""What the two models with renewal clocks share: their likelihood's terms, and their fit."""

from functools import partial
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._algorithms.renewal.clocked_events import ClockedEvents, count_founders, origin_of
from .._algorithms.renewal.clocks import Clocks
from .._algorithms.renewal.ties import check_ties
from .._data.datasets import Datasets, closed_up
from .._data.events import Events
from .._data.realisation import type_codes
from .._data.stretches import scored_on_host
from .._parts.laws.base import initial_values_from_moments
from .._parts.laws.evaluation import support_start
from .._parts.parameters import InitialValues, prefixed
from .fit_specification import IntensityFit
from .terms import EventIntensities

Model = TypeVar("Model", bound=Any)
Moments = Float[np.ndarray, "datasets types"]


def clocked_intensities(
    clocks: Clocks,
    events: Events,
    log_rates: Float[Array, "capacity types"],
    integrals: Float[Array, " capacity+1"],
    log_marks: Float[Array, " capacity"],
) -> EventIntensities:
    """These, with no terms for the founders of `start="event"`."""
    is_given = events.mask & ~ClockedEvents.of(clocks, events).scored(events)
    integrals = jnp.where(jnp.append(is_given, False), 0, integrals)
    return EventIntensities(log_rates, integrals, log_marks, is_given, clocks.is_possible())


class ClockFit(IntensityFit[Model]):
    """For a model with `gaps` and a `start`, whose founders, if any, are not scored."""

    has_children: ClassVar[bool] = False

    @property
    def clocks(self) -> Clocks:
        return Clocks.of(self.model.gaps, self.model.start)

    def scored(self, events: Events) -> Bool[Array, " capacity"]:
        return ClockedEvents.of(self.clocks, events).scored(events)

    def count_scored(self, events: Events) -> Int[np.ndarray, "*batch"]:
        count = super().count_scored(events)
        if self.clocks.start != "event":
            return count
        return count - count_founders(
            self.clocks, events, origin_of(events), scored_on_host(events)
        )

    def check(self, events: Events, free: tuple[str, ...] = ()) -> None:
        super().check(events, free)
        self.check_times(events, free)

    def check_times(self, events: Events, free: tuple[str, ...] = ()) -> None:
        """Raise if the times leave the intensity undefined."""
        check_ties(self.clocks, events, free, has_children=self.has_children)

    def gap_moments(self, data: Datasets) -> tuple[Moments, Moments]:
        """Each type's mean gap, and its coefficient of variation clipped to sensible limits."""
        # Gaps that are mostly dead time hardly vary.
        least = [0.05 if support_start(x.gaps) is None else 1e-6 for x in self.clocks.each]
        sums = closed_up(data).each_on_host(partial(_gap_sums, len(self.clocks.each)))
        count, first, second = (x.sum(1) for x in sums)
        variation = np.sqrt(np.maximum(count * second / np.where(first > 0, first, 1) ** 2 - 1, 0))
        mean = data.length()[:, None] / np.maximum(count, 0.5)
        return mean, np.where(count > 2, np.clip(variation, least, 4), 1)

    def gaps_with_moments(self, mean: Moments, variation: Moments) -> InitialValues:
        values = {}
        for kind, clock in enumerate(self.clocks.each):
            own = initial_values_from_moments(clock.gaps, mean[:, kind], variation[:, kind])
            values |= prefixed(self.clocks.path("gaps", kind), own)
        return values


def _gap_sums(types: int, batch: Events) -> list[Float[np.ndarray, "sequences types"]]:
    """The sums of the powers 0, 1 and 2 of the gaps within each type, from the window's start."""
    sequence, slot = np.nonzero(np.arange(batch.capacity) < batch.count[:, None])
    codes = 0 if type_codes(batch) is None else type_codes(batch)[sequence, slot]
    order = np.argsort(group := sequence * types + codes, kind="stable")
    sequence, slot, group = sequence[order], slot[order], group[order]
    times = batch.exact_times.to_numpy()[sequence, slot] - batch.window.to_numpy()[0][sequence]
    gaps = np.where(np.diff(group, prepend=-1) == 0, np.diff(times, prepend=0), times)
    return [np.bincount(group, gaps**k, len(batch) * types).reshape(-1, types) for k in range(3)]
