"""What `fit` asks of a likelihood of counts in bins."""

import abc
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._data.datasets import Datasets
from ..._numerics.derivatives import value_gradient_and_curvature
from ..._numerics.newton import QuadraticModel
from ..._parts.parameters import InitialValues, as_function_of
from ..._runtime.devices import Devices
from ..._runtime.threads import Shard
from ..objective import AbstractObjective, Layout, dense_curvature, dense_layout


class AbstractBinnedObjective(AbstractObjective):
    """Differentiates `value` automatically."""

    free: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def value(self, model: Any, prepared: PyTree) -> Float[Array, ""]: ...

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout([numbers[name] for name in self.free])

    def quadratic_model(self, model: Any, prepared: PyTree, shard: Shard) -> QuadraticModel:
        flat, function = as_function_of(self.free, model, lambda x: self.value(x, prepared))
        value, gradient, curvature = value_gradient_and_curvature(function, flat)
        return QuadraticModel(value, gradient, dense_curvature(curvature))


class BinnedDatasets(Datasets):
    """Datasets whose sequences are what an objective reads of the counts."""

    @classmethod
    def of_rows(cls, rows: PyTree, pooled: bool, devices: Devices) -> Self:
        return cls._of_rows(rows, pooled, devices)


class ScoreMoments(NamedTuple):
    """The mean and the variance of an objective's gradient, in the natural parameters."""

    mean: Float[np.ndarray, "datasets size"]
    variance: Float[np.ndarray, "datasets size size"]


class BinnedLikelihood(abc.ABC):
    """One model's objective on some counts, which are one dataset or one for each sequence."""

    is_whittle: ClassVar[bool] = False

    @cached_property
    @abc.abstractmethod
    def objective(self) -> AbstractObjective: ...

    @cached_property
    @abc.abstractmethod
    def data(self) -> Datasets: ...

    @property
    @abc.abstractmethod
    def size(self) -> Float[np.ndarray, " datasets"]:
        """About how large the terms of the objective are in all, which sets its rounding error."""

    @abc.abstractmethod
    def starts(self, mask: dict[str, Any]) -> list[InitialValues]:
        """Starting points from the data, each with a row for every dataset."""

    def refined(self, values: InitialValues) -> tuple[Self, float]:
        """One that is accurate at these parameters, and any error beyond tolerance that is left.

        It is the same object if nothing needed to change.
        """
        return self, 0.0

    def score_moments(self, values: InitialValues) -> ScoreMoments | None:
        """`None` for a true likelihood, whose score has its curvature as its variance."""
        return None
