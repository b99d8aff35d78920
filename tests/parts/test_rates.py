import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpp as pp
from jaxpp.rates import Function, LogLinear, PiecewiseConstant

from ..helpers import SIGNIFICANCE, assert_mean

KEY = jax.random.key(0)
UNIX = 1562198400.0


def integral(rate, start, end):
    return pp.Poisson(rate).compensator(
        end, pp.Events.from_times([], pp.Interval(start, max(start, end)))
    )


def test_piecewise_values_and_integrals_from_any_start():
    rate = PiecewiseConstant([1.0, 3.0, 4.0], [2.0, 0.0, 5.0, 1.0])
    assert_allclose(rate([0.0, 1.0, 2.9, 3.0, 9.0]), [2, 0, 0, 5, 1])
    grid = np.array([-1, 0.5, 1, 2, 3.5, 4, 6.0])
    exact = np.array([-2, 1, 2, 2, 4.5, 7, 9])
    for start, before in zip(grid, exact, strict=True):
        events = pp.Events.from_times([], pp.Interval(start, 6))
        assert_allclose(pp.Poisson(rate).compensator(grid, events), exact - before, atol=1e-14)
    assert integral(PiecewiseConstant([], [2.0]), 1, 4) == 6


def test_no_event_falls_where_the_rate_is_zero(precision):
    model = pp.Poisson(
        PiecewiseConstant(UNIX + np.array([0.3, 0.7, 1.1]), [0.0, 900.0, 0.0, 300.0])
    )
    paths = pp.simulate(KEY, model, pp.Interval(UNIX, UNIX + 2), n=500)
    assert np.isfinite(jax.vmap(model.log_likelihood)(paths)).all()
    assert_mean(paths.count, 630)


@pytest.mark.parametrize("slope", [0.0, 1e-12, -0.3, 0.3, -200.0, 200.0])
def test_log_linear_is_exact_from_flat_to_steep(slope):
    rate = LogLinear(np.log(3000 * max(abs(slope), 0.2)), slope, origin=10.0 * (slope > 0))
    law = stats.truncexpon(10 * max(abs(slope), 1e-15), scale=1 / max(abs(slope), 1e-15))
    assert integral(rate, 0, 10) == pytest.approx(float(rate(rate.origin)) / law.pdf(0), rel=1e-12)
    times = pp.simulate(KEY, pp.Poisson(rate), pp.Interval(0, 10)).to_numpy()
    assert stats.kstest(np.abs(times - float(rate.origin)), law.cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    "rate",
    [
        lambda: 3.0,
        lambda: LogLinear(1.0, 1e-6),
        lambda: PiecewiseConstant([1e5], [4.0, 2.0]),
        lambda: Function(lambda t: 3 + jnp.sin(t / 1e4)),
    ],
)
@pytest.mark.slow
def test_float32_tells_a_million_events_apart(float32, rate):
    model = pp.Poisson(rate())
    events = pp.simulate(KEY, model, pp.Interval(0, 3e5))
    assert np.diff(events.to_numpy()).min() >= 0
    assert pp.goodness_of_fit(model, events).p_value > SIGNIFICANCE


@pytest.mark.parametrize(
    ("fn", "end", "exact"),
    [
        (lambda t: 1 + jnp.sin(2 * jnp.pi * t) ** 2, 300.0, 450.0),
        (lambda t: jnp.where((t > 1.234) & (t < 7.1), 5.0, 1.0), 10.0, 10 + 4 * (7.1 - 1.234)),
        (lambda t: jnp.exp(-(((t - 33.3) / 0.1) ** 2)), 1000.0, 0.1 * np.sqrt(np.pi)),
        (lambda t: 0.5 / jnp.sqrt(t), 9.0, 3.0),
        (lambda t: 1 / (t + 1e-3), 1e3, np.log(1e6 + 1)),
        (lambda t: 2, 3.0, 6.0),
    ],
    ids=["oscillating", "jumps", "peak", "singular", "omori", "constant"],
)
def test_quadrature_meets_its_stated_error(precision, fn, end, exact):
    tolerance = 1e-10 if precision == "float64" else 1e-5
    assert integral(Function(fn), 0.0, end) == pytest.approx(exact, rel=tolerance)


def test_a_window_of_no_length_has_no_integral():
    assert integral(Function(lambda t: jnp.exp(jnp.sin(t))), 2.0, 2.0) == 0


def test_an_unresolved_integral_is_nan_and_an_error_in_verbs():
    model = pp.Poisson(Function(lambda t: 1 + jnp.sin(50 * t), panels=16))
    window = pp.Interval(0, 100)
    assert np.isnan(model.log_likelihood(pp.Events.from_times([1], window)))
    with pytest.raises(ValueError, match="more `panels`"):
        pp.simulate(KEY, model, window)
    with pytest.raises(ValueError, match="`panels`"):
        pp.residuals(model, pp.Events.from_times([1], window))


def test_times_too_coarse_for_the_function_give_nan_and_not_a_wrong_number(float32):
    assert np.isnan(integral(Function(lambda t: 2 + jnp.sin(t / 600)), UNIX, UNIX + 86400))


def test_the_integral_moves_with_the_window_across_a_jump():
    model = pp.Poisson(Function(lambda t: jnp.where(t < 1, 5.0, t)))

    def total(start, end):
        return -model.log_likelihood(
            pp.Poisson(0.0).sample(KEY, pp.Interval(start, end), capacity=1)
        )

    assert_allclose(jax.grad(total, (0, 1))(0.5, 3.0), [-5, 3], rtol=1e-9)


@pytest.mark.parametrize(
    ("fn", "bound", "status"),
    [
        (lambda t: 5 + t, 8.0, pp.Status.BOUND_EXCEEDED),
        (lambda t: 5 + t, 1e-9, pp.Status.BOUND_EXCEEDED),
        (lambda t: 5 + t, 1e12, pp.Status.BOUND_TOO_LOOSE),
        (lambda t: 5 - t, 8.0, pp.Status.INVALID_RATE),
        (lambda t: 5 - t, None, pp.Status.INVALID_RATE),
        (lambda t: 0.1 * 3 + 0 * t, 0.3, pp.Status.OK),
    ],
)
def test_bad_rates_and_bounds_are_reported(fn, bound, status):
    events = pp.Poisson(Function(fn, bound, panels=8)).sample(KEY, pp.Interval(0, 10), capacity=256)
    assert events.status == status


def test_a_network_with_function_leaves_works_under_plain_grad():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jax.nn.softplus, key=KEY)
    model = pp.Poisson(Function(network, panels=16))
    events = pp.Events.from_times([0.5, 1.0], pp.Interval(0, 2))
    slope = jax.jit(jax.grad(lambda m: m.log_likelihood(events)))(model)
    assert np.all(slope.rate.fn.layers[0].weight != 0)
    assert "rate.fn.layers.0.weight" in pp.unconstrain(model)[0]


@pytest.mark.parametrize("bound", [None, 9.0])
def test_a_function_may_close_over_a_tracer(bound):
    def score(level):
        model = pp.Poisson(Function(lambda t: level, bound, panels=4))
        events = jax.lax.stop_gradient(model.sample(KEY, pp.Interval(0, 4), capacity=64))
        return model.log_likelihood(events), events.count

    slope, count = jax.grad(score, has_aux=True)(2.0)
    assert slope == pytest.approx(int(count) / 2 - 4)


def test_a_function_in_space_with_complex_parameters(precision):
    class Wave(eqx.Module):
        amplitude: jax.Array

        def __call__(self, x):
            return jnp.abs(self.amplitude) * jnp.sum(x**2)

    rate = pp.rates.Function(Wave(jnp.array(3 + 4j)))
    np.testing.assert_allclose(rate.at_coords([[1, 2], [0, 1]]), [25, 5], rtol=1e-6)
