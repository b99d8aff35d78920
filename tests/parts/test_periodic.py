import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxpp as pp

from ..helpers import SIGNIFICANCE

DAY, UNIX = 86400.0, 1562198400.0


def test_the_hours_of_a_day_keep_their_edges_in_unix_time(precision):
    rate = pp.rates.Periodic(DAY, np.arange(24.0), origin=-3600.0)
    hours = UNIX + 3600 * np.arange(1, 23)
    assert_allclose(rate(hours + 0.5), np.arange(2, 24))
    assert_allclose(rate(hours - 0.5), np.arange(1, 23))


@pytest.mark.slow
def test_no_event_falls_in_an_empty_cell(precision):
    model = pp.Poisson(pp.rates.Periodic(2 * np.pi, [0.0, 3.0, 0.0, 1.0]))
    events = pp.simulate(jax.random.key(0), model, (1e6, 1.02e6))
    assert np.all(events.to_numpy() % np.pi >= np.pi / 2)
    assert pp.goodness_of_fit(model, events).p_value > SIGNIFICANCE


@pytest.mark.parametrize("amplitude", [0.5, 30.0])
def test_a_harmonic_rate_integrates_to_a_bessel_function(amplitude):
    model = pp.Poisson(pp.rates.Harmonic(3.0, -amplitude, 0.6 * amplitude, 0.8 * amplitude))
    total = model.compensator(3000.7, pp.Events.from_times([], (0.7, 4000)))
    assert_allclose(total, 3000 * special.i0e(amplitude), rtol=1e-11)


def test_covariates_and_bad_shapes():
    rate = pp.rates.Covariates([1.0, 2.0], [[0, 1], [1, 0], [2, 2]], 0.5, [1.0, -2.0])
    assert_allclose(np.log(rate([0.0, 1.0, 9.0])), [-1.5, 1.5, -1.5])
    for call, message in [
        (lambda: pp.rates.Covariates([1.0], [1.0, 2.0, 3.0]), "one more value"),
        (lambda: pp.rates.Covariates([1.0], [1.0, 2.0], 0.0, [1.0, 1.0]), "coefficients"),
        (lambda: pp.rates.Periodic(0.0, [1.0]), "period"),
        (lambda: pp.rates.Harmonic(1.0, 0.0, [1.0, 1.0], [1.0]), "each harmonic"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_more_periods_than_float32_can_count():
    model, start = pp.Poisson(pp.rates.Periodic(60.0, [1.0, 3.0])), 1.7e9 + 40
    events = pp.simulate(jax.random.key(0), model, (start, start + 600))
    assert_allclose(model.compensator(start + 30 * np.arange(4), events), [0, 30, 120, 150])
    assert np.all(np.diff(events.to_numpy()) > 0)
    assert pp.goodness_of_fit(model, events).p_value > SIGNIFICANCE
