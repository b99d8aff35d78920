"""Users' own models, and inhibition."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxpp as pp
from jaxpp.kernels import Exponential, SignedExponential

from ..helpers import SIGNIFICANCE, approx, assert_mean
from .catalogue import SelfCorrecting

slow = pytest.mark.slow
KEY = jax.random.key(0)


class OwnHawkes(eqx.Module):
    baseline: jax.Array = pp.parameter("positive")
    branching: jax.Array = pp.parameter("positive")
    decay: jax.Array = pp.parameter("positive")
    share_of_bound: float = eqx.field(static=True, default=1.0)

    def initial_state(self, start):
        return 0

    def update(self, state, elapsed, kind):
        return state * jnp.exp(-self.decay * elapsed) + self.branching * self.decay

    def intensity(self, state, elapsed):
        return self.baseline + state * jnp.exp(-self.decay * elapsed)

    def bound(self, state, elapsed):
        return self.share_of_bound * self.intensity(state, elapsed)


class Stateless(eqx.Module):
    intensity: object
    bound: object

    def initial_state(self, start):
        return ()

    def update(self, state, elapsed, kind):
        return ()


class Network(eqx.Module):
    hazard: eqx.nn.MLP

    def initial_state(self, start):
        return jnp.ones(())

    def update(self, state, elapsed, kind):
        return elapsed

    def intensity(self, state, elapsed):
        return 6 * jax.nn.sigmoid(self.hazard(jnp.stack([state, elapsed])))

    def bound(self, state, elapsed):
        return 6.0


class Released(eqx.Module):
    """log λ = level − Σ sizes. It has no bound, and its marks are a dictionary."""

    level: jax.Array

    def initial_state(self, start):
        return 0

    def update(self, state, elapsed, kind, mark):
        return state + jnp.sqrt(mark["size"] - 1)

    def log_intensity(self, state, elapsed):
        return self.level - state


class Aftershocks(OwnHawkes):
    def update(self, state, elapsed, kind, mark):
        return state * jnp.exp(-self.decay * elapsed) + self.branching * self.decay * mark


@pytest.mark.usefixtures("float32")
def test_marks_of_any_form_reach_a_log_intensity_that_would_underflow():
    events = pp.Events.from_times([1.0, 2.0], (0, 3), marks={"size": [40001.0, 5.0]})
    model = pp.Custom(Released(0.0))
    value, slope = jax.value_and_grad(lambda x: x.log_likelihood(events))(model)
    assert value == approx(-201)
    assert slope.module.level == approx(1)
    with pytest.raises(ValueError, match="reads marks, but the events have none"):
        model.log_likelihood(pp.Events.from_times([1.0], (0, 3)))
    with pytest.raises(ValueError, match="no law for its marks"):
        pp.simulate(KEY, model, (0, 1))
    with pytest.raises(TypeError, match="needs a method `bound"):
        pp.simulate(KEY, pp.Custom(Stateless(lambda *_: 1.0, None)), (0, 1))


@pytest.mark.core
def test_marks_with_a_law_are_drawn_and_scored_as_those_of_hawkes():
    law = pp.laws.Weibull(2.0, 1.0)
    own = pp.Custom(Aftershocks(1.0, 0.5, 2.0), marks=law)
    known = pp.Hawkes(1.0, Exponential(0.5, 2.0), marks=law, impact=lambda mark: mark)
    events = pp.simulate(KEY, own, (0, 1000))
    assert stats.kstest(events.marks[: events.count], "weibull_min", (2,)).pvalue > SIGNIFICANCE
    assert pp.goodness_of_fit(known, events).p_value > SIGNIFICANCE
    assert own.log_likelihood(events) == approx(known.log_likelihood(events), abs=1e-5)


@pytest.mark.parametrize("parameters", [(1.0, 0.5, 2.0), (1e-6, 0.9, 1e4)])
def test_quadrature_matches_the_closed_form_however_brief_the_peaks(parameters):
    own, known = (
        pp.Custom(OwnHawkes(*parameters)),
        pp.Hawkes(parameters[0], Exponential(*parameters[1:])),
    )
    times = np.array([0.0, 0.1, 0.1, 0.1001, 2.5, 2.6]) / parameters[0]
    _, events = pp.Events.from_times(times, (0, 3 / parameters[0])).split(0.05 / parameters[0])
    assert own.log_likelihood(events) == approx(known.log_likelihood(events), abs=1e-8)
    assert_allclose(own.compensator(times[3:], events), known.compensator(times[3:], events), 1e-8)


@slow
def test_a_fit_by_quadrature_has_the_same_estimates_and_errors():
    known = pp.Hawkes(1.0, Exponential(0.5, 2.0))
    events = pp.simulate(KEY, known, (0, 300))
    own, expected = pp.fit(pp.Custom(OwnHawkes(3.0, 0.1, 0.5)), events), pp.fit(known, events)
    assert own.model.module.decay == approx(expected.model.kernel.decay, rel=1e-3)
    assert_allclose(own.covariance, expected.covariance, rtol=3e-3)


@slow
def test_an_intensity_that_is_infinite_at_zero_and_one_that_is_too_rough():
    events = pp.Events.from_times([0.3, 0.31, 4.0], (0, 5))
    weibull = pp.Custom(Stateless(lambda _, x: 0.6 * x**-0.4, lambda _, x: jnp.inf))
    expected = pp.Renewal(pp.laws.Weibull(0.6, 1.0)).log_likelihood(events)
    assert weibull.log_likelihood(events) == approx(expected, abs=1e-7)
    assert weibull.sample(KEY, (0, 5), capacity=8).status == pp.Status.BOUND_TOO_LOOSE
    rough = pp.Custom(Stateless(lambda _, x: 2 + jnp.sin(1e6 * x), lambda _, x: 3.0))
    assert np.isnan(rough.log_likelihood(events))


@pytest.mark.parametrize("share", [0.0, pytest.param(0.999, marks=slow)])
def test_a_low_bound_is_reported(share):
    with pytest.raises(ValueError, match="exceeds its `bound`"):
        pp.simulate(KEY, pp.Custom(OwnHawkes(1.0, 0.5, 2.0, share)), (0, 10))


@slow
def test_a_dead_time_under_a_bound_that_ends_with_it(precision):
    def bound(_, x):
        return jnp.where(x < 0.3, 0, 2.0), jnp.where(x < 0.3, 0.3 - x, jnp.inf)

    model = pp.Custom(Stateless(lambda _, x: jnp.where(x < 0.3, 0, 2.0), bound))
    gaps = np.diff(pp.simulate(KEY, model, (0, 2000)).to_numpy())
    assert gaps.min() > 0.29999
    assert_mean(gaps, 0.8)


@slow
def test_the_gradient_of_an_expectation():
    def slope(key):
        def value(branching):
            model = pp.Custom(OwnHawkes(1.0, branching, 2.0))
            return pp.expectation(key, model, lambda x: x.count, (0, 3), 300, capacity=96).value

        return jax.grad(value)(0.5)

    exact = jax.grad(lambda x: pp.count_moments(pp.Hawkes(1.0, Exponential(x, 2.0)), (0, 3))[0])(
        0.5
    )
    assert_mean(jax.lax.map(slope, jax.random.split(KEY, 30)), exact)


@slow
def test_a_network_with_too_many_parameters_for_newton(capsys):
    truth = pp.Renewal(pp.laws.Gamma(3.0, 3.0))
    train, test = (pp.simulate(x, truth, (0, 25), 64) for x in jax.random.split(KEY))
    model = pp.Custom(Network(eqx.nn.MLP(2, "scalar", 20, 1, jnp.tanh, key=KEY)))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))
    result = pp.fit(model, train, optimizer=optimizer, batch_size=8, progress=True)
    assert "step" in capsys.readouterr().err
    assert result.converged
    assert "no standard errors" in repr(result)
    assert pp.goodness_of_fit(result.model, test).p_value > SIGNIFICANCE
    with pytest.warns(pp.FitWarning, match="Not converged"):
        pp.fit(model, train, optimizer=optimizer, batch_size=8, max_steps=20)


@slow
@pytest.mark.parametrize("baseline", [1.5, -0.4])
@pytest.mark.parametrize("terms", [1, 2])
def test_a_rectified_intensity_integrates_through_its_kinks(baseline, terms):
    weights = np.array([[-1.0, 0.8], [0.9, -0.2]])[..., None] / np.full(terms, terms)
    model = pp.NonlinearHawkes([baseline, 1.0], SignedExponential(weights, [3.0] * terms), "relu")
    times, types = np.array([0.4, 1.5, 1.6, 3.0]), np.array([1, 0, 1, 0])

    def rate(t):
        drive = 3 * weights.sum(-1)[:, types] @ (np.exp(-3 * np.abs(t - times)) * (times < t))
        return np.maximum(np.array([baseline, 1.0]) + drive, 0)

    expected = integrate.quad_vec(rate, 0, 5, points=times, epsabs=1e-11, epsrel=0)[0]
    events = pp.Events.from_times(times, (0, 5), types=types)
    assert_allclose(model.compensator(5.0, events), expected, atol=1e-7)


def test_bad_models():
    for call, error, message in [
        (lambda: pp.Custom(pp.Poisson(1.0)), TypeError, "lacks"),
        (lambda: pp.Custom(SelfCorrecting), TypeError, "is a class"),
        (lambda: pp.Custom(SelfCorrecting(-1.0, 1.0)), ValueError, "growth"),
        (lambda: pp.Custom(SelfCorrecting([1.0, 2.0], 1.0)), ValueError, "shapes"),
        (
            lambda: pp.count_pmf(pp.Custom(SelfCorrecting(1, 1)), (0, 1), 3),
            TypeError,
            "expectation",
        ),
        (lambda: pp.Hawkes(1.0, SignedExponential(-0.5, 1.0)), TypeError, "NonlinearHawkes"),
        (lambda: pp.NonlinearHawkes(1.0, SignedExponential(-1, 1), "tanh"), ValueError, "link"),
        (lambda: SignedExponential([1.0, 2.0], [1.0]), ValueError, "Mismatched"),
    ]:
        with pytest.raises(error, match=message):
            call()


@slow
@pytest.mark.usefixtures("float32")
def test_strong_inhibition_keeps_a_finite_likelihood():
    model = pp.NonlinearHawkes(1.0, SignedExponential(-2.0, 60.0))
    events = pp.Events.from_times([0.4, 0.401, 0.9], (0, 1))
    value, slope = jax.value_and_grad(lambda m: m.log_likelihood(events))(model)
    assert -114 < value < -111
    assert np.isfinite(jax.tree.leaves(slope)).all()
