"""The axis of time: its limits, its dates, and the stretches of it that are not scored."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker, units
from matplotlib.axes import Axes

from .._data.events import Events
from .._data.io.calendar import Calendar, holds_dates_or_durations
from .._data.metadata import calendar_of
from .._data.stretches import Pairs, intersection, pairs_of, stretches_of

UNSCORED: dict[str, Any] = {"color": "0.88", "linewidth": 0, "zorder": 0}


def time_axis(ax: Axes, events: Events, region: Any = None) -> None:
    """Span the window or a `region` of it. The ticks show dates if all the sequences share them."""
    start, end = (region or events.window).to_numpy()
    calendar = (own := calendar_of(events)) and own.common()
    ax.set_xlabel("time")
    if np.max(end) <= np.min(start):
        return
    ax.set_xlim(np.min(start), np.max(end))
    # Matplotlib's dates have too few digits for the ticks of a shorter axis.
    is_long = calendar and (np.max(end) - np.min(start)) * calendar.unit >= 1
    if calendar and is_long and ax.xaxis.get_converter() is None:
        scale = _DateScale(calendar)
        ax.xaxis.set_converter(scale)
        ax.xaxis.set(major_locator=_Locator(scale), major_formatter=_Formatter(scale))
    if calendar and isinstance(ax.xaxis.get_converter(), _DateScale):
        ax.set_xlabel("date" if calendar.zone is None else f"date ({calendar.zone})")


def unscored(events: Events, kind: int | None = None) -> Pairs:
    """The stretches of one sequence's window in which this type is not scored, or no type is."""
    gaps = window = np.array([events.window.to_numpy()])
    if stretches_of(events) is None:
        return gaps[:0]
    columns = pairs_of(events)
    for pairs in columns if kind is None or len(columns) == 1 else [columns[kind]]:
        between = np.hstack([window[0, 0], pairs.ravel(), window[0, 1]]).reshape(-1, 2)
        gaps = intersection(gaps, between)
    return gaps[gaps[:, 1] > gaps[:, 0]]


def shade(ax: Axes, gaps: Pairs, row: float | None = None) -> None:
    """Grey out these stretches, in one row or from top to bottom."""
    if len(gaps):
        spans = [(start, end - start) for start, end in gaps]
        place: Any = {"transform": ax.get_xaxis_transform()} if row is None else {}
        ax.broken_barh(spans, (0, 1) if row is None else (row - 0.5, 1), **UNSCORED, **place)


class _DateScale(units.ConversionInterface):
    """The axis keeps the events' own numbers, and whatever is drawn on it may use either."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.origin, self.days = (
            dates.date2num(calendar.in_utc(np.zeros(()))),
            calendar.unit / 86400,
        )
        self.locator = dates.AutoDateLocator(calendar.tzinfo, minticks=3, maxticks=8)
        self.formatter = dates.ConciseDateFormatter(self.locator, calendar.tzinfo)

    def convert(self, obj: Any, unit: Any, axis: Any) -> Any:  # pyright: ignore
        return self.calendar.numbers(obj, "x") if holds_dates_or_durations(obj) else obj

    def in_days(self, times: Any) -> np.ndarray:
        """Matplotlib's numbers for these times."""
        return self.origin + np.asarray(times, float) * self.days


class _Locator(ticker.Locator):
    def __init__(self, scale: _DateScale) -> None:
        self.scale = scale

    def __call__(self) -> Any:
        return self.tick_values(*sorted(self.axis.get_view_interval()))  # pyright: ignore

    def tick_values(self, vmin: float, vmax: float) -> Any:
        scale = self.scale
        ends = dates.num2date(scale.in_days([vmin, vmax]), scale.calendar.tzinfo)
        return (np.asarray(scale.locator.tick_values(*ends)) - scale.origin) / scale.days


class _Formatter(ticker.Formatter):
    def __init__(self, scale: _DateScale) -> None:
        self.scale = scale

    def __call__(self, x: float, pos: Any = None) -> str:
        return str(self.scale.calendar.dates(np.array(x)))

    def format_ticks(self, values: Any) -> list[str]:
        return self.scale.formatter.format_ticks(list(self.scale.in_days(values)))

    def get_offset(self) -> str:
        return self.scale.formatter.get_offset()
