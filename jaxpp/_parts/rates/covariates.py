"""A rate that is log-linear in observed covariates."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.datasets import Datasets
from ..._data.interval import Interval
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.variates import Seed
from ..parameters import Domain, InitialValues, as_parameter, as_scalar, unchecked
from .base import AbstractBuiltInRate, draw_arrivals
from .piecewise import PiecewiseConstant, are_in_order, as_breaks
from .time_change import Arrivals


@final
class Covariates(AbstractBuiltInRate):
    """rate(t) = exp(intercept + values[k] · coefficients) for breaks[k − 1] ≤ t < breaks[k].

    Args:
        breaks: the increasing times at which the covariates change.
        values: a row for each stretch, so one more than there are breaks, and a column for each
            covariate. The first and the last row hold for ever. They are never estimated.
        intercept: the logarithm of the rate where every covariate is zero.
        coefficients: one for each column. By default all are zero.
    """

    _breaks: Extended = eqx.field(metadata=Domain.EDGE.tag)
    values: Float[Array, "pieces covariates"] = eqx.field(metadata=Domain.CONSTANT.tag)
    intercept: Float[Array, ""] = eqx.field(metadata=Domain.REAL.tag)
    coefficients: Float[Array, " covariates"] = eqx.field(metadata=Domain.REAL.tag)

    def __init__(
        self,
        breaks: ArrayLike,
        values: ArrayLike,
        intercept: ArrayLike = 0.0,
        coefficients: ArrayLike | None = None,
    ) -> None:
        table = as_parameter(values, "values", Domain.REAL)
        self._breaks = as_breaks(breaks, table.shape[:1] if table.ndim < 3 else table.shape)
        self.values = table.reshape(len(table), -1)
        self.intercept = as_scalar(intercept, "intercept", Domain.REAL)
        self.coefficients = as_coefficients(coefficients, self.values.shape[1])

    @property
    def breaks(self) -> Float[Array, " pieces-1"]:
        """The times at which the covariates change, rounded to the working type."""
        return self._breaks.high

    @property
    def _steps(self) -> PiecewiseConstant:
        return unchecked(PiecewiseConstant, _breaks=self._breaks, values=self._rates(self.values))

    def _rates(self, rows: Float[Array, "rows covariates"]) -> Float[Array, " rows"]:
        return jnp.exp(self.intercept + jnp.sum(rows * self.coefficients[None], axis=1))

    def is_valid(self) -> Bool[Array, ""]:
        return are_in_order(self._breaks)

    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        if t.high.size >= len(self.values):
            return self._steps.value_at(t)
        # A few times need only their own rows of a long table.
        rows = search_sorted(self._breaks, t, inclusive=True).ravel()
        return self._rates(jnp.asarray(self.values)[rows]).reshape(t.shape)

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        return self._steps.cumulative(start, t)

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        return draw_arrivals(self._steps, seed, window, capacity)

    def jump_times(self) -> Extended:
        return self._breaks

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        flat = np.zeros((data.count, self.coefficients.size))
        return {"intercept": np.log(share * data.mean_rate()), "coefficients": flat}


def as_coefficients(given: ArrayLike | None, covariates: int) -> Float[Array, " covariates"]:
    given = np.zeros(covariates) if given is None else given
    coefficients = as_parameter(given, "coefficients", Domain.REAL).ravel()
    if coefficients.size != covariates:
        raise ValueError(
            f"Mismatched lengths: `values` has {covariates} covariate(s), but there are "
            f"{coefficients.size} `coefficients`."
        )
    return coefficients
