"""Convert between dates and the numbers that they became."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .dates import Instants, holds_dates, holds_durations, in_seconds
from .series import Column, zone_named
from .timestamps import Timestamps, instants_of

# Beyond so many seconds from its origin, a float64 time has lost its nanoseconds.
_EXACT_SPAN = 1e6
# NumPy's nanoseconds reach about so many seconds from 1970.
_NANOSECOND_REACH = 9e9


class Calendar(NamedTuple):
    """The instant at which each sequence's times are zero, and their unit in seconds."""

    seconds: Int[np.ndarray, "*batch"]
    nanoseconds: Int[np.ndarray, "*batch"]
    unit: float
    # By name, or `None` for dates that had no time zone.
    zone: str | None

    @classmethod
    def of(cls, origins: Instants, unit: float, zone: dt.tzinfo | None) -> Self:
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        if zone is not None and not name:
            moment = dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(0, int(origins[0][0]))
            offset = moment.astimezone(zone).strftime("%z")
            name = "UTC" if offset == "+0000" else offset
        return cls(*origins, unit, name)

    @classmethod
    def joined(cls, each: Sequence[Self]) -> Self | None:
        """Those of several batches in a row, if they are in one unit and on one kind of clock."""
        if len({(x.unit, x.zone is None) for x in each}) > 1:
            return None
        zone = each[0].zone if len({x.zone for x in each}) == 1 else "UTC"
        seconds, nanoseconds = np.hstack([x[:2] for x in each])
        return cls(seconds, nanoseconds, each[0].unit, zone)

    def taken(self, index: Any) -> Self:
        return self._replace(seconds=self.seconds[index], nanoseconds=self.nanoseconds[index])

    def common(self) -> Self | None:
        """The one origin that all the sequences have, if they do."""
        if np.ptp(self.seconds) or np.ptp(self.nanoseconds):
            return None
        return self.taken((0,) * np.ndim(self.seconds))

    @property
    def tzinfo(self) -> dt.tzinfo | None:
        return None if self.zone is None else zone_named(self.zone)

    def numbers(self, given: Any, name: str) -> Float[np.ndarray, "..."]:
        """Dates as times since the origins, or durations as lengths."""
        column = Column.of(given, f"`{name}`")
        shape, values = column.values.shape, column.values.ravel()
        if holds_durations(values):
            return in_seconds(values).reshape(shape) / self.unit
        if values.dtype.kind == "M" and (column.zone or self.zone in (None, "UTC")):
            (instants,) = Timestamps.parse(column._replace(values=values), 1, None).candidates
        else:
            instants = instants_of(values, [self.tzinfo], f"`{name}`", "the events' column")
        if shape and np.ndim(self.seconds) and shape != self.seconds.shape:
            raise ValueError(
                f"`{name}` has shape {shape}. Give one date, or one for each sequence."
            )
        since = Instants(*(x.reshape(shape) for x in instants)).seconds_since(Instants(*self[:2]))
        return since / self.unit

    def in_utc(self, times: Float[np.ndarray, "..."]) -> np.ndarray:
        """The times as NumPy datetimes, in nanoseconds if they hold those and else microseconds."""
        span = times * self.unit
        is_exact = np.nanmax(np.abs(span), initial=0) < _EXACT_SPAN
        is_exact &= np.all(np.abs(self.seconds) < _NANOSECOND_REACH)
        tick, rate = ("ns", 1e9) if is_exact else ("us", 1e6)
        ticks = np.rint((span + self.nanoseconds / 1e9) * rate)
        later = np.where(np.isfinite(ticks), ticks, np.nan).astype(f"timedelta64[{tick}]")
        return np.asarray(self.seconds).astype("datetime64[s]") + later

    def dates(self, times: Float[np.ndarray, "..."]) -> np.ndarray:
        """`in_utc`, or for any other zone `datetime` objects, since NumPy's have no zone."""
        moments = self.in_utc(times)
        if self.zone in (None, "UTC"):
            return moments
        zone = self.tzinfo
        local = np.frompyfunc(lambda x: x and x.replace(tzinfo=dt.UTC).astimezone(zone), 1, 1)
        return local(moments.astype("datetime64[us]").astype(object))


def holds_dates_or_durations(given: Any) -> bool:
    if getattr(getattr(given, "dtype", None), "kind", "O") in "biuf":
        return False
    values = np.asarray(given)
    return holds_dates(values) or holds_durations(values)
