"""Rates that repeat."""

import abc
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._data.datasets import Datasets
from ..._data.interval import Interval
from ..._data.status import Status, first_failure
from ..._numerics.arrays import nonzero
from ..._numerics.extended import Extended, times_whole
from ..._numerics.failure import nan_unless
from ..._numerics.quadrature import integrate_panel
from ..._numerics.roots import increasing_root
from ..._numerics.variates import Seed
from ..parameters import Domain, InitialValues, as_exact, as_parameter, as_scalar, unchecked
from .base import AbstractBuiltInRate
from .time_change import Arrivals, homogeneous_walk

Values = Float[Array, "*times"]
Cells = Int[Array, "*times"]

# The functionals follow this many cells, and are NaN on a window that has more.
_MOST_CELLS = 16384
_CELLS_PER_HARMONIC = 16


class AbstractPeriodic(AbstractBuiltInRate):
    """A period is cut into equal cells, in each of which the rate is smooth."""

    _period: eqx.AbstractVar[Extended]
    _origin: eqx.AbstractVar[Extended]

    @property
    def period(self) -> Float[Array, ""]:
        """The period, rounded to the working type."""
        return self._period.high

    @property
    def origin(self) -> Float[Array, ""]:
        """A time at which a period begins, rounded to the working type."""
        return self._origin.high

    @property
    @abc.abstractmethod
    def _cells(self) -> int: ...

    @abc.abstractmethod
    def _in_cell(self, cell: Cells, offset: Values) -> Values:
        """The rate at an `offset` into a cell."""

    @abc.abstractmethod
    def _area(self, cell: Cells, offset: Values) -> Values:
        """∫ rate over the first `offset` of a cell."""

    @abc.abstractmethod
    def _offset_at(self, cell: Cells, area: Values) -> Values:
        """The inverse of `_area`."""

    @property
    def _width(self) -> Float[Array, ""]:
        return nan_unless(self.period > 0, self.period / self._cells)

    def is_valid(self) -> Bool[Array, ""]:
        return self.period > 0

    def _locate(self, t: Extended) -> tuple[Extended, Cells, Values]:
        """The whole periods since the origin, the cell, and the offset into that."""
        turns, rest = _divided(t + -self._origin, self._period)
        cell = jnp.clip(jnp.floor(rest / self._width), 0, self._cells - 1)
        return turns, cell.astype(jnp.int32), rest - cell * self._width

    def _cell_end(self, t: Extended) -> Extended:
        # A time within rounding of a cell's end is taken to be in the next.
        blur = 4 * jnp.finfo(t.high.dtype).eps * self.period
        blur += 2.0**-50 * (jnp.abs(t.high) + jnp.abs(self.origin))
        rest = self._width - self._locate(t)[2]
        return t + Extended.of(jnp.maximum(jnp.where(rest < blur, rest + self._width, rest), blur))

    def _totals(self) -> Float[Array, " cells+1"]:
        cells = jnp.arange(self._cells, dtype=jnp.int32)
        return jnp.pad(jnp.cumsum(self._area(cells, jnp.full(self._cells, self._width))), (1, 0))

    def value_at(self, t: Extended) -> Values:
        return self._in_cell(*self._locate(t)[1:])

    def cumulative(self, start: Extended, t: Extended) -> Values:
        (first_turns, *first), (turns, *last) = self._locate(start), self._locate(t)
        totals = self._totals()
        whole = (turns - first_turns) * totals[-1] + (totals[last[0]] - totals[first[0]])
        return whole + (self._area(*last) - self._area(*first))

    def _knots(self, window: Interval) -> Float[Array, " knots"]:
        counts = jnp.arange(1, _MOST_CELLS + 1, dtype=self._width.dtype)
        return counts * self._width - self._locate(window.exact_start)[2]

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        knots = self._knots(window)
        return nan_unless(knots[-1] >= window.measure, self._weights_between(window, edges, knots))

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        totals = self._totals()
        _, first_cell, first_offset = self._locate(window.exact_start)
        mass = self.cumulative(window.exact_start, window.exact_end)
        valid = jnp.isfinite(mass) & jnp.isfinite(totals[-1])
        horizon = Extended.of(jnp.where(valid, mass, 0))
        unit = homogeneous_walk(seed, jnp.ones_like(mass), horizon, capacity)

        reached = unit.positions + Extended.of(
            totals[first_cell] + self._area(first_cell, first_offset)
        )
        each = Extended.of(nonzero(totals[-1]))
        turns, rest = _divided(reached, each)
        rest = jnp.clip(rest, jnp.finfo(mass.dtype).tiny, totals[-1])
        cell = jnp.searchsorted(totals[1:-1], rest).astype(jnp.int32)
        # Rounding must not push an event into the next cell, where the rate may be zero.
        blur = 4 * jnp.finfo(mass.dtype).eps * self.period
        offset = jnp.clip(self._offset_at(cell, rest - totals[cell]), blur, self._width - blur)
        phase = Extended.of(cell.astype(mass.dtype) * self._width) + Extended.of(offset)
        first_phase = first_cell.astype(mass.dtype) * self._width + first_offset
        whole = jax.vmap(partial(times_whole, self._period))(
            jnp.stack([turns.high, *turns.low[:1]])
        )
        times = sum(
            (whole[k] for k in range(whole.shape[0])),
            window.exact_start + Extended.of(-first_phase) + phase,
        )
        status = first_failure((~valid, Status.INVALID_RATE), (unit.overflowed, Status.OVERFLOW))
        return Arrivals(times.clip(window.exact_start, window.exact_end), unit.count, status)


@final
class Periodic(AbstractPeriodic):
    """A rate that takes each of `values` in turn, for an equal share of every period.

    Args:
        period: the length of one cycle, which is never estimated.
        values: 24 of them, say, for the hours of a day.
        origin: a time at which the first begins.
    """

    _period: Extended = eqx.field(metadata=Domain.EDGE.tag)
    values: Float[Array, " cells"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    _origin: Extended = eqx.field(metadata=Domain.EDGE.tag)

    def __init__(self, period: ArrayLike, values: ArrayLike, *, origin: ArrayLike = 0.0) -> None:
        self._period, self._origin = _period_and_origin(period, origin)
        self.values = as_parameter(values, "values", Domain.NON_NEGATIVE)
        if self.values.ndim != 1 or not self.values.size:
            raise ValueError(f"`values` must be a list of rates; got shape {self.values.shape}.")

    @property
    def _cells(self) -> int:
        return len(self.values)

    def _in_cell(self, cell: Cells, offset: Values) -> Values:
        return nan_unless(jnp.isfinite(offset), self.values[cell])

    def _area(self, cell: Cells, offset: Values) -> Values:
        return self.values[cell] * offset

    def _offset_at(self, cell: Cells, area: Values) -> Values:
        return area / nonzero(self.values)[cell]

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        return {"values": np.outer(share * data.mean_rate(), np.ones(self._cells))}


@final
class Harmonic(AbstractPeriodic):
    """rate(t) = exp(intercept + Σ_k cosine[k] · cos((k + 1) θ) + sine[k] · sin((k + 1) θ)).

    Here θ = 2π (t − origin) / period.

    Args:
        period: the length of one cycle, which is never estimated.
        intercept: the mean of the logarithm of the rate.
        cosine, sine: a number each, or one for each harmonic.
        origin: a time at which θ is zero, which is never estimated.
    """

    _period: Extended = eqx.field(metadata=Domain.CONSTANT.tag)
    intercept: Float[Array, ""] = eqx.field(metadata=Domain.REAL.tag)
    cosine: Float[Array, "*harmonics"] = eqx.field(metadata=Domain.REAL.tag)
    sine: Float[Array, "*harmonics"] = eqx.field(metadata=Domain.REAL.tag)
    _origin: Extended = eqx.field(metadata=Domain.CONSTANT.tag)

    def __init__(
        self,
        period: ArrayLike,
        intercept: ArrayLike,
        cosine: ArrayLike,
        sine: ArrayLike,
        *,
        origin: ArrayLike = 0.0,
    ) -> None:
        self._period, self._origin = _period_and_origin(period, origin)
        self.intercept = as_scalar(intercept, "intercept", Domain.REAL)
        self.cosine = as_parameter(cosine, "cosine", Domain.REAL)
        self.sine = as_parameter(sine, "sine", Domain.REAL)
        if self.cosine.shape != self.sine.shape or self.sine.ndim > 1 or not self.sine.size:
            raise ValueError(
                "`cosine` and `sine` must each have one number for each harmonic; got shapes "
                f"{self.cosine.shape} and {self.sine.shape}."
            )

    @property
    def _cells(self) -> int:
        return _CELLS_PER_HARMONIC * self.sine.size

    def _wave(self, phase: Values) -> Values:
        orders = np.arange(1, self.sine.size + 1, dtype=phase.dtype)
        angles = jnp.outer(2 * np.pi * phase / self.period, jnp.asarray(orders))
        cosine, sine = self.cosine.reshape(1, -1), self.sine.reshape(1, -1)
        waves = jnp.cos(angles) * cosine + jnp.sin(angles) * sine
        return jnp.exp(self.intercept + waves.sum(1)).reshape(phase.shape)

    def _steps_above(self) -> Periodic:
        # Between two ends, the logarithm rises above both by at most its curvature × width² / 8.
        angles = 2 * np.pi * np.arange(1, self.sine.size + 1, dtype=self.sine.dtype) / self._cells
        rise = jnp.sum(jnp.hypot(self.cosine, self.sine).ravel() * angles**2) / 8
        ends = self._wave(jnp.arange(self._cells + 1, dtype=rise.dtype) * self._width)
        values = jnp.maximum(ends[:-1], ends[1:]) * jnp.exp(rise + 0.01)
        return unchecked(Periodic, _period=self._period, values=values, _origin=self._origin)

    def _in_cell(self, cell: Cells, offset: Values) -> Values:
        return self._wave(cell.astype(offset.dtype) * self._width + offset)

    def _area(self, cell: Cells, offset: Values) -> Values:
        return integrate_panel(self._wave, cell.astype(offset.dtype) * self._width, offset)

    def _offset_at(self, cell: Cells, area: Values) -> Values:
        width = jnp.full_like(area, self._width)
        return increasing_root(
            lambda x: self._area(cell, x) - area, width / 2, 0 * width, width, width
        )

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        flat = np.zeros((data.count, self.sine.size))
        return {"intercept": np.log(share * data.mean_rate()), "cosine": flat, "sine": flat}


def cell_end(rate: AbstractPeriodic, t: Extended) -> Extended:
    """The first end of a cell after each time."""
    return rate._cell_end(t)  # noqa: SLF001


def steps_above(rate: Harmonic) -> Periodic:
    """An upper bound on the rate in each of its cells."""
    return rate._steps_above()  # noqa: SLF001


def _divided(x: Extended, divisor: Extended) -> tuple[Extended, Values]:
    """The whole quotient and the remainder."""
    quotient = Extended.of(0.0)
    # One float32 cannot count the minutes since 1970, and rounding may miscount by one.
    for _ in range(3):
        whole = lax.stop_gradient(jnp.floor(x.high / divisor.high))
        x, quotient = x + -times_whole(divisor, whole), quotient + Extended.of(whole)
    return quotient, x.high


def _period_and_origin(period: ArrayLike, origin: ArrayLike) -> tuple[Extended, Extended]:
    as_scalar(period, "period", Domain.POSITIVE)
    as_scalar(origin, "origin", Domain.REAL)
    return as_exact(period, "period"), as_exact(origin, "origin")
