import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxpp as pp
from jaxpp.kernels import Exponential

from ..helpers import SIGNIFICANCE, approx, assert_mean

KEY = jax.random.key(0)


@pytest.mark.slow
def test_an_event_at_the_very_end_excites_the_forecast(float32):
    now = 1562198400.0
    events = pp.Events.from_times([now], pp.Interval(now - 1, now))
    paths = pp.forecast(KEY, pp.Hawkes(1.0, Exponential(0.5, 1.0)), events, 2.0, 40_000)
    assert paths[0].window.to_numpy() == (now, now + 2)
    assert_mean(paths.count, 3.367879)


def test_count_quantiles_and_the_time_to_the_next_event():
    events = pp.Events.from_streams({"a": [1.0], "b": []}, pp.Interval(0, 10))
    paths = pp.forecast(KEY, pp.Poisson([0.5, 0.25]), events, 4.0, 20_000)
    levels = np.array([0.1, 0.5, 0.9])
    assert paths.labels == ("a", "b")
    assert_array_equal(paths.count_quantiles(levels), stats.poisson.ppf(levels, 3))
    assert_array_equal(
        paths.count_quantiles(levels, [12, 14]), stats.poisson.ppf(levels[:, None], [1.5, 3])
    )
    waits = np.asarray(paths.time_to_next())
    assert_mean(np.isinf(waits), np.exp(-3))
    assert (
        stats.kstest(waits[waits < 4], stats.truncexpon(3, scale=4 / 3).cdf).pvalue > SIGNIFICANCE
    )


@pytest.mark.slow
def test_the_hidden_last_immigrant_is_drawn_from_its_posterior():
    model = pp.RenewalHawkes(pp.laws.Weibull(5.0, 1.0), Exponential(0.5, 2.0))
    events = pp.Events.from_times([0.8, 1.1, 1.7], pp.Interval(0, 1.9))
    waits = np.asarray(pp.forecast(KEY, model, events, 2.0, 8000).time_to_next())
    spent = np.asarray(model.compensator(1.9 + waits, events) - model.compensator(1.9, events))
    assert stats.kstest(spent, "expon").pvalue > SIGNIFICANCE


def test_misuse_is_explained():
    model, events = pp.Poisson(1.0), pp.Events.from_times([1, 1], pp.Interval(0, 2))
    for horizon in (0, -1.0, np.inf, "1d", [1, 2]):
        with pytest.raises(ValueError, match="`horizon`"):
            pp.forecast(KEY, model, events, horizon, 10)
    nested = jax.tree.map(lambda x: x[None], pp.stack([events, events]))
    with pytest.raises(ValueError, match="a batch with one axis"):
        pp.forecast(KEY, model, nested, 1.0, 10)
    with pytest.raises(ValueError, match="spread_ties"):
        pp.forecast(
            KEY, pp.RenewalHawkes(pp.laws.Weibull(0.5, 1.0), Exponential(0.5, 1.0)), events, 1.0, 10
        )


@pytest.mark.slow
def test_paths_are_scored_with_their_history_or_not_at_all(float32):
    model = pp.Hawkes(1.0, Exponential(0.5, 1.0))
    events = pp.Events.from_times([0.2, 0.9], pp.Interval(0, 1), marks=[3, 4]).split(0.5)[1]
    path = pp.forecast(KEY, model, events, 2.0, 16)[3]
    whole = pp.Events.from_times([0.2, 0.9, *path.to_numpy()], pp.Interval(0, 3))
    assert model.log_likelihood(path) == approx(model.log_likelihood(whole.split(1.0)[1]))
    bare = pp.forecast(KEY, model, events, 2.0, 16, keep_history=False)[3]
    assert_array_equal(bare.to_numpy(), path.to_numpy())
    assert np.isnan(jax.jit(lambda x: model.log_likelihood(x.split(2.0)[1]))(bare))
    with pytest.raises(ValueError, match="keep_history=True"):
        model.log_likelihood(bare)


def test_a_long_wait_does_not_round_the_next_one_away(float32):
    events = pp.Events.from_times([1.0], pp.Interval(0, 3e6))
    waits = pp.forecast(
        KEY, pp.Renewal(pp.laws.Weibull(1.0, 0.5)), events, 20.0, 2000
    ).time_to_next()
    assert_mean(waits, 0.5)
