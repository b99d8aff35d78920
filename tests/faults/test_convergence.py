"""A fit is converged only at a maximum, and it says when rounded data biases it."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Exponential, SignedExponential

from ..helpers import approx

pytestmark = pytest.mark.usefixtures("float32")
slow, KEY = pytest.mark.slow, jax.random.key(0)


class StressRelease(eqx.Module):
    """λ = exp(a + b (t − c S)), where S is the stress that earlier events released."""

    a: float
    b: float
    c: float

    def initial_state(self, start):
        return 0.0

    def update(self, stress, elapsed, kind, magnitude):
        return stress + elapsed - self.c * 10 ** (0.75 * magnitude)

    def log_intensity(self, stress, elapsed):
        return self.a + self.b * (stress + elapsed)


@pytest.mark.core
def test_the_stress_release_model_of_north_china_gets_off_its_ridge(public_data):
    events = pp.read_events(public_data / "nthchina.csv", window=(0, 517), marks="mag_above_6")
    result = pp.fit(pp.Custom(StressRelease(0.0, 0.0, 0.0)), events)
    np.testing.assert_allclose(jax.tree.leaves(result.model), [-2.46157, 0.0112812, 0.850577], 1e-5)
    assert result.converged
    assert result.log_likelihood == approx(-195.8677, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "times"),
    [
        (lambda: pp.Renewal(laws.Gamma(1.0, 1.0)), [9.0]),
        pytest.param(lambda: pp.Renewal(laws.Gamma(1.0, 1.0)), [3.0, 6.0, 9.0], marks=slow),
        pytest.param(lambda: pp.Renewal(laws.Weibull(1.0, 1.0)), [9.0], marks=slow),
        pytest.param(lambda: pp.Renewal(laws.LogNormal(0.0, 1.0)), [9.0], marks=slow),
        pytest.param(lambda: pp.Renewal(laws.InverseGaussian(1.0, 1.0)), [4.0, 8.0], marks=slow),
        (lambda: pp.Poisson(pp.rates.LogLinear(0.0, 0.0)), [10.0]),
    ],
)
def test_an_unbounded_likelihood_is_not_converged(make, times):
    with pytest.warns((pp.FitWarning, pp.PrecisionWarning)) as caught:
        result = pp.fit(make(), pp.Events.from_times(times, (0, 10)))
    assert not result.converged
    assert any("Not converged" in str(x.message) for x in caught)


@pytest.mark.parametrize("start", [0.0, -45.0])
def test_a_covariate_that_separates_the_events_is_a_ridge(start):
    model = pp.Poisson(pp.rates.Covariates([5.0], [0.0, 1.0], np.log(0.8), [start]))
    with pytest.warns(pp.FitWarning, match=r"ridge.*coefficients\[0\]"):
        result = pp.fit(model, pp.Events.from_times([1, 2, 3, 4], (0, 10)))
    assert not result.converged
    assert result.standard_errors.rate.intercept == approx(0.5, rel=1e-4)


@slow
def test_a_law_that_tends_to_another_is_on_a_ridge():
    regular = np.cumsum(np.random.default_rng(0).gamma(3, 1, 200))
    with pytest.warns(pp.FitWarning, match="ridge"):
        result = pp.fit(
            pp.Renewal(laws.Lomax(3.0, 5.0)), pp.Events.from_times(regular, (0, regular[-1]))
        )
    assert not result.converged


@pytest.mark.parametrize(
    "values", [[[1.0, 1.0], [-1.0, -1.0]], [[1.0], [-1.0]]], ids=["collinear", "zero"]
)
@pytest.mark.parametrize("times", [[1, 2, 7, 8], [1, 2, 3, 8]])
def test_a_maximum_that_is_flat_or_at_zero_is_still_one(values, times):
    model = pp.Poisson(pp.rates.Covariates([5.0], values, 0.3, np.full(len(values[0]), 0.7)))
    assert pp.fit(model, pp.Events.from_times(times, (0, 10))).converged


@slow
@pytest.mark.parametrize("intercept", [0.0, 0.7, -3.1])
def test_the_scale_of_a_density_is_no_ridge(intercept):
    events = pp.Events.from_times([0.5, 4.0, 6.1, 7.7, 9.0, 9.6], (0, 10))
    result = pp.fit(pp.Binomial(6, pp.rates.LogLinear(intercept, 0.3)), events)
    assert result.converged
    assert result.unidentified.density.intercept
    # At the maximum the law's mean is that of the times.
    slope = float(result.model.density.slope)
    assert 10 / -np.expm1(-10 * slope) - 1 / slope == approx(6.15, rel=1e-5)


@slow
@pytest.mark.parametrize(
    ("truth", "seed"),
    [
        (lambda: pp.NonlinearHawkes(2.0, SignedExponential([-0.6, 0.4], [5.0, 0.7]), "relu"), 2),
        (lambda: pp.NonlinearHawkes(0.5, SignedExponential([-0.5, 0.1], [1.0, 6.0]), "exp"), 0),
    ],
    ids=["relu", "exp"],
)
def test_a_finite_maximum_is_preferred_to_a_ridge_that_is_no_better(truth, seed):
    model = truth()
    times = pp.simulate(
        jax.random.key(seed), model, (0, 200 if model.link == "relu" else 260)
    ).to_numpy()[:300]
    events = pp.Events.from_times(times, (0, times[-1] + 0.1), capacity=320)
    result = pp.fit(model, events)
    assert result.converged
    assert np.abs(result.model.kernel.weights).max() < 1
    assert result.log_likelihood > model.log_likelihood(events)
    assert "ridge" in result.message


@slow
def test_minimum_contrast_gets_through_its_valley():
    truth = pp.Cox(pp.fields.LogGaussian(6.5, 0.2, 0.1))
    patterns = pp.simulate(KEY, truth, pp.Box([0, 0], [1, 1]), 12)
    start, settings = pp.Cox(pp.fields.LogGaussian(0, 1, 1)), pp.Contrast(n=0)
    for pattern in patterns:
        result, patient = (
            pp.fit(start, pattern, contrast=settings, max_steps=x) for x in (None, 3000)
        )
        assert result.converged
        assert result.contrast == approx(patient.contrast, rel=1e-6)
    with pytest.warns(pp.FitWarning, match="Raise `max_steps`"):
        pp.fit(start, patterns[0], contrast=settings, max_steps=1)


def test_rounded_times_are_named():
    model = pp.Hawkes(1.0, Exponential(0.5, 2.0))
    times = np.round(pp.simulate(KEY, model, (0, 2000)).to_numpy(), 1)
    events = pp.Events.from_times(times, (0, 2000))
    for verb in (pp.fit, pp.goodness_of_fit):
        with pytest.warns(pp.PrecisionWarning, match=r"rounded.*spread_ties\(0.1\)"):
            verb(model, events)
    result = pp.fit(model, events.spread_ties(0.1))
    assert abs(result.model.kernel.decay - 2) < 3 * result.standard_errors.kernel.decay
    assert pp.fit(pp.Poisson(1.0), events).converged


@slow
def test_rounded_magnitudes_are_named():
    def etas(m0):
        return pp.ETAS(1.0, 0.02, 1.0, 0.1, 1.3, m0, laws.GutenbergRichter(1.0))

    drawn = pp.simulate(KEY, etas(2.95), (0, 2000))
    magnitudes = np.round(np.asarray(drawn.marks, float)[: int(drawn.count)], 1)
    events = pp.Events.from_times(drawn.to_numpy(), (0, 2000), marks=magnitudes)
    with pytest.warns(pp.PrecisionWarning, match="rounded to 0.1.*m0"):
        pp.fit(etas(3.0), events)
    with warnings.catch_warnings(action="error"):
        result = pp.fit(etas(2.95), events)
    assert abs(result.model.magnitudes.b - 1) < 3 * result.standard_errors.magnitudes.b


@slow
@pytest.mark.parametrize(
    "law", [laws.Weibull(1.0, 1.0), laws.InverseGaussian(1.0, 1.0), laws.LogNormal(0.0, 1.0)]
)
def test_equal_gaps_have_no_maximum(law):
    events = pp.Events.from_times(np.arange(1.0, 41), (0, 40.5))
    with pytest.warns(pp.FitWarning, match="no maximum"):
        assert not pp.fit(pp.Renewal(law), events).converged


@slow
def test_rounding_that_makes_no_ties_is_noticed():
    times = np.cumsum(np.random.default_rng(0).gamma(40, 0.1, 500))
    model = pp.Renewal(laws.Gamma(1.0, 1.0))
    with pytest.warns(pp.PrecisionWarning, match="rounded to 1,"):
        pp.fit(model, pp.Events.from_times(np.round(times), (0, times[-1] + 1)))
    finer = pp.fit(model, pp.Events.from_times(np.round(times, 1), (0, times[-1] + 1)))
    assert finer.model.gaps.shape == approx(40, rel=0.15)
