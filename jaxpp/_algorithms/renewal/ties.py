"""Refuse ties that would make a renewal likelihood infinite or zero."""

import numpy as np

from ..._data.events import Events
from ..._parts.laws.base import AbstractLaw
from ..._parts.parameters import Domain, leaves_of, with_values
from ..._runtime.tracing import is_traced
from .clocked_events import origin_of
from .clocks import Clocks

_REMEDY = (
    "Separate tied events with `events.spread_ties(resolution)`. For one at the window's start, "
    "use `start='event'`."
)


def check_ties(
    clocks: Clocks, events: Events, free: tuple[str, ...], *, has_children: bool
) -> None:
    """Raise if a gap of zero within one type makes the likelihood infinite or zero.

    It is infinite if the density at zero is, or could be for some values of the `free` parameters.
    It is zero if that density is zero, unless the later event can be a child.
    """
    if is_traced((clocks, events)):
        return
    origin = origin_of(events).to_numpy()[..., None]
    parts = [(_times_or_nan(x), x) for x in (events.history, events) if x]
    if not any(np.any(np.diff(times, prepend=origin) == 0) for times, _ in parts):
        return
    # Until the second distinct instant, there is nothing to be a child of.
    earliest = origin if clocks.start == "event" else parts[0][0][..., :1]
    for kind, clock in enumerate(clocks.each):
        own = [np.sort(np.where(np.asarray(x.types) == kind, t, np.nan)) for t, x in parts]
        if clocks.start == "fresh" and any(np.any(x == origin) for x in own):
            field = "gaps" if clock.first is None else "first"
            _check_zero_gap(getattr(clock, field), clocks.path(field, kind), free, True)
        tied = [(np.diff(x) == 0, x[..., 1:] == earliest) for x in own]
        if any(np.any(is_tied) for is_tied, _ in tied):
            childless = not has_children or any(np.any(x & y) for x, y in tied)
            _check_zero_gap(clock.gaps, clocks.path("gaps", kind), free, childless)


def _times_or_nan(events: Events) -> np.ndarray:
    live = np.arange(events.capacity) < np.asarray(events.count)[..., None]
    return np.where(live, events.exact_times.to_numpy(), np.nan)


def _check_zero_gap(law: AbstractLaw, path: str, free: tuple[str, ...], childless: bool) -> None:
    if f"{path}.dead_time" in free and childless:
        raise ValueError(f"A gap of zero leaves no room for a dead time. {_REMEDY}")
    # Shapes have no unit, and a density that can spike at zero does so for a small or a large one.
    shapes = [
        x.name for x in leaves_of(law) if x.domain is Domain.POSITIVE and f"{path}.{x.name}" in free
    ]
    others = [with_values(law, {name: np.asarray(x)}) for name in shapes for x in (0.1, 10.0)]
    levels = [x.log_density(0.0) for x in (law, *others)]
    if not is_traced(levels) and (np.inf in levels or (childless and levels[0] == -np.inf)):
        raise ValueError(
            f"A gap of zero makes the likelihood {'infinite' if np.inf in levels else 'zero'} for "
            f"{type(law).__name__} gaps. {_REMEDY}"
        )
