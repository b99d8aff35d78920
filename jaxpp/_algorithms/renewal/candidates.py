"""The candidates for the last immigrant, and the weights that a forward filter gives them.

Candidate 0 is the clock's start, and candidate c is event c − 1. At each event the older weights
are multiplied by its excitation, and it gets the weight Σ wⱼ f(tᵢ − tⱼ).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import at_valid
from ..._numerics.extended import Extended
from ..._numerics.scaled import NEVER
from ..._parts.laws.evaluation import typical_value
from ..._parts.laws.excess import Excess
from .clock import Clock

BLOCK = 64
LawFunction = Callable[[Any, Array], Array]


class Candidates(NamedTuple):
    """The arrays are padded to whole blocks, with at least one spare slot."""

    clock: Clock
    # When each would have reset the clock.
    resets: Extended
    events: Int[Array, ""]

    @property
    def size(self) -> int:
        return self.resets.shape[0] - 1

    def logs(self, function: LawFunction, candidate: Array, t: Extended, wanted: Array) -> Array:
        """A function of the gaps' law, such as `log_density`, at the candidates' ages at `t`."""
        ages = t - self.resets.at_valid(jnp.maximum(candidate, 0))
        is_first = wanted & (candidate == 0)
        firsts = self.firsts(function, t, jnp.any(is_first, axis=1, keepdims=True))
        return self.at_ages(function, ages, is_first, firsts, wanted)

    def firsts(self, function: LawFunction, t: Extended, wanted: Array) -> Array | None:
        """The same for the clock's start, if its gap has a law of its own."""
        if not self.clock.is_delayed:
            return None
        gaps = self.clock.gaps
        return function(Excess(gaps), jnp.where(wanted, t - self.resets[0], typical_value(gaps)))

    def at_ages(
        self, function: LawFunction, ages: Array, is_first: Array, firsts: Any, wanted: Array
    ) -> Array:
        gaps = self.clock.gaps
        values = function(gaps, jnp.where(wanted, ages, typical_value(gaps)))
        values = values if firsts is None else jnp.where(is_first, firsts, values)
        return jnp.where(wanted, jnp.maximum(values, NEVER), NEVER)


class Weights(NamedTuple):
    """In logarithms and without derivatives. After each event, all are divided by exp(`shift`)."""

    shift: Float[Array, " events"]
    # Each candidate's weight just after its own event.
    birth: Float[Array, " candidates"]
    # The running sum of log excitation − shift, in which an excitation of zero has a stand-in.
    growth: Extended
    # After so many events, the first candidate that no excitation of zero has ruled out.
    first: Int[Array, " candidates"]
    # For each block of events, how many of the candidates before it matter.
    depth: Int[Array, " blocks"]

    def carried(self, seen: Array, candidate: Array) -> Float[Array, "..."]:
        """After `seen` events, were no excitation zero."""
        own = jnp.maximum(candidate, 0)
        logs = (self.growth.at_valid(seen) - self.growth.at_valid(own)) + at_valid(self.birth, own)
        return jnp.where((candidate >= 0) & (candidate <= seen), logs, NEVER)

    def after(self, seen: Array, candidate: Array) -> Float[Array, "..."]:
        return jnp.where(candidate >= self.first[seen], self.carried(seen, candidate), NEVER)


def block_of(index: Int[Array, ""]) -> Int[Array, " block"]:
    """A block's events, or for the block before it, the candidates less one."""
    return index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
