"""The exact likelihood of a Poisson process's counts: Σ k log M − M − log k!, for bin means M."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.stacking import stack
from ..._numerics.extended import Extended
from ..._parts.parameters import InitialValues
from ..._parts.rates.baseline import Baseline
from ..._runtime.devices import Devices, to_host
from ..._runtime.memory import standard_size
from .likelihood import AbstractBinnedObjective, BinnedDatasets, BinnedLikelihood

# Starting values come from about so many stand-in events, and one more for each occupied bin.
_STAND_INS = 10_000


class PoissonCountsObjective(AbstractBinnedObjective):
    free: tuple[str, ...] = eqx.field(static=True)

    def value(self, model: Any, prepared: tuple[Array, Extended, Array]) -> Float[Array, ""]:
        counts, edges, log_factorials = prepared
        totals = Baseline(model.rate).cumulative(edges[0], edges)
        logs = jnp.log(jnp.where(counts > 0, jnp.diff(totals, axis=0), 1))
        return jnp.sum(jnp.where(counts > 0, counts * logs, 0)) - totals[-1].sum() - log_factorials


@dataclass(frozen=True, eq=False)
class PoissonCounts(BinnedLikelihood):
    model: Any
    free: tuple[str, ...]
    table: Int[np.ndarray, "sequences bins types"]
    edges: Float[np.ndarray, "sequences bins+1"]
    pooled: bool
    devices: Devices

    @cached_property
    def objective(self) -> PoissonCountsObjective:
        return PoissonCountsObjective(self.free)

    @cached_property
    def data(self) -> Datasets:
        from scipy.special import gammaln

        # Empty bins of no width bring everyday lengths to one size, which share a program.
        spare = (0, standard_size(max(self.table.shape[1], 256)) - self.table.shape[1])
        counts = np.pad(self.table.astype(float), ((0, 0), spare, (0, 0)))
        edges = Extended(np.pad(self.edges, ((0, 0), spare), "edge"), ())  # pyright: ignore
        rows = (counts, edges, gammaln(counts + 1).sum((1, 2)))
        return BinnedDatasets.of_rows(rows, self.pooled, self.devices)

    @property
    def size(self) -> Float[np.ndarray, " datasets"]:
        return self._by_dataset(self.table)

    def starts(self, mask: dict[str, Any]) -> list[InitialValues]:
        """The rate's own starts, from events in the middles of the bins. One may stand for many."""
        fewer = -(-self.table // -(-self.table.sum((1, 2)).max() // _STAND_INS))
        batch = stack(map(_in_the_middles, fewer, self.edges))
        data = Datasets.of(to_host(batch), pooled=self.pooled, devices=self.devices, least=2048)
        share = self.size / self._by_dataset(fewer)
        return [Baseline(self.model.rate).initial_values("rate", data, share)]

    def _by_dataset(self, table: np.ndarray) -> np.ndarray:
        return table.reshape(1 if self.pooled else len(table), -1).sum(1)


def _in_the_middles(table: np.ndarray, edges: np.ndarray) -> Events:
    bins, types = np.divmod(np.repeat(np.arange(table.size), table.ravel()), table.shape[1])
    middles = (edges[bins] + edges[bins + 1]) / 2
    return Events.from_times(middles, Interval(edges[0], edges[-1]), types=types)
