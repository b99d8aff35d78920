"""How a kernel supplies the algorithm that sums it, and how models call that algorithm."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics.arrays import float_dtype
from .._numerics.extended import Extended
from .._runtime.modules import Module
from .._runtime.synonyms import is_old_style
from .band import BandedSums
from .direct import AbstractSums, Aftermath, DirectSums, PairwiseKernel, window_integral
from .exponential import ExponentialSums
from .timeline import PendingOffspring, Timeline


class PastEvents(Module):
    """The events that excite, as a `Summation` receives them: any history, then the window's own.

    They are in order of time, and fill the first `count` slots. The other slots are padding, which
    has the time of the window's end, type 0, a weight of 0 and a gap of 0.

    Attributes:
        times: the difference of two of these is a plain array.
        gaps: the time since the event before, which is 0 for the first event and within a tie.
        types: each event's type, which is 0 if there is only one.
        weights: the factor by which each event's kernel is multiplied: its mark's impact, or 1.
        count: the number of events.
    """

    times: Extended
    gaps: Float[Array, " slots"]
    types: Int[Array, " slots"]
    weights: Float[Array, " slots"]
    count: Int[Array, ""]


class Summation(Module):
    """An algorithm for the sum of a kernel over earlier events, which `kernel.summation()` returns.

    This class adds up every pair of events, or only the pairs within the kernel's `support_end()`.
    Subclass it and override `at_events` to make the likelihood, and so `fit`, faster. Intensities
    at other times, compensators and parents still use the sums over pairs.

    Args:
        kernel: the kernel to sum.
    """

    kernel: Any

    def at_events(self, events: PastEvents) -> Float[Array, " slots"]:
        """`Σ weights[m] · h[types[n], types[m]](times[n] − times[m])` for each event n.

        The sum is over the events m strictly before n, so tied events do not excite each other.
        JAX must be able to trace it, and to differentiate it twice for `fit`.

        Args:
            events: the events, with padding.

        Returns:
            A number for each slot. Those for the padding are ignored, but must be finite.
        """
        times = events.times
        timeline = Timeline(
            times, events.types, events.count, None, times[0], times[-1], events.weights
        )
        return _sums_of(self).at_events(timeline)[0]


class BuiltInSummation(Summation):
    """One of jaxpp's own algorithms, which covers all the sums and not just `at_events`."""

    sums: AbstractSums


def exponential_summation(kernel: Any, branching: ArrayLike, decay: ArrayLike) -> Summation:
    """The summation of a kernel h(t) = Σₖ branching[k] · decay[k] · exp(−decay[k] · t).

    Return it from the kernel's `summation()`. The likelihood, the intensity and the compensator
    then take time linear in the number of events. Terms may be negative, as long as h is not.

    Args:
        kernel: the kernel that these terms add up to.
        branching: `[k]`, or `[types, types, k]` with the child's type first.
        decay: positive rates: `[k]` if all pairs of types share them, or `[types, types, k]`.

    Returns:
        A `Summation` by the recursion of Ozaki (1979).
    """
    branching, decay = (jnp.asarray(x, float_dtype()) for x in (branching, decay))
    pairs, terms = kernel.type_shape * 2, branching.shape[-1:]
    if not terms or branching.shape != pairs + terms or decay.shape not in (terms, pairs + terms):
        raise ValueError(
            f"Mismatched shapes: `branching` has {branching.shape} and `decay` has {decay.shape}. "
            f"Give `branching` the kernel's shape {pairs} and a last axis over the terms, and "
            "give `decay` the same shape or that last axis alone."
        )
    branching, decay = (x if x.ndim == 3 else x[None, None] for x in (branching, decay))
    return BuiltInSummation(kernel, _SignedSums(branching, decay, _pairwise(kernel)))


class _SignedSums(ExponentialSums):
    """A term that may be negative is no probability, so parents are drawn from the whole kernel."""

    kernel: PairwiseKernel

    def parents(self, timeline: Timeline, uniforms: Array) -> Int[Array, " slots"]:
        return sums_over_pairs(self.kernel).parents(timeline, uniforms)


class Excitation(NamedTuple):
    """What the events of a timeline add to the intensity. `AbstractSums` describes each sum."""

    kernel: Any
    summation: Summation
    timeline: Timeline

    @classmethod
    def of(cls, kernel: Any, timeline: Timeline) -> Self:
        summation = default_summation(kernel) if is_old_style(kernel) else kernel.summation()
        if not isinstance(summation, Summation):
            raise TypeError(
                f"`{type(kernel).__name__}.summation` must return an instance of "
                f"`jaxpp.extend.Summation`; got {summation!r}."
            )
        return cls(kernel, summation, timeline)

    def at_events(self) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        if isinstance(self.summation, BuiltInSummation):
            return self.summation.sums.at_events(self.timeline)
        own = _by_users_algorithm(self.summation, self.timeline.cleaned())
        return own, window_integral(_pairwise(self.kernel), self.timeline)

    def at(self, t: Extended) -> Float[Array, "times types"]:
        return _sums_of(self.summation).at(self.timeline, t)

    def integral(self, t: Extended) -> Float[Array, "times types"]:
        return _sums_of(self.summation).integral(self.timeline, t)

    def after_events(self) -> Aftermath:
        return _sums_of(self.summation).after_events(self.timeline)

    def parents(self, uniforms: Float[Array, "2 slots"]) -> Int[Array, " slots"]:
        return _sums_of(self.summation).parents(self.timeline, uniforms)

    def pending(self) -> PendingOffspring:
        """The events that can still have offspring after the window's end."""
        return _pairwise(self.kernel).pending(self.timeline)


def default_summation(kernel: Any) -> Summation:
    return BuiltInSummation(kernel, sums_over_pairs(_pairwise(kernel)))


def sums_over_pairs(kernel: PairwiseKernel) -> AbstractSums:
    """The algorithm that suits any kernel: banded if it has a support, and otherwise direct."""
    return DirectSums(kernel) if kernel.support is None else BandedSums(kernel)


def _sums_of(summation: Summation) -> AbstractSums:
    if isinstance(summation, BuiltInSummation):
        return summation.sums
    return sums_over_pairs(_pairwise(summation.kernel))


def _pairwise(kernel: Any) -> Any:
    """The `KernelInternals` of an `AbstractKernel`. This layer lies below both classes."""
    return kernel._internals()  # noqa: SLF001


def _by_users_algorithm(summation: Summation, timeline: Timeline) -> Float[Array, " slots"]:
    times, live = timeline.times, timeline.slots < timeline.count
    gaps = jnp.where(live, times - times[:1].map(jnp.append, times[:-1]), 0)
    events = PastEvents(times, gaps, timeline.codes, timeline.weights, timeline.count)
    if jnp.shape(values := summation.at_events(events)) != live.shape:
        raise ValueError(
            f"`{type(summation).__name__}.at_events` must return one number for each slot, in "
            f"shape {live.shape}; got shape {jnp.shape(values)}."
        )
    return jnp.where(live, values, 0)
