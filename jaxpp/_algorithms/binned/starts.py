"""Stationary starting points for Whittle's likelihood, which all match the mean counts.

With the types pooled, an exponential kernel is scored on a grid of decays and branching ratios.
The best of those gives the kernel its size and its time scale, and others are tried around that.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import spectral_radius
from ..._numerics.frequency_grid import FrequencyGrid
from ..._parts.kernels.base import internals_of
from ..._parts.parameters import Domain, InitialValues, leaves_of, prefixed, with_values
from ..._runtime.programs import program
from .periodogram import Periodogram

_RATIOS = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.85, 0.95])
_DECAYS = 16
_FACTORS = 5.0 ** np.array([-3, -2, -1, 1, 2, 3])
# No start is nearer than this to the edge of the stationary region, if it can be helped.
_HIGHEST_RATIO = 0.96


def whittle_starts(
    model: Any,
    free: tuple[str, ...],
    mask: dict[str, Any],
    grid: FrequencyGrid,
    periodograms: list[list[Periodogram]],
    rates: Float[np.ndarray, "datasets types"],
) -> list[InitialValues]:
    best = [_best_exponential(grid, *x) for x in zip(periodograms, rates.sum(1), strict=True)]
    ratio, decay = np.transpose(best)
    given = {
        x.name: np.broadcast_to(x.value, (len(rates), *x.value.shape))
        for x in leaves_of(model)
        if x.name in free
    }
    starts = []
    proposals = _proposals(model, given, ratio, decay, rates)
    # The model's own kernel keeps its size if that is stationary. No excitation at all is a start
    # too, since a flat spectrum would otherwise be fitted by delays that grow for ever.
    for proposal, size in [*((x, ratio) for x in proposals), ({}, None), (proposals[0], 0 * ratio)]:
        values = {k: proposal.get(k, x).reshape(x.shape) for k, x in given.items()}
        values = {k: x * mask.get(k, 1) for k, x in values.items()}
        starts.append(_matching(model, values, rates, size))
    return starts


def _best_exponential(
    grid: FrequencyGrid, periodograms: list[Periodogram], rate: float
) -> tuple[float, float]:
    widths = [x.width for x in periodograms]
    decays = np.geomspace(4 * grid.edges[0] / max(widths), 8 / min(widths), _DECAYS)
    ratio, decay = (x.ravel() for x in np.meshgrid(_RATIOS, decays))
    loss = np.zeros(len(ratio))
    for x in periodograms:
        speeds = grid.nodes[:, None] / (x.width * decay)
        excess = ratio * (2 - ratio) / ((1 - ratio) ** 2 + speeds**2)
        spectrum = rate * x.width * (1 + np.einsum("bn,nk->bk", grid.aliasing()[0], excess))
        power = x.power.sum((1, 2)).real
        loss += np.sum(x.weights[:, None] * np.log(spectrum) + power[:, None] / spectrum, axis=0)
    return ratio[np.argmin(loss)], decay[np.argmin(loss)]


def _proposals(
    model: Any, given: InitialValues, ratio: np.ndarray, decay: np.ndarray, rates: np.ndarray
) -> list[InitialValues]:
    """Values for some of the kernel's parameters."""
    h, types = internals_of(model.kernel), rates.shape[1]
    offspring = ratio[:, None, None] * (rates / rates.sum(1, keepdims=True))[:, :, None]
    offspring = offspring * np.ones(types)
    others = ("baseline", *_amplitudes(model))
    shape = [x for x in leaves_of(model) if x.name in given and x.name not in others]
    if not shape:
        return [prefixed("kernel", h.initial_values(offspring, None))]
    fan = np.arange(h.time_scale_count) - (h.time_scale_count - 1) / 2
    scales = [x * 6.0**fan for x in (1, 1 / 5, 5)] + [40.0**fan] * (len(fan) > 1)
    found = [prefixed("kernel", h.initial_values(offspring, decay[:, None] * x)) for x in scales]
    # Nothing is known of a user's parameters, but any positive one may set the time scale.
    unknown = [x.name for x in shape if x.name not in found[0] and x.domain is Domain.POSITIVE]
    scaled = [found[0] | {name: given[name] * x} for name in unknown for x in _FACTORS]
    return found[: 1 if len(unknown) == len(shape) else None] + scaled


def _amplitudes(model: Any) -> list[str]:
    """The parameters that multiply the kernel. A user's are taken to be those that may be zero."""
    leaves = [x for x in leaves_of(model) if x.name != "baseline"]
    links = [x.name for x in leaves if x.name == model.fit_specification().links]
    return links or [x.name for x in leaves if x.domain.includes_zero_as_bound]


def _matching(
    model: Any, values: InitialValues, rates: np.ndarray, ratio: np.ndarray | None
) -> InitialValues:
    """Scale the kernel to a branching `ratio`, and give the baseline what is left of the rates."""
    radius = spectral_radius(_offspring(model, values))
    target: Any = np.minimum(radius, _HIGHEST_RATIO) if ratio is None else ratio
    is_scaled = np.isfinite(radius) & (radius > 0)
    factor = np.divide(target, radius, np.ones(len(rates)), where=is_scaled)
    values |= {x: (values[x].T * factor).T for x in _amplitudes(model) if x in values}
    if "baseline" in values:
        left = rates - np.matvec(np.asarray(_offspring(model, values)), rates)
        left = np.fmax(left, rates * (1 - _HIGHEST_RATIO))
        values["baseline"] = left.reshape(values["baseline"].shape)
    return values


@program
def _offspring(model: Any, values: InitialValues) -> Float[Array, "datasets types types"]:
    return jax.vmap(lambda x: with_values(model, x).mean_offspring())(values)
