"""All that `fit` needs to know of a model, beyond its likelihood."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Int

from .._algorithms.objective import AbstractObjective, AutomaticObjective
from .._data.datasets import Datasets
from .._parts.parameters import InitialValues


class Start(NamedTuple):
    """A starting point for each dataset, by parameter name, and which of them are worth a climb."""

    values: InitialValues
    wanted: Bool[np.ndarray, " datasets"]


Model = TypeVar("Model")


@dataclass(frozen=True)
class FitSpecification(Generic[Model]):
    """How to fit one model. Each family overrides what it knows better than these defaults."""

    model: Model

    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        """Starting points taken from the data: more of them if there is time to be `thorough`."""
        return []

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        return AutomaticObjective(free)

    @property
    def links(self) -> str | None:
        """The path of the parameters that say how strongly each type drives each other."""
        return None

    @property
    def depends_on_the_past(self) -> bool:
        """If so, its likelihood reads the gaps between events, which rounding distorts."""
        return False

    @property
    def least_capacity(self) -> int:
        """Verbs pad a lone sequence to this, so as to compile less often."""
        return 2048

    def fitted_marks(self, events: Any, free: tuple[str, ...]) -> np.ndarray | None:
        """On the host, the marks less the lower end of their law, if that law is being fitted."""
        return None

    def observed_impact(self, data: Datasets, values: InitialValues) -> np.ndarray | None:
        """For each dataset, any factor that `_offspring` lacks because only the data can tell."""
        return None

    def scored(self, events: Any) -> Bool[Array, " capacity"]:
        """The events that the model explains, as against those that it takes as given."""
        return events.mask

    def count_scored(self, events: Any) -> Int[np.ndarray, "*batch"]:
        """How many of them there are, on the host."""
        return np.asarray(events.count)

    def check(self, events: Any, free: tuple[str, ...] = ()) -> None:
        """Raise if concrete events make the likelihood infinite, for any values of `free`."""

    def without_limits(self) -> Any:
        """Free of any limit on its work that would make a result NaN. Verbs use this."""
        return self.model

    def contrast_starts(self, rate: float, distance: float) -> dict[str, Any]:
        """Values for a pattern with this rate that clusters over about this distance."""
        return {}


class IntensityFit(FitSpecification[Model]):
    """For a model whose intensity depends on the earlier events."""

    @property
    def depends_on_the_past(self) -> bool:
        return True
