"""The likelihoods of marked, thinned, superposed and mapped models, against plain formulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp._parts.laws.means import mean_under
from jaxpp.kernels import Exponential

from ..helpers import SIGNIFICANCE, approx, assert_mean, direct_log_likelihood

KEY, WINDOW, SQUARE = jax.random.key(0), pp.Interval(0.0, 6.0), pp.Box([0, 0], [1, 1])
TIMES = np.array([0.4, 0.9, 1.0, 2.2, 2.5, 3.9, 5.0])
MARKS = np.array([0.5, 1.7, 0.9, 1.2, 0.6, 2.1, 1.4])
COORDS = np.random.default_rng(0).uniform(0.05, 0.95, (7, 2))


class Growing(eqx.Module):
    level: float
    slope: float

    def __call__(self, t):
        return laws.Weibull(2.0, jnp.exp(self.level + self.slope * jnp.sum(t)))


class PowerOfTime(eqx.Module):
    scale: jax.Array = pp.parameter("positive")
    exponent: jax.Array = pp.parameter("positive")

    def __call__(self, t):
        return self.scale * t**self.exponent


class Detection(eqx.Module):
    middle: float

    def __call__(self, t, mark):
        return jax.nn.sigmoid(4 * (mark - self.middle))


def observed(**columns):
    return pp.Events.from_times(TIMES, WINDOW, **columns)


def integral(rate, end=6.0, points=None):
    return integrate.quad(rate, 0, end, points=points, epsabs=1e-11, epsrel=1e-11, limit=400)[0]


def trend():
    return pp.Poisson(pp.rates.LogLinear(0.2, 0.1))


def rate_of_trend(t):
    return np.exp(0.2 + 0.1 * t)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


IN_TIME = {
    "a number": (lambda: pp.Thinned(trend(), 0.3), lambda t: 0.3 * rate_of_trend(t)),
    "a function": (
        lambda: pp.Thinned(trend(), lambda t: jnp.where(t < 2.3, 0.2, jnp.cos(t) ** 2)),
        lambda t: rate_of_trend(t) * np.where(t < 2.3, 0.2, np.cos(t) ** 2),
    ),
    "a cycle": (
        lambda: pp.Thinned(trend(), pp.rates.Periodic(0.7, [0.9, 0.1], origin=0.01)),
        lambda t: rate_of_trend(t) * np.where((t - 0.01) % 0.7 < 0.35, 0.9, 0.1),
    ),
    "a sum": (lambda: pp.Superposed(trend(), pp.Poisson(0.4)), lambda t: rate_of_trend(t) + 0.4),
    "a map": (
        lambda: pp.Mapped(trend(), PowerOfTime(2.0, 2.0)),
        lambda t: rate_of_trend(np.sqrt(t / 2)) / np.sqrt(8 * t),
    ),
    "all three": (
        lambda: pp.Thinned(
            pp.Superposed(pp.Mapped(trend(), lambda t: 3 * t), pp.Poisson(0.4)), lambda t: t / 6
        ),
        lambda t: (rate_of_trend(t / 3) / 3 + 0.4) * t / 6,
    ),
}


@pytest.mark.parametrize("name", [x if x in ("a number", "a sum") else slow(x) for x in IN_TIME])
def test_an_operation_on_a_poisson_process_changes_its_rate(name, precision):
    (model, rate), events = (IN_TIME[name][0](), IN_TIME[name][1]), observed()
    jumps, tolerance = [2.3, *np.arange(0.01, 6, 0.35)], 1e-8 if precision == "float64" else 1e-4
    expected = np.log(rate(TIMES)).sum() - integral(rate, points=jumps)
    value, slopes = jax.value_and_grad(lambda x: x.log_likelihood(events))(model)
    assert value == approx(expected, rel=tolerance)
    assert np.isfinite(ravel_pytree(slopes)[0]).all()
    assert_allclose(model.intensity(TIMES, events), rate(TIMES), rtol=tolerance)
    totals = [integral(rate, t, [x for x in jumps if x < t]) for t in TIMES]
    assert_allclose(model.compensator(TIMES, events), totals, rtol=tolerance)


@pytest.mark.slow
def test_derivatives_follow_a_jump_that_a_map_moves():
    events = observed()

    def total(scale):
        steps = pp.Poisson(pp.rates.PiecewiseConstant([1.3], [4.0, 1.0]))
        model = pp.Thinned(pp.Mapped(steps, PowerOfTime(scale, 1.0)), lambda t: t / 6)
        return model.compensator(5.0, events)

    def exact(scale):
        return (3 * (1.3 * scale) ** 2 + 25) / (12 * scale)

    found, expected = (
        jax.jit(jax.jacfwd(lambda x, f=f: jnp.stack(jax.value_and_grad(f)(x))))(2.0)
        for f in (total, exact)
    )
    assert_allclose(found, expected, rtol=1e-8)


def test_marks_add_their_log_densities_to_any_likelihood():
    hawkes, events = pp.Hawkes(0.7, Exponential(0.4, 1.5)), observed(marks=MARKS)
    model = pp.Marked(hawkes, Growing(0.1, -0.05))
    logs = stats.weibull_min.logpdf(MARKS, 2, scale=np.exp(0.1 - 0.05 * TIMES))
    expected = direct_log_likelihood(hawkes, TIMES, np.zeros(7, int), 0.95, 6.0) + logs[2:].sum()
    assert model.log_likelihood(events.split(0.95)[1]) == approx(expected, rel=1e-12)
    assert_allclose(model.log_likelihood_terms(events).mark[:7], logs)
    assert model.law.slope == -0.05


@pytest.mark.parametrize("shape", [0.4, 8.0])
def test_a_mean_over_marks_follows_two_jumps_and_owns_up_to_more(shape, precision):
    @jax.jit
    def share(scale, ends):
        def between_ends(x):
            return jnp.sum(x[:, None] > ends[None], 1, keepdims=True).astype(x.dtype) % 2

        return mean_under(laws.Weibull(shape, scale), between_ends)[0]

    def exact(scale):
        return np.exp(-((0.71 / scale) ** shape)) - np.exp(-((1.23 / scale) ** shape))

    value, slope = jax.value_and_grad(share)(1.0, jnp.array([0.71, 1.23]))
    assert value == approx(exact(1.0), abs=1e-10 if precision == "float64" else 1e-5)
    assert slope == approx((exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, abs=1e-4)
    assert np.isnan(share(1.0, jnp.linspace(0.71, 1.23, 9)))


@pytest.mark.slow
@pytest.mark.parametrize("cut", ["smooth", "sharp"])
def test_thinning_by_the_mark_tilts_its_law(cut, precision):
    def chance(t, mark, numpy=jnp):
        middle = 0.3 + 0.1 * t
        return 1 / (1 + numpy.exp(4 * (middle - mark))) if cut == "smooth" else mark > middle

    def density(t, mark):
        law = stats.weibull_min.pdf(mark, 2, scale=np.exp(0.1 - 0.05 * t))
        return (3 * law + 0.5 * np.exp(-mark)) * chance(t, mark, np)

    def rate(t):
        return integral(lambda mark: density(t, mark), 40, [0.3 + 0.1 * t])

    both = pp.Superposed(
        pp.Marked(pp.Poisson(3.0), Growing(0.1, -0.05)),
        pp.Marked(pp.Poisson(0.5), laws.Exponential(1.0)),
    )
    model, events = pp.Thinned(both, lambda t, mark: chance(t, mark)), observed(marks=MARKS)
    tolerance, rates = 1e-7 if precision == "float64" else 2e-4, np.array([rate(t) for t in TIMES])
    total = integrate.fixed_quad(np.vectorize(rate), 0, 6, n=12)[0]
    expected = np.log(density(TIMES, MARKS)).sum() - total
    assert model.log_likelihood(events) == approx(expected, rel=tolerance)
    terms = model.log_likelihood_terms(events)
    assert_allclose(terms.mark[:7], np.log(density(TIMES, MARKS) / rates), atol=tolerance)
    assert sum(np.sum(x) for x in terms) == approx(expected, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["raster", "function", "whole image", "part of the image", "marks"]
)
def test_likelihoods_in_space(name, precision):
    x, y = COORDS.T
    if name == "raster":
        keep = pp.rates.Raster([[0.2], [0.9], [0.4]], SQUARE)
        model, rates, total = pp.Thinned(pp.Poisson(8.0), keep), 8 * keep(COORDS), 4.0
    elif name == "function":
        slope = pp.Poisson(pp.rates.LogLinear(0.0, [0.0, 1.0]))
        model = pp.Thinned(pp.Superposed(pp.Poisson(8.0), slope), lambda at: at[0])
        rates, total = (8 + np.exp(y)) * x, (7 + np.e) / 2
    elif name == "whole image":
        model = pp.Mapped(pp.Poisson(8.0), lambda at: jnp.stack([at[1], at[0] ** 2]), source=SQUARE)
        rates, total = 4 / np.sqrt(y), 8.0
    elif name == "part of the image":
        model = pp.Mapped(pp.Poisson(8.0), jnp.expm1, source=pp.Box([-1, -1], [1, 1]))
        rates, total = 8 / ((1 + x) * (1 + y)), 8 * np.log(2) ** 2
    else:
        model = pp.Marked(pp.Poisson(8.0), Growing(0.1, -0.3))
        rates, total = 8 * stats.weibull_min.pdf(MARKS, 2, scale=np.exp(0.1 - 0.3 * (x + y))), 8.0
    value = model.log_likelihood(pp.Points.from_coords(COORDS, SQUARE, marks=MARKS))
    assert value == approx(
        np.log(rates).sum() - total, abs=1e-7 if precision == "float64" else 1e-4
    )


@pytest.mark.slow
def test_a_map_that_folds_or_half_leaves_the_window_gives_nan():
    points = pp.Points.from_coords(COORDS / 4 + 0.3, SQUARE)
    folded = pp.Mapped(pp.Poisson(8.0), lambda x: x**2, source=pp.Box([-1, 0], [1, 1]))
    shifted = pp.Mapped(pp.Poisson(8.0), lambda x: x + 0.27, source=SQUARE)
    assert np.isnan([x.log_likelihood(points) for x in (folded, shifted)]).all()


def test_what_has_no_likelihood_lacks_it_and_says_why():
    hawkes, field = pp.Hawkes(0.7, Exponential(0.4, 1.5)), pp.fields.LogitGaussian(0.0, 1.0, 0.5)
    for model in [
        pp.Thinned(hawkes, 0.5),
        pp.Thinned(pp.Poisson(1.0), field),
        pp.Superposed(pp.Poisson(1.0), hawkes),
        pp.Mapped(hawkes, jnp.exp),
        pp.Mapped(pp.Poisson(1.0), jnp.sum, source=SQUARE),
        pp.Marked(pp.Thomas(1.0, 2.0, 0.1), laws.Exponential(1.0)),
    ]:
        assert not hasattr(model, "log_likelihood")
        with pytest.raises(TypeError, match=r"has no `log_likelihood`, since"):
            model.log_likelihood(observed())
        with pytest.raises(TypeError, match="needs a likelihood"):
            pp.fit(model, observed())
        with pytest.raises(TypeError, match="intensity"):
            pp.forecast(KEY, model, observed(), 1.0, 10)
    marked = pp.Marked(pp.Binomial(7), laws.Exponential(1.0))
    assert hasattr(marked, "log_likelihood")
    assert not hasattr(marked, "intensity")


def test_bad_marks_name_the_cause():
    model = pp.Marked(pp.Poisson(1.0), laws.GutenbergRichter(1.0, 2.0))
    for call, message in [
        (lambda: model.log_likelihood(observed()), "reads marks"),
        (lambda: model.log_likelihood(observed(marks=MARKS)), "the mark 2.1"),
        (lambda: pp.Marked(pp.Poisson(1.0), lambda t, mark: t), "one argument"),
        (lambda: pp.Marked(pp.Poisson(1.0), laws.Exponential), "`law`"),
        (lambda: pp.simulate(KEY, pp.Marked(pp.Poisson(1.0), jnp.exp), WINDOW), r"law\(place\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    negative = pp.Marked(pp.Poisson(5.0), lambda t: laws.Exponential(3 - t))
    assert negative.sample(KEY, WINDOW, capacity=64).status == pp.Status.INVALID_PARAMETERS
    assert np.isnan(negative.log_likelihood(observed(marks=MARKS)))


@pytest.mark.core
def test_a_share_that_is_kept_has_its_closed_form_estimate():
    events = pp.Events.from_times(np.linspace(0.1, 5.9, 30), WINDOW)
    result = pp.fit(pp.Thinned(pp.Poisson(8.0), 1.0), events, fixed="model")
    # A fit stops at a gain of 1e-10, which is about 1e-5 standard errors from the top.
    assert result.model.keep == approx(30 / 48, rel=1e-5)
    assert result.standard_errors.keep == approx(30**0.5 / 48, rel=1e-5)
    lower, upper = (float(x.keep) for x in result.confidence_intervals(method="profile"))
    for keep in (lower, upper):
        deviance = 2 * (30 * np.log(30 / (48 * keep)) - 30 + 48 * keep)
        assert deviance == approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    both = pp.fit(pp.Thinned(pp.Poisson(8.0), 0.5), events).unidentified
    assert both.model.rate
    assert both.keep
    with pytest.warns(pp.FitWarning):
        assert pp.fit(pp.Thinned(pp.Poisson(4.0), 0.5), events, fixed="model").model.keep > 0.999


@pytest.mark.slow
def test_a_power_of_time_has_crows_estimates():
    """Λ(t) = (t / scale)^(1 / exponent), whose maximum is known."""
    result = pp.fit(pp.Mapped(pp.Poisson(1.0), PowerOfTime(1.0, 1.0)), observed(), fixed="model")
    exponent = np.mean(np.log(6 / TIMES))
    assert result.converged
    assert_allclose(jax.tree.leaves(result.model.fn), [6 / 7**exponent, exponent], rtol=1e-5)


FITTED = {
    "marked renewal Hawkes": lambda x: pp.Marked(
        pp.RenewalHawkes(laws.Weibull(2 * x, 1.0), Exponential(0.4 * x, 3.0)),
        Growing(0.2 * x, 1e-3 * x),
    ),
    "marked Hawkes": lambda x: pp.Marked(
        pp.Hawkes([0.5 * x, 0.4], Exponential(np.full((2, 2), 0.2 * x), 3.0)),
        laws.Gamma(2 * x, 1.0),
    ),
    "detected": lambda x: pp.Thinned(
        pp.Marked(pp.Poisson(6.0 * x), laws.GutenbergRichter(x)), Detection(0.6 * x)
    ),
    "superposed": lambda x: pp.Superposed(
        pp.Poisson(x), pp.Poisson(pp.rates.LogLinear(2.0 * x, -0.02 * x))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_fits_recover_the_parameters_and_forecast(name):
    truth = FITTED[name](1.0)
    events = pp.simulate(KEY, truth, pp.Interval(0, 800))
    result = pp.fit(FITTED[name](0.6), events)
    found, exact, error = (
        ravel_pytree(x)[0] for x in (result.model, truth, result.standard_errors)
    )
    assert result.converged
    assert np.all(np.abs(found - exact) <= 3.5 * error)
    assert np.min(pp.goodness_of_fit(truth, events).p_value) > SIGNIFICANCE
    ahead = pp.Interval(800, 802)
    paths = pp.forecast(KEY, truth, events, 2.0, 8000)
    assert_mean(paths.count, np.sum(pp.count_moments(truth, ahead, given=events)[0]))
    if truth.has_marks:
        drawn = np.exp(-0.3 * np.sum(paths.marks, 1, where=paths.mask))
        assert_mean(drawn, pp.laplace_functional(truth, lambda t, m: 0.3 * m, ahead, given=events))


@pytest.mark.slow
def test_functionals_of_marks_that_depend_on_the_place():
    def void(t):
        """1 − E exp(−mark), for a Rayleigh law."""
        scale = np.exp(0.1 - 0.3 * t)
        return scale * np.pi**0.5 / 2 * special.erfcx(scale / 2)

    model = pp.Marked(pp.Poisson(2.0), Growing(0.1, -0.3))
    found = [pp.laplace_functional(model, lambda _, m: m, x, log=True) for x in (WINDOW, SQUARE)]
    in_square = integral(lambda s: void(s) * min(s, 2 - s), 2, [1])
    assert_allclose(found, [-2 * integral(void), -2 * in_square], rtol=1e-6)


@pytest.mark.slow
def test_an_end_of_the_marks_that_moves_gives_no_gradient_rather_than_a_biased_one():
    def total(end):
        model = pp.Marked(pp.Poisson(2.0), lambda t: laws.Uniform(0.0, end + t))
        return pp.laplace_functional(model, lambda _, m: m, WINDOW, log=True)

    value, slope = jax.value_and_grad(total)(1.0)
    assert value == approx(2 * integral(lambda t: special.exprel(-1 - t) - 1), rel=1e-6)
    assert np.isnan(slope)
