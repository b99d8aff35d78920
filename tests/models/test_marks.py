"""Marked Hawkes processes and ETAS."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Exponential

from ..helpers import SIGNIFICANCE, approx, assert_mean

slow = pytest.mark.slow
KEY, NAMES = jax.random.key(0), ("mu", "K", "c", "alpha", "p")


def etas(alpha=1.0, limit=3.0):
    return pp.ETAS(0.5, 0.04, alpha, 0.05, 1.3, 2.0, laws.GutenbergRichter(1.0, limit))


def values_of(model):
    return [getattr(model, name) for name in NAMES]


@pytest.mark.usefixtures("float32")
@pytest.mark.core
def test_ridgecrest_from_its_data_frame(public_data):
    frame = pd.read_csv(public_data / "ridgecrest2019_comcat_m2.5.csv")
    frame = frame[(frame.mag >= 3) & (frame.time < "2019-08-03")]
    events = pp.Events.from_frame(
        frame, time="time", window=("2019-07-04", "2019-08-03"), unit="days", marks="mag"
    )
    result = pp.fit(pp.ETAS(1.0, 0.1, 1.0, 0.1, 1.1, 3.0), events)
    assert result.converged
    assert result.log_likelihood == approx(2801.4869, abs=1e-4)
    assert_allclose(
        values_of(result.model), [0.33084, 0.0133081, 0.0177956, 1.88668, 1.23493], 2e-5
    )
    errors = values_of(result.standard_errors)
    assert_allclose(errors, [0.301, 0.00329, 0.00525, 0.114, 0.0451], rtol=5e-3)


@pytest.mark.core
@pytest.mark.parametrize(
    ("hair", "estimates", "log_likelihood"),
    [
        (0.0, [0.00534274, 0.017282, 0.0224338, 1.62759, 1], -2190.1147),
        (1e-9, [0.00535894, 0.0172846, 0.0195842, 1.61384, 1], -2185.2046),
    ],
)
def test_ogatas_earthquakes(public_data, hair, estimates, log_likelihood):
    times, marks = np.loadtxt(public_data / "ogata1988_quake.csv", delimiter=",", skiprows=1).T
    times = times + hair * (np.diff(times, prepend=0) == 0)
    events = pp.Events.from_times(times, (0, 35064), marks=marks)
    result = pp.fit(pp.ETAS(1.0, 1.0, 0.5, 1.0, 1.0, 6.0), events, fixed="p")
    assert not result.stationary
    assert result.converged
    assert result.log_likelihood == approx(log_likelihood, abs=1e-4)
    assert_allclose(values_of(result.model), estimates, rtol=3e-5)


@pytest.mark.parametrize("limit", [None, 2.5])
def test_gutenberg_richter(limit):
    law, rate = laws.GutenbergRichter(0.9, limit), 0.9 * np.log(10)
    exact, x = stats.truncexpon(rate * (limit or 300), scale=1 / rate), np.array([1e-9, 0.3, 2.4])
    assert_allclose(law.density([0, *x]), exact.pdf([0, *x]), rtol=1e-12)
    assert_allclose(law.cdf(x), exact.cdf(x), rtol=1e-10)
    assert_allclose(law.quantile(exact.cdf(x)), x, rtol=1e-10)
    assert law.mean == approx(exact.mean(), rel=1e-8)


@slow
@pytest.mark.parametrize("alpha", [1.0, 2.25, 2.4])
def test_the_branching_ratio_of_etas(alpha, precision):
    mean_impact = np.log(10) / (np.log(10) - alpha) if alpha < np.log(10) else np.inf
    expected = mean_impact * 0.04 * 0.05**-0.3 / 0.3
    assert etas(alpha, None).spectral_radius == approx(expected, rel=1e-3)


@slow
def test_an_infinite_variance_is_not_given_a_finite_value():
    with pytest.warns(pp.PrecisionWarning):
        assert np.isnan(pp.count_moments(etas(1.5, None), (0, 1), resolution=64)[1])


@slow
def test_the_chance_of_a_large_aftershock_matches_a_forecast():
    past = pp.Events.from_times([0.2, 0.9], (0, 1), marks=[2.5, 5.0])
    paths = pp.forecast(KEY, etas(1.8), past, 2.0, 20_000)
    calm = pp.pgfl(etas(1.8), lambda t, m: m < 3.5, (1, 3), given=past)
    assert_mean(~np.any(paths.mask & (paths.marks >= 3.5), axis=1), calm)
    marks = np.asarray(paths.marks)[np.asarray(paths.mask)]
    assert stats.kstest(marks - 2, etas().magnitudes.cdf).pvalue > SIGNIFICANCE


@slow
def test_stationary_ancestors_have_size_biased_marks():
    model = pp.Hawkes(
        1.0,
        Exponential(0.3, 0.5),
        marks=laws.Exponential(1.0),
        impact=jnp.square,
        start="stationary",
    )
    mean, variance = map(float, pp.count_moments(model, (0, 2)))
    lags = np.linspace(0, 2, 2001)
    assert mean == approx(2 * model.stationary_rate) == 5
    pairs = 2 * np.trapezoid((2 - lags) * model.covariance_density(lags), lags)
    assert variance == approx(mean + pairs, rel=1e-6)
    assert model.spectrum(0.0) == approx(2.5 * (1 + 5 * 0.6**2) / 0.4**2)
    counts = np.asarray(pp.simulate(KEY, model, (0, 2), 20_000).count)
    assert_mean(np.c_[counts, (counts - mean) ** 2], [mean, variance])


def test_an_impact_can_read_several_columns():
    marks = {"size": [0, 1], "depth": [0.5, 2.0]}
    events = pp.Events.from_times([1.0, 2.0], (0, 3), marks=marks)
    model = pp.Hawkes(
        1.0, Exponential(0.5, 1.0), impact=lambda m: jnp.array([1.0, 3.0])[m["size"]] / m["depth"]
    )
    assert model.intensity(3.0, events) == approx(1 + np.exp(-2) + 0.75 * np.exp(-1))


def test_bad_marks():
    lawless, plain = pp.ETAS(1.0, 0.1, 1.0, 0.1, 1.1, 3.0), pp.Events.from_times([1.0], (0, 3))
    small = pp.Events.from_times([1.0], (0, 3), marks=[1.5])
    negative = pp.Hawkes(1.0, Exponential(0.5, 1.0), marks=laws.Exponential(1.0), impact=jnp.log)
    for call, message in [
        (lambda: lawless.log_likelihood(plain), "have none"),
        (lambda: lawless.sample(KEY, (0, 1), capacity=8), "magnitudes="),
        (lambda: pp.count_moments(lawless, (0, 1)), "magnitudes="),
        (lambda: pp.fit(etas(), small), "mark 1.5"),
        (lambda: negative.sample(KEY, (0, 9), capacity=64).to_numpy(), "impact"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
