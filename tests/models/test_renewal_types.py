"""Renewal and renewal Hawkes processes with several clocks, marks, and a first gap of its own."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Exponential

from ..helpers import approx, assert_counts_follow, assert_mean, assert_trees_close
from .catalogue import Power

KEY, WINDOW = jax.random.key(0), pp.Interval(0.0, 6.0)
# Two events of different types are tied.
TIMES = np.array([0.4, 0.9, 1.0, 2.2, 2.2, 2.5, 3.9, 5.0])
TYPES = np.array([0, 1, 0, 2, 0, 1, 1, 0])
MARKS = np.array([0.5, 1.7, 0.9, 1.2, 0.3, 2.1, 0.8, 1.1])
BRANCHING = np.array([[0.3, 0.1, 0.0], [0.2, 0.25, 0.1], [0.15, 0.0, 0.2]])
DECAY = np.array([[2.0, 1.0, 3.0], [0.5, 1.5, 2.5], [1.0, 4.0, 0.7]])
# The first and the last are alike, and so share a loop.
GAPS = [
    stats.weibull_min(0.8, scale=1.5),
    stats.lognorm(0.6, scale=2),
    stats.weibull_min(2, scale=3),
]
FIRST = stats.lomax(2.5, scale=2.0)
STARTS = ["fresh", "event", "delayed", "law"]


def gaps():
    return [laws.Weibull(0.8, 1.5), laws.LogNormal(np.log(2), 0.6), laws.Weibull(2.0, 3.0)]


def as_start(start):
    return laws.Lomax(2.5, 2.0) if start == "law" else start


def three_clocks(start="fresh"):
    options = {"marks": laws.Weibull(2.0, 1.2), "impact": Power(1.3)}
    return pp.RenewalHawkes(gaps(), Exponential(BRANCHING, DECAY), as_start(start), **options)


def columns(start):
    if start != "event":
        return TIMES, TYPES, MARKS
    return np.r_[0, 0, 0, TIMES], np.r_[2, 0, 1, TYPES], np.r_[0.7, 1.4, 1.0, MARKS]


def observed(start="fresh"):
    times, types, marks = columns(start)
    return pp.Events.from_times(times, WINDOW, types=types, marks=marks)


def renewal_density(law, times, start):
    *whole, last = np.diff([0, *times, 6])
    factors = [*law.pdf(whole), law.sf(last)]
    if start == "delayed":
        first = law.sf(whole[0]) if whole else integrate.quad(law.sf, 6, np.inf, epsabs=0)[0]
        factors[0] = first / law.mean()
    elif start == "law":
        factors[0] = FIRST.pdf(whole[0]) if whole else FIRST.sf(6)
    return np.prod(factors)


def labelled_likelihoods(start):
    """Every labelling of the events that are no founders, and its joint density."""
    times, types, marks = columns(start)
    weights, decay = BRANCHING[:, types] * marks**1.3, DECAY[:, types]
    lags = TIMES[:, None] - times
    excitation = np.sum((weights * decay)[TYPES] * np.exp(-decay[TYPES] * lags), 1, where=lags > 0)
    common = np.exp(np.sum(weights * np.expm1(-decay * (6 - times))))
    common *= stats.weibull_min.pdf(MARKS, 2, scale=1.2).prod()
    labellings = np.array(list(itertools.product([True, False], repeat=len(TIMES))))
    return labellings, common * np.array(
        [
            excitation[~labels].prod()
            * np.prod(
                [
                    renewal_density(x, TIMES[labels & (k == TYPES)], start)
                    for k, x in enumerate(GAPS)
                ]
            )
            for labels in labellings
        ]
    )


@pytest.mark.parametrize(
    "start",
    [pytest.param(x, marks=pytest.mark.core if x == "event" else pytest.mark.slow) for x in STARTS],
)
def test_the_likelihood_is_the_sum_over_labellings(start):
    model, events = three_clocks(start), observed(start)
    labellings, densities = labelled_likelihoods(start)
    assert model.log_likelihood(events) == approx(np.log(densities.sum()), rel=1e-11)
    founders = np.ones((len(labellings), 3 * (start == "event")), bool)
    known = jax.vmap(model.labelled_log_likelihood, (None, 0))(events, np.c_[founders, labellings])
    assert_allclose(np.exp(known), densities, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
def test_declustering_and_terms_follow_the_labellings(start):
    model, events = three_clocks(start), observed(start)
    labellings, densities = labelled_likelihoods(start)
    labellings = np.c_[np.ones((len(labellings), 3 * (start == "event"))), labellings]
    count, odds = labellings.shape[1], densities / densities.sum()
    assert_allclose(model.immigrant_probability(events)[:count], odds @ labellings, atol=1e-10)
    parents = jax.vmap(model.sample_parents, (0, None))(jax.random.split(KEY, 20_000), events)
    drawn = np.asarray(parents)[:, :count] == -1
    pairs = np.einsum("l,li,lj->ij", odds, labellings, labellings)
    assert_mean(drawn[:, None] & drawn[..., None], pairs, slack=3e-4)

    terms = model.log_likelihood_terms(events)
    assert sum(np.sum(x) for x in terms) == approx(np.log(densities.sum()), rel=1e-10)
    rates = np.asarray(model.intensity(TIMES, events))
    shares = rates[np.arange(len(TIMES)), TYPES] / rates.sum(1)
    assert_allclose(terms.type[count - len(TIMES) : count], np.log(shares), atol=1e-10)
    past, future = events.split(2.3)
    total = model.log_likelihood(past) + model.log_likelihood(future)
    assert total == approx(np.log(densities.sum()), rel=1e-10)


@pytest.mark.parametrize(
    "start", [pytest.param(x, marks=[pytest.mark.slow] * (x != "law")) for x in STARTS]
)
def test_renewal_types_are_independent_clocks(start):
    model, (times, types, _) = pp.Renewal(gaps(), as_start(start)), columns(start)
    events = pp.Events.from_times(times, WINDOW, types=types)
    expected = sum(np.log(renewal_density(x, TIMES[k == TYPES], start)) for k, x in enumerate(GAPS))
    assert model.log_likelihood(events) == approx(expected, rel=1e-9)
    assert sum(np.sum(x) for x in model.log_likelihood_terms(events)) == approx(expected, rel=1e-9)
    assert_allclose(model.stationary_rate, [1 / x.mean() for x in GAPS])


@pytest.mark.slow
def test_founders_may_be_listed_or_not_unless_their_marks_matter():
    model = pp.RenewalHawkes(gaps(), Exponential(BRANCHING, DECAY), "event")
    values = [
        model.log_likelihood(
            pp.Events.from_times([0] * len(x) + [*TIMES], WINDOW, types=[*x, *TYPES])
        )
        for x in ([], [1], [2, 0], [0, 1, 2])
    ]
    assert_allclose(values, values[0], rtol=1e-13)
    with pytest.raises(ValueError, match="List an event of each type"):
        three_clocks("event").log_likelihood(observed())
    assert np.isnan(jax.jit(lambda x: three_clocks("event").log_likelihood(x))(observed()))


def test_bad_input_names_the_cause():
    kernel, tied = (
        Exponential(BRANCHING, 1.0),
        pp.Events.from_times([1, 2, 2], WINDOW, types=[1, 0, 0]),
    )
    for call, message in [
        (lambda: pp.RenewalHawkes(gaps()[:2], kernel), "`gaps` has d entries"),
        (lambda: pp.RenewalHawkes(gaps(), kernel, gaps()[:2]), "as long as `gaps`"),
        (lambda: pp.Renewal(gaps()[0], gaps()[:1]), "as long as `gaps`"),
        (lambda: pp.Renewal([]), "empty"),
        (lambda: pp.Renewal([1.0, 2.0]), "`gaps`"),
        (lambda: pp.Renewal(gaps(), 2.0), "law of the first gap"),
        (lambda: pp.Renewal([gaps()[0], laws.Lomax(0.5, 1.0)], "delayed"), "no finite mean"),
        (lambda: pp.Renewal(gaps()).log_likelihood(tied), "spread_ties"),
        (lambda: three_clocks().log_likelihood(tied), "reads marks"),
        (
            lambda: pp.RenewalHawkes(gaps(), Exponential(4 * BRANCHING, 1.0)).stationary_rate,
            "radius",
        ),
        (lambda: pp.RenewalHawkes(gaps(), kernel, impact=jnp.exp).spectral_radius, "`marks=law`"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("start", ["event", "delayed", "stationary", "law"])
def test_counts_of_each_type_follow_the_generating_functional(start):
    model = three_clocks(start)
    paths = pp.simulate(KEY, model, WINDOW, 20_000, families=True)
    counts = np.stack(
        [np.sum(paths.events.mask & (paths.events.types == k), 1) for k in range(3)], 1
    )
    assert_counts_follow(counts.sum(1), np.asarray(pp.count_pmf(model, WINDOW, 60)))
    weights = np.array([0.3, 0.05, 0.6])
    assert_mean(np.exp(-counts @ weights), pp.laplace_functional(model, weights, WINDOW))
    if start == "stationary":
        children = BRANCHING * stats.weibull_min(2, scale=1.2).expect(lambda x: x**1.3)
        rates = np.linalg.solve(np.eye(3) - children, [1 / x.mean() for x in GAPS])
        assert_mean(counts, 6 * rates)
        assert_allclose(model.stationary_rate, rates, rtol=1e-7)
        assert model.spectral_radius == approx(np.abs(np.linalg.eigvals(children)).max(), rel=1e-7)
        return
    # The immigrants of the last type are its clock's renewals.
    own = np.asarray((paths.parent == -1) & paths.events.mask & (paths.events.types == 2))
    assert_mean(own.sum(1), pp.Renewal(gaps(), as_start(start)).renewal_function(6.0)[2])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["renewal", "renewal Hawkes"])
def test_a_forecast_has_the_likelihood_of_an_empty_future(family):
    model = (
        three_clocks("law") if family == "renewal Hawkes" else pp.Renewal(gaps(), as_start("law"))
    )
    # The last type is still in its first gap.
    past, future = observed().split(2.1)[0], pp.Interval(2.1, 2.8)
    longer = pp.Events.from_times(TIMES[:3], pp.Interval(0, 2.8), types=TYPES[:3], marks=MARKS[:3])
    expected = np.exp(model.log_likelihood(longer.split(2.1)[1]))
    assert pp.void_probability(model, future, given=past) == approx(expected, rel=1e-6)
    paths = pp.forecast(KEY, model, past, 0.7, 20_000)
    assert_mean(paths.count == 0, expected)
    assert_mean(paths.count, pp.count_moments(model, future, given=past)[0])


def test_a_first_gap_of_its_own_delays_the_renewal_function():
    # With exponential gaps after it, M(t) = F(t) + rate · ∫ F.
    model, t = pp.Renewal(laws.Exponential(2.0), as_start("law")), np.array([0.0, 0.7, 3.0])
    expected = [FIRST.cdf(x) + 2 * integrate.quad(FIRST.cdf, 0, x)[0] for x in t]
    assert_allclose(model.renewal_function(t), expected, rtol=1e-6)
    assert_allclose(model.renewal_density(t), FIRST.pdf(t) + 2 * FIRST.cdf(t), rtol=1e-6)
    assert eqx.tree_equal(model.start, as_start("law"))
    assert_array_equal(list(pp.unconstrain(model)[0]), ["gaps.rate", "start.shape", "start.scale"])


@pytest.mark.slow
def test_exponential_clocks_are_marked_hawkes():
    options = {"marks": laws.Weibull(2.0, 1.2), "impact": Power(1.3)}
    kernel, rates, events = (
        Exponential(BRANCHING, DECAY),
        [0.5, 0.2, 0.9],
        observed().split(0.95)[1],
    )

    def outputs(model):
        slopes = jax.grad(lambda x: x.log_likelihood(events))(model)
        terms, expected = model.log_likelihood_terms(events), pp.predict_next(model, events)
        return slopes.kernel, slopes.impact, slopes.marks, terms, expected

    clocks = pp.RenewalHawkes([laws.Exponential(x) for x in rates], kernel, **options)
    assert_trees_close(outputs(clocks), outputs(pp.Hawkes(rates, kernel, **options)), atol=1e-7)


@pytest.mark.slow
def test_the_spectrum_of_gamma_clocks(precision):
    shapes, rates, kernel = np.array([0.6, 3.0]), np.array([0.5, 2.0]), BRANCHING[:2, :2]
    clocks = [laws.Gamma(*x) for x in zip(shapes, rates, strict=True)]
    frequencies = np.array([0, 1e-3, -0.3, 2.0, 500.0])
    found = pp.RenewalHawkes(clocks, Exponential(kernel, 1.5)).spectrum(frequencies)
    immigrants = rates / shapes
    children = np.linalg.solve(np.eye(2) - kernel, immigrants) - immigrants
    for frequency, value in zip(frequencies, found, strict=True):
        gap = (1 + 1j * frequency / rates) ** -shapes
        fano = (1 - abs(gap) ** 2) / abs(1 - gap) ** 2 if frequency else 1 / shapes
        gain = np.linalg.inv(np.eye(2) - kernel / (1 + 1j * frequency / 1.5))
        expected = gain @ np.diag(immigrants * fano + children) @ gain.conj().T
        assert_allclose(value, expected, atol=1e-7 if precision == "float64" else 1e-4)


def fiji_and_vanuatu(public_data):
    path = public_data / "fiji_vanuatu_bivariate.csv"
    times, regions = np.loadtxt(path, str, delimiter=",", skiprows=1, usecols=(0, 1)).T
    return pp.Events.from_times(times.astype(float), pp.Interval(0, 9131), types=regions)


def test_the_likelihood_of_fiji_and_vanuatu(public_data, precision):
    kernel = Exponential([[0.472, 0.293], [0.399, 0]], 1 / np.array([[461.0] * 2, [720.0] * 2]))
    model = pp.RenewalHawkes([laws.Weibull(0.488, 20.10), laws.Weibull(0.347, 9.53)], kernel)
    value = model.log_likelihood(fiji_and_vanuatu(public_data))
    assert value == approx(-3879.593956, abs=1e-6 if precision == "float64" else 2e-3)


@pytest.mark.slow
def test_a_plain_start_reaches_the_maximum_for_fiji_and_vanuatu(public_data, precision):
    plain = pp.RenewalHawkes(
        [laws.Weibull(1.0, 10.0)] * 2, Exponential(np.full((2, 2), 0.2), np.ones((2, 2)))
    )
    result = pp.fit(plain, fiji_and_vanuatu(public_data))
    assert result.converged
    assert result.log_likelihood >= -3877.2337


@pytest.mark.slow
def test_a_fit_recovers_clocks_of_unlike_laws_with_marks():
    def model(shape, sigma, branching, decay, exponent):
        clocks = [laws.Weibull(shape, 2.0), laws.LogNormal(1.0, sigma)]
        kernel = Exponential(branching, decay)
        return pp.RenewalHawkes(
            clocks, kernel, marks=laws.Exponential(decay), impact=Power(exponent)
        )

    truth = model(0.6, 0.25, BRANCHING[:2, :2], 1.5, 0.8)
    events = pp.simulate(KEY, truth, pp.Interval(0, 3000))
    result = pp.fit(model(1.0, 1.0, np.full((2, 2), 0.1), 0.2, 0.1), events)
    found, exact, error = (
        ravel_pytree(x)[0] for x in (result.model, truth, result.standard_errors)
    )
    assert result.converged
    assert np.all(np.abs(found - exact) < 3.5 * error)
    assert np.min(pp.goodness_of_fit(result.model, events).p_value) > 1e-3
