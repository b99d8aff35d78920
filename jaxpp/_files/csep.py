"""Write catalogues in the text format of CSEP's forecasting experiments."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._data.checks import require_events
from .._data.events import Events
from .._data.located import require_coords
from .._data.metadata import require_calendar
from .._data.realisation import live_exact, live_rows, require_ok
from .storage.replacing import replacing

_HEADER = "lon,lat,mag,time_string,depth,catalog_id,event_id\n"


def write_csep(
    path: str | os.PathLike[str], events: Events, projection: Any, *, depth: float = 0.0
) -> None:
    """Write earthquakes as the comma-separated catalogues that pyCSEP reads.

    `csep.load_catalog_forecast(path)` reads a batch, which has a catalogue for each path, empty
    ones included. `csep.load_catalog(path)` reads one sequence. Any history is left out.

    Args:
        path: the file to write, which is replaced only once the new one is complete.
        events: one sequence or a batch, with dates, places, and a magnitude as each mark.
        projection: the `EqualArea` that gave the places, which takes them back to degrees.
        depth: in km, for every event, since the format has a column for it.
    """
    coords = require_coords(require_events(events), "`write_csep`")
    calendar = require_calendar(events, "`write_csep` cannot be used")
    if events.ndim > 1:
        raise ValueError("A file holds the paths of one forecast. Take one with `events[i]`.")
    if getattr(events.marks, "shape", None) != events.times.shape:
        raise ValueError("`write_csep` needs one magnitude as each event's mark.")
    if not hasattr(projection, "unproject"):
        raise TypeError(f"`projection` must be an `EqualArea`; got {projection!r:.80}.")
    require_ok(events)
    counts = np.ravel(events.count)
    owners = np.arange(len(counts)).repeat(counts)
    times, places = (live_exact(events, x) for x in (events.exact_times, coords))
    dates = (calendar.taken(owners) if events.ndim else calendar).in_utc(times)
    # The shortest digits of a float32 magnitude, so that 3.1 stays in the bin that begins at 3.1.
    magnitudes = live_rows(events, events.marks).astype(str)
    columns = (*projection.unproject(places), magnitudes, np.datetime_as_string(dates, "us"))
    with replacing(Path(path)) as file:
        file.write(_HEADER.encode())
        for index, (end, count) in enumerate(zip(np.cumsum(counts), counts, strict=True)):
            rows = enumerate(zip(*(x[end - count : end] for x in columns), strict=True))
            lines = [f"{x:.7f},{y:.7f},{m},{t},{depth:g},{index},{k}\n" for k, (x, y, m, t) in rows]
            file.write(("".join(lines) or f",,,,,{index},\n" * events.ndim).encode())
