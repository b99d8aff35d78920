"""How a self-exciting process in time and space is fitted."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from ..._algorithms.objective import AbstractObjective, AutomaticObjective
from ..._algorithms.space_time.triggering import Triggering
from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.located import require_coords
from ..._data.status import PrecisionWarning
from ..._parts.displacements import Radial
from ..._parts.rates.baseline import Baseline
from ..._runtime.tracing import is_traced
from ..branching import BranchingFit
from .triggered import AbstractSpaceTimeHawkes, has_longest_step

# The size of a cluster is guessed from each event's distances to so many before it.
_RECENT = 16

Model = TypeVar("Model", bound=AbstractSpaceTimeHawkes)


@dataclass(frozen=True)
class SpaceTimeFit(BranchingFit[Model]):
    triggering: Callable[[Events], Triggering]
    # The paths of the parameters that set the size of a step.
    spreading: tuple[str, ...]

    @property
    def immigrants(self) -> Baseline:
        return Baseline(self.model.baseline)

    @property
    def least_capacity(self) -> int:
        # Tiles of padding are skipped, so room costs little.
        return 2048

    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        return AutomaticObjective(free, costly=True)

    def check(self, events: Events, free: tuple[str, ...] = ()) -> None:
        super().check(events, free)
        if is_traced((self.model, events)):
            return
        spreading = [x for x in free if x.split(".")[0] in self.spreading]
        if spreading and has_longest_step(self.model.displacement):
            raise ValueError(
                "The likelihood jumps whenever the longest step passes a pair of events, so it "
                f"cannot be maximised in {spreading}. Hold them with `fixed`, or use a "
                "displacement with no longest step, such as `Gaussian`."
            )
        is_radial = isinstance(self.model.displacement, Radial)
        if not (spreading or is_radial) or (repeats := _repeated_places(events)) is None:
            return
        finding = (
            f"{len(repeats)} event(s) are at exactly the same place as an earlier one, first at "
            f"({repeats[0, 0]:.10g}, {repeats[0, 1]:.10g})"
        )
        remedy = "If the places were rounded, add uniform noise within the rounding to each."
        if is_radial and _is_singular(self.model.displacement):
            raise ValueError(
                f"{finding}. This displacement's density is infinite there, so the likelihood is "
                f"unbounded. {remedy}"
            )
        if spreading:
            warnings.warn(
                f"{finding}. Such duplicates make the likelihood unbounded as the steps shrink, so "
                f"the fit can only find a local maximum, and may find none. {remedy} Or hold "
                f"{spreading} with `fixed`.",
                PrecisionWarning,
                stacklevel=4,
            )

    def step_lengths(self, data: Datasets) -> Float[np.ndarray, " datasets"]:
        """A rough length of a step in each dataset, from the events that are near recent ones."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            lengths = np.nanmedian(data.each_on_host(_step_lengths), axis=1)
        return np.nan_to_num(lengths, nan=1.0)


def _places(events: Any) -> Float[np.ndarray, "sequences capacity"]:
    """As complex numbers, with NaN for padding."""
    coords = require_coords(events, "A fit").to_numpy().reshape(-1, events.capacity, 2)
    live = np.arange(events.capacity) < np.asarray(events.count).reshape(-1, 1)
    return np.where(live, coords[..., 0] + 1j * coords[..., 1], np.nan)


def _repeated_places(events: Events) -> Float[np.ndarray, "repeats 2"] | None:
    """The places of the window's events at which an earlier event was too."""
    parts = list(filter(None, (events.history, events)))
    places = np.hstack([_places(x) for x in parts])
    times = np.hstack([x.exact_times.to_numpy().reshape(len(places), -1) for x in parts])
    order = np.argsort(places, axis=1, kind="stable")
    places, times = (np.take_along_axis(x, order, 1) for x in (places, times))
    is_own = order[:, 1:] >= places.shape[1] - events.capacity
    repeats = places[:, 1:][(np.diff(places) == 0) & (np.diff(times) > 0) & is_own]
    return np.stack([repeats.real, repeats.imag], axis=1) if repeats.size else None


def _is_singular(displacement: Any) -> bool:
    """Whether the density of a `Radial` step goes on rising as the step shrinks."""
    short = np.asarray(displacement.law.quantile(0.01)) * np.array([1e-6, 1e-4])
    densities = np.asarray(displacement.law.density(short)) / short
    return bool(densities[0] > 1.1 * densities[1])


def _step_lengths(batch: Events) -> Float[np.ndarray, " sequences"]:
    places = _places(batch)
    nearest = np.full(places.shape, np.nan)
    for lag in range(1, min(_RECENT, batch.capacity)):
        distances = np.abs(places[:, lag:] - places[:, :-lag])
        nearest[:, lag:] = np.fmin(nearest[:, lag:], np.where(distances > 0, distances, np.nan))
    return np.nanquantile(nearest, 0.25, axis=1)
