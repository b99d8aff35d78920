"""Data as people have it gives what the clean input gives."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

from ..helpers import assert_trees_close

DAYS = ("2021-03-04", "2021-03-30")
MOMENTS = [dt.datetime(2021, 3, day, hour) for day, hour in ((4, 0), (4, 12), (13, 21), (29, 9))]
HOURS = [0.0, 12.0, 237.0, 609.0]
SECONDS = np.array(MOMENTS, "datetime64[s]")


def hours_of(column, window=DAYS, **options):
    frame = {"t": column}
    return pp.Events.from_frame(frame, time="t", window=window, unit="h", **options).to_numpy()


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,000",
        "%Y/%m/%d %H:%M UTC",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y, %I:%M%p",
        "%Y-%m-%d\xa0%H:%M:%S +00:00",
    ],
)
def test_dates_as_people_type_them(spelling):
    assert_array_equal(hours_of([x.strftime(spelling) for x in MOMENTS]), HOURS)


@pytest.mark.parametrize(
    ("column", "row", "finding", "suggestion"),
    [
        (["03/03/2021", "04/03/2021"], 1, "could be day-first or month-first", "%d/%m/%Y"),
        (["13.3.21 1:05:00 PM"], 0, "no century", "%d.%m.%y %I:%M:%S %p"),
        (["13/03/2021", "04/03/2021", "03/14/2021"], 2, "some month-first", "%d/%m/%Y"),
    ],
)
def test_a_date_in_doubt_is_named_and_the_suggested_format_reads_it(
    column, row, finding, suggestion
):
    with pytest.raises(ValueError, match=f"Column 't' at row {row} .*{finding}.*'{suggestion}'"):
        hours_of(column)
    assert len(hours_of(column[:1], ("2021-03-01", "2021-04-01"), date_format=suggestion)) == 1
    with pytest.raises(ValueError, match=r"row 0 holds.*does not match"):
        hours_of(column, date_format="%Y")


@pytest.mark.parametrize("blank", [None, "", "  ", np.nan, pd.NA, pd.NaT])
@pytest.mark.parametrize("name", ["t", "kind"])
def test_a_missing_value_is_named(blank, name):
    frame = {"t": ["2021-03-05", "2021-03-06"], "kind": ["a", "b"]}
    frame[name][1] = blank
    with pytest.raises(ValueError, match=f"Column '{name}' is missing.* row 1"):
        pp.Events.from_frame(frame, time="t", window=DAYS, types="kind")


@pytest.mark.parametrize("tick", ["s", "ms", "us", "ns"])
def test_epochs_and_datetimes_at_any_resolution(tick):
    stamps = SECONDS.astype(f"datetime64[{tick}]")
    epochs = stamps.astype(np.int64)
    columns = [
        stamps,
        epochs,
        epochs.tolist(),
        pd.array(epochs),
        pa.array(stamps),
        pl.Series(epochs),
    ]
    for column in [*columns, pd.Series(stamps), pd.DatetimeIndex(stamps), SECONDS.astype("M8[h]")]:
        assert_array_equal(hours_of(column), HOURS)
    with pytest.raises(ValueError, match=r"outside the window.* row 3"):
        hours_of(epochs, ("2021-03-04", "2021-03-20"))


def test_lists_series_and_streams_of_dates_cross_a_clock_change():
    local = [x.replace(tzinfo=ZoneInfo("Europe/Berlin")) for x in MOMENTS]
    expected = np.subtract(HOURS, [0, 0, 0, 1])
    for times in (
        local,
        pd.Series(local),
        pd.DatetimeIndex(local),
        pl.Series(local),
        pa.array(local),
    ):
        assert_array_equal(pp.Events.from_times(times, DAYS, unit="h").to_numpy(), expected)
    streams = pp.Events.from_streams({"c": [], "a": local[::2], "b": local[1::2]}, DAYS, unit="h")
    assert_array_equal(streams.to_numpy(), expected)
    assert streams.window.end == 26 * 24 - 1
    twice = [dt.datetime(2021, 10, 31, 2, 30, tzinfo=local[0].tzinfo, fold=x) for x in (0, 1)]
    assert_array_equal(hours_of(twice, ("2021-10-31", "2021-11-01")), [2.5, 3.5])


def test_every_container_and_the_newest_first_give_the_same_events():
    clean = {"t": [1.0, 2.0, 2.0, 3.0], "kind": list("abab"), "size": [1.0, 2.0, 3.0, 4.0]}
    table = pd.DataFrame(clean)
    frames = [table[::-1], table.set_index("t"), table.to_dict("records"), table.to_records()]
    frames += [pa.record_batch(clean), table.convert_dtypes(dtype_backend="pyarrow")]
    options = {"time": "t", "window": (0, 4), "types": "kind", "marks": "size"}
    for frame in frames:
        assert_trees_close(*(pp.Events.from_frame(x, **options) for x in (frame, clean)), rtol=0)


TIMES, TYPES = [[0.0, 0.5, 2.0], [], [1.0]], [[2, 0, 1], [], [1]]
RECORDS = [
    {"dim_process": 3, "time_since_start": times, "type_event": types}
    for times, types in zip(TIMES, TYPES, strict=True)
]


@pytest.mark.parametrize(
    "records",
    [
        RECORDS,
        pd.DataFrame(RECORDS),
        pl.DataFrame(RECORDS),
        pa.Table.from_pylist(RECORDS),
        {"time_since_start": TIMES, "type_event": TYPES},
        {"time_since_last_event": [[0.0, 0.5, 1.5], [], [1.0]], "type_event": TYPES},
        [
            [{"time_since_start": t, "type_event": k} for t, k in zip(*own, strict=True)]
            for own in zip(TIMES, TYPES, strict=True)
        ],
    ],
    ids=["rows", "pandas", "polars", "arrow", "columns", "gaps", "pickled"],
)
def test_sequence_records_give_the_stacked_batch(records, precision):
    for given, windows in (((0, 3), [(0, 3)] * 3), ([(0, 2), (0, 1), (1, 5)],) * 2):
        each = zip(TIMES, windows, TYPES, strict=True)
        expected = pp.stack(pp.Events.from_times(t, window, types=k) for t, window, k in each)
        assert_trees_close(pp.Events.from_records(records, given), expected, rtol=0)


def test_records_share_their_labels_and_name_what_is_wrong():
    named = [{"time_since_start": [1], "type_event": [x]} for x in "ba"]
    batch = pp.Events.from_records(named, (0, 2))
    assert (batch.labels, batch.types[:, 0].tolist()) == (("a", "b"), [1, 0])
    assert pp.Events.from_records(RECORDS[0], (0, 3)).count.tolist() == [3]
    for change, message in (
        ({"time_since_start": [None]}, "'time_since_start' of record 1 is missing.* row 0"),
        ({"time_since_start": [9]}, "of record 1 is outside the window"),
        ({"type_event": [3]}, "'type_event' of record 1 is an unknown type"),
        ({"type_event": [0, 0]}, "Mismatched lengths"),
    ):
        with pytest.raises(ValueError, match=message):
            pp.Events.from_records([RECORDS[0], RECORDS[2] | change], (0, 3))
    with pytest.raises(ValueError, match="Pass one split"):
        pp.Events.from_records({"dim_process": 3, "train": RECORDS}, (0, 3))


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_frame_of_events_reads_back(library, precision):
    options = {"types": ["$b", "_a"], "marks": {"size": [1.5, 2.5]}}
    events = pp.Events.from_times([1.7e9 + 0.25, 1.7e9 + 1], (1.7e9, 1.8e9), **options)
    frame = events.to_frame(library)
    read = pp.Events.from_frame(
        frame, time="time", window=events.window, types="type", marks=["size"]
    )
    assert_trees_close(read, events, rtol=0)
    assert_array_equal(pp.stack([events, events]).to_frame(library)["sequence"], [0, 0, 1, 1])


def test_frames_of_points_and_families():
    points = pp.Points.from_coords([[0.25, 0.5]], pp.Box([0, 0], [1, 1]), marks={"x": [[1, 2]]})
    assert points.to_frame().to_dict("records") == [{"x": 0.25, "y": 0.5, "x[0]": 1, "x[1]": 2}]
    events = pp.Events.from_times([1, 2], (0, 3), capacity=3)
    frame = pp.Families(events, *np.array([[-1, 0, -1], [0, 1, 0], [0, 0, -1]])).to_frame()
    assert_allclose(frame[["time", "parent", "generation"]], [[1, -1, 0], [2, 0, 1]])
