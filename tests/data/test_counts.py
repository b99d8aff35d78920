import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jaxpp as pp

TABLE, EDGES = np.array([[1, 0], [4, 2], [0, 3]]), [0.0, 1.0, 2.0, 4.0]
COLUMNS = {"sell": [1, 4, 0], "buy": [0, 2, 3]}


@pytest.mark.parametrize("kind", [list, np.array, jnp.array, pd.Series, pl.Series, np.float32])
def test_a_column_may_come_from_any_library(kind):
    counts = pp.Counts(kind([1, 4, 0]), kind(EDGES))
    assert_array_equal(counts.counts, [1, 4, 0])
    assert_array_equal(counts.edges, EDGES)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pl.LazyFrame])
def test_a_frame_has_a_column_for_each_type(kind):
    counts = pp.Counts(kind(COLUMNS), EDGES)
    assert counts.labels == ("sell", "buy")
    assert_array_equal(counts.counts, TABLE)
    assert_array_equal(pp.Counts(kind(COLUMNS), EDGES, labels=["buy"]).counts, TABLE[:, 1:])


@pytest.mark.parametrize(
    ("counts", "edges", "match"),
    [
        ([1, -1, 0], EDGES, "negative at row 1"),
        ([1, 0.5, 0], EDGES, "fractional at row 1.*whole numbers"),
        ([1, np.nan, 0], EDGES, "NaN.*not observed"),
        ([1, None, 0], EDGES, "missing"),
        (pd.Series([1, None, 0], dtype="Int64"), EDGES, "missing"),
        (pl.DataFrame({"a": [1, None, 0]}), EDGES, "missing"),
        (np.ma.array([1, 2, 0], mask=[0, 1, 0]), EDGES, "missing"),
        ([1, 2**31, 0], EDGES, "too large"),
        ([], [0.0], "not empty"),
        (np.ones((3, 2, 2)), EDGES, "stack"),
        (TABLE.T, EDGES, "first axis"),
        ([1, 2, 3], EDGES[:3], "one more edge"),
        ([1, 2, 3], [0, 2, 1, 3], "increasing at row 2.*Sort"),
        ([1, 2, 3], [0, 1, 1, 3], "increasing"),
        ([1, 2, 3], [0, 1, 2, np.inf], "infinite"),
        ([1, 2, 3], [0, 1, np.nan, 3], "NaN"),
        ([1, 2, 3], 1.0, "linspace"),
        ([1, 2, 3], np.float32(1.7e9 + np.arange(4)), "lost precision.*float64"),
    ],
)
def test_bad_input_names_its_cause(counts, edges, match):
    with pytest.raises(ValueError, match=match):
        pp.Counts(counts, edges)


def test_edges_may_be_dates_or_durations():
    days = pd.date_range("2021-03-27", periods=4)
    for edges in (days, days.strftime("%Y-%m-%d").tolist(), days - days[0], days.to_numpy()):
        assert pp.Counts([1, 2, 3], edges, unit="days").edges.tolist() == [0, 1, 2, 3]
    local = pp.Counts([1, 2, 3], days.tz_localize("Europe/Paris"), unit="hours")
    assert local.edges.tolist() == [0, 24, 47, 71]
    with pytest.raises(ValueError, match="not strictly increasing"):
        pp.Counts([1, 2, 3], days[::-1])


def test_binned_events_keep_their_identifiers_and_no_bin_covers_a_gap():
    frame = {"user": ["b", "a", "b"], "t": ["2020-01-02", "2020-01-03", "2020-01-09"]}
    window = [("2020-01-01", "2020-01-05"), ("2020-01-08", "2020-01-10")]
    events = pp.Events.from_frame(frame, time="t", window=window, unit="days", by="user")
    counts = pp.Counts.from_events(events, pd.date_range("2020-01-01", periods=3, freq="2D"))
    assert counts.counts.tolist() == [[0, 1], [1, 0]]
    assert counts.ids == pp.fit_each(pp.Poisson(1.0), list(counts)).ids == ("a", "b")
    assert (counts[1].ids, counts.to_frame()["id"].tolist()) == ("b", list("aabb"))
    assert pp.stack([counts[1], pp.Counts([1], [0, 1])]).ids is None
    with pytest.raises(ValueError, match="over time that is not scored"):
        pp.Counts.from_events(events, [0, 4, 8])


def test_wrong_labels_are_refused():
    with pytest.raises(ValueError, match="as many `labels`"):
        pp.Counts(TABLE, EDGES, labels=["a"])
    with pytest.raises(ValueError, match="no column 'hold'"):
        pp.Counts(COLUMNS, EDGES, labels=["hold"])


@pytest.mark.parametrize("saved_in_64", [False, True])
def test_edges_keep_every_digit_through_files_and_modes(tmp_path, saved_in_64):
    edges = 1.7e9 + 0.1 * np.arange(4)
    with jax.enable_x64(saved_in_64):
        counts = pp.Counts(COLUMNS, edges)
        pp.save(tmp_path / "counts", counts)
        pickled = pickle.dumps(counts)
    with jax.enable_x64(not saved_in_64):
        copies = [pp.load(tmp_path / "counts"), pickle.loads(pickled)]
        for copy in [*copies, jax.jit(lambda x: x)(copies[0])]:
            assert_array_equal(copy.edges, edges)
            assert_array_equal(copy.counts, TABLE)
            assert copy.labels == ("sell", "buy")
            assert "10 events in 3 bins of width 0.1 from 1700000000.0" in repr(copy)


def test_a_batch_is_not_confused_with_types_and_hides_its_padding():
    short, long = pp.Counts([5, 6], [7.0, 8.0, 9.0]), pp.Counts([1, 4, 0], EDGES)
    batch = pp.stack([short, long])
    assert (batch.ndim, len(batch), pp.Counts(TABLE, EDGES).ndim) == (1, 2, 0)
    assert [repr(x) for x in batch] == [repr(short), repr(long)]
    assert repr(batch[1:]) == "Counts(batch of 1, 5 events in 3 bins)"
    assert batch.to_frame("polars").to_dict(as_series=False) == {
        "sequence": [0, 0, 1, 1, 1],
        "start": [7, 8, 0, 1, 2],
        "end": [8, 9, 1, 2, 4],
        "count": [5, 6, 1, 4, 0],
    }
    typed = pp.Counts(COLUMNS, EDGES).to_frame("pandas")
    assert typed.groupby("type")["count"].apply(list).to_dict() == COLUMNS
    with pytest.raises(ValueError, match="same types"):
        pp.stack([long, pp.Counts(TABLE, EDGES)])
    with pytest.raises(TypeError, match="Only a batch"):
        len(long)


def test_binning_agrees_with_numpy_far_from_the_origin_in_float32():
    rng, edges = np.random.default_rng(0), 1.7e9 + np.array([1.0, 1.5, 4.0, 9.0])
    times = [np.append(1.7e9 + 10 * rng.random(n), edges) for n in (30, 200)]
    types = [rng.choice(["a", "b"], len(x)) for x in times]
    with jax.enable_x64(False):
        window = pp.Interval(1.7e9, 1.7e9 + 10)
        each = [pp.Events.from_times(x, window, types=y) for x, y in zip(times, types, strict=True)]
        batch = pp.Counts.from_events(pp.stack(each), edges)
        assert_array_equal(pp.Counts.from_events(each[0], edges).counts, batch[0].counts)
        with pytest.raises(ValueError, match="outside the window"):
            pp.Counts.from_events(each[0], edges + 2)
    assert batch.labels == ("a", "b")
    for counts, x, y in zip(batch, times, types, strict=True):
        assert_array_equal(counts.counts.T, [np.histogram(x[y == k], edges)[0] for k in "ab"])


def test_labels_give_a_column_to_a_type_without_events():
    events = pp.Events.from_times([0.5, 3.0], pp.Interval(0, 4), types=[0, 0])
    counts = pp.Counts.from_events(events, EDGES, labels=["seen", "unseen"])
    assert_array_equal(counts.counts, [[1, 0], [0, 0], [1, 0]])


@pytest.mark.parametrize(
    "verb",
    [
        pp.residuals,
        pp.goodness_of_fit,
        pp.mle,
        pp.predict_next,
        lambda model, counts: model.log_likelihood(counts),
        lambda model, counts: pp.residuals(model, [counts, counts]),
        lambda model, counts: pp.forecast(jax.random.key(0), model, counts, 1.0, n=2),
        lambda model, counts: pp.bootstrap_goodness_of_fit(jax.random.key(0), model, counts),
    ],
)
def test_verbs_that_need_times_refuse_counts(verb):
    with pytest.raises(TypeError, match=r"Events.*Counts"):
        verb(pp.Poisson(1.0), pp.Counts([1, 4, 0], EDGES))
