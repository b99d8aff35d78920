"""Families from outside the package, where the contract's `own-family` row does not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpp as pp
from examples.extending import SelfCorrecting
from jaxpp import extend

from ..helpers import assert_mean

KEY, WINDOW = jax.random.key(0), pp.Interval(0, 30)


class Cloud(extend.AbstractProcess):
    """Eight points about a place of its own."""

    centre: jax.Array = extend.constant()
    spread: jax.Array = pp.parameter("positive")

    def check_window(self, window):
        pass

    def draw(self, seed, window, capacity):
        steps = jnp.resize(jax.random.uniform(seed, (8, 2), minval=-1), (capacity, 2))
        return pp.Points.from_padded(self.centre[None] + self.spread * steps, 8, window)


class Steady(extend.AbstractIntensityProcess):
    rate: jax.Array = pp.parameter("positive")
    starts = ({"rate": 3.0},)

    def draw(self, seed, window, capacity):
        return pp.Poisson(self.rate).draw(seed, window, capacity)

    def conditional_intensity(self, t, events):
        return jnp.full(t.shape, self.rate)

    def cumulative_intensity(self, t, events):
        return self.rate * (t - events.window.exact_start)

    def fit_specification(self):
        return extend.specify_fit(self, initial_values=lambda data: self.starts)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: pp.Thinned(x, 1.0)])
def test_a_family_in_space_keeps_its_own_coordinates(precision, wrap):
    model, window = wrap(Cloud([51.0, 20.5], 0.1)), pp.Box([50, 20], [52, 21])
    points = model.sample(KEY, window, capacity=16).to_numpy()
    assert points.shape == (8, 2)
    assert np.abs(points - [51.0, 20.5]).max() < 0.1001


def test_a_family_in_space_reports_coordinates_that_float32_cannot_resolve(float32):
    points = Cloud([4e6 + 1, 0.5], 0.1).sample(KEY, pp.Box([4e6, 0], [4e6 + 2, 1]), capacity=16)
    assert points.status == pp.Status.FUNCTION_UNRESOLVED


def test_a_gradient_without_a_density_is_refused():
    def mean(spread):
        model, window = Cloud([0.5, 0.5], spread), pp.Box([0, 0], [1, 1])
        return pp.expectation(KEY, model, lambda x: x.coords[0, 0], window, 64, capacity=8).value

    with pytest.raises((ValueError, TypeError), match="spread"):
        jax.grad(mean)(0.1)


def test_each_fit_finds_the_closed_form_from_the_users_starts():
    batch = pp.stack([pp.Events.from_times(np.arange(n) + 0.5, WINDOW) for n in (6, 15)])
    assert_allclose(pp.fit_each(Steady(1.0), batch).model.rate, [0.2, 0.5], rtol=1e-6)


def test_a_start_for_an_unknown_parameter_is_named(monkeypatch):
    monkeypatch.setattr(Steady, "starts", [{"level": 3.0}])
    with pytest.raises(ValueError, match=r"keys are among \['rate'\]"):
        pp.fit(Steady(1.0), pp.Events.from_times([0.5], WINDOW))


def test_a_forecast_needs_a_continuation():
    with pytest.raises(TypeError, match="define `forecast_state` and `draw_next`"):
        pp.forecast(KEY, Steady(1.0), pp.Events.from_times([0.5], WINDOW), 1.0, 10)


def test_a_forecast_has_the_void_probability_of_the_intensity():
    model, times = SelfCorrecting(1.5, 0.6, 0.3), np.arange(1, 30) / 2
    paths = pp.forecast(KEY, model, pp.Events.from_times(times, (0, 15)), 0.4, 4096)
    level = 1.5 * np.exp(0.6 * 15 - 0.3 * len(times))
    assert_mean(np.asarray(paths.count) == 0, np.exp(-level * np.expm1(0.6 * 0.4) / 0.6))
