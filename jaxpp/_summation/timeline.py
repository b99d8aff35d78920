"""A sequence laid end to end with its history, as the Hawkes algorithms read it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._data.events import Events
from .._data.interval import Interval
from .._data.queries import joined_to_history
from .._data.realisation import type_codes
from .._numerics.extended import Extended, search_sorted
from .._runtime.modules import PrivateModule


class PendingOffspring(NamedTuple):
    """Observed events that can still have offspring.

    Attributes:
        weight: scales each one's expected number of children.
        term: which of the kernel's terms the children come from, as a flat index.
        age: the time from each one to the start of the forecast.
    """

    weight: Float[Array, " parents"]
    term: Int[Array, " parents"]
    age: Float[Array, " parents"]

    def longest_lag(self, window: Interval) -> Float[Array, ""]:
        return jnp.max(self.age) + window.measure


class Timeline(PrivateModule):
    """The events of a history and of a window, in one padded array.

    Attributes:
        count: how many of the slots hold events.
        first_scored: the slot of the window's first event, or `None` if there is no history.
        start, end: the ends of the window.
        impacts: the factor that multiplies each event's kernel, or `None` if all are 1.
    """

    times: Extended
    types: Int[Array, " slots"] | None
    count: Int[Array, ""]
    first_scored: Int[Array, ""] | None
    start: Extended
    end: Extended
    impacts: Float[Array, " slots"] | None = None

    @classmethod
    def of(cls, events: Events, impacts_of: Callable[[Events], Any] = lambda _: None) -> Self:
        joined, window = joined_to_history(events), events.window
        first_scored = None if events.history is None else events.history.count
        ends, impacts = (window.exact_start, window.exact_end), impacts_of(joined)
        return cls(
            joined.exact_times, type_codes(joined), joined.count, first_scored, *ends, impacts
        )

    def cleaned(self) -> Self:
        """A copy whose padding is at the window's end, and of type 0."""
        live = self.slots < self.count
        types = None if self.types is None else jnp.where(live, self.types, 0)
        return replace(self, times=self.times.where(live, self.end), types=types)

    @property
    def slots(self) -> Int[Array, " slots"]:
        return jnp.arange(self.size, dtype=jnp.int32)

    @property
    def counts_at_ends(self) -> Int[Array, "2"]:
        """How many events there have been when the window opens, and when it closes."""
        first = jnp.zeros_like(self.count) if self.first_scored is None else self.first_scored
        return jnp.stack([first, self.count])

    @property
    def codes(self) -> Int[Array, " slots"]:
        """The types, which are all 0 if the events have none."""
        return jnp.zeros(self.size, jnp.int32) if self.types is None else self.types

    @property
    def weights(self) -> Float[Array, " slots"]:
        """The impacts, and zero for padding."""
        impacts = jnp.ones_like(self.times.high) if self.impacts is None else self.impacts
        return jnp.where(self.slots < self.count, impacts, 0)

    def count_before(self, t: Extended) -> Int[Array, " queries"]:
        """How many events come strictly before each time."""
        return search_sorted(self.times, t, count=self.count)

    @property
    def size(self) -> int:
        return self.times.shape[0]

    def is_scored(self, slots: Int[Array, " n"]) -> Bool[Array, " n"]:
        """Whether each of these slots holds an event of the window."""
        live = slots < self.count
        return live if self.first_scored is None else live & (slots >= self.first_scored)
