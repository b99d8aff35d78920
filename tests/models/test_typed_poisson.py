"""Poisson processes in space with a rate for each type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpp as pp

from ..helpers import SIGNIFICANCE, approx, assert_mean

slow = pytest.mark.slow
KEY, WINDOW, LEFT = jax.random.key(0), pp.Box([0, 0], [2, 1]), pp.Box([0, 0], [1, 1])
COORDS, TYPES = np.array([[0.5, 0.2], [1.5, 0.2], [1.5, 0.2], [0.3, 0.9]]), [0, 1, 0, 0]


def varying():
    """The rates 3 eˣ, and 4 on the left with 10 on the right."""
    return pp.Poisson(
        [pp.rates.LogLinear(np.log(3), [1.0, 0.0]), pp.rates.Raster([[4], [10]], WINDOW)]
    )


def constant():
    return pp.Poisson([12.0, 5.0])


# Each model, with each type's mean count on the left and on the right.
MODELS = [
    (constant, np.array([[12, 12], [5, 5]])),
    (varying, np.array([3 * np.diff(np.exp([0, 1, 2])), [4, 10]])),
]


def seen(**options):
    return pp.Points.from_coords(COORDS, WINDOW, **{"types": TYPES} | options)


def test_the_likelihood_is_the_sum_over_the_types():
    assert constant().log_likelihood(seen()) == approx(3 * np.log(12) + np.log(5) - 34)
    expected = 3 * np.log(3) + 2.3 + np.log(10) - MODELS[1][1].sum()
    assert varying().log_likelihood(seen()) == approx(expected)


def test_models_and_data_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="has 2 types, but the events have none"):
        constant().log_likelihood(seen(types=None))
    for model in pp.Poisson(1.0), pp.Binomial(4), pp.Thomas(1.0, 1.0, 1.0):
        with pytest.raises(ValueError, match=r"Unknown type 1.*without_types"):
            pp.fit(model, seen())
    with pytest.raises(ValueError, match="`slope` must be one number in time"):
        pp.simulate(KEY, varying(), pp.Interval(0, 1))
    with pytest.raises(TypeError, match="In space a rate is"):
        pp.simulate(KEY, pp.Poisson([pp.rates.PiecewiseConstant([1.0], [1.0, 2.0])] * 2), WINDOW)
    with pytest.raises(ValueError, match="got a batch"):
        pp.simulate(KEY, jax.vmap(pp.Poisson)(jnp.ones((3, 2))), WINDOW)
    with pytest.raises(TypeError, match="all numbers or all `rates`"):
        pp.Poisson([1.0, varying().rate[1]])
    with pytest.raises(ValueError, match="each of the model's 2 type"):
        pp.pgfl(constant(), lambda x: jnp.ones(3), WINDOW)


@slow
@pytest.mark.parametrize(("build", "means"), MODELS)
def test_each_type_is_an_independent_poisson_process(build, means):
    paths = pp.simulate(KEY, build(), WINDOW, 4000)
    x, types, live = (
        np.asarray(paths.coords[..., 0]),
        np.asarray(paths.types),
        np.asarray(paths.mask),
    )
    counts = np.array(
        [(live & (types == k) & (x // 1 == half)).sum(1) for k, half in np.ndindex(2, 2)]
    )
    excess = counts - means.reshape(4, 1)
    for first, second in np.ndindex(4, 4):
        assert_mean(excess[first], 0.0)
        assert_mean(excess[first] * excess[second], means.flat[first] * (first == second))
    cdf = (lambda x: x / 2) if build is constant else (lambda x: np.expm1(x) / np.expm1(2))
    assert stats.kstest(x[live & (types == 0)], cdf).pvalue > SIGNIFICANCE


@slow
@pytest.mark.parametrize(("build", "means"), MODELS)
def test_functionals_tell_the_types_apart(build, means):
    model, totals = build(), means.sum(1)
    assert_allclose(pp.count_moments(model, WINDOW, types=1), [totals[1]] * 2)
    assert pp.void_probability(model, WINDOW, LEFT, types=0, log=True) == approx(-means[0, 0])
    assert pp.count_covariance(model, WINDOW, WINDOW, LEFT, types=(None, 1)) == approx(means[1, 0])
    table = pp.joint_count_pmf(model, WINDOW, [LEFT, LEFT], 6, types=[0, 1])
    assert_allclose(table, np.outer(*stats.poisson.pmf(np.arange(7), means[:, :1])), atol=1e-8)
    z = np.array([0.5, 0.8 + 0.1j])
    assert_allclose(pp.pgfl(model, z, WINDOW), np.exp(totals @ (z - 1)))
    found = pp.expected_sum(model, lambda x: jnp.array([x[1], 3 * x[1] ** 2]), WINDOW)
    assert found == approx(totals @ [0.5, 1.0])
    value, error = pp.expected_pair_sum(model, lambda x, y: 1.0, WINDOW)
    assert abs(float(value) - totals.sum() ** 2) < 4 * float(error) + 1e-9


@slow
@pytest.mark.parametrize(("build", "means"), MODELS)
def test_combinators_keep_the_types(build, means):
    def by_mark(x, mark):
        return jnp.array([x[1], jnp.exp(-mark)])

    totals, near = means.sum(1), pp.Box([0, 0], [0.1, 0.1])
    marked = pp.Marked(build(), pp.laws.Exponential(3.0))
    for model, expected in [
        (pp.Thinned(build(), [0.2, 0.9]), totals * [0.2, 0.9]),
        (pp.Thinned(marked, by_mark), totals * [0.5, 0.75]),
        (pp.Superposed(build(), constant()), np.add(totals, [24, 10])),
        (pp.Mapped(build(), lambda x: x / 2, source=WINDOW), totals),
        (pp.Cluster(pp.Poisson(50.0), build(), span=near), None),
    ]:
        if expected is None:
            expected = np.array([12, 5] if build is constant else [30 * np.expm1(0.1), 4])
        paths = pp.simulate(KEY, model, WINDOW, 1000)
        for kind in range(2):
            assert_mean(paths.of_type(kind).count, expected[kind])
        assert pp.expected_sum(model, [0.0, 1.0], WINDOW) == approx(expected[1], rel=1e-3)


@slow
def test_combinators_have_the_likelihood_of_the_rates_that_they_make():
    def of(rates, points=seen()):  # noqa: B008
        return pp.Poisson(rates).log_likelihood(points)

    tilted = [
        pp.rates.LogLinear(np.log(12), [-1.0, 0.0]),
        pp.rates.LogLinear(np.log(5), [0.0, -1.0]),
    ]
    halves = np.array([[0.2], [0.9]])
    for model, expected in [
        (pp.Thinned(constant(), [0.5, 0.2]), of([6.0, 1.0])),
        (pp.Thinned(constant(), lambda x: jnp.exp(-x)), of(tilted)),
        (
            pp.Thinned(constant(), pp.rates.Raster(halves, WINDOW)),
            of([pp.rates.Raster(x * halves, WINDOW) for x in (12, 5)]),
        ),
        (
            pp.Thinned(pp.Poisson(tilted), lambda x: jnp.exp(x - 2)),
            of(np.array([12, 5]) * np.exp(-2.0)),
        ),
        (pp.Superposed(constant(), pp.Poisson([1.0, 2.0])), of([13.0, 7.0])),
        (pp.Mapped(constant(), lambda x: 2 * x, source=pp.Box([0, 0], [1, 0.5])), of([3.0, 1.25])),
    ]:
        assert model.log_likelihood(seen()) == approx(expected)


@slow
def test_constant_rates_are_fitted_by_counts_even_if_a_type_has_none():
    points = seen(types=list("abaa"), labels=list("abc"))
    result = pp.fit(pp.Poisson([1.0, 1.0, 1.0]), points)
    assert result.converged
    assert_allclose(result.model.rate, [1.5, 0.5, 0], atol=1e-8)
    assert_allclose(result.standard_errors.rate[:2], np.sqrt([3, 1]) / 2)
    assert result.on_boundary.rate.tolist() == [False, False, True]
    assert result.to_frame()["target"].tolist() == list("abc")
    each = pp.fit_each(pp.Poisson([1.0, 1.0, 1.0]), [points, seen(types=list("cccb"))])
    assert_allclose(each.model.rate, [[1.5, 0.5, 0], [0, 0.5, 1.5]], atol=1e-8)


@slow
def test_a_fit_with_covariates_is_that_of_each_type_alone():
    values = np.random.default_rng(0).normal(size=(8, 4, 2))
    truth = [
        pp.rates.RasterCovariates(values, WINDOW, 5.0, [0.5, -0.3]),
        pp.rates.LogLinear(4.0, [0.6, -1.0]),
    ]
    start = [pp.rates.RasterCovariates(values, WINDOW), pp.rates.LogLinear(0.0, [0.0, 0.0])]
    points = pp.simulate(KEY, pp.Poisson(truth), WINDOW)
    joint = pp.fit(pp.Poisson(start), points).to_frame("pandas")
    for kind, rate in enumerate(start):
        alone = pp.fit(pp.Poisson(rate), points.of_type(kind)).to_frame("pandas")
        columns = ["estimate", "standard_error"]
        assert_allclose(joint[joint.target == kind][columns], alone[columns], rtol=1e-5)
    errors = (joint.estimate - [5.0, 0.5, -0.3, 4.0, 0.6, -1.0]) / joint.standard_error
    assert np.all(np.abs(errors) < 4)


@slow
def test_the_gradient_of_an_expectation_goes_to_the_right_type():
    def mean(rates):
        return pp.expectation(
            KEY, pp.Poisson(rates), lambda x: x.of_type(1).count, WINDOW, 20_000, capacity=64
        ).value

    assert_allclose(jax.grad(mean)(jnp.array([3.0, 2.0])), [0, 2], atol=0.1)
