"""The Hawkes process."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.families import Families
from ..._data.interval import Interval
from ..._numerics.extended import Extended
from ..._numerics.threads import on_cpu
from ..._numerics.variates import Seed, categorical, uniform
from ..._parts.kernels import AbstractKernel, Exponentials, require_kernel
from ..._parts.parameters import Domain, as_parameter
from ..._parts.rates.time_change import homogeneous_walk
from ..base import Start
from ..branching import AbstractBranchingProcess, check_start, stationary_slots
from ..excitation.algorithms import algorithm_for
from ..excitation.survey import kernel_starts
from ..excitation.timeline import Owed, Timeline
from ..families.ancestors import Past
from ..families.forest import Forest, Nodes
from ..families.sampler import cluster, with_orphans
from ..objective import AbstractObjective, AutomaticObjective
from . import sampler, single
from .general import general_log_likelihood, own_baseline
from .network import NetworkObjective


class Hawkes(AbstractBranchingProcess):
    """Each event raises the rate of later ones: λᵢ(t) = baselineᵢ + Σ hᵢⱼ(t − tₙ).

    The sum is over the events tₙ strictly before t, each of some type j, so tied events do not
    excite each other.

    Args:
        baseline: the rate of immigrants. A vector makes the process multivariate.
        kernel: h, from `kernels`.
        start: `"fresh"` if nothing happens before the window, or `"stationary"` if the process has
            run for ever. A stationary sample is exact for any kernel.
    """

    baseline: Float[Array, "*types"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    kernel: AbstractKernel
    start: str = eqx.field(static=True)

    def __init__(
        self,
        baseline: ArrayLike,
        kernel: AbstractKernel,
        *,
        start: Literal["fresh", "stationary"] = "fresh",
    ) -> None:
        self.kernel = require_kernel(kernel)
        self.baseline = as_parameter(baseline, "baseline", Domain.NON_NEGATIVE)
        self.start = check_start(start, ("fresh", "stationary"))
        if self.baseline.shape != kernel._type_shape:
            raise ValueError(
                f"Mismatched shapes: `baseline` has {self.baseline.shape}, but the kernel's "
                f"`branching` calls for {kernel._type_shape}. With d types, `baseline` has d "
                "entries and `branching` is d × d."
            )

    def __check_init__(self) -> None:
        self._check_stationary()

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return self.baseline.shape

    @property
    def _single(self) -> Exponentials | None:
        """The kernel, if it is the lone exponential that has tuned code."""
        terms = self.kernel._terms()
        return terms if isinstance(terms, Exponentials) and terms.branching.size == 1 else None

    def _draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        if self.start == "fresh" and (terms := self._single):
            return sampler.sample(seed, self.baseline, terms, window, capacity)
        return super()._draw(seed, window, capacity)

    def _immigrants(self, seed: Seed, window: Interval, capacity: int, slots: int) -> Forest:
        steps = homogeneous_walk(seed, jnp.sum(self.baseline), window._span, capacity)
        types = categorical(uniform(seed, 1, jnp.arange(capacity)), self.baseline.ravel())
        return Forest.empty(slots).with_first(
            Nodes.planted(steps.positions, types), steps.count, steps.overflowed
        )

    def _draw_families(self, seed: Seed, window: Interval, capacity: int) -> Families:
        slots, past = capacity, None
        if self.start == "stationary":
            slots, past = (
                stationary_slots(capacity),
                Past(self.baseline.ravel(), jnp.zeros_like(window.start)),
            )
        return cluster(
            seed,
            self.kernel,
            self._immigrants(seed, window, capacity, slots),
            window,
            capacity,
            past,
        )

    def _outlook(self, events: Events) -> Owed:
        terms = self.kernel._terms()
        return algorithm_for(terms).owed(terms, Timeline.of(events))

    def _draw_next(self, seed: Seed, outlook: Owed, window: Interval, capacity: int) -> Events:
        forest = self._immigrants(seed, window, capacity, capacity)
        forest = with_orphans(seed, forest, self.kernel._terms(), outlook, window)
        return cluster(seed, self.kernel, forest, window, capacity).events

    def _log_likelihood(self, events: Events) -> Float[Array, ""]:
        if terms := self._single:
            return single.log_likelihood(single.pack(self.baseline, terms), Timeline.of(events))
        return general_log_likelihood(
            self.baseline.ravel(), self.kernel._terms(), Timeline.of(events)
        )

    def _intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        terms = self.kernel._terms()
        return self.baseline.reshape(1, -1) + algorithm_for(terms).excitation(
            terms, Timeline.of(events), t
        )

    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        terms = self.kernel._terms()
        excited = algorithm_for(terms).integrated_excitation(terms, Timeline.of(events), t)
        return jnp.outer(t - events.window._start, self.baseline) + excited

    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]:
        terms, baseline = self.kernel._terms(), own_baseline(self.baseline.ravel(), timeline)
        rate = baseline + algorithm_for(terms).at_events(terms, timeline)[0]
        return baseline / jnp.where(timeline.is_scored(timeline.slots), rate, 1)

    def _rough_count(self, window: Interval) -> tuple[float, float]:
        start, end = window.to_numpy()
        return self._rough_families(
            np.asarray(self.baseline, float).ravel() * (end - start), 1, window
        )

    def _objective(self, free: tuple[str, ...]) -> AbstractObjective:
        terms = self.kernel._terms()
        if not isinstance(terms, Exponentials):
            return AutomaticObjective(free, costly=True)
        if self._single and on_cpu():
            return single.SingleObjective()
        return NetworkObjective(terms.types, terms.shares_decay, "kernel.decay" in free)

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        rates = data.counts_by_type(self.baseline.size) / data.length()[:, None]
        surveyed_exactly = self._single is not None and len(free) == 3
        return [
            Start({"baseline": (1 - scales.share[:, None]) * rates, **kernel}, scales.wanted)
            for kernel, scales in kernel_starts(
                self.kernel, data, free, thorough and not surveyed_exactly
            )
        ]
