"""All that `fit` needs to know of a model, beyond its likelihood."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._algorithms.objective import AbstractObjective, AutomaticObjective, GradientObjective
from .._data.datasets import Datasets
from .._data.stretches import count_scored, stretches_of
from .._numerics.arrays import take
from .._parts.parameters import InitialValues, leaves_of


class Start(NamedTuple):
    """A starting point for each dataset, by parameter name, and the datasets that should try it."""

    values: InitialValues
    wanted: Bool[np.ndarray, " datasets"]


Model = TypeVar("Model")
InitialValuesFunction = Callable[[Any], Iterable[Mapping[str, ArrayLike]]]


@dataclass(frozen=True)
class FitSpecification(Generic[Model]):
    """How to fit one model. Each family overrides what it knows better than these defaults."""

    model: Model

    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        """Starting points taken from the data: more of them if there is time to be `thorough`."""
        return []

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        """The log-likelihood with its gradient and Hessian in the `free` parameters."""
        return AutomaticObjective(free)

    def objective_in_stretches(self, free: tuple[str, ...]) -> AbstractObjective:
        """`objective`, for events that are scored only in some stretches."""
        if not (usual := self.objective(free)).has_curvature:
            return GradientObjective(free)
        return AutomaticObjective(free, usual.is_costly, by_quadrature=usual.noise > 0)

    @property
    def links(self) -> str | None:
        """The path of the parameters that `mask` and penalties act on by default: the branching."""
        return None

    @property
    def depends_on_the_past(self) -> bool:
        """Whether the likelihood reads the gaps between events, which rounded times distort."""
        return False

    @property
    def least_capacity(self) -> int:
        """The capacity to which verbs pad a lone sequence, so that everyday sizes share a program.

        The cost of a user's own likelihood may be quadratic in the capacity, so it gets none.
        """
        return 2048 if type(self.model).__module__.startswith("jaxpp") else 0

    def fitted_marks(self, events: Any, free: tuple[str, ...]) -> np.ndarray | None:
        """On the host, the marks less the lower end of their law, if that law is being fitted."""
        return None

    def observed_impact(self, data: Datasets, values: InitialValues) -> np.ndarray | None:
        """Each dataset's mean impact, if `mean_offspring` omits it for want of a marks' law."""
        return None

    def scored(self, events: Any) -> Bool[Array, " capacity"]:
        """The events that the model explains, as against those that it takes as given."""
        return events.mask if stretches_of(events) is None else events.scored

    def count_scored(self, events: Any) -> Int[np.ndarray, "*batch"]:
        """The number of `scored` events in each sequence, on the host."""
        return count_scored(events)

    def longest_dead_times(self, events: Any) -> dict[str, Float[Array, ""]]:
        """By path, the most that one sequence allows of each dead time that can be estimated."""
        return {}

    def check(self, events: Any, free: tuple[str, ...] = ()) -> None:
        """Raise if concrete events make the likelihood infinite, for any values of `free`."""

    def without_limits(self) -> Any:
        """The model without any limit on its work that would make a result NaN."""
        return self.model

    @property
    def is_network(self) -> bool:
        """Whether `fit` trains it on minibatches even if nobody asks for that."""
        return False

    def rescaled(self, events: Any) -> Any:
        """The model in the data's own unit of time, if that is another start for training."""
        return None

    @property
    def has_dropout(self) -> bool:
        return False

    def with_dropout(self, key: PRNGKeyArray) -> Any:
        """The model for one sequence in one step of training."""
        return self.model

    def contrast_starts(self, rate: float, distance: float) -> dict[str, Any]:
        """Starting values for minimum contrast, given the mean rate and the size of a cluster."""
        return {}


class IntensityFit(FitSpecification[Model]):
    """For a model whose intensity depends on the earlier events."""

    @property
    def depends_on_the_past(self) -> bool:
        return True


@dataclass(frozen=True)
class _UserFit(FitSpecification[Model]):
    initial_values: InitialValuesFunction | None
    links_path: str | None

    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        if self.initial_values is None:
            return []
        sequences, given = data.grouped(data.sequences), self._estimated()
        proposed = [list(self.initial_values(take(sequences, k))) for k in range(data.count)]
        starts = []
        for rows in itertools.zip_longest(*proposed):
            values = [self._completed(x or {}, given) for x in rows]
            wanted = np.array([x is not None for x in rows])
            starts.append(Start(jax.tree.map(lambda *x: np.stack(x), *values), wanted))
        return starts

    def _estimated(self) -> dict[str, Any]:
        return {x.name: x.value for x in leaves_of(self.model) if x.domain.is_estimated}

    def _completed(self, values: Any, given: dict[str, Any]) -> InitialValues:
        if not isinstance(values, Mapping) or not values.keys() <= given.keys():
            raise ValueError(
                "`initial_values` must return a list of dictionaries whose keys are among "
                f"{list(given)}; got the entry {values!r:.80}."
            )
        return {
            name: np.broadcast_to(np.asarray(values.get(name, x), float), np.shape(x))
            for name, x in given.items()
        }

    @property
    def links(self) -> str | None:
        return self.links_path

    @property
    def depends_on_the_past(self) -> bool:
        return hasattr(self.model, "conditional_intensity")


def specify_fit(
    model: Model, *, initial_values: InitialValuesFunction | None = None, links: str | None = None
) -> FitSpecification[Model]:
    """Say how to fit a model of your own. Return this from its `fit_specification` method.

    Args:
        model: the model itself.
        initial_values: a function from data to starting points, which `fit` tries beside the
            model's own values. It gets a batch of `Events` or `Points` in NumPy arrays, with one
            row if there is one sequence. It returns a list of dictionaries from dotted paths to
            values, and parameters that these leave out keep the model's values.
        links: the path of the parameters that `mask` and the penalties act on by default.

    Returns:
        An object for `fit` alone, whose members are not public.
    """
    return _UserFit(model, initial_values, links)
