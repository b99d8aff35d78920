"""The test of independence, and p-values that allow for fitting."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpp as pp

from ..helpers import SIGNIFICANCE, approx

KEY = jax.random.key(0)


def from_gaps(gaps):
    return pp.Events.from_times(np.cumsum(gaps), (0, gaps.sum() + 1))


def test_dependent_gaps_with_the_right_law_fail_only_the_test_of_independence():
    normal = np.random.default_rng(0).normal(size=1001)
    gaps = -stats.norm.logsf((normal[1:] + normal[:-1]) / np.sqrt(2))
    dependent = pp.goodness_of_fit(pp.Poisson(1.0), from_gaps(gaps))
    assert dependent.p_value == approx(stats.kstest(gaps, "expon").pvalue)
    assert dependent.independence_p_value < 1e-9 < SIGNIFICANCE < dependent.p_value


def test_the_test_of_independence_has_its_stated_size():
    samples = np.random.default_rng(1).exponential(size=(200, 120))
    found = [
        pp.goodness_of_fit(pp.Poisson(1.0), from_gaps(x)).independence_p_value for x in samples
    ]
    assert stats.kstest(found, "uniform").pvalue > SIGNIFICANCE


@pytest.mark.slow
def test_bootstrap_p_values_are_uniform_where_the_plain_ones_are_not():
    model, plain, corrected = pp.Poisson(2.0), [], []
    for index, events in enumerate(pp.simulate(KEY, model, (0, 40), 150)):
        plain.append(pp.goodness_of_fit(pp.fit(model, events).model, events).p_value)
        corrected.append(
            pp.bootstrap_goodness_of_fit(jax.random.key(index + 1), model, events, n=49)
        )
    assert stats.kstest(plain, "uniform").pvalue < 1e-5
    assert stats.kstest([x.p_value - 0.01 for x in corrected], "uniform").pvalue > SIGNIFICANCE


@pytest.mark.slow
def test_a_wrong_model_is_rejected_on_a_batch_with_histories():
    paths = pp.simulate(KEY, pp.Renewal(pp.laws.Gamma(0.3, 0.3)), (0, 200), 3)
    _, future = paths.split(np.array([20.0, 50.0, 100.0]))
    model = pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0))
    result = pp.bootstrap_goodness_of_fit(KEY, model, future, n=39, fixed="kernel.decay")
    assert (result.p_value, result.n) == (1 / 40, 39)
    assert "39 refitted" in repr(result)
