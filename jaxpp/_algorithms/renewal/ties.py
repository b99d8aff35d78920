"""Refuse ties that would make a renewal likelihood infinite or zero."""

import numpy as np

from ..._data.events import Events
from ..._parts.parameters import Domain, leaves_of, with_values
from ..._runtime.tracing import is_traced
from .clock import Clock, origin_of


def check_ties(clock: Clock, events: Events, free: tuple[str, ...], *, has_children: bool) -> None:
    """Raise if a gap of zero makes the likelihood infinite or zero.

    It is infinite if the density at zero is, or could be for some values of the `free` parameters.
    It is zero if that density is zero, unless the later event can be a child.
    """
    if is_traced((clock.gaps, events)):
        return
    zero_gaps = [_zero_gaps(clock, part, events) for part in (events.history, events) if part]
    if not any(map(np.any, zero_gaps)):
        return

    # Shapes have no unit, and a density that can spike at zero does so for a small or a large one.
    shapes = [
        x.name
        for x in leaves_of(clock.gaps)
        if x.domain is Domain.POSITIVE and f"gaps.{x.name}" in free
    ]
    laws = [with_values(clock.gaps, {name: np.asarray(x)}) for name in shapes for x in (0.1, 10.0)]
    levels = [law.log_density(0.0) for law in (clock.gaps, *laws)]
    if is_traced(levels):
        return
    # Until the second distinct instant, there is nothing to be a child of.
    childless = not has_children or (clock.start != "event" and zero_gaps[0][..., :2].any())
    if np.inf in levels or (childless and levels[0] == -np.inf):
        raise ValueError(
            f"A gap of zero makes the likelihood {'infinite' if np.inf in levels else 'zero'} for "
            f"{type(clock.gaps).__name__} gaps. Separate tied events with "
            "`events.spread_ties(resolution)`. For one at the window's start, use `start='event'`."
        )


def _zero_gaps(clock: Clock, part: Events, events: Events) -> np.ndarray:
    times, count = part.exact_times.to_numpy(), np.asarray(part.count)[..., None]
    origin = np.where(clock.start == "fresh", origin_of(events).to_numpy()[..., None], -np.inf)
    return (np.diff(times, prepend=origin) == 0) & (np.arange(part.capacity) < count)
