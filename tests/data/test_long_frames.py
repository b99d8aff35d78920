"""Batches from long frames, and the identifiers and dates that events remember."""

import datetime as dt
import pickle
from zoneinfo import ZoneInfo

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

from ..helpers import counting_compilations

KEY = jax.random.key(0)
ROWS = {
    "user": ["b", "a", "b", "c", "b"],
    "day": [1, 1, 2, 1, 1],
    "t": [2.0, 1.0, 0.5, 4.0, 1.0],
    "kind": ["x", "y", "x", "x", "y"],
    "size": [1.0, 2, 3, 4, 5],
}
JANUARY = ("2020-01-01", "2020-02-01")
STAMPS = ["2020-01-03T06:00", "2020-01-10T00:00", "2020-01-20T12:00"]


def by_user(frame=ROWS, window=(0, 5), by="user", **options):
    return pp.Events.from_frame(frame, time="t", window=window, by=by, **options)


def listed(batch):
    return [x.tolist() for x in batch.to_numpy()]


def dated(window=JANUARY, stamps=STAMPS):
    return pp.Events.from_times(stamps, window, unit="days")


@pytest.mark.parametrize("library", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_each_sequence_is_what_its_own_rows_would_give(library, precision):
    batch = by_user(library(ROWS), types="kind", marks="size")
    assert batch.ids == ("a", "b", "c")
    for user, events in zip(batch.ids, batch, strict=True):
        rows = pd.DataFrame(ROWS).query("user == @user")
        alone = by_user(rows, by=None, types="kind", marks="size", labels=["x", "y"])
        assert eqx.tree_equal(events, alone)
        assert (events.ids, alone.ids) == (user, None)


def test_windows_for_each_set_the_order_and_add_sequences_without_rows():
    windows = {"c": pp.Interval(3, 9), "d": (0, 1), "b": [(0, 1), (2, 3)], "a": (1, 2)}
    batch = by_user(window=windows)
    assert (batch.ids, listed(batch)) == (tuple("cdba"), [[4], [], [0.5, 1, 2], [1]])
    assert_allclose(jax.vmap(pp.Poisson(1.0).log_likelihood)(batch), [-6, -1, -2, -1])
    frame = pd.DataFrame(ROWS).astype({"user": pd.CategoricalDtype(list("dcba"))})
    assert by_user(frame).count.tolist() == [0, 1, 3, 1]
    frame = ROWS | {"from": [0, 1, 0, 2, 0], "to": [3, 2, 3, 6, 3]}
    assert_array_equal(by_user(frame, ("from", "to")).window.to_numpy(), [[1, 0, 2], [2, 3, 6]])
    assert by_user(by=["user", "day"]).ids == (("a", 1), ("b", 1), ("b", 2), ("c", 1))


def test_a_list_is_a_window_for_each_if_each_sequence_is_in_its_own_entry():
    each = np.array([(1, 2), (0, 3), (4, 6)])
    for window in (each, each.tolist(), pp.Interval(*each.T)):
        assert_array_equal(by_user(window=window).window.to_numpy(), each.T)
    shared = [(0, 1), (2, 3), (4, 6)]
    assert_array_equal(by_user(window=shared)[0].stretches, shared)


def test_ties_keep_their_order_or_are_reversed_with_their_own_sequence():
    frame = {"user": [7, 9, 7, 9, 7, 9], "t": [1, 2, 1, 1, 2, 1], "size": np.arange(6.0)}
    assert by_user(frame, marks="size").marks[:, :3].tolist() == [[0, 2, 4], [5, 3, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": {"a": (0, 5), "b": (0, 5)}}, r"'user' is without a window at row 3 \('c'\)"),
        ({"window": dict.fromkeys("abc", (0, 3))}, r"outside the window \[0.0, 3.0\] at row 3"),
        ({"window": [(0, 5), (0, 5)]}, "overlap.*a dictionary from identifiers"),
        ({"window": [(3, 5), (0, 1)], "frame": {"user": [1, 2], "t": [0, 4]}}, "not in the order"),
        ({"window": ("day", "size")}, "'day' is unlike an earlier row at row 2"),
        ({"by": "who"}, "no column 'who'"),
        ({"frame": ROWS | {"user": ["a", None, "b", "b", "b"]}}, "'user' is missing.* row 1"),
        ({"frame": ROWS | {"user": ["a"]}}, "Mismatched lengths"),
        ({"frame": {"user": [], "t": []}}, "no rows"),
        ({"capacity": 2}, "there are 3 events"),
    ],
)
def test_a_bad_long_frame_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        by_user(**options)


def test_identifiers_follow_their_sequences(tmp_path):
    batch = by_user()
    assert (batch[::-1].ids, batch[batch.count > 1].ids, batch[1].ids) == (
        tuple("cba"),
        ("b",),
        "b",
    )
    assert pp.stack([batch[2], batch[0]]).ids == ("c", "a")
    assert pp.stack([batch[2], pp.Events.from_times([1.0], (0, 5))]).ids is None
    pp.save(tmp_path / "x", batch)
    kept = [*batch.split(2.0), batch.scored_in([(0, 1)]), batch.spread_ties(0.1)]
    kept += [pp.load(tmp_path / "x"), pickle.loads(pickle.dumps(batch))]
    kept.append(pp.forecast(KEY, pp.Poisson(1.0), batch, 1.0, 2))
    assert [x.ids for x in kept] == [batch.ids] * 7
    assert batch.to_frame()["id"].tolist() == list("abbbc")
    assert b"unseen" not in pickle.dumps(
        by_user(window=dict.fromkeys([*"abc", "unseen"], (0, 5)))[0]
    )


def test_fit_each_carries_them(tmp_path):
    windows = dict.fromkeys("dabc", (0, 5))
    with pytest.warns(pp.FitWarning, match="having no events: 'd'"):
        result = pp.fit_each(pp.Poisson(1.0), by_user(window=windows))
    pp.save(tmp_path / "x", result)
    assert result.ids == pp.load(tmp_path / "x").ids == tuple("dabc")
    assert (result[2].ids, result[2:].ids) == ("b", ("b", "c"))
    table = result.to_frame().set_index("id")["estimate"]
    assert_allclose(table[["a", "b", "c"]], [0.2, 0.6, 0.2], rtol=1e-5)
    assert pp.fit(pp.Poisson(1.0), by_user()).ids is None


def test_dates_and_identifiers_change_no_pytree_and_compile_nothing(precision):
    events, plain = dated(), pp.Events.from_times([2.25, 9, 19.5], (0, 31))
    assert eqx.tree_equal(events, plain)
    score = jax.jit(lambda x: x.gaps.sum())
    score(plain), plain.split(5.0)
    with counting_compilations() as compiled:
        score(events), score(dated(("2020-01-02", "2020-02-02"))), events.split("2020-01-06")
    assert not compiled
    with pytest.raises(TypeError, match=r"have no dates.*not through `jit`"):
        jax.jit(lambda x: x)(events).to_dates()


@pytest.mark.parametrize(
    "date",
    [
        "2020-01-10",
        "10 Jan 2020",
        dt.date(2020, 1, 10),
        np.datetime64("2020-01-10"),
        pd.Timestamp("2020-01-10"),
        dt.timedelta(days=9),
    ],
    ids=repr,
)
def test_a_date_splits_as_its_number_does(date, precision):
    assert eqx.tree_equal(dated().split(date), dated().split(9.0))


def test_dates_go_wherever_times_do():
    events, model = dated(), pp.Hawkes(0.5, pp.kernels.Exponential(0.5, 1.0))
    past, future = events.split("2020-01-15")
    assert_array_equal(future.to_dates(), np.array(STAMPS[2:], "datetime64"))
    assert_array_equal(future.history.to_dates(), past.to_dates())
    assert_array_equal(events.times_of(events.to_dates([1.5, 40])), [1.5, 40])
    assert events.count_in(("2020-01-05", "2020-01-10")) == 1
    assert model.intensity("2020-01-11", events) == model.intensity(10.0, events)
    stretches = [("2020-01-15", "2020-02-01"), ("2020-01-01", "2020-01-10")]
    for broken in (events.scored_in(stretches), dated(stretches)):
        assert_array_equal(broken.stretches, [(0, 9), (14, 31)])
    expected = pp.forecast(KEY, model, past, 7.0, 20)
    for horizon in ("2020-01-22", dt.timedelta(weeks=1), np.timedelta64(168, "h")):
        assert eqx.tree_equal(paths := pp.forecast(KEY, model, past, horizon, 20), expected)
    assert np.concatenate(paths.to_dates()).min() > np.datetime64("2020-01-15")
    assert paths.count_quantiles(0.5, "2020-01-20") == paths.count_quantiles(0.5, 19.0)
    assert "from 2020-01-15 to 2020-01-22" in repr(paths[3])
    with pytest.raises(ValueError, match=r"at 2021-01-01, which is outside.*2020-01-01 to 2020-02"):
        events.split("2021-01-01")
    with pytest.raises(ValueError, match="a date after their window"):
        pp.forecast(KEY, model, past, "2020-01-02", 20)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_time_zone_is_kept_across_a_change_of_the_clocks(library, tmp_path):
    stamps = pd.to_datetime(["2021-03-27 12:00", "2021-03-28 12:00"]).tz_localize("Europe/Paris")
    pp.save(tmp_path / "x", dated(("2021-03-27", "2021-03-30"), stamps))
    events = pp.load(tmp_path / "x")
    assert_allclose(events.times_of(["2021-03-28 12:00", "2021-03-28T10:00Z"]), 35 / 24)
    assert events.to_dates()[1] == dt.datetime(2021, 3, 28, 12, tzinfo=ZoneInfo("Europe/Paris"))
    assert events.to_dates()[1].hour == 12
    again = pp.Events.from_frame(
        events.to_frame(library, dates=True),
        time="time",
        window=("2021-03-27", "2021-03-30"),
        unit="days",
    )
    assert eqx.tree_equal(again, events)


def test_dates_keep_nanoseconds_and_reach_before_numpys_range(precision):
    stamps = np.datetime64("2024-05-01T09:30", "ns") + np.array([1, 2, 10**12 + 7])
    events = pp.Events.from_times(stamps, ("2024-05-01T09:30", "2024-05-02"), unit="minutes")
    assert_array_equal(events.to_dates(), stamps)
    old = pp.Events.from_times(["1556-01-23"], ("1500-01-01", "1600-01-01"), unit="years")
    assert abs(old.to_dates()[0] - np.datetime64("1556-01-23")) <= np.timedelta64(1, "us")


def test_each_sequence_is_timed_from_its_own_first_date():
    frame = {"user": ["a", "b", "a"], "t": STAMPS}
    batch = by_user(frame, {"a": JANUARY, "b": ("2020-01-08", "2020-01-25")}, unit="days")
    assert listed(batch) == [[2.25, 19.5], [2]]
    assert_array_equal(batch.split("2020-01-12")[0].window.to_numpy()[1], [11, 4])
    assert_array_equal(batch.scored_in([("2020-01-09", "2020-01-11")])[1].stretches, [(1, 3)])
    assert batch.to_frame(dates=True)["time"].tolist() == [
        pd.Timestamp(STAMPS[k]) for k in (0, 2, 1)
    ]
    assert_array_equal(pp.stack(list(batch)[::-1]).to_dates()[0], batch[1].to_dates())
    with pytest.raises(ValueError, match="timed from different dates"):
        batch.count_quantiles(0.5, "2020-01-12")
    with pytest.raises(
        ValueError, match="outside the window from 2020-01-11 to 2020-01-25 at row 1"
    ):
        by_user(frame, {"a": JANUARY, "b": ("2020-01-11", "2020-01-25")})
