"""The sums that every algorithm provides, and the direct way to compute them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.extended import Extended
from .._numerics.loops import map_in_batches
from .._numerics.variates import categorical
from .._runtime.modules import PrivateModule
from .timeline import Timeline

Lags = Float[Array, "*lags"]
Types = Int[Array, "*#lags"]

_PAIRS_AT_ONCE = 2**16


class PairwiseKernel(Protocol):
    """A kernel h that is evaluated at many lags, each between its own pair of types."""

    @property
    def types(self) -> int: ...

    @property
    def support(self) -> Float[Array, ""] | None:
        """The lag beyond which h is zero, if there is one."""
        ...

    def value(self, lag: Lags, target: Types, source: Types) -> Lags:
        """h[target, source](lag), which is zero unless the lag is positive."""
        ...

    def integral(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        """The integral of h[target, source] between two lags of either sign."""
        ...


class Aftermath(NamedTuple):
    """`integral(slot, waits)` is each type's excitation over these waits, if no event comes."""

    integral: Callable[[Int[Array, ""], Float[Array, " waits"]], Float[Array, "waits types"]]
    # About how many numbers it takes to evaluate one wait.
    width: int


class AbstractSums(PrivateModule):
    """An algorithm for the excitation, Σ weightₙ · h(t − tₙ) over the events strictly before t."""

    @abc.abstractmethod
    def at_events(self, timeline: Timeline) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        """The excitation of each event's own type, and the integral of all over the window."""

    @abc.abstractmethod
    def at(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        """The excitation of each type at each time."""

    @abc.abstractmethod
    def integral(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        """The integral of each type's excitation from the window's start to each time."""

    @abc.abstractmethod
    def after_events(self, timeline: Timeline) -> Aftermath:
        """The integral of the excitation after each event, from it and the ones before."""

    @abc.abstractmethod
    def parents(
        self, timeline: Timeline, uniforms: Float[Array, "2 slots"]
    ) -> Int[Array, " slots"]:
        """For each event, the slot of an earlier one, drawn by its share of the excitation."""


class DirectSums(AbstractSums):
    """Adds up every pair of events, in quadratic time and linear memory."""

    kernel: PairwiseKernel

    def at_events(self, timeline: Timeline) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        timeline = timeline.cleaned()

        def own(row: tuple[Extended, Array]) -> Array:
            return jnp.sum(self._terms(timeline, row[0], row[1][None]))

        rows = (timeline.times, timeline.codes)
        return _for_each(own, rows, timeline), window_integral(self.kernel, timeline)

    def at(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        timeline, targets = timeline.cleaned(), jnp.arange(self.kernel.types, dtype=jnp.int32)
        return _for_each(lambda t: jnp.sum(self._terms(timeline, t, targets), 1), t, timeline)

    def integral(self, timeline: Timeline, t: Extended) -> Float[Array, "times types"]:
        timeline = timeline.cleaned()
        return _for_each(lambda t: _integral_to(self.kernel, timeline, t), t, timeline)

    def after_events(self, timeline: Timeline) -> Aftermath:
        timeline = timeline.cleaned()

        def integral(slot: Array, waits: Array) -> Array:
            is_earlier = timeline.slots <= slot
            ages = jnp.where(is_earlier, timeline.times[slot] - timeline.times, 0)
            weights = jnp.where(is_earlier, timeline.weights, 0)
            return areas_from(self.kernel, ages, timeline.codes, weights, waits)

        return Aftermath(integral, timeline.size * self.kernel.types)

    def parents(self, timeline: Timeline, uniforms: Array) -> Int[Array, " slots"]:
        timeline = timeline.cleaned()

        def draw(row: tuple[Array, Extended, Array]) -> Array:
            uniform, t, kind = row
            return categorical(uniform, self._terms(timeline, t, kind[None])[0])

        return _for_each(draw, (uniforms[0], timeline.times, timeline.codes), timeline)

    def _terms(
        self, timeline: Timeline, t: Extended, targets: Int[Array, " targets"]
    ) -> Float[Array, "targets slots"]:
        lags = jnp.where(timeline.slots < timeline.count, t - timeline.times, 0)
        values = self.kernel.value(lags[None], targets[:, None], timeline.codes[None])
        return timeline.weights[None] * values


def window_integral(kernel: PairwiseKernel, timeline: Timeline) -> Float[Array, ""]:
    """The integral over the window of every type's excitation, in linear time."""
    return jnp.sum(_integral_to(kernel, timeline.cleaned(), timeline.end))


def areas_from(
    kernel: PairwiseKernel,
    ages: Float[Array, " events"],
    sources: Int[Array, " events"],
    weights: Float[Array, " events"],
    waits: Float[Array, " waits"],
) -> Float[Array, "waits types"]:
    """The integral of the excitation from events of these ages, over each further wait."""
    upper = waits[:, None, None] + ages[None, None]
    targets = jnp.arange(kernel.types, dtype=jnp.int32)[None, :, None]
    lower = jnp.broadcast_to(ages[None, None], upper.shape)
    return jnp.sum(
        weights[None, None] * kernel.integral(lower, upper, targets, sources[None, None]), 2
    )


def _integral_to(kernel: PairwiseKernel, timeline: Timeline, t: Extended) -> Float[Array, " types"]:
    upper = (t - timeline.times)[None]
    has_history = timeline.first_scored is not None
    lower = (timeline.start - timeline.times)[None] if has_history else jnp.zeros_like(upper)
    targets = jnp.arange(kernel.types, dtype=jnp.int32)[:, None]
    areas = kernel.integral(lower, upper, targets, timeline.codes[None])
    return jnp.sum(timeline.weights[None] * areas, axis=1)


def _for_each(row: Callable[[Any], Array], queries: Any, timeline: Timeline) -> Array:
    # Reverse mode computes each block again instead of keeping it.
    return map_in_batches(jax.checkpoint(row), queries, max(1, _PAIRS_AT_ONCE // timeline.size))
