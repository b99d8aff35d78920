import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, dict])
DAYS = ("2021-03-27", "2021-03-30")
HOURS = [0.0, 1.5, 36.0, 72.0]
NAIVE = [dt.datetime(2021, 3, 27) + dt.timedelta(hours=hours) for hours in HOURS[::-1]]


def read(frame, window=DAYS, **options):
    return pp.Events.from_frame(frame, time="t", window=window, **options)


@FRAMES
@pytest.mark.parametrize(
    "column",
    [
        NAIVE,
        [moment.replace(tzinfo=dt.UTC) for moment in NAIVE],
        [moment.isoformat() for moment in NAIVE],
        [f" {moment:%Y-%m-%dT%H:%M:%S}.000Z" for moment in NAIVE],
        [moment.replace(tzinfo=dt.UTC).timestamp() / 3600 for moment in NAIVE],
    ],
    ids=["naive", "aware", "iso", "zulu", "epoch"],
)
def test_every_spelling_of_time_gives_the_same_events(frame, column):
    table = frame({"t": column, "side": list("abba"), "size": [4.0, 3.0, 2.0, 1.0]})
    events = read(table, unit="hours", types="side", marks="size")
    assert_allclose(events.to_numpy(), HOURS, rtol=1e-15)
    assert events.window.to_numpy() == (0, 72)
    assert events.labels == ("a", "b")
    assert_array_equal(events.marks[:4], [1, 2, 3, 4])


@FRAMES
def test_numbers_are_taken_as_they_are(frame):
    events = read(
        frame({"t": [105, 101], "x": [1, 2], "y": [0.5, 0.25]}),
        pp.Interval(100, 110),
        marks=["x", "y"],
    )
    assert_array_equal(events.to_numpy(), [101, 105])
    assert_array_equal(events.marks["y"][:2], [0.25, 0.5])


@FRAMES
def test_a_clock_change_is_not_an_hour(frame):
    berlin = [moment.replace(tzinfo=ZoneInfo("Europe/Berlin")) for moment in NAIVE]
    events = read(frame({"t": berlin}), unit="h")
    assert_allclose(events.to_numpy(), [0, 1.5, 35, 71])
    assert events.window.end == 71


@pytest.mark.parametrize(
    "window",
    [
        (dt.date(2021, 3, 27), dt.date(2021, 3, 30)),
        (pd.Timestamp("2021-03-27", tz="UTC"), pd.Timestamp("2021-03-30", tz="UTC")),
        np.array(DAYS, "datetime64[D]"),
    ],
)
@pytest.mark.parametrize("unit", ["D", dt.timedelta(days=1), np.timedelta64(24, "h")])
def test_windows_and_units_come_in_many_types(window, unit):
    assert_allclose(
        read(pd.DataFrame({"t": NAIVE}), window, unit=unit).to_numpy(), np.divide(HOURS, 24)
    )


def test_nanoseconds_and_centuries_both_survive(precision):
    text = ["2021-03-27T00:00:00.000000001", "2021-03-27T00:00:00.000000003"]
    ticks = np.array(text, "datetime64[ns]")
    for column in (text, ticks, ticks.astype(np.int64)):
        assert_allclose(read(pd.DataFrame({"t": column}), unit="ns").to_numpy(), [1, 3], rtol=1e-12)
    ancient = pl.DataFrame({"t": [dt.date(1480, 1, 2)]})
    assert read(ancient, ("1480-01-01", "1997-01-01"), unit="days").to_numpy() == [1]


def test_lazy_frames_categories_durations_and_empty_frames():
    lazy = pl.LazyFrame({"t": [2.0, 1.0], "k": ["x", "y"]}).cast({"k": pl.Categorical})
    assert read(lazy, (0, 3), types="k").labels == ("x", "y")
    durations = pd.DataFrame({"t": pd.to_timedelta([90], unit="min")})
    assert read(durations, (0, 3), unit="hours").to_numpy() == [1.5]
    assert read(pd.DataFrame({"t": NAIVE}).iloc[:0]).count == 0


@FRAMES
@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ([NAIVE[0], None], {}, "Column 't' is missing.* row 1"),
        (["2021-03-28", "03/04/2021"], {}, "Column 't' at row 1 holds '03/04/2021'"),
        (["2021-03-28", "2021-03-28T10:00Z"], {}, "time zone in some rows"),
        (["2021-03-28T01:00+01:00", "2021-03-28T10:00+02:00"], {}, "several UTC offsets"),
        (
            [dt.datetime(2021, 4, 1)],
            {},
            "outside the window from 2021-03-27 to 2021-03-30.*2021-04-01",
        ),
        (NAIVE, {"window": pp.Interval(0, 3)}, "pair of dates"),
        (NAIVE, {"window": DAYS[::-1]}, "ends before"),
        (NAIVE, {"window": ("2021-03-27T00:00+09:00", "2021-04-01")}, "has a time zone"),
        (NAIVE, {"unit": "months"}, "Unknown `unit`"),
        (NAIVE, {"types": "kind"}, r"no column 'kind'.*\['t'\]"),
        ([1.0, np.nan], {"window": (0, 3)}, "NaN.* row 1"),
    ],
)
def test_bad_frames_name_the_column_and_the_row(frame, column, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(frame({"t": column}), **options)


def test_declared_categories_are_the_labels():
    order, values = ["low", "mid", "high"], ["high", "low"]
    columns = [pd.Categorical(values, order), pd.Categorical(values, order, ordered=True)]
    frames = [pd.DataFrame({"t": [1, 2], "k": column}) for column in columns]
    frames.append(pl.DataFrame({"t": [1, 2], "k": pl.Series(values, dtype=pl.Enum(order))}))
    assert {read(frame, (0, 3), types="k").labels for frame in frames} == {tuple(order)}


def test_dateutil_zones_and_numbered_columns():
    tokyo = pd.to_datetime(["2021-03-28", "2021-03-29"]).tz_localize(tz.gettz("Asia/Tokyo"))
    events = read(pd.DataFrame({"t": tokyo, 1: [5.0, 6.0]}), unit="days", marks=1)
    assert_array_equal(events.to_numpy(), [1, 2])
