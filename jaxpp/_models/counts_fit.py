"""The part of a `FitSpecification` that only models with a likelihood of `Counts` have."""

import abc

import numpy as np
from jaxtyping import Float, Int

from .._algorithms.binned.likelihood import BinnedLikelihood
from .._runtime.devices import Devices

Table = Int[np.ndarray, "sequences bins types"]
Edges = Float[np.ndarray, "sequences bins+1"]


class AbstractCountsFit(abc.ABC):
    @abc.abstractmethod
    def binned(
        self, free: tuple[str, ...], table: Table, edges: Edges, pooled: bool, devices: Devices
    ) -> BinnedLikelihood:
        """The likelihood of these counts, or an error that says why there is none."""
