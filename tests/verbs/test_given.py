"""Continuing a history in the pure core: `sample` and `expectation` with `given`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp
from jaxpp.kernels import Exponential

from ..helpers import approx, assert_mean, direct_log_likelihood

slow, KEY = pytest.mark.slow, jax.random.key(0)
KEYS = jax.random.split(KEY, 4000)


def hawkes(branching=0.5):
    return pp.Hawkes(1.0, Exponential(branching, 1.0))


def one_event(origin=0.0):
    return pp.Events.from_times([origin], (origin - 1, origin))


def mean_count(branching, start, end):
    """After one event at 0. The mean intensity relaxes at the rate 1 − branching."""
    rate, level = 1 - branching, 1 / (1 - branching)
    excess = (1 + branching - level) / rate
    return level * (end - start) + excess * (jnp.exp(-rate * start) - jnp.exp(-rate * end))


@jax.jit
def draw(model, window, given):
    return jax.vmap(lambda key: model.sample(key, window, capacity=48, given=given))(KEYS)


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_the_mean_count_after_an_event(precision, origin, start):
    paths = draw(hawkes(), pp.Interval(origin + start, origin + 2), one_event(origin))
    assert paths.ok.all()
    assert float(mean_count(0.5, 0, 2)) == approx(3.367879, abs=1e-6)
    assert_mean(paths.count, float(mean_count(0.5, start, 2)))
    assert_mean(paths.history.count, 1 + float(mean_count(0.5, 0, start)))
    assert paths[0].window.to_numpy() == (origin + start, origin + 2)


def test_a_continuation_is_scored_and_continued_given_all_that_came_before():
    model = hawkes()
    first = model.sample(KEYS[1], (1, 4), capacity=32, given=one_event())
    second = model.sample(KEYS[3], (4, 7), capacity=32, given=first)
    times = np.hstack([first.history.to_numpy(), first.to_numpy(), second.to_numpy()])
    assert min(first.count, second.count) > 0
    expected = direct_log_likelihood(model, times, np.zeros(len(times), int), 4, 7)
    assert model.log_likelihood(second) == approx(expected)


def test_a_batch_of_histories_with_windows_of_their_own():
    pasts = pp.stack([pp.Events.from_times(np.full(n, 1.0 + n), (0, 1 + n)) for n in (0, 6)])

    @jax.jit
    @jax.vmap
    def counts(given):
        window = pp.Interval(given.window.end, given.window.end + 0.5)
        return draw(hawkes(), window, given).count

    for found, n in zip(counts(pasts), (0, 6), strict=True):
        assert_mean(found, 1 + (n - 2) * -np.expm1(-0.25))


def test_bad_input_is_a_status_under_jit_and_an_error_outside():
    window, given = pp.Interval(0, 2), one_event()
    assert_array_equal(draw(hawkes(), pp.Interval(-0.5, 2), given).status, pp.Status.INVALID_WINDOW)
    cut = replace(given, status=jnp.int32(pp.Status.OVERFLOW))
    assert_array_equal(draw(hawkes(), window, cut).status, pp.Status.INVALID_HISTORY)
    explosive = draw(hawkes(20.0), window, given)
    assert_array_equal(explosive.status, pp.Status.OVERFLOW)
    assert np.isnan(hawkes().log_likelihood(explosive[0]))
    with pytest.raises(ValueError, match="must not start before"):
        hawkes().sample(KEY, (-0.5, 2), capacity=8, given=given)
    with pytest.raises(TypeError, match="cannot take `given`"):
        pp.Binomial(3).sample(KEY, window, capacity=8, given=given)
    with pytest.raises(ValueError, match="got a batch"):
        hawkes().sample(KEY, window, capacity=8, given=pp.stack([given]))
    with pytest.raises(ValueError, match="not ok"):
        pp.expectation(KEY, hawkes(), lambda x: x.count, window, 10, given=cut)


def test_an_expectation_is_the_mean_over_the_paths_of_a_forecast():
    found = pp.expectation(KEY, hawkes(), lambda x: x.count, (0, 2), 500, given=one_event())
    assert found.value == approx(pp.forecast(KEY, hawkes(), one_event(), 2.0, 500).count.mean())


@pytest.mark.core
def test_its_gradient_in_the_model_and_in_the_history():
    def estimate(key, branching, time):
        given = pp.Events.from_padded(time[None], 1, pp.Interval(-2, 0))
        options = {"capacity": 48, "given": given}
        return pp.expectation(
            key, hawkes(branching), lambda x: x.count, (1, 2), 500, **options
        ).value

    def exact(branching, time):
        rate = 1 - branching
        faded = branching * jnp.expm1(time) * (jnp.exp(-rate) - jnp.exp(-2 * rate)) / rate
        return mean_count(branching, 1, 2) + faded

    at = (jnp.array(0.5), jnp.array(-0.3))
    slopes = jax.jit(jax.vmap(lambda key: jax.grad(estimate, (1, 2))(key, *at)))(KEYS[:60])
    assert_mean(np.transpose(slopes), jax.grad(exact, (0, 1))(*at))
    assert_allclose(np.mean(slopes, 1), jax.grad(exact, (0, 1))(*at), rtol=0.2)


@slow
def test_a_gradient_that_would_be_biased_is_refused():
    given = pp.Events.from_times([0.2, 0.9], (0, 1))

    def by_shape(shape):
        model = pp.RenewalHawkes(pp.laws.Gamma(shape, 0.1), Exponential(0.3, 1.0))
        return pp.expectation(KEY, model, lambda x: x.count, (1, 2), 50, given=given).value

    def by_end(end):
        given = pp.Events.from_padded(jnp.array([0.2]), 1, pp.Interval(0, end))
        return pp.expectation(KEY, hawkes(), lambda x: x.count, (1, 2), 50, given=given).value

    with pytest.raises(ValueError, match="too short for the window to resolve"):
        jax.grad(by_shape)(0.1)
    with pytest.raises(ValueError, match="window's ends"):
        jax.grad(by_end)(0.5)
