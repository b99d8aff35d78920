"""Confidence intervals shaped like a model, and Wald's."""

import numbers
from statistics import NormalDist
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from ..._data.io.tabulating import entry_name
from ..._numerics.extended import to_working_precision
from ..._parts.parameters import Domain, leaves_of, with_values
from ..tables import abridged_table

Model = TypeVar("Model")
# The lower and the upper limits of some parameters, along a first axis.
Limits = dict[str, np.ndarray]

_FRACTIONS = (Domain.SIMPLEX, Domain.PROBABILITY)


class ConfidenceIntervals(NamedTuple, Generic[Model]):
    """An interval for each parameter on its own. Print it for a table.

    Attributes:
        lower: the lower limits, shaped like the model. It is not itself a model to use.
        upper: the upper limits. For a number that was not estimated, both are its value.
    """

    lower: Model
    upper: Model

    def __repr__(self) -> str:
        rows = [
            (entry_name(low.name, index), *(f"{np.asarray(x.value)[index]:.6g}" for x in (low, up)))
            for low, up in zip(*map(leaves_of, self), strict=True)
            if low.domain.is_estimated
            for index in np.ndindex(np.shape(low.value))
        ]
        return abridged_table(("parameter", "lower", "upper"), rows, "<>>")


def intervals_of(model: Model, limits: Limits) -> ConfidenceIntervals[Model]:
    with np.errstate(over="ignore"):
        ends = [with_values(model, {k: x[side] for k, x in limits.items()}) for side in range(2)]
        return ConfidenceIntervals(*jax.device_put(to_working_precision(ends)))


def normal_quantile(level: Any) -> float:
    """The z for which a standard normal lies within ±z with the probability `level`."""
    if not isinstance(level, numbers.Real | np.ndarray | jax.Array) or not (
        getattr(level, "ndim", 0) == 0 and 0 < float(level) < 1
    ):
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95; got {level!r}.")
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def wald_limits(model: Any, standard_errors: Any, z: float) -> Limits:
    """The estimate ± z standard errors, on a scale that has no bounds."""
    limits = {}
    for leaf, spread in zip(leaves_of(model), leaves_of(standard_errors), strict=True):
        if leaf.domain.is_estimated:
            value, error = (np.asarray(x.value, float) for x in (leaf, spread))
            centre, slope = unconstrained(value, leaf.domain)
            with np.errstate(invalid="ignore"):
                ends = [constrained(centre + x * error * slope, leaf.domain) for x in (-z, z)]
            limits[leaf.name] = np.where(error == 0, value, ends)
    return limits


def unconstrained(value: np.ndarray, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The value itself, its logarithm or its log odds, and the slope of that in the value."""
    with np.errstate(divide="ignore"):
        if domain in _FRACTIONS:
            return np.log(value) - np.log1p(-value), 1 / (value * (1 - value))
        if domain is Domain.REAL:
            return value, np.ones_like(value)
        return np.log(value - domain.floor), 1 / (value - domain.floor)


def constrained(x: np.ndarray, domain: Domain) -> np.ndarray:
    """The inverse of `unconstrained`."""
    with np.errstate(over="ignore"):
        if domain in _FRACTIONS:
            return 1 / (1 + np.exp(-x))
        return x if domain is Domain.REAL else np.exp(x) + domain.floor
