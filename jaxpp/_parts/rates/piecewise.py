"""A rate that is constant between breaks."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.interval import Interval
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.variates import Seed
from ..._runtime.tracing import is_traced
from ..parameters import Domain, InitialValues, as_exact, as_parameter
from .base import AbstractBuiltInRate
from .time_change import Arrivals, cut_at, subdivided, time_change


@final
class PiecewiseConstant(AbstractBuiltInRate):
    """rate(t) = values[k] for breaks[k − 1] ≤ t < breaks[k].

    Args:
        breaks: the increasing times at which the rate changes. They are never estimated.
        values: one more than there are breaks. The first and the last hold for ever.

    Examples:
        >>> pp.rates.PiecewiseConstant([1.0], [2.0, 5.0])([0.5, 1.0]).tolist()
        [2.0, 5.0]
    """

    _breaks: Extended = eqx.field(metadata=Domain.EDGE.tag)
    values: Float[Array, " pieces"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, breaks: ArrayLike, values: ArrayLike) -> None:
        self.values = as_parameter(values, "values", Domain.NON_NEGATIVE)
        self._breaks = as_breaks(breaks, self.values.shape)

    @property
    def breaks(self) -> Float[Array, " pieces-1"]:
        """The times at which the rate changes, rounded to the working type."""
        return self._breaks.high

    def is_valid(self) -> Bool[Array, ""]:
        return are_in_order(self._breaks)

    def _piece(self, t: Extended) -> Int[Array, "*times"]:
        return search_sorted(self._breaks, t, inclusive=True)

    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        return self.values[self._piece(t)]

    def jump_times(self) -> Extended:
        return self._breaks

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        # Sum outwards from the piece that holds `start`, so that distant pieces cost no digits.
        home, pieces = self._piece(start), jnp.arange(self.values.size, dtype=jnp.int32)
        padded = start.map(lambda *parts: jnp.hstack(parts), self._breaks, start)
        entry = start.where(pieces == home, padded[:-1].where(pieces > home, padded[1:]))
        crossing = entry[1:] - entry[:-1]
        later = jnp.cumsum(jnp.where(pieces[:-1] >= home, self.values[:-1] * crossing, 0))
        earlier = jnp.cumsum(jnp.where(pieces[1:] <= home, self.values[1:] * crossing, 0)[::-1])
        at_entry = jnp.pad(later, (1, 0)) - jnp.pad(earlier[::-1], (0, 1))
        piece = self._piece(t)
        return at_entry[piece] + self.values[piece] * (t - entry[piece])

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        edges = subdivided(cut_at(self._breaks, window.exact_start, window.exact_end))
        rates = jnp.repeat(self.values, (edges.shape[0] - 1) // self.values.size)

        def invert(cell: Array, mass: Array) -> Array:
            return mass / jnp.where(rates > 0, rates, 1)[cell]

        return time_change(
            seed, edges, rates * jnp.maximum(edges[1:] - edges[:-1], 0), invert, capacity
        )

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        counts, exposure = data.total(_counts_and_exposure, self, (), np.arange(data.count))
        observed = exposure > 0
        rates = share[:, None] * counts / np.where(observed, exposure, 1)
        return {"values": np.where(observed, rates, self.values)}


def as_breaks(breaks: ArrayLike, pieces: tuple[int, ...]) -> Extended:
    times = as_exact(breaks, "breaks")
    if len(pieces) != 1 or times.shape != (pieces[0] - 1,):
        raise ValueError(
            f"Mismatched lengths: `breaks` has shape {times.shape} and `values` has {pieces}. Give "
            "one more value than breaks; the window's ends are not breaks."
        )
    if not is_traced(times) and np.any(np.diff(times.to_numpy()) <= 0):
        raise ValueError(f"`breaks` must be strictly increasing; got {times.to_numpy()}.")
    return times


def are_in_order(breaks: Extended) -> Bool[Array, ""]:
    return jnp.all(breaks[..., 1:] - breaks[..., :-1] >= 0)


def _counts_and_exposure(
    rate: PiecewiseConstant, _: tuple[()], events: Events
) -> tuple[Array, Array]:
    edges = cut_at(rate.jump_times(), events.window.exact_start, events.window.exact_end)
    pieces = search_sorted(rate.jump_times(), events.exact_times, inclusive=True)
    counts = jnp.zeros_like(rate.values).at[pieces].add(events.mask.astype(rate.values.dtype))
    return counts, edges[1:] - edges[:-1]
