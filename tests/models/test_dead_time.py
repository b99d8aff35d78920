"""Gaps that begin with a dead time, and its estimate, which the shortest gap bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp._parts.laws.excess import Excess
from jaxpp.kernels import Delay, Exponential

from ..helpers import SIGNIFICANCE, approx, assert_counts_follow, assert_mean

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::jaxpp.FitWarning", "error::jaxpp.PrecisionWarning")
KEY = jax.random.key(0)


def gaps(dead_time=0.01, rate=100.0):
    return laws.DeadTime(dead_time, laws.Exponential(rate))


def gamma_gaps(dead_time, shape, rate):
    return laws.DeadTime(dead_time, laws.Gamma(shape, rate))


def spikes(seed=0, size=500, shape=1.0, origin=0.0, unit=1.0, tail=0.004):
    """The events, and their gaps as stored."""
    drawn = 0.01 + np.random.default_rng(seed).gamma(shape, 0.01, size)
    times = origin + unit * np.cumsum(drawn)
    events = pp.Events.from_times(times, (origin, times[-1] + unit * tail))
    return events, np.diff(times, prepend=origin)


def assert_is_estimate(law, lengths, unfinished=0.0):
    shortest = lengths.min()
    exposure = np.sum(lengths - shortest) + max(unfinished - shortest, 0)
    assert float(law.dead_time) <= shortest
    rtol = 1e-6 if law.dead_time.dtype == np.float32 else 1e-13
    assert law.dead_time == approx(shortest, rel=rtol, abs=0)
    assert law.law.rate == approx(len(lengths) / exposure, rel=1e-5)


def exact_pmf(dead_time, shape, rate, length, most):
    """The time of the nth event is n dead times and a gamma variable."""
    n = np.arange(1, most + 2)
    return -np.diff(stats.gamma(shape * n, scale=1 / rate).cdf(length - n * dead_time), prepend=1)


@pytest.mark.parametrize("shape", [pytest.param(0.4, marks=slow), 2.5])
def test_the_law_is_shifted(shape):
    law, exact = gamma_gaps(0.7, shape, 2.0), stats.gamma(shape, 0.7, 0.5)
    t = np.array([0.0, 0.3, 0.7, 0.71, 2.0, 40.0])
    assert_allclose(law.log_density(t), exact.logpdf(t), rtol=1e-11)
    assert_allclose(law.log_survival(t), exact.logsf(t), rtol=1e-11)
    assert_allclose(law.hazard(t), exact.pdf(t) / exact.sf(t), rtol=1e-10)
    assert_allclose(law.quantile(t / 50), exact.ppf(t / 50), rtol=1e-11)
    found = [law.mean, law.variance, law.moment(3), law.moment(0.5)]
    assert_allclose(found, [*exact.stats(), exact.moment(3), exact.expect(np.sqrt)], rtol=1e-8)
    assert stats.kstest(law.sample(KEY, 20_000), exact.cdf).pvalue > SIGNIFICANCE
    overshoots = [exact.expect(lambda x, a=a: x - a, lb=max(a, 0.7)) for a in (0.3, 2.0)]
    assert_allclose(Excess(law).survival([0.3, 2.0]) * exact.mean(), overshoots, rtol=1e-7)


@slow
def test_heavy_tails_keep_their_moments(precision):
    law = laws.DeadTime(1.0, laws.Lomax(2.05, 1.0))
    assert_allclose([law.moment(2), law.moment(3)], [41.0, np.inf], rtol=1e-4)
    assert gaps(0.0, 2.0).moment(2) == approx(0.5)


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1.0), (1.7e9, 1.0), (0.0, 1e-6), (-5.0, 1e7)])
def test_the_estimate_is_the_shortest_gap(origin, unit, precision):
    for seed, start in enumerate([gaps(), gaps(0.0, 1.0), gaps(50.0, 1e6)]):
        events, lengths = spikes(seed, origin=origin, unit=unit, tail=0.03 * seed)
        result = pp.fit(pp.Renewal(start), events)
        assert_is_estimate(result.model.gaps, lengths, 0.03 * seed * unit)
        assert result.converged
        assert result.on_boundary.gaps.dead_time
        assert np.isnan(result.standard_errors.gaps.dead_time)
        error = result.model.gaps.law.rate / np.sqrt(500)
        assert result.standard_errors.gaps.law.rate == approx(error, rel=1e-5)
        assert result.model.log_likelihood(events) == approx(result.log_likelihood, rel=1e-5)


def test_each_dataset_has_its_own_bound():
    events, lengths = zip(*(spikes(seed, 20 + seed) for seed in range(5)), strict=True)
    results = pp.fit_each(pp.Renewal(gaps()), events)
    assert results.converged.all()
    for result, own in zip(results, lengths, strict=True):
        assert_is_estimate(result.model.gaps, own)
    assert_is_estimate(pp.fit(pp.Renewal(gaps()), events).model.gaps, np.concatenate(lengths))


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("fresh", 0.1),
        *(pytest.param(x, y, marks=slow) for x, y in [("event", 0.1), ("stationary", 0.5)]),
        pytest.param(gaps(0.0, 1.0), 0.5, marks=slow),
    ],
)
def test_the_first_gap_is_a_bound_only_if_it_has_the_law(start, expected):
    events = pp.Events.from_times([0.1, 0.9, 1.4, 3.0, 4.1], (0, 4.15))
    fixed = () if isinstance(start, str) else "start.law"
    result = pp.fit(pp.Renewal(gaps(), start), events, fixed=fixed)
    assert result.converged
    assert result.model.gaps.dead_time == approx(expected)
    if fixed:
        assert result.model.start.dead_time == approx(0.1)


@slow
def test_a_gap_in_the_history_is_no_bound_but_one_that_leaves_it_is():
    events = pp.Events.from_times([1.0, 1.1, 1.9, 2.3, 3.0, 4.1], (0, 4.15)).split(2.0)[1]
    assert pp.fit(pp.Renewal(gaps()), events).model.gaps.dead_time == approx(0.4)


@slow
def test_each_type_has_its_own_bound_and_marks_change_nothing():
    model = pp.Marked(pp.Renewal([gaps(0.1, 2.0), gaps(0.5, 3.0)]), laws.Exponential(1.0))
    events = pp.simulate(KEY, model, (0, 100))
    times, types = events.to_numpy(), np.asarray(events.types)[events.mask]
    for kind, law in enumerate(pp.fit(model, events).model.model.gaps):
        own = times[types == kind]
        assert_is_estimate(law, np.diff(own, prepend=0), 100 - own[-1])


def test_profile_intervals_on_the_boundary():
    events, lengths = spikes()
    lower, upper = pp.fit(pp.Renewal(gaps()), events).confidence_intervals(method="profile")
    # The profile is −n log(mean − dead time), and it may fall by −log 0.05.
    shortfall = (lengths.mean() - lengths.min()) * np.expm1(-np.log(0.05) / 500)
    assert lengths.min() - lower.gaps.dead_time == approx(shortfall, rel=2e-3)
    assert upper.gaps.dead_time == approx(lengths.min(), rel=1e-12)


@slow
def test_profile_intervals_cover():
    batch = pp.simulate(KEY, pp.Renewal(gaps()), (0, 4), n=500)
    lower, upper = pp.fit_each(pp.Renewal(gaps()), batch).confidence_intervals(method="profile")
    for low, truth, high in zip(*map(jax.tree.leaves, (lower, gaps(), upper)), strict=True):
        assert 0.92 < np.mean((low <= truth) & (truth <= high)) < 0.98


@slow
@pytest.mark.parametrize(
    ("law", "family"),
    [
        (laws.Gamma, stats.gamma),
        (laws.Weibull, stats.weibull_min),
        (laws.LogNormal, stats.lognorm),
    ],
)
def test_a_density_that_rises_from_zero_has_a_maximum_inside(law, family, precision):
    events, lengths = spikes(shape=2.0, tail=0.0)
    result = pp.fit(pp.Renewal(laws.DeadTime(1.0, law(0.5, 1.0))), events)
    best = optimize.minimize(
        lambda x: -family(x[0], x[1] / 100, x[2] / 100).logpdf(lengths).sum(),
        [1.5, 0.9, 1.5],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10},
    )
    assert result.converged
    assert result.log_likelihood == approx(-best.fun, abs=1e-6)
    assert result.model.gaps.dead_time == approx(best.x[1] / 100, rel=1e-4)
    assert result.standard_errors.gaps.dead_time > 0
    lower, upper = result.confidence_intervals(method="profile", parameters="gaps.dead_time")
    assert lower.gaps.dead_time < result.model.gaps.dead_time < upper.gaps.dead_time
    assert upper.gaps.dead_time < lengths.min()
    assert pp.mle(result.model, events).converged


@pytest.mark.parametrize(
    "law", [laws.Weibull(2.0, 0.01), pytest.param(laws.Gamma(2, 90), marks=slow)]
)
def test_a_density_with_a_pole_has_no_maximum(law):
    events, _ = spikes(shape=0.6)
    with pytest.warns(pp.FitWarning, match="no maximum.*unbounded.*gaps.dead_time"):
        result = pp.fit(pp.Renewal(laws.DeadTime(0.005, law)), events)
    assert not result.converged
    with pytest.raises(ValueError, match="not a maximum"):
        result.confidence_intervals(method="profile")


@slow
def test_mle_follows_the_shortest_gap(precision):
    events, lengths = spikes()
    for start in (gaps(), gaps(0.0, 1.0), gaps(50.0, 1e3)):
        found = pp.mle(pp.Renewal(start), events)
        assert found.converged
        assert_is_estimate(found.model.gaps, lengths)
    assert not pp.mle(pp.Renewal(gamma_gaps(0.005, 1.0, 100.0)), spikes(shape=0.6)[0]).converged

    def dead_time(times):
        data = pp.Events.from_padded(times, 4, pp.Interval(0, 5))
        return pp.mle(pp.Renewal(gaps(0.1, 1.0)), data).model.gaps.dead_time

    assert_allclose(jax.grad(dead_time)(jnp.array([1, 1.5, 3, 4.0])), [-1, 1, 0, 0], atol=1e-5)


def test_what_cannot_be_estimated_is_refused():
    (events, _), model = spikes(), pp.Renewal(gaps())
    for other in [
        pp.RenewalHawkes(gaps(), Exponential(0.3, 50.0)),
        pp.Hawkes(10.0, Delay(0.3, gaps())),
        pp.Renewal(laws.Mixture([0.5, 0.5], [gaps(), laws.Exponential(1.0)])),
    ]:
        for verb in (pp.fit, pp.mle):
            with pytest.raises(ValueError, match=r"Cannot estimate \S*dead_time.*`fixed="):
                verb(other, events)
    for options in ({"optimizer": optax.adam(0.1)}, {"key": KEY}):
        with pytest.raises(ValueError, match="only Newton's method"):
            pp.fit(model, events, **options)
    with pytest.raises(ValueError, match=r"impossible: gaps.dead_time is held at 0.02"):
        pp.fit(pp.Renewal(gaps(0.02)), events, fixed="gaps.dead_time")
    with pytest.raises(ValueError, match=r"no room for a dead time.*spread_ties"):
        pp.fit(model, pp.Events.from_times([1.0, 1.0, 2.0], (0, 3)))
    with pytest.raises(ValueError, match="`dead_time` must be a non-negative"):
        gaps(-1.0)


@slow
@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (pp.Renewal(gaps(0.3, 2.0)), "gaps.dead_time"),
        (pp.RenewalHawkes(gaps(0.3, 2.0), Exponential(0.4, 3.0)), "gaps.dead_time"),
        (pp.Hawkes(1.0, Delay(0.5, gaps(0.3, 2.0))), "kernel.law.dead_time"),
    ],
)
def test_the_rest_is_fitted_with_the_dead_time_held(model, fixed):
    result = pp.fit(model, pp.simulate(KEY, model, (0, 500)), fixed=fixed)
    trees = (result.model, model, result.standard_errors)
    for found, truth, error in zip(*map(jax.tree.leaves, trees), strict=True):
        assert abs(found - truth) <= 3.5 * error


@slow
@pytest.mark.parametrize("shape", [1.0, 1.5])
def test_counts_and_their_slope_in_the_dead_time(shape):
    def pmf(dead_time):
        return pp.count_pmf(pp.Renewal(gamma_gaps(dead_time, shape, 2.0)), pp.Interval(0, 2), 7)

    exact = [exact_pmf(0.3 + x, shape, 2.0, 2, 7) for x in (-1e-6, 0, 1e-6)]
    assert_allclose(pmf(0.3), exact[1], atol=1e-7)
    assert_allclose(jax.jacfwd(pmf)(0.3), (exact[2] - exact[0]) / 2e-6, atol=1e-4)
    paths = pp.simulate(KEY, pp.Renewal(gamma_gaps(0.3, shape, 2.0)), (0, 2), n=20_000)
    assert_counts_follow(np.asarray(paths.count), exact[1])


@slow
def test_sampled_gradients_are_unbiased_or_refused(precision):
    def mean(dead_time, shape, key):
        model = pp.Renewal(gamma_gaps(dead_time, shape, 2.0))
        window = pp.Interval(0, 2)
        return pp.expectation(key, model, lambda x: x.count, window, 2000, capacity=8).value

    with pytest.raises(ValueError, match=r"gaps.dead_time.*biased"):
        jax.grad(mean)(0.3, 0.2, KEY)
    # With so small a shape, the dead time rounds many of the waits after it to zero.
    below, above = (exact_pmf(0.3, 0.2 + x, 2.0, 2, 8) @ np.arange(9) for x in (-1e-5, 1e-5))
    slopes = [jax.grad(mean, 1)(0.3, 0.2, key) for key in jax.random.split(KEY, 10)]
    assert_mean(slopes, (above - below) / 2e-5)
