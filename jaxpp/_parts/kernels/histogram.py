"""A kernel that is constant in each of a row of bins."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.regions.area import clip
from ..._numerics.failure import nan_unless
from ..._runtime.tracing import is_traced
from ..._summation.band import Band, Diagonals
from ..._summation.direct import Lags, Types
from ..._summation.features import FeatureOrder
from ..._summation.timeline import Timeline
from ..laws.uniform import Uniform
from ..parameters import Domain, InitialValues, as_parameter, unchecked
from .terms import Delays
from .weighted import AbstractWeightedKernel, WeightedInternals

# Rounded times put many lags on an edge, give or take float32's rounding of either.
EDGE_TOLERANCE = 4e-6


@final
class Histogram(AbstractWeightedKernel):
    """h(t) = branching[k] / (edges[k + 1] − edges[k]) for edges[k] < t ≤ edges[k + 1], or else 0.

    Args:
        branching: `[k]`, the mean number of children in each bin, or `[types, types, k]` with the
            child's type first.
        edges: k + 1 increasing lags, from 0 or later. They are never estimated. A lag within
            4e-6 of an edge, in relative terms, counts as on it.

    Examples:
        >>> h = pp.kernels.Histogram([0.4, 0.2], edges=[0.0, 1.0, 3.0])
        >>> np.round(np.asarray(h(np.array([0.5, 2.0, 4.0]))), 4).tolist()
        [0.4, 0.1, 0.0]
    """

    branching: Float[Array, "*pairs bins"] = eqx.field(metadata=Domain.RATIO.tag)
    edges: Float[Array, " bins+1"] = eqx.field(metadata=Domain.EDGE.tag)
    _term_axes: ClassVar[int] = 1

    def __init__(self, branching: ArrayLike, edges: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self._check()
        self.edges = as_edges(edges, "branching", self.branching.shape[-1])

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the edges increase from 0 or later, which cannot be checked under `jit`."""
        return are_edges(self.edges)

    def support_end(self) -> Float[Array, ""]:
        return self.edges[-1] * (1 + 2 * EDGE_TOLERANCE)

    def _internals(self) -> "_HistogramInternals":
        return _HistogramInternals(self)


class _HistogramInternals(WeightedInternals):
    kernel: Histogram

    def jumps(self) -> Float[Array, " jumps"]:
        return self.kernel.edges

    def terms(self, longest: Any = None) -> Delays:
        return Delays(self._table, Partial(_law_of_bin, jnp.asarray(self.kernel.edges)))

    def initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        bins = self.weights.shape[-1]
        return {"branching": offspring[..., None] * np.ones(bins) / bins}

    @property
    def feature_order(self) -> FeatureOrder:
        return FeatureOrder.PRECOMPUTED

    def precomputed_features(
        self, timeline: Timeline
    ) -> tuple[Float[Array, "slots types bins"], Float[Array, "types bins"]]:
        """Per unit of each weight, the excitation at each event and its whole integral."""
        band, edges = Band.of(self, timeline), self.kernel.edges
        timeline, shape = band.timeline, self._table.shape[1:]

        def add(total: Array, x: Diagonals) -> Array:
            index, density, _ = self._bin(x.lag)
            return total.at[timeline.slots[None], x.source, index].add(x.weight * density)

        lower, upper = (
            jnp.clip((x - timeline.times)[:, None], edges[None, :-1], edges[None, 1:])
            for x in (timeline.start, timeline.end)
        )
        shares = timeline.weights[:, None] * (upper - lower) / jnp.diff(edges)[None]
        rates = band.fold(add, jnp.zeros((timeline.size, *shape), edges.dtype))
        return rates, jax.ops.segment_sum(shares, timeline.codes, shape[0])

    @property
    def _table(self) -> Float[Array, "types types bins"]:
        return self.weights.reshape(self.types, self.types, -1)

    def _bin(self, lag: Lags) -> tuple[Types, Lags, Lags]:
        """Each lag's bin, one over that bin's width, and the share of it before the lag."""
        edges, widths = self.kernel.edges, jnp.diff(self.kernel.edges)
        method, nearly = (
            "compare_all" if len(edges) <= 32 else "scan_unrolled",
            lag * (1 - EDGE_TOLERANCE),
        )
        index = jnp.searchsorted(edges[1:-1], nearly, method=method).astype(jnp.int32)
        density = nan_unless(jnp.all(widths > 0), 1 / widths)[index]
        share = clip((lag - edges[index]) * density, jnp.zeros_like(lag), jnp.ones_like(lag))
        return index, jnp.where((nearly > edges[0]) & (nearly <= edges[-1]), density, 0), share

    def _value_inside(self, lag: Lags, target: Types, source: Types) -> Lags:
        index, density, _ = self._bin(lag)
        return self._table[target, source, index] * density

    def _integral_inside(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        earlier = jnp.cumsum(self._table, axis=-1) - self._table

        def upto(lag: Array) -> Array:
            index, _, share = self._bin(lag)
            return earlier[target, source, index] + self._table[target, source, index] * share

        return upto(upper) - upto(lower)


def as_edges(value: ArrayLike, weights_name: str, bins: int) -> Float[Array, " bins+1"]:
    edges = as_parameter(value, "edges", Domain.NON_NEGATIVE)
    if edges.shape != (bins + 1,):
        raise ValueError(
            f"Mismatched lengths: `{weights_name}` has {bins} bins and `edges` has shape "
            f"{edges.shape}. Give one more edge than bins."
        )
    if not is_traced(edges) and np.any(np.diff(edges) <= 0):
        raise ValueError(f"`edges` must be strictly increasing; got {edges}.")
    return edges


def are_edges(edges: Float[Array, " bins+1"]) -> Bool[Array, ""]:
    return jnp.all(jnp.diff(edges) > 0) & jnp.all(edges >= 0)


def binned(weights: Array, edges: Array) -> _HistogramInternals:
    """A histogram's formulas, which are linear in its weights and so serve for either sign."""
    return _HistogramInternals(unchecked(Histogram, branching=weights, edges=edges))


def _law_of_bin(edges: Array, index: Array) -> Uniform:
    return unchecked(Uniform, low=edges[index], high=edges[index + 1])
