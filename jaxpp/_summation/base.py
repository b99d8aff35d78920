"""The kernel's type picks the algorithm."""

from types import ModuleType
from typing import Any, NamedTuple, Self

from jaxtyping import Array, Float, Int

from .._numerics.extended import Extended
from .._parts.kernels.base import AbstractKernel
from .._parts.kernels.exponential import AbstractExponentials
from .._parts.kernels.power import AbstractPowerKernel
from . import band, pairs
from . import exponential as sums
from . import power as powers
from .timeline import PendingOffspring, Timeline


class Excitation(NamedTuple):
    """What the events of a timeline add to the intensity."""

    algorithm: ModuleType
    kernel: Any
    timeline: Timeline

    @classmethod
    def of(cls, kernel: AbstractKernel, timeline: Timeline) -> Self:
        algorithm = _algorithm_for(kernel)
        return cls(algorithm, kernel._terms() if algorithm is sums else kernel, timeline)

    def at_events(self) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        """Each event's own excitation, and the integral of every type's over the window."""
        return self.algorithm.at_events(self.kernel, self.timeline)

    def at(self, t: Extended) -> Float[Array, "times types"]:
        return self.algorithm.excitation(self.kernel, self.timeline, t)

    def integral(self, t: Extended) -> Float[Array, "times types"]:
        """From the window's start."""
        return self.algorithm.integrated_excitation(self.kernel, self.timeline, t)

    def parents(self, uniforms: Float[Array, "2 slots"]) -> Int[Array, " slots"]:
        """For each event, the slot of an earlier one, drawn by its share of the excitation."""
        return self.algorithm.parents(self.kernel, self.timeline, uniforms)

    def pending(self) -> PendingOffspring:
        """The children still to come at the window's end."""
        return self.algorithm.pending(self.kernel, self.timeline)


def is_quadratic(kernel: AbstractKernel) -> bool:
    return _algorithm_for(kernel) is pairs


def _algorithm_for(kernel: AbstractKernel) -> ModuleType:
    if isinstance(kernel, AbstractExponentials):
        return sums
    if isinstance(kernel, AbstractPowerKernel):
        return powers
    return pairs if kernel.support_end() is None else band
