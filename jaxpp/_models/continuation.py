"""Continue an observed sequence in the pure core, as `sample(..., given=)` does."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._data.checks import require_sequence
from .._data.events import Events
from .._data.interval import Interval, during, time_resolution
from .._data.queries import joined_to_history, split_at
from .._data.realisation import columns_of, type_codes, with_clean_padding, with_columns
from .._data.status import Status, first_failure
from .._numerics.extended import Extended, to_working_precision
from .._numerics.variates import Seed
from .._runtime.programs import program
from .._runtime.tracing import is_traced, is_tracing
from .validity import finished, is_usable, scorable


class Past(NamedTuple):
    """The events that are given, as one sequence, and what a model needs to continue them."""

    events: Events
    forecast_state: PyTree
    is_valid: Bool[Array, ""]

    def ahead(self, window: Interval) -> Interval:
        """All that must be drawn to see `window`, which may open after the events' own closes."""
        return during(window, self.events.window.exact_end, window.exact_end)

    def draw(self, model: Any, seed: Seed, window: Interval, capacity: int) -> Events:
        """The events `ahead`, without their history."""
        now, is_in_order = self.events.window.exact_end, starts_after(window, self.events.window)
        ahead = during(window, now, window.exact_end.where(self.is_valid & is_in_order, now))
        events = finished(model, model.draw_next(seed, self.forecast_state, ahead, capacity))
        status = first_failure(
            (events.status == int(Status.INVALID_PARAMETERS), events.status),
            (~self.is_valid, Status.INVALID_HISTORY),
            (~(is_in_order & window.is_valid()), Status.INVALID_WINDOW),
            (~events.ok, events.status),
        )
        return replace(events, status=status, labels=self.events.labels)

    def as_history_of(self, events: Events) -> Events:
        """`events` with these as their history, in the same columns and with room for both."""
        past = self.events
        types = None if type_codes(events) is None else past.types
        marks = events.marks
        if marks is not None:
            marks = jax.tree.map(lambda own, x: x.astype(own.dtype), marks, past.marks)

        def extended(column: Array) -> Array:
            return jnp.pad(column, [(0, events.capacity)] + [(0, 0)] * (column.ndim - 1))

        columns = jax.tree.map(extended, (past.exact_times, types, marks, *columns_of(past)[3:]))
        return replace(events, history=with_clean_padding(with_columns(past, columns)))


@program
def past_of(model: Any, given: Events) -> Past:
    is_valid, given = is_usable(model, given), scorable(given)
    forecast_state = model.forecast_state(given)
    for leaf in jax.tree.leaves(forecast_state):
        is_valid &= ~jnp.any(jnp.isnan(leaf))
    return Past(with_clean_padding(joined_to_history(given)), forecast_state, is_valid)


def seen_in(window: Interval, events: Events) -> Events:
    """The events within `window`. Any that came before it join their history."""
    opening = events.window.exact_start
    start = window.exact_start.where(events.ok & (window.exact_start - opening > 0), opening)
    return split_at(events, start, False)[1]


@program
def starts_after(window: Interval, earlier: Interval) -> Bool[Array, ""]:
    """Whether `window` opens no sooner than `earlier` closes, but for rounding.

    A window made from `events.window.end` may start a little early, by rounding to float32.
    """
    now = earlier.exact_end
    early = now - window.exact_start
    rounded = lax.reduce_precision(now.high, exponent_bits=8, mantissa_bits=23)
    is_rounding = jnp.abs(window.exact_start - Extended.of(rounded)) <= time_resolution(window)
    return (early <= time_resolution(window)) | (is_rounding & (early <= 1e-3 * window.measure))


def checked_given(model: Any, given: Any, window: Any) -> Events:
    """The events in the working precision. Raises if they are known not to suit the arguments."""
    if not hasattr(model, "draw_next"):
        raise TypeError(
            f"{type(model).__name__} has no conditional intensity, so it cannot take `given`."
        )
    if not isinstance(window, Interval):
        raise TypeError("`given` is for a process in time, so `window` must be an `Interval`.")
    model.check_data(require_sequence(given))
    given = to_working_precision(given)
    if not (is_tracing() or is_traced((given, window)) or starts_after(window, given.window)):
        raise ValueError(
            f"`window`, {window}, must not start before the end of the events given, "
            f"{given.window}. Use `events.split(t)[0]` to condition on fewer."
        )
    return given
