"""The likelihood event by event, the law of the next event, and the scores made of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Exponential

from ..helpers import approx, direct_compensator, direct_intensity
from ..models.test_stateful import Stateless

slow, core = pytest.mark.slow, pytest.mark.core
TIMES, TYPES = np.array([0.0, 0.4, 0.4, 1.1, 2.5]), np.array([1, 0, 1, 1, 0])


def two_types():
    return pp.Hawkes([0.4, 0.1], Exponential([[0.3, 0.1], [0.9, 0.2]], [[1.0, 3.0], [40.0, 0.5]]))


def events(origin=0.0):
    return pp.Events.from_times(origin + TIMES, (origin, origin + 4), types=TYPES)


def by_scipy(model, slot):
    times, types, now = TIMES[: slot + 1], TYPES[: slot + 1], TIMES[slot]

    def survival(wait):
        return np.exp(-direct_compensator(model, now, now + wait, times, types).sum())

    def terms(wait):
        return survival(wait) * np.append(1, direct_intensity(model, now + wait, times, types))

    mean, *probabilities = integrate.quad_vec(terms, 0, 80, points=[0.01, 0.1, 1, 10])[0]
    return mean, optimize.brentq(lambda x: survival(x) - 0.5, 0, 80), probabilities


@pytest.mark.parametrize("origin", [0.0, 2.0**30])
def test_each_term_is_that_of_the_formula(precision, origin):
    model, terms = two_types(), two_types().log_likelihood_terms(events(origin))
    rates = np.array([direct_intensity(model, t, TIMES, TYPES) for t in TIMES])
    totals = [direct_compensator(model, 0, t, TIMES, TYPES).sum() for t in (0, *TIMES, 4)]
    tolerance = 1e-12 if precision == "float64" and not origin else 1e-5
    assert_allclose(terms.time[:5], np.log(rates.sum(1)) - np.diff(totals)[:-1], atol=tolerance)
    assert_allclose(np.exp(terms.type[:5]), rates[range(5), TYPES] / rates.sum(1), atol=tolerance)
    assert terms.tail == approx(totals[-2] - totals[-1], abs=tolerance)
    assert not np.any([terms.time[5:], terms.type[5:], terms.mark[5:]])


@pytest.mark.usefixtures("float32")
def test_late_terms_keep_their_digits():
    times = np.arange(1, 50_001) / 2
    model = pp.Hawkes(1.0, Exponential(0.5, 2.0))
    terms = model.log_likelihood_terms(pp.Events.from_times(times, (0, times[-1])))
    assert_allclose(terms.time[49_000:50_000], np.log(1 + 1 / np.expm1(1)) - 1, atol=1e-5)


@pytest.mark.parametrize("origin", [0.0, 2.0**30])
def test_predictions_match_plain_quadrature(precision, origin):
    found = pp.predict_next(two_types(), events(origin))
    tolerance = 1e-7 if precision == "float64" and not origin else 5e-5
    for slot in range(5):
        for own, expected in zip(found, by_scipy(two_types(), slot), strict=True):
            assert_allclose(own[slot], expected, rtol=tolerance, atol=tolerance)
    assert not any(np.any(x[5:]) for x in found)


@pytest.mark.parametrize(
    ("law", "known"),
    [
        (lambda: laws.Weibull(0.15, 3e-6), stats.weibull_min(0.15, scale=3e-6)),
        (lambda: laws.Weibull(40.0, 3e7), stats.weibull_min(40, scale=3e7)),
        (lambda: laws.Lomax(1.1, 2.0), stats.lomax(1.1, scale=2)),
        (lambda: laws.Lomax(0.7, 2.0), stats.lomax(0.7, scale=2)),
        pytest.param(lambda: laws.Uniform(1.0, 2.0), stats.uniform(1, 1), marks=slow),
        pytest.param(lambda: laws.Gamma(400.0, 2.0), stats.gamma(400, scale=0.5), marks=slow),
    ],
)
def test_a_renewal_process_waits_for_a_gap_of_any_shape_and_scale(precision, law, known):
    found = pp.predict_next(pp.Renewal(law()), pp.Events.from_times([1.5], (0, 2)))
    tolerance = 1e-6 if precision == "float64" else 3e-4
    assert found.mean_wait[0] == approx(known.mean(), rel=tolerance)
    assert found.median_wait[0] == approx(known.median(), rel=tolerance)
    assert found.type_probabilities[0, 0] == approx(1, rel=tolerance)


def test_a_cascade_may_have_no_next_event():
    model = pp.Hawkes(0.0, Exponential(0.5, 1.0))
    found = pp.predict_next(model, pp.Events.from_times([1.0, 1.0], (0, 2)))
    assert found.mean_wait[:2].tolist() == [np.inf, np.inf]
    assert_allclose(found.median_wait[:2], [np.inf, -np.log(1 - np.log(2))])
    assert_allclose(found.type_probabilities[:2, 0], -np.expm1([-0.5, -1]))


@core
def test_an_intensity_without_an_integral_may_be_infinite_or_jump(precision):
    def rates(_, wait):
        return jnp.stack([0.1 * wait**-0.9, jnp.where(wait > 2, 3.0, 0)])

    found = pp.predict_next(
        pp.Custom(Stateless(rates, None)), pp.Events.from_times([1.0], (0, 2), types=[0])
    )

    def survival(wait):
        return np.exp(-(wait**0.1) - 3 * max(wait - 2, 0))

    later = integrate.quad(survival, 2, 30)[0]
    tolerance = 1e-6 if precision == "float64" else 1e-3
    mean = 10 * special.gammainc(10, 2**0.1) * special.gamma(10) + later
    assert found.mean_wait[0] == approx(mean, rel=tolerance)
    assert found.median_wait[0] == approx(np.log(2) ** 10, rel=10 * tolerance)
    assert_allclose(found.type_probabilities[0], [1 - 3 * later, 3 * later], rtol=tolerance)


@core
def test_a_brief_burst_in_a_rate_is_not_missed():
    rate = pp.rates.PiecewiseConstant([50.0, 50.001], [1e-3, 2000.0, 1e-3])
    found = pp.predict_next(pp.Poisson(rate), pp.Events.from_times([0.0], (0, 1)))
    assert found.median_wait[0] == approx(50 + (np.log(2) - 0.05) / 2000, abs=1e-8)
    assert found.mean_wait[0] == approx(1e3 * (1 - np.exp(-0.05) + np.exp(-2.05)), rel=1e-5)


@core
def test_predictions_are_differentiable():
    def output(x):
        model = pp.Hawkes(x[0], Exponential(x[1], x[2]))
        found = pp.predict_next(model, pp.Events.from_padded(x[3:], 2, pp.Interval(0, 2)))
        return jnp.sum(found.mean_wait + 2 * found.median_wait)

    x = np.array([0.7, 0.5, 3.0, 0.2, 0.6])
    output, slopes = jax.jit(output), jax.grad(output)(x)
    assert_allclose(
        slopes, [(output(x + e) - output(x - e)) / 2e-4 for e in 1e-4 * np.eye(5)], 1e-4
    )


def test_scores_of_ragged_sequences_whose_first_events_are_given():
    model, short = two_types(), pp.Events.from_times(TIMES[:2], (0, 1), types=TYPES[:2])
    batch = pp.stack([events(), short]).split(0.0)[1]
    scores = pp.prediction_scores(model, batch)
    assert scores.count == 5
    assert 5 * scores.log_likelihood == approx(jax.vmap(model.log_likelihood)(batch).sum())
    assert scores.log_likelihood == approx(scores.time + scores.type)
    slots = np.array([0, 1, 2, 3, 0])
    means, medians, probabilities = map(
        np.array, zip(*(by_scipy(model, x) for x in slots), strict=True)
    )
    waits = np.diff(TIMES)[slots]
    assert scores.wait_rmse == approx(np.sqrt(np.mean((means - waits) ** 2)))
    assert scores.wait_mae == approx(np.mean(np.abs(medians - waits)))
    assert scores.type_accuracy == approx(np.mean(probabilities.argmax(1) == TYPES[slots + 1]))
    assert "type_accuracy" in repr(scores)


def test_bad_input():
    with pytest.raises(TypeError, match="needs a conditional intensity"):
        pp.predict_next(pp.Binomial(3), events())
    with pytest.raises(ValueError, match="Unknown type"):
        pp.predict_next(pp.Poisson(1.0), events())
    with pytest.raises(ValueError, match="no events"):
        pp.prediction_scores(pp.Poisson(1.0), pp.Events.from_times([], (0, 1)))
    unsorted = pp.Events.from_padded(
        jnp.resize(jnp.array([2.0, 1.0]), 16), 2, (0, 4), types=jnp.zeros(16, int)
    )
    assert all(np.isnan(x).all() for x in pp.predict_next(two_types(), unsorted))
    assert all(np.isnan(x).all() for x in two_types().log_likelihood_terms(unsorted))
