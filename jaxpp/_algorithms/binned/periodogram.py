"""The periodogram of counts, summed onto a grid of frequencies."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._numerics.frequency_grid import FrequencyGrid


class Series(NamedTuple):
    """Sequences of counts whose bins all have one width."""

    width: float
    counts: list[Int[np.ndarray, "bins types"]]


class Periodogram(NamedTuple):
    """For a smooth g, Σⱼ g(ωⱼ) is Σ weights · g at the nodes, and Σⱼ g(ωⱼ) I(ωⱼ) is Σ power · g.

    The sums are over the Fourier frequencies above 0, each folded into (0, π].
    """

    width: float
    weights: Float[np.ndarray, " base"]
    power: Complex[np.ndarray, "base types types"]

    @classmethod
    def of(cls, series: Series, grid: FrequencyGrid) -> Self:
        types = series.counts[0].shape[1]
        weights = np.zeros(len(grid.base_band))
        power = np.zeros((len(weights), types, types), complex)
        for counts in series.counts:
            bins, waves = len(counts), fourier_coefficients(counts)
            onto_grid, folds = grid.to_fourier(bins).T, multiplicities(bins)
            weights += onto_grid @ folds
            for row in range(types):
                power[:, row] += onto_grid @ (
                    (folds * waves[:, row] / bins)[:, None] * waves.conj()
                )
        return cls(series.width, weights, power)


def fourier_coefficients(counts: np.ndarray) -> Complex[np.ndarray, "bins//2 types"]:
    """The discrete Fourier transform above frequency 0. Centring changes only its rounding."""
    return np.fft.rfft(counts - counts.mean(0), axis=0)[1:]


def multiplicities(bins: int) -> Float[np.ndarray, " bins//2"]:
    """Each frequency below π stands for its mirror image too."""
    return np.where(2 * np.arange(1, bins // 2 + 1) == bins, 1.0, 2.0)
