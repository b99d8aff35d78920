"""Whittle's likelihood of a stationary Hawkes process's counts.

It is −½ Σ log det 2πf(ωⱼ) + tr f(ωⱼ)⁻¹ I(ωⱼ) over ωⱼ = 2πj / n for 0 < j < n, where I is the
periodogram of n bins. That is linear in log det f and in f⁻¹, which are smooth. So those are
interpolated from a grid, the periodogram is summed into a weight for each node, and a step of the
search costs the same for any number of bins.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.counts import even_width
from ..._data.datasets import Datasets
from ..._numerics.arrays import take
from ..._numerics.frequency_grid import FrequencyGrid
from ..._numerics.small_matrices import inverse_and_log_determinant
from ..._parts.kernels.base import internals_of
from ..._parts.kernels.terms import Delays
from ..._parts.kernels.transforms import has_formula
from ..._parts.parameters import InitialValues, with_values
from ..._runtime.devices import Devices
from .likelihood import AbstractBinnedObjective, BinnedDatasets, BinnedLikelihood, ScoreMoments
from .periodogram import Periodogram, Series
from .sandwich import score_moments
from .spectrum import Spectrum, aliased, floor_and_excess
from .starts import whittle_starts

# A relative error δ in the spectrum of n counts moves an estimate by up to about δ √n standard
# errors. Neither δ nor that shift may exceed these, unless the grid has reached its largest size.
_TOLERANCE, _LARGEST_SHIFT, _MOST_PANELS = 1e-4, 0.03, 700
_FEWEST_BINS = 16


class WhittleObjective(AbstractBinnedObjective):
    free: tuple[str, ...] = eqx.field(static=True)
    frequencies: Float[Array, " nodes"]
    aliasing: Float[Array, "2 base nodes"]

    @property
    def is_costly(self) -> bool:
        return self.by_quadrature

    def value(self, model: Any, prepared: Periodogram) -> Float[Array, ""]:
        parts = floor_and_excess(model, self.frequencies, jnp.asarray(prepared.width))
        spectrum = lax.complex(*aliased(self.aliasing, *parts))
        inverse, log_determinant = jax.vmap(inverse_and_log_determinant)(spectrum)
        log_determinant += spectrum.shape[1] * np.log(2 * np.pi)
        misfit = jnp.sum((inverse * prepared.power.conj()).real)
        return -(jnp.sum(prepared.weights * log_determinant) + misfit) / 2


@dataclass(frozen=True, eq=False)
class Whittle(BinnedLikelihood):
    is_whittle: ClassVar[bool] = True
    model: Any
    free: tuple[str, ...]
    # For each dataset, its sequences in groups that share a width.
    datasets: list[list[Series]]
    devices: Devices
    grid: FrequencyGrid

    @classmethod
    def of(
        cls,
        model: Any,
        free: tuple[str, ...],
        table: Int[np.ndarray, "sequences bins types"],
        edges: Float[np.ndarray, "sequences bins+1"],
        pooled: bool,
        devices: Devices,
    ) -> Self:
        lengths = np.count_nonzero(np.diff(edges), axis=1)
        each = [_series(x[:n], y[: n + 1]) for x, y, n in zip(table, edges, lengths, strict=True)]
        if pooled:
            _check_every_type_varies(each)
        datasets = [_by_width(each)] if pooled else [[x] for x in each]
        return cls(model, free, datasets, devices, FrequencyGrid.for_bins(int(lengths.max())))

    @cached_property
    def objective(self) -> WhittleObjective:
        arrays = jax.device_put((self.grid.nodes, self.grid.aliasing()))
        law = jax.eval_shape(_first_law, self.model.kernel)
        by_quadrature = law is not None and not has_formula(law)
        return WhittleObjective(self.free, *arrays, by_quadrature=by_quadrature)

    @cached_property
    def data(self) -> Datasets:
        rows = jax.tree.map(lambda *x: np.array(x), *(x for own in self._periodograms for x in own))
        return BinnedDatasets.of_rows(rows, len(self.datasets) == 1, self.devices)

    @property
    def size(self) -> Float[np.ndarray, " datasets"]:
        return np.array([sum(x.size for y in own for x in y.counts) for own in self.datasets])

    def starts(self, mask: dict[str, Any]) -> list[InitialValues]:
        rates = np.array([_mean_rates(own) for own in self.datasets])
        return whittle_starts(self.model, self.free, mask, self.grid, self._periodograms, rates)

    def refined(self, values: InitialValues) -> tuple[Self, float]:
        grid, datasets = self.grid, range(len(values[self.free[0]]))
        tolerance = min(_TOLERANCE, _LARGEST_SHIFT / np.sqrt(self.size.max()))
        while True:
            spectra = (x for k in datasets for x in self._spectra(values, k, grid))
            errors = [x.errors() for x in spectra if x.is_regular]
            if (error := max((x.sum() for x in errors), default=0.0)) < tolerance:
                error = 0.0
            if not error or len(grid.edges) > _MOST_PANELS:
                return self if grid is self.grid else replace(self, grid=grid), error
            # Always by half, so that few sizes are ever compiled.
            grid = grid.split(np.argsort(np.max(errors, 0))[len(grid.edges) // 2 :])

    def score_moments(self, values: InitialValues) -> ScoreMoments:
        found = [
            score_moments(own, self._spectra(values, k, self.grid))
            for k, own in enumerate(self.datasets)
        ]
        return jax.tree.map(lambda *x: np.array(x), *found)

    @cached_property
    def _periodograms(self) -> list[list[Periodogram]]:
        return [[Periodogram.of(x, self.grid) for x in own] for own in self.datasets]

    def _spectra(self, values: InitialValues, dataset: int, grid: FrequencyGrid) -> list[Spectrum]:
        model = with_values(self.model, take(values, dataset))
        return [Spectrum.of(model, self.free, grid, x.width) for x in self.datasets[dataset]]


def _first_law(kernel: Any) -> Any:
    terms = internals_of(kernel).terms()
    return terms.law_of(jnp.zeros((), jnp.int32)) if isinstance(terms, Delays) else None


def _series(counts: np.ndarray, edges: np.ndarray) -> Series:
    if (width := even_width(edges)) is None:
        raise ValueError(
            "Whittle's likelihood needs bins of equal width, but these are uneven: from "
            f"{np.diff(edges).min():.6g} to {np.diff(edges).max():.6g} wide. Merge them into even "
            "bins, drop a short one at either end, or give a list of `Counts` that are each even."
        )
    if len(counts) < _FEWEST_BINS:
        raise ValueError(
            f"Whittle's likelihood needs long sequences, of {_FEWEST_BINS} bins at the very least; "
            f"got one of {len(counts)}. Use more bins, or leave that sequence out."
        )
    return Series(width, [counts])


def _check_every_type_varies(each: list[Series]) -> None:
    varies = np.any([np.ptp(x.counts[0], axis=0) > 0 for x in each], axis=0)
    if not varies.all():
        which = f" of type {np.argmin(varies)}" * (len(varies) > 1)
        raise ValueError(
            f"The counts{which} are the same in every bin, so Whittle's likelihood has no maximum. "
            "Leave out any type that has no events, or fit `Poisson`."
        )


def _by_width(each: list[Series]) -> list[Series]:
    groups: list[Series] = []
    for series in sorted(each, key=lambda x: x.width):
        if not groups or series.width > groups[-1].width * (1 + 1e-7):
            groups.append(Series(series.width, []))
        groups[-1].counts.extend(series.counts)
    return groups


def _mean_rates(groups: list[Series]) -> Float[np.ndarray, " types"]:
    total = sum(x.sum(0) for group in groups for x in group.counts)
    return np.maximum(total, 0.5) / sum(
        len(x) * group.width for group in groups for x in group.counts
    )
