import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpp as pp

from .. import helpers
from ..models.catalogue import MODELS

WINDOW = pp.Interval(0.0, 4.0)


def test_residuals_are_each_types_own_compensator_gaps():
    model = MODELS["hawkes-per-pair"]()
    times, types = np.array([0.5, 1, 1, 2.5, 3]), np.array([0, 1, 0, 0, 1])
    streams = pp.residuals(model, pp.Events.from_times(times, WINDOW, types=types))
    for kind, gaps in enumerate(streams):
        totals = [
            helpers.direct_compensator(model, 0, t, times, types)[kind]
            for t in times[types == kind]
        ]
        assert_allclose(gaps, np.diff(totals, prepend=0))


def test_a_batch_is_laid_end_to_end():
    batch = [pp.Events.from_times(times, WINDOW) for times in ([1, 3], [], [2])]
    assert_allclose(pp.residuals(pp.Poisson(2.0), batch), [2, 4, 2 * (1 + 4 + 2)])


def test_p_values_are_uniform_under_the_model():
    model = MODELS["hawkes"]()
    paths = pp.simulate(jax.random.key(0), model, pp.Interval(0, 150), n=200)
    p_values = [pp.goodness_of_fit(model, path).p_value for path in paths]
    assert stats.kstest(p_values, "uniform").pvalue > helpers.SIGNIFICANCE


def test_the_table_uses_labels_and_shows_an_empty_type():
    events = pp.Events.from_streams({"bid": [1, 2, 3], "ask": []}, WINDOW)
    result = pp.goodness_of_fit(pp.Poisson([1.0, 1.0]), events)
    assert_array_equal(result.count, [3, 0])
    assert_allclose(result.statistic, [1 - np.exp(-1), np.nan])
    assert [line.split()[:3] for line in str(result).splitlines()[-2:]] == [
        ["bid", "3", "0.6321"],
        ["ask", "0", "-"],
    ]
    with pytest.raises(ValueError, match="no events"):
        pp.goodness_of_fit(pp.Poisson(1.0), pp.Events.from_times([], WINDOW))
