"""A Poisson process whose rate is one random number."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._algorithms.pgfl.averaging import weighted_mean
from ..._algorithms.pgfl.poisson import poisson_pgfl
from ..._algorithms.pgfl.test_function import Discretisation
from ..._data.datasets import Datasets
from ..._data.regions.sections import Coords
from ..._data.windows import Window, host_measure, host_measures
from ..._numerics.arrays import float_dtype
from ..._numerics.cubature import composite, unit_ball_volume
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed, exponential
from ..._parts.laws.base import (
    AbstractLaw,
    density_jumps,
    initial_values_from_moments,
    require_law,
    variance_of,
)
from ..._parts.laws.evaluation import (
    invert,
    log_density_as_drawn,
    log_survival,
    mean_of,
    typical_value,
)
from ..._parts.laws.quadrature import quantile_rule
from ..._parts.parameters import prefixed
from ..._parts.rates.baseline import Baseline
from ..._runtime.synonyms import formulas_of
from ..base import AbstractGeneratingProcess, AbstractLikelihoodProcess
from ..fit_specification import FitSpecification, Start
from ..second_order import AbstractSecondOrderProcess, Distances

_ZOOMS, _SCAN = 3, 129
# Panels widen geometrically from this distance either side of the peak, in the rate's logarithm.
_NARROWEST, _PANELS_EACH_SIDE = 1e-5, 64


@final
class MixedPoisson(
    AbstractLikelihoodProcess, AbstractGeneratingProcess, AbstractSecondOrderProcess
):
    """Poisson at a constant rate Λ that is drawn from one of `laws`.

    The likelihood of n points is E Λⁿ exp(−Λ |W|). A gamma law gives negative binomial counts. To
    fit more than its mean takes a batch of realisations.

    Args:
        law: the law of Λ, from `laws`.
    """

    law: AbstractLaw

    def __init__(self, law: AbstractLaw) -> None:
        self.law = require_law(law, "law")

    @property
    def type_shape(self) -> tuple[int, ...]:
        return ()

    def check_window(self, window: Window) -> None:
        """Accepts any window."""

    def draw_latent(self, seed: Seed, window: Window, capacity: int) -> tuple[Any, PyTree]:
        rate = invert(self.law, exponential(seed, 0, jnp.zeros((), jnp.int32)))
        return Baseline(rate).draw(child_seed(seed, 0), window, capacity), rate

    def draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        return self.draw_latent(seed, window, capacity)[0]

    def latent_log_density(self, latent: Float[Array, ""]) -> Float[Array, ""]:
        return log_density_as_drawn(self.law, latent)

    def log_density(self, events: Any) -> Float[Array, ""]:
        if events.history is None:
            return self._log_marginal(events.count, events.window.measure)
        earlier = (events.history.count, events.history.window.measure)
        whole = (earlier[0] + events.count, earlier[1] + events.window.measure)
        return self._log_marginal(*whole) - self._log_marginal(*earlier)

    def _log_marginal(self, count: Array, measure: Array) -> Float[Array, ""]:
        """log E Λⁿ exp(−Λ |W|), by Gauss's rule in log Λ on panels that narrow towards the peak."""
        count, limit = count.astype(float_dtype()), 0.4 * float(np.log(np.finfo(float_dtype()).max))

        def logs(law: AbstractLaw, x: Array) -> Array:
            return (count + 1) * x - measure * jnp.exp(x) + formulas_of(law).log_pdf(jnp.exp(x))

        held = lax.stop_gradient(self.law)
        peak, width = jnp.log(typical_value(held)), 40.0
        for _ in range(_ZOOMS):
            x = jnp.clip(peak + width * jnp.linspace(-1, 1, _SCAN), -limit, limit)
            heights = jnp.nan_to_num(lax.stop_gradient(logs(held, x)), nan=-jnp.inf)
            peak, width = x[jnp.argmax(heights)], 2 * width / (_SCAN - 1)
        steps = np.geomspace(_NARROWEST, 2 * limit, _PANELS_EACH_SIDE).astype(float_dtype())
        knots = jnp.hstack([peak - steps, peak + steps, jnp.log(density_jumps(held))])
        x, weights = composite(jnp.sort(jnp.clip(knots, -limit, limit)), 8)
        # Below the first knot only a count of zero is possible.
        head = -jnp.expm1(log_survival(self.law, jnp.exp(-limit))) * (count == 0).astype(x.dtype)
        values = logs(self.law, x)
        top = lax.stop_gradient(jnp.max(values))
        return top + jnp.log(
            jnp.sum(weights * jnp.exp(values - top)) + head * jnp.exp(jnp.where(head > 0, -top, 0))
        )

    def _log_pgfl(self, z: Any, window: Window, grid: Discretisation) -> Scaled:
        unit = Baseline(jnp.ones((), float_dtype()))
        excess = poisson_pgfl(unit, z, window, grid).exponent

        def mean(size: int) -> Scaled:
            rates, weights = quantile_rule(self.law, size)
            return weighted_mean(weights, Scaled.exp(rates.astype(excess.dtype) * excess))

        sizes = (16 * grid.resolution, 8 * grid.resolution)
        return jax.tree.map(lambda *x: jnp.where(grid.fine, *x), *map(mean, sizes))

    def rough_count(self, window: Window) -> tuple[float, float]:
        rates = np.asarray(self.law.quantile(np.array([0.5, 0.999])), float)
        middle, high = rates * host_measure(window)
        return middle, high + ((high - middle) / 5) ** 2

    def mean_rate(self, x: Coords) -> Float[Array, " points"]:
        return jnp.broadcast_to(mean_of(self.law), x.shape[:1])

    def excess_pairs(self, r: Distances, dimension: int, cumulative: bool) -> Distances:
        volume = unit_ball_volume(dimension) * r**dimension if cumulative else jnp.ones_like(r)
        return variance_of(self.law) / mean_of(self.law) ** 2 * volume

    def fit_specification(self) -> FitSpecification:
        return _MixedFit(self)


class _MixedFit(FitSpecification[MixedPoisson]):
    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        counts = data.grouped(np.asarray(data.sequences.count))
        rates = counts / np.maximum(data.grouped(host_measures(data.sequences)), 1e-300)
        variation = np.maximum(rates.std(1) / data.mean_rate(), 0.1)
        values = prefixed(
            "law", initial_values_from_moments(self.model.law, data.mean_rate(), variation)
        )
        return [Start(values, np.ones(data.count, bool))] if values else []
