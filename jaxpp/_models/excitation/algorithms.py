"""The kernel's type picks the algorithm."""

from typing import Any, Protocol

from jaxtyping import Array, Float, Int

from ..._numerics.extended import Extended
from ..._parts.kernels import Exponentials, Terms
from . import pairs, sums
from .timeline import Owed, Timeline


class Algorithm(Protocol):
    def at_events(
        self, kernel: Any, timeline: Timeline
    ) -> tuple[Float[Array, " slots"], Float[Array, ""]]: ...

    def excitation(
        self, kernel: Any, timeline: Timeline, t: Extended
    ) -> Float[Array, "times types"]: ...

    def integrated_excitation(
        self, kernel: Any, timeline: Timeline, t: Extended
    ) -> Float[Array, "times types"]: ...

    def parents(
        self, kernel: Any, timeline: Timeline, uniforms: Float[Array, "2 slots"]
    ) -> Int[Array, " slots"]: ...

    def owed(self, kernel: Any, timeline: Timeline) -> Owed: ...


def algorithm_for(terms: Terms) -> Algorithm:
    return sums if isinstance(terms, Exponentials) else pairs
