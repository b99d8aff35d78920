"""The Hawkes process."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.families import Families
from ..._data.interval import Interval
from ..._data.status import first_of
from ..._numerics.arrays import float_dtype, nan_unless
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.scaled import Scaled
from ..._numerics.threads import on_cpu
from ..._numerics.variates import Seed, child_seed
from ..._parts.kernels import AbstractKernel, Exponentials, require_kernel
from ..._parts.parameters import Domain, is_in_domain
from ..._parts.rates.base import AbstractRate
from ..base import Start
from ..branching import AbstractBranchingProcess, check_start, require_subcritical, stationary_slots
from ..excitation.algorithms import algorithm_for
from ..excitation.survey import kernel_starts
from ..excitation.timeline import Owed, Timeline
from ..families.ancestors import Past
from ..families.forest import Forest
from ..families.sampler import cluster, with_events, with_orphans
from ..generating.family import FamilyPgfl
from ..generating.weighting import Grid, Weighting
from ..objective import AbstractObjective, AutomaticObjective
from ..poisson import Poisson, Rates, as_rates, mean_counts
from . import sampler, single, stationary
from .general import general_log_likelihood, own_baseline
from .network import NetworkObjective

# Beyond the tags that the cluster sampler uses.
_IMMIGRANTS = 16


class Hawkes(AbstractBranchingProcess):
    """Each event raises the rate of later ones: λᵢ(t) = baselineᵢ(t) + Σ hᵢⱼ(t − tₙ).

    The sum is over the events tₙ strictly before t, each of some type j, so tied events do not
    excite each other.

    Args:
        baseline: the rate of immigrants, as for `Poisson`: a number or a `rates` object, or a list
            with one for each type, which makes the process multivariate.
        kernel: h, from `kernels`.
        start: `"fresh"` if nothing happens before the window, or `"stationary"` if the process has
            run for ever. A stationary sample is exact for any kernel.
    """

    baseline: Rates = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    kernel: AbstractKernel
    start: str = eqx.field(static=True)

    def __init__(
        self,
        baseline: ArrayLike | AbstractRate | Sequence[AbstractRate],
        kernel: AbstractKernel,
        *,
        start: Literal["fresh", "stationary"] = "fresh",
    ) -> None:
        self.kernel = require_kernel(kernel)
        self.baseline = as_rates(baseline, "baseline")
        self.start = check_start(start, ("fresh", "stationary"))
        if self._type_shape != kernel._type_shape:
            raise ValueError(
                f"Mismatched shapes: `baseline` has {self._type_shape}, but the kernel's "
                f"`branching` calls for {kernel._type_shape}. With d types, `baseline` has d "
                "entries and `branching` is d × d."
            )
        if self._immigrants._varying and start == "stationary":
            raise ValueError(
                "A baseline that varies has no stationary regime. Use `start='fresh'`."
            )

    def __check_init__(self) -> None:
        self._check_stationary()

    @property
    def spectral_radius(self) -> Float[Array, ""]:
        """Of the matrix A of mean numbers of children. Below 1 there is a stationary regime."""
        return stationary.spectral_radius(to_working_precision(self)._offspring())

    @property
    def stationary_rate(self) -> Float[Array, "*types"]:
        """The long-run rate of each type, Λ = (I − A)⁻¹ baseline."""
        return self._regime().rates().reshape(self._type_shape)

    def covariance_density(self, lag: ArrayLike) -> Float[Array, "..."]:
        """Cov(dNᵢ(t + lag), dNⱼ(t)) / dt² in the stationary regime, for exponential kernels.

        It leaves out each event's covariance with itself, Λ δ(lag), and at 0 it is the limit from
        above. Several types add the last two axes, i and j.
        """
        return self._by_pair(self._regime().covariance_density, lag)

    def spectrum(self, frequency: ArrayLike) -> Inexact[Array, "..."]:
        """∫ exp(−iωτ) Cov(dNᵢ(t + τ), dNⱼ(t)) / dt at the angular `frequency` ω, with no 2π.

        This is Bartlett's spectrum (I − ĥ)⁻¹ diag(Λ) (I − ĥ)⁻ᴴ, which tends to Λ. It is real for
        one type. Several add two last axes, and are complex.
        """
        values = self._by_pair(self._regime().spectrum, frequency)
        return values if self._type_shape else values.real

    def _regime(self) -> stationary.Regime:
        if self._immigrants._varying:
            raise ValueError(
                "A baseline that varies has no stationary regime. Use `count_moments` or "
                "`count_covariance` on a window."
            )
        model = to_working_precision(self)
        require_subcritical(model._offspring(), "Use `count_moments` on a window.")
        baseline = nan_unless(is_in_domain(model), model._immigrants._constant)
        return stationary.Regime(baseline, model.kernel._terms())

    def _by_pair(self, function: Callable[[Array], Array], x: ArrayLike) -> Array:
        x = jnp.asarray(x, float_dtype())
        return function(x.ravel()).reshape(x.shape + 2 * self._type_shape)

    @property
    def _immigrants(self) -> Poisson:
        return Poisson._unchecked(self.baseline)

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return self._immigrants._type_shape

    @property
    def _single(self) -> Exponentials | None:
        """The kernel, if the model is the constant and lone exponential that has tuned code."""
        terms = self.kernel._terms()
        is_lone = isinstance(terms, Exponentials) and terms.branching.size == 1
        return terms if is_lone and not self._immigrants._varying else None

    def _draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        if self.start == "fresh" and (terms := self._single):
            baseline = self._immigrants._constant.reshape(self._type_shape)
            return sampler.sample(seed, baseline, terms, window, capacity)
        return super()._draw(seed, window, capacity)

    def _draw_families(self, seed: Seed, window: Interval, capacity: int) -> Families:
        return self._grow(seed, None, window, capacity)

    def _outlook(self, events: Events) -> Owed:
        terms = self.kernel._terms()
        return algorithm_for(terms).owed(terms, Timeline.of(events))

    def _draw_next(self, seed: Seed, outlook: Owed, window: Interval, capacity: int) -> Events:
        return self._grow(seed, outlook, window, capacity).events

    def _grow(self, seed: Seed, owed: Owed | None, window: Interval, capacity: int) -> Families:
        slots, past = capacity, None
        if self.start == "stationary" and owed is None:
            slots = stationary_slots(capacity)
            past = Past(self._immigrants._constant, jnp.zeros_like(window.start))
        immigrants = self._immigrants._draw(child_seed(seed, _IMMIGRANTS), window, capacity)
        forest = with_events(Forest.empty(slots), immigrants)
        if owed is not None:
            forest = with_orphans(seed, forest, self.kernel._terms(), owed, window)
        families = cluster(seed, self.kernel, forest, window, capacity, past)
        status = first_of(immigrants.status, families.events.status)
        return replace(families, events=replace(families.events, status=status))

    def _biased(self) -> Self:
        flags = super()._biased()
        if self.start == "stationary" or self._immigrants._varying:
            return flags
        # Where every type can immigrate, no change of the kernel makes a new path possible.
        barren = jnp.any(self._immigrants._constant == 0)
        return eqx.tree_at(lambda x: x.kernel.branching, flags, replace_fn=lambda x: x & barren)

    def _log_pgfl(self, z: Weighting, window: Interval, grid: Grid) -> Scaled:
        if self.start == "fresh":
            return self._log_pgfl_next(z, None, window, grid)
        terms = self.kernel._terms()
        family = FamilyPgfl.solve(terms, z, window, grid, stationary=True)
        return Scaled.exp(family.of_poisson_founders(terms, self._immigrants._constant))

    def _log_pgfl_next(
        self, z: Weighting, outlook: Owed | None, window: Interval, grid: Grid
    ) -> Scaled:
        family = FamilyPgfl.solve(self.kernel._terms(), z, window, grid, owed=outlook)
        founded = self._immigrants._of_excess(family.mesh, family.g.excess)
        return founded.times(Scaled.exp(family.orphans))

    def _log_likelihood(self, events: Events) -> Float[Array, ""]:
        timeline = Timeline.of(events)
        if terms := self._single:
            return single.log_likelihood(single.pack(self._immigrants._constant, terms), timeline)
        return general_log_likelihood(self._immigrants, self.kernel._terms(), timeline)

    def _score(self, latent: Events) -> Float[Array, ""]:
        return jnp.zeros(()) if self.start == "stationary" else self._log_likelihood(latent)

    def _intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        terms = self.kernel._terms()
        excited = algorithm_for(terms).excitation(terms, Timeline.of(events), t)
        return self._immigrants._intensity(t) + excited

    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        terms = self.kernel._terms()
        excited = algorithm_for(terms).integrated_excitation(terms, Timeline.of(events), t)
        return self._immigrants._compensator(t, events) + excited

    def _immigrant_probabilities(
        self, timeline: Timeline, events: Events
    ) -> Float[Array, " slots"]:
        terms, baseline = self.kernel._terms(), own_baseline(self._immigrants, timeline)
        rate = baseline + algorithm_for(terms).at_events(terms, timeline)[0]
        return baseline / jnp.where(timeline.is_scored(timeline.slots), rate, 1)

    def _rough_count(self, window: Interval) -> tuple[float, float]:
        if self._immigrants._varying:
            means = np.asarray(mean_counts(self._immigrants, window), float)
        else:
            start, end = window.to_numpy()
            means = np.asarray(self.baseline, float).ravel() * (end - start)
        return self._rough_families(means, 1, window)

    def _objective(self, free: tuple[str, ...]) -> AbstractObjective:
        terms = self.kernel._terms()
        if not isinstance(terms, Exponentials) or self._immigrants._varying:
            return AutomaticObjective(free, costly=not isinstance(terms, Exponentials))
        if self._single and on_cpu():
            return single.SingleObjective()
        return NetworkObjective(terms.types, terms.shares_decay, "kernel.decay" in free)

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        surveyed_exactly = self._single is not None and len(free) == 3
        return [
            Start(
                self._immigrants._guess("baseline", data, 1 - scales.share) | kernel, scales.wanted
            )
            for kernel, scales in kernel_starts(
                self.kernel, data, free, thorough and not surveyed_exactly
            )
        ]
