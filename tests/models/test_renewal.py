import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpp as pp
from jaxpp import laws

from ..helpers import approx, assert_mean
from ..parts.test_laws import LogLogistic

KEY, WINDOW = jax.random.key(0), pp.Interval(0.0, 5.0)


def test_likelihood_for_every_start():
    law, gaps = stats.gamma(2, scale=0.5), laws.Gamma(2.0, 2.0)
    events, founded = (pp.Events.from_times(x, WINDOW) for x in ([1, 1.5, 4], [0, 1, 1.5, 4]))
    rest = law.logpdf([0.5, 2.5]).sum() + law.logsf(1)
    assert pp.Renewal(gaps).log_likelihood(events) == approx(law.logpdf(1) + rest)
    for data in (events, founded):
        assert pp.Renewal(gaps, "event").log_likelihood(data) == approx(law.logpdf(1) + rest)
    assert_allclose(pp.residuals(pp.Renewal(gaps, "event"), founded), -law.logsf([1, 0.5, 2.5]))
    assert pp.Renewal(gaps, "stationary").log_likelihood(events) == approx(law.logsf(1) + rest)
    assert pp.Renewal(gaps, "delayed").log_likelihood(pp.Events.from_times([], WINDOW)) == approx(
        np.log(6) - 10
    )


@pytest.mark.parametrize("shape", [0.3, 0.5, 2.0, 30.0])
def test_renewal_function_and_density_match_the_series_for_gamma_gaps(precision, shape):
    model, t = pp.Renewal(laws.Gamma(shape, shape)), np.array([0.0, 0.02, 1.0, 3.3, 12.0])
    orders = shape * np.arange(1, 400)[:, None]
    tolerance = 1e-6 if precision == "float64" else 1e-3
    assert_allclose(
        model.renewal_function(t),
        special.gammainc(orders, shape * t).sum(0),
        rtol=tolerance,
        atol=1e-30,
    )
    assert_allclose(
        model.renewal_density(t),
        stats.gamma.pdf(t, orders, scale=1 / shape).sum(0),
        rtol=tolerance,
        atol=1e-30,
    )


@pytest.mark.slow
def test_renewal_function_by_start_and_its_gradient_and_its_limit():
    gaps = laws.Gamma(2.0, 2.0)
    means = [
        pp.Renewal(gaps, start).renewal_function(1.0) for start in ("fresh", "event", "stationary")
    ]
    assert_allclose(means, [0.754579, 1.754579, 1], atol=1e-6)
    slope = jax.grad(lambda rate: pp.Renewal(laws.Gamma(2.0, rate)).renewal_function(1.0))(2.0)
    assert slope == approx(0.5 - np.exp(-4) / 2, rel=1e-6)
    spiky = pp.Renewal(laws.Weibull(0.5, 1.0))
    assert np.isnan(spiky.renewal_function(200.0, resolution=16))
    assert spiky.renewal_function(400.0, resolution=2**15) == approx(400 / 2 + 2, rel=1e-6)


def test_a_stationary_sample_has_its_mean_from_the_first_instant():
    paths = pp.simulate(KEY, pp.Renewal(laws.Weibull(0.5, 0.5), "stationary"), WINDOW, n=20_000)
    for end in (0.05, 1.0, 5.0):
        assert_mean(paths.count_in(pp.Interval(0, end)), end)


def test_gaps_below_the_resolution_of_time_make_no_ties(precision):
    with pytest.warns(pp.PrecisionWarning, match="lengthened"):
        events = pp.simulate(KEY, pp.Renewal(laws.Weibull(0.15, 1e-3)), pp.Interval(1e9, 1e9 + 1e4))
    assert 0 < np.diff(events.to_numpy()).min() < 1e-5


@pytest.mark.slow
def test_gamma_gaps_fit_with_the_standard_errors_of_theory():
    events = pp.simulate(KEY, pp.Renewal(laws.Gamma(0.6, 3.0)), pp.Interval(0, 800))
    result = pp.fit(pp.Renewal(laws.Gamma(5.0, 0.1)), events)
    shape, rate = map(float, jax.tree.leaves(result.model))
    information = result.count * np.array(
        [[special.polygamma(1, shape), -1 / rate], [-1 / rate, shape / rate**2]]
    )
    assert_allclose(result.covariance, np.linalg.inv(information), rtol=2e-3)
    assert abs(shape - 0.6) < 3 * result.standard_errors.gaps.shape


@pytest.mark.slow
def test_mixture_weights_fit_on_their_simplex():
    def model(weight, fast, slow):
        return pp.Renewal(
            laws.Mixture([weight, 1 - weight], [laws.Exponential(fast), laws.Exponential(slow)])
        )

    events = pp.simulate(KEY, model(0.7, 20.0, 1.0), pp.Interval(0, 300))
    result = pp.fit(model(0.2, 2.0, 1.0), events)
    weight, other, fast, slow = np.hstack(jax.tree.leaves(result.model))
    hessian = jax.jit(jax.hessian(lambda x: model(*x).log_likelihood(events)))(
        np.array([weight, fast, slow])
    )
    assert weight + other == approx(1)
    assert_allclose(
        np.hstack(jax.tree.leaves(result.standard_errors)),
        np.sqrt(np.diag(np.linalg.inv(-hessian)))[[0, 0, 1, 2]],
        rtol=1e-4,
    )
    assert result.aic == 6 - 2 * result.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fresh", "delayed"])
def test_a_users_own_law_simulates_and_fits(start):
    events = pp.simulate(KEY, pp.Renewal(LogLogistic(3.0, 2.0), start), pp.Interval(0, 1000))
    result = pp.fit(pp.Renewal(LogLogistic(2.0, 1.0), start), events)
    assert result.converged
    assert abs(result.model.gaps.shape - 3) < 3 * result.standard_errors.gaps.shape


def test_ties_and_impossible_starts_are_explained():
    tied = pp.Events.from_times([1, 2, 2, 4], WINDOW)
    for call in (
        lambda: pp.Renewal(laws.Weibull(0.5, 1.0)).log_likelihood(tied),
        lambda: pp.fit(pp.Renewal(laws.Gamma(1.0, 1.0)), tied),
        lambda: pp.fit(pp.Renewal(LogLogistic(1.0, 2.0)), tied),
        lambda: pp.fit(pp.Renewal(laws.LogNormal(0.0, 1.0)), tied),
        lambda: pp.fit(pp.Renewal(laws.Gamma(1.0, 1.0)), pp.Events.from_times([0, 1], WINDOW)),
    ):
        with pytest.raises(ValueError, match="spread_ties"):
            call()
    assert pp.fit(pp.Renewal(laws.Exponential(1.0)), tied).model.gaps.rate == approx(0.8)
    with pytest.raises(ValueError, match="no finite mean"):
        pp.Renewal(laws.Lomax(0.5, 1.0), "delayed")
    with pytest.raises(ValueError, match="`start` must be one of"):
        pp.Renewal(laws.Exponential(1.0), "equilibrium")


@pytest.mark.slow
def test_the_renewal_density_is_never_lost_to_float32_rounding(float32):
    t = np.linspace(0.05, 5, 100)
    assert_allclose(
        pp.Renewal(laws.Gamma(2.0, 2.0)).renewal_density(t), -np.expm1(-4 * t), rtol=1e-3
    )


def test_a_founder_is_not_counted_as_scored():
    model = pp.Renewal(laws.Exponential(1.0), "event")
    assert pp.fit(model, pp.Events.from_times([0, 1, 2], WINDOW)).count == 2
    with pytest.raises(ValueError, match="no events"):
        pp.fit(model, pp.Events.from_times([0], WINDOW))
