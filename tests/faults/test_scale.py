"""No grid, floor or look-back ignores the model's own scale, and no answer the window's reach."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpp as pp
from jaxpp import credit, fields, laws
from jaxpp._parts.fields.base import sampler_of
from jaxpp._parts.laws.quadrature import LawRule
from jaxpp.kernels import Delay, Exponential

from ..helpers import approx, assert_mean, quadratic_filter

pytestmark = pytest.mark.usefixtures("float32")
slow, KEY = pytest.mark.slow, jax.random.key(0)


def assert_moments(counts, mean, variance):
    counts = np.asarray(counts, float)
    assert_mean(np.c_[counts, (counts - mean) ** 2], [mean, variance])


@pytest.mark.core
def test_a_cir_rate_on_a_long_window():
    paths = pp.simulate(KEY, pp.Cox(fields.CIR(2, 5, 2, 5)), (0, 1000), 600)
    assert_moments(paths.count, 5000, 9996)
    # A region of two time scales, in the stationary regime.
    assert_moments(paths.count_in(pp.Interval(500, 501)), 5, 5 + 2.5 * (1 + np.exp(-2)))


@slow
def test_a_cir_rate_that_starts_far_from_its_mean():
    paths = pp.simulate(KEY, pp.Cox(fields.CIR(2, 1, 0.5, 50)), (0, 1000), 1000)
    assert_mean(paths.count, 1024.5)
    assert_mean(paths.count_in(pp.Interval(0, 0.5)), 0.5 + 24.5 * -np.expm1(-1))


@slow
@pytest.mark.parametrize(
    ("make", "end", "rate", "variance"),
    [
        (lambda: fields.OrnsteinUhlenbeck(2.0, 0.0, 2.0, 0.0, lambda x: 7 + x), 1000, 7, 8),
        (lambda: fields.MarkovChain([[-1, 1], [1, -1]], [0, 4]), 2000, 2, 6),
        # 2 ∫ (exp(exp(−r)) − 1) dr = 2.6358.
        (lambda: fields.LogGaussian(-0.5, 1.0, 1.0), 5000, 1, 3.6358),
    ],
    ids=["ou", "chain", "log-gaussian"],
)
def test_other_fields_on_thousands_of_their_time_scales(make, end, rate, variance):
    paths = pp.simulate(KEY, pp.Cox(make()), (0, end), 1000)
    assert_moments(paths.count, rate * end - (end == 2000), variance * end)


@slow
def test_a_log_gaussian_field_on_a_wide_window():
    model = pp.Cox(fields.LogGaussian(-0.5, 1.0, 1.0))
    mean, variance = pp.count_moments(model, pp.Box([0, 0], [400, 400]))
    # 2π ∫ r (exp(exp(−r)) − 1) dr = 7.2036, and the edge loses 0.6% of that.
    assert_allclose([mean, variance], [160_000, 160_000 * (1 + 7.2036 * 0.994)], rtol=0.015)


@slow
def test_credit_follows_the_drivers_scale():
    driver = fields.CIR(2.0, 0.002, 0.05, 0.3)
    model, t = pp.credit.DefaultTime(driver), np.array([0.5, 400.0])
    exact = model.survival(t)
    assert_mean(np.asarray(model.sample(KEY, 400.0, 4000))[:, None] > t, exact)
    ratings = pp.credit.RatingMigration([[-1.0, 1.0], [0.0, 0.0]], driver)
    assert_allclose(ratings.transition_matrix(t)[:, 0, 0], exact, rtol=1e-3)


@pytest.mark.core
@pytest.mark.parametrize(
    ("make", "chosen"),
    [
        (lambda **grid: fields.CIR(2, 5, 2, 5, **grid), {"steps": 64}),
        (lambda **grid: fields.LogGaussian(0.0, 1.0, 0.1, **grid), {"cells": 64}),
    ],
    ids=["cir", "log-gaussian"],
)
def test_a_grid_that_cannot_be_refined_says_that_it_is_too_coarse(make, chosen):
    def status(model):
        return model.sample(KEY, window, capacity=16).status

    window = pp.Interval(0, 1000)

    assert jax.jit(status)(pp.Cox(make())) == pp.Status.GRID_TOO_COARSE
    model = pp.Cox(make(**chosen))
    with pytest.warns(pp.PrecisionWarning, match=f"too coarse.*`{next(iter(chosen))}`"):
        jax.eval_shape(lambda: status(model))


def slope_of_mean(make, value, window, statistic=lambda x: x.count, capacity=2048):
    """Estimates from 20 keys, whose spread gives their error."""

    @jax.jit
    @jax.grad
    def slope(value, key):
        return pp.expectation(key, make(value), statistic, window, 1024, capacity=capacity).value

    return np.array([slope(value, key) for key in jax.random.split(KEY, 20)])


def exact_slope(shape, rate, length):
    def mean(shape):
        return stats.gamma.cdf(length, shape * np.arange(1, 5000), scale=1 / rate).sum()

    return (mean(shape + 1e-6) - mean(shape - 1e-6)) / 2e-6


@slow
@pytest.mark.parametrize(("shape", "start", "expected"), [(0.1, 0, -148.1), (0.2, 1.7e9, -62.4)])
def test_the_slope_of_a_mean_with_bursty_gaps(precision, shape, start, expected):
    assert exact_slope(shape, shape, 10) == approx(expected, abs=0.1)
    slopes = slope_of_mean(
        lambda a: pp.Renewal(laws.Gamma(a, shape)),
        shape,
        pp.Interval(start, start + 10),
        capacity=256,
    )
    assert_mean(slopes, expected)
    assert slopes.mean() == approx(expected, rel=0.05)


@slow
@pytest.mark.parametrize(
    ("make", "statistic", "expected"),
    [
        (
            lambda a: pp.RenewalHawkes(laws.Gamma(a, 0.1), Exponential(0.0, 1.0)),
            lambda x: x.count,
            -148.1,
        ),
        # Nearly every family is complete within the window, whatever the shape of its delays.
        (lambda a: pp.Hawkes(1.0, Delay(0.5, laws.Gamma(a, 100.0))), lambda x: x.count, -0.02),
        (lambda a: pp.SingleFamily(Delay(0.5, laws.Gamma(a, 100.0))), lambda x: x.count, 0.0),
        (
            lambda a: pp.Marked(pp.Poisson(1.0), laws.Gamma(a / 10, 0.1)),
            lambda x: jnp.sum(x.marks < 1, where=x.mask),
            (stats.gamma.cdf(0.1, 0.010001) - stats.gamma.cdf(0.1, 0.009999)) / 2e-6,
        ),
    ],
    ids=["renewal-hawkes", "delay", "family", "marks"],
)
def test_the_slope_of_a_mean_with_other_draws_that_are_floored(make, statistic, expected):
    slopes = slope_of_mean(make, 0.1, pp.Interval(0, 10), statistic, 256)
    assert_mean(slopes, expected)


def score(model, events):
    return model.log_likelihood(events)


@pytest.mark.core
def test_renewal_hawkes_under_jit_on_the_aftershocks_of_phuket(public_data):
    times = np.loadtxt(public_data / "phuket.csv", delimiter=",", skiprows=1, usecols=0)
    model = pp.RenewalHawkes(laws.Weibull(0.9, 4), Exponential(0.65, 3.5))
    assert jax.jit(score)(model, pp.Events.from_times(times, (0, 1827))) == approx(
        55.620226, abs=1e-3
    )


@slow
@pytest.mark.parametrize("parameters", [(0.9, 4, 0.65, 3.5), (8.0, 10.0, 0.9, 20.0)])
def test_renewal_hawkes_under_jit_through_a_burst_of_thousands(precision, parameters):
    random = np.random.default_rng(0)
    times = np.sort(np.r_[random.uniform(0, 100, 100), 50 + random.uniform(0, 2, 2500) ** 2])
    model = pp.RenewalHawkes(laws.Weibull(*parameters[:2]), Exponential(*parameters[2:]))
    value, slope = jax.jit(jax.value_and_grad(score))(model, pp.Events.from_times(times, (0, 100)))
    steps = 1e-5 * np.diag(parameters)
    up, down = (
        [quadratic_filter(times, 100, *(parameters + x)) for x in y] for y in (steps, -steps)
    )
    rough = precision == "float32"
    assert value == approx(quadratic_filter(times, 100, *parameters), rel=1e-5 if rough else 1e-10)
    expected = np.subtract(up, down) / (2 * steps.diagonal())
    assert_allclose(
        jax.tree.leaves(slope), expected, rtol=1e-3 if rough else 1e-5, atol=1e-2 * rough
    )


@pytest.mark.core
def test_a_fixed_number_of_events_follows_a_rate_over_thousands_of_periods(float32):
    model = pp.Binomial(20_000, pp.rates.Harmonic(1.0, 0.0, 1.5, 0.0))
    times = model.sample(KEY, (0, 4000), capacity=20_000).to_numpy()
    # The phases follow von Mises' law.
    assert_mean(np.cos(2 * np.pi * times), special.i1(1.5) / special.i0(1.5))


def test_a_narrow_law_is_integrated_wherever_its_peak_falls(precision):
    def is_accurate(law, end):
        return LawRule.of(law, 1e-13 * end, end, 24, 16).accurate

    program, ends = jax.jit(jax.vmap(is_accurate, (None, 0))), jnp.geomspace(1.3, 3e3, 32)
    # In float32, rounding hides the shape of a peak that is 1% wide, and the rule says so.
    for shape in (50.0, 400.0, 1e4)[: 3 if precision == "float64" else 2]:
        assert program(laws.Gamma(shape, shape), ends).all()


@slow
@pytest.mark.parametrize("shape", [400.0, 1e4])
def test_nearly_regular_gaps_give_a_value_and_its_error_at_a_low_resolution(shape):
    model = pp.Renewal(laws.Gamma(shape, shape))
    values, errors = pp.count_moments(model, (0, 10.5), resolution=16, return_error=True)
    exact = stats.gamma.cdf(10.5, shape * np.arange(1, 30), scale=1 / shape).sum()
    assert np.isfinite([values, errors]).all()
    assert abs(values[0] - exact) <= 3 * errors[0] + 1e-4


@pytest.mark.parametrize("end", [10, 30])
def test_a_fixed_number_of_satellites_is_spread_over_the_whole_span(end):
    model = pp.Cluster(pp.Poisson(2), pp.Binomial(3), span=pp.Interval(0, 5))
    paths = jax.vmap(lambda key: model.sample(key, (0, end), capacity=384))(
        jax.random.split(KEY, 1000)
    )
    assert_mean(paths.count_in(pp.Interval(0, 10)), 60)


@slow
@pytest.mark.parametrize("inner", [lambda: pp.Binomial(3), lambda: pp.Thinned(pp.Binomial(6), 0.5)])
def test_so_are_their_functionals(inner):
    model = pp.Cluster(pp.Poisson(2), inner(), span=pp.Interval(0, 5))
    assert pp.count_moments(model, (0, 10))[0] == approx(60, rel=1e-5)


@pytest.mark.parametrize("side", [1e-4, 1e4])
def test_a_binomial_likelihood_is_not_lost_beside_the_size_of_its_window(side):
    points = pp.Points.from_coords([[0, 0], [side, side / 2]], pp.Box([0, 0], [side, side]))
    assert pp.Binomial(2).log_likelihood(points) == approx(np.log(2 / side**4), rel=1e-6)


def test_the_later_part_of_a_binomial_sequence_has_the_points_that_are_left():
    _, later = pp.Events.from_times([1, 2, 7, 8], (0, 10)).split(5.0)
    assert pp.Binomial(4).log_likelihood(later) == approx(np.log(2 / 25), rel=1e-6)


@pytest.mark.parametrize("speed", [1e-3, 1.0, 1e5, 1e8])
def test_a_chain_may_be_far_faster_than_the_horizon(speed):
    generator, levels = speed * np.array([[-1, 1], [3, -3]]), np.array([0.001, 0.003])
    with mpmath.workdps(40):
        joint = mpmath.matrix(generator) - mpmath.diag(levels.tolist())
        expected = float(sum(mpmath.expm(30 * joint)[0, :]))
    chain = fields.MarkovChain(generator, levels)
    assert credit.DefaultTime(chain).survival(30.0) == approx(expected, rel=2e-6)
    ratings = np.array([[-speed, speed, 0], [speed, -speed - 0.004, 0.004], [0, 0, 0]])
    with mpmath.workdps(40):
        expected = float(mpmath.expm(30 * mpmath.matrix(ratings))[0, 2])
    found = credit.RatingMigration(ratings).transition_matrix(30.0)
    assert found[0, 2] == approx(expected, rel=1e-5)


@slow
def test_a_grid_resolves_the_stretch_that_is_asked_about():
    model, window, region = pp.Cox(fields.CIR(0.5, 40, 1, 1)), (0, 20), pp.Interval(0, 0.05)
    mean, _ = pp.count_moments(model, window, region=region, key=KEY)
    assert mean == approx(2 + 78 * np.expm1(-0.025), rel=0.01)
    default = credit.DefaultTime(fields.CIR(0.5, 0.04, 0.15, 0.001))
    horizons = np.array([1 / 12, 30])
    pmf, error = default.count_pmf(horizons, key=KEY, n=1024, return_error=True)
    assert np.all(abs(pmf[:, 0] - default.survival(horizons)) < 4 * error[:, 0])


@slow
def test_a_grid_that_cannot_resolve_the_stretch_says_so():
    region = pp.Interval(0, 0.05)

    @jax.jit
    def mean(model, window):
        return pp.count_moments(model, window, region=region, key=KEY, n=16)[0]

    model = pp.Cox(fields.CIR(0.5, 40, 1, 1))
    assert np.isnan(mean(model, pp.Interval(0, 20)))
    assert np.isfinite(mean(model, pp.Interval(0, 0.1)))
    with pytest.warns(pp.PrecisionWarning, match="shorter window"):
        pp.count_moments(model, (0, 2000), region=region, key=KEY, n=16)


def test_a_large_variance_needs_finer_cells():
    def status(variance):
        field = fields.LogGaussian(0.0, variance, 0.02)
        return sampler_of(field, pp.Box([0, 0], [1, 1])).grid_status()

    assert [status(1.0), status(4.0)] == [pp.Status.OK, pp.Status.GRID_TOO_COARSE]
