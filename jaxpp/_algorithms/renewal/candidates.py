"""The candidates for the last immigrant, and the weights that a forward filter gives them.

Candidate 0 is the clock's start, and candidate c is event c − 1. At each event the older weights wⱼ
are multiplied by its excitation, and the event itself gets the weight Σ wⱼ f(tᵢ − tⱼ).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import at_valid
from ..._numerics.extended import Extended
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import typical_value
from .clock import Clock, LawFunction

BLOCK = 64


class Candidates(NamedTuple):
    """The candidates' times, padded to whole blocks with at least one spare slot."""

    clock: Clock
    # The time at which each candidate would have reset the clock.
    resets: Extended
    events: Int[Array, ""]

    @property
    def size(self) -> int:
        return self.resets.shape[0] - 1

    def logs(self, function: LawFunction, candidate: Array, t: Extended, wanted: Array) -> Array:
        """`function` of the gaps' law at each candidate's age at `t`, or `NEVER` if not wanted."""
        ages = t - at_valid(self.resets, jnp.maximum(candidate, 0))
        is_first = wanted & (candidate == 0)
        at_start = self.at_start(function, t, jnp.any(is_first, axis=1, keepdims=True))
        return self.at_ages(function, ages, is_first, at_start, wanted)

    def at_start(self, function: LawFunction, t: Extended, wanted: Array) -> Array | None:
        """`function` of the first gap's law at `t`, or `None` if that gap is like the others."""
        if (law := self.clock.first_law) is None:
            return None
        return function(law, jnp.where(wanted, t - self.resets[0], typical_value(law)))

    def at_ages(
        self, function: LawFunction, ages: Array, is_first: Array, at_start: Any, wanted: Array
    ) -> Array:
        """`function` of the gaps' law at these ages, but `at_start` for the clock's start."""
        gaps = self.clock.gaps
        is_usual = wanted if at_start is None else wanted & ~is_first
        values = function(gaps, jnp.where(is_usual, ages, typical_value(gaps)))
        values = values if at_start is None else jnp.where(is_first, at_start, values)
        return jnp.where(wanted, jnp.maximum(values, NEVER), NEVER)


class Weights(NamedTuple):
    """The candidates' log weights, which carry no derivatives.

    To keep them in range, all the weights are divided by exp(`shift`) after each event.
    """

    shift: Float[Array, " events"]
    # Each candidate's weight just after its own event.
    initial: Float[Array, " candidates"]
    # The running sum of log excitation − shift, in which an excitation of zero has a stand-in.
    growth: Extended
    # After so many events, the first candidate that no excitation of zero has ruled out.
    first: Int[Array, " candidates"]
    # For each block of events, how many of the candidates before it are significant.
    lookback: Int[Array, " blocks"]

    def unrestricted(self, seen: Array, candidate: Array) -> Float[Array, "..."]:
        """A candidate's log weight after `seen` events, with stand-ins for zero excitations."""
        own = jnp.maximum(candidate, 0)
        logs = (at_valid(self.growth, seen) - at_valid(self.growth, own)) + at_valid(
            self.initial, own
        )
        return jnp.where((candidate >= 0) & (candidate <= seen), logs, NEVER)

    def after(self, seen: Array, candidate: Array) -> Float[Array, "..."]:
        """A candidate's log weight after `seen` events."""
        return jnp.where(candidate >= self.first[seen], self.unrestricted(seen, candidate), NEVER)


def block_of(index: Int[Array, ""]) -> Int[Array, " block"]:
    """The indices of a block's events. Each is one less than that event's index as a candidate."""
    return index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
