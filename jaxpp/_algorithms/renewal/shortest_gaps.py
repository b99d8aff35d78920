"""The longest dead times that observed gaps allow."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._data.events import Events
from ..._parts.laws.dead_time import DeadTime
from ..._parts.laws.evaluation import support_start
from .clock import Clock
from .clocked_events import ClockedEvents
from .clocks import Clocks, Kind


def shortest_scored_gaps(
    clocks: Clocks, events: Events, scored: Bool[Array, " capacity"]
) -> dict[str, Float[Array, ""]]:
    """By path, the shortest gap that follows each dead time's law and ends at a `scored` event.

    It is infinite if there is none. A gap may begin in the history. An unfinished gap sets no
    bound, and nor does the first of a stationary clock, which is only the end of a gap.
    """
    clocked = ClockedEvents.of(clocks, events)

    def shortest(clock: Clock, kind: Kind) -> dict[str, Array]:
        own = clocked.of_type(kind)
        seen = own.count_before(clocked.slots_of(events.capacity))
        wanted = scored if kind is None else scored & (events.types == kind)
        gaps = jnp.where(wanted, events.exact_times - own.resets[seen], jnp.inf)
        is_apart = (seen == 0) & (clock.first_law is not None)
        return {
            "gaps": jnp.min(jnp.where(is_apart, jnp.inf, gaps)),
            "first": jnp.min(jnp.where(is_apart, gaps, jnp.inf)),
        }

    longest = {}
    for field, gaps in clocks.map(shortest).items():
        for kind, clock in enumerate(clocks.each):
            if isinstance(law := getattr(clock, field), DeadTime):
                path, inner = f"{clocks.path(field, kind)}.dead_time", support_start(law.law)
                room = gaps[kind] if inner is None else gaps[kind] - inner
                # The types may share the law of their first gaps.
                longest[path] = jnp.minimum(room, longest.get(path, jnp.inf))
    return longest
