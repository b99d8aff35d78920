"""Dates and durations, held as whole seconds and nanoseconds so that no digit is lost."""

import datetime as dt
import re
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

_SECONDS_IN = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us microsecond microseconds",
        1e-3: "ms millisecond milliseconds",
        1.0: "s sec second seconds",
        60.0: "m min minute minutes",
        3600.0: "h hour hours",
        86400.0: "d D day days",
        7 * 86400.0: "w W week weeks",
        365.25 * 86400.0: "y Y year years",
    }.items()
    for name in names.split()
}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_BELOW_A_MICROSECOND = re.compile(r"[.,]\d{6}(\d{1,3})")
_ISO_DATE = r"(?!0000)\d{4}-\d\d-\d\d"
_ISO_TIME = r"[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?"
_ISO_OFFSET = re.compile(r"(Z|[+-]\d\d:?\d\d)?$")
# Unix times count seconds, or milli-, micro- or nanoseconds.
EPOCH_UNITS = (1.0, 1e-3, 1e-6, 1e-9)


def seconds_in(unit: Any) -> float:
    """The length in seconds of a unit, given by name or as a timedelta. The default is 1."""
    if unit is None:
        return 1.0
    if isinstance(unit, dt.timedelta | np.timedelta64):
        second = (
            dt.timedelta(seconds=1) if isinstance(unit, dt.timedelta) else np.timedelta64(1, "s")
        )
        if (seconds := float(unit / second)) > 0:  # pyright: ignore[reportOperatorIssue]
            return seconds
    elif isinstance(unit, str) and unit in _SECONDS_IN:
        return _SECONDS_IN[unit]
    raise ValueError(
        f"Unknown `unit` {unit!r}. Use 'ns', 'us', 'ms', 'seconds', 'minutes', 'hours', 'days', "
        "'weeks', 'years' (365.25 days) or a positive timedelta."
    )


def is_date(value: Any) -> bool:
    return isinstance(value, str | dt.date | np.datetime64)


def holds_dates(values: np.ndarray) -> bool:
    return values.size > 0 and is_date(values.flat[0])


def holds_durations(values: np.ndarray) -> bool:
    return values.dtype.kind == "m" or (
        values.size > 0 and isinstance(values.flat[0], dt.timedelta)
    )


def in_seconds(durations: np.ndarray) -> Float[np.ndarray, " n"]:
    if durations.dtype.kind == "m":
        return durations / np.timedelta64(1, "s")
    return np.array([x.total_seconds() for x in durations])


class Date(NamedTuple):
    """A `datetime`, which stops at microseconds, and the remaining 0 to 999 nanoseconds."""

    moment: dt.datetime
    nanoseconds: int

    @classmethod
    def parse(cls, value: Any) -> Self:
        if isinstance(value, np.datetime64):
            coarse = np.datetime_data(value.dtype)[0] in ("Y", "M", "W")
            value = str(value.astype("datetime64[D]") if coarse else value)
        if isinstance(value, dt.date):
            zone = getattr(value, "tzinfo", None)
            date = cls.parse(value.isoformat())
            return date._replace(moment=date.moment.astimezone(zone)) if zone else date
        if not isinstance(value, str):
            raise ValueError(f"{value!r} is not a date")
        extra = _BELOW_A_MICROSECOND.search(value)
        return cls(
            dt.datetime.fromisoformat(value.strip()), int(extra[1].ljust(3, "0")) if extra else 0
        )


class Instants(NamedTuple):
    """An array of times since 1970 UTC, each as whole seconds plus nanoseconds."""

    seconds: Int[np.ndarray, " n"]
    nanoseconds: Int[np.ndarray, " n"]

    @classmethod
    def from_dates(cls, dates: list[Date], zone: dt.tzinfo = dt.UTC) -> Self:
        """Dates without a time zone are taken to be in `zone`."""
        since = [date.moment.replace(tzinfo=date.moment.tzinfo or zone) - _EPOCH for date in dates]
        seconds = [delta.days * 86400 + delta.seconds for delta in since]
        nanoseconds = [
            1000 * delta.microseconds + date.nanoseconds
            for delta, date in zip(since, dates, strict=True)
        ]
        return cls(np.array(seconds, np.int64), np.array(nanoseconds, np.int64))

    @classmethod
    def from_uniform_iso(cls, values: list[Any]) -> Self | None:
        """A fast path for ISO 8601 text with one UTC offset or none. `None` for anything else."""
        try:
            offset = _ISO_OFFSET.findall(values[0])[0]
            time = _ISO_TIME + re.escape(offset) if offset else f"(?:{_ISO_TIME})?"
            if not all(map(re.compile(_ISO_DATE + time, re.ASCII).fullmatch, values)):
                return None
            local = [x.removesuffix(offset) for x in values]
            seconds = np.array([x[:19] for x in local], "datetime64[s]").astype(np.int64)
            shift = dt.datetime.fromisoformat(values[0]).utcoffset() or dt.timedelta()
        except (TypeError, ValueError):
            return None
        nanoseconds = np.array([int(x[20:].ljust(9, "0")) for x in local], np.int64)
        return cls(seconds - int(shift.total_seconds()), nanoseconds)

    @classmethod
    def from_ticks(cls, ticks: np.ndarray, tick_seconds: float) -> Self:
        """From Unix times that count steps of `tick_seconds` seconds."""
        per_second = round(1 / tick_seconds)
        if ticks.dtype.kind in "iu" and tick_seconds in EPOCH_UNITS:
            seconds, rest = np.divmod(ticks.astype(np.int64), per_second)
            return cls(seconds, rest * (10**9 // per_second))
        # Far beyond any date, but within an int64.
        seconds, fraction = np.divmod(np.clip(ticks * np.float64(tick_seconds), -1e17, 1e17), 1)
        return cls(seconds.astype(np.int64), np.rint(fraction * 1e9).astype(np.int64))

    def seconds_since(self, origin: "Instants") -> Float[np.ndarray, " n"]:
        return (self.seconds - origin.seconds) + (self.nanoseconds - origin.nanoseconds) / 1e9
