import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpp as pp

from ..helpers import approx, assert_mean, counting_compilations

slow = pytest.mark.slow
KEY, TEN = jax.random.key(0), (0.0, 10.0)


def count(events):
    return events.count


def test_it_is_the_mean_over_the_paths_of_simulate():
    def statistic(events):
        return {"count": events.count, "early": events.times[:2] < 1}

    model = pp.Poisson(2.0)
    value, error = pp.expectation(KEY, model, statistic, TEN, 2501)
    for name, column in jax.vmap(statistic)(pp.simulate(KEY, model, TEN, 2501)).items():
        column = np.asarray(column, float)
        assert_allclose(value[name], column.mean(0), rtol=1e-12)
        assert_allclose(error[name], column.std(0, ddof=1) / 2501**0.5, rtol=1e-10)
    with counting_compilations() as compiled:
        pp.expectation(KEY, pp.Poisson(2.1), lambda x: statistic(x), TEN, 2501)
    assert not compiled


def test_an_overflow_spoils_the_value_and_the_gradient():
    def estimate(rate):
        return pp.expectation(KEY, pp.Poisson(rate), count, TEN, 100, capacity=24)

    spoiled = estimate(2.0)
    assert not spoiled.ok
    assert "capacity" in repr(spoiled)
    assert np.isnan([*spoiled, jax.grad(lambda x: estimate(x).value)(2.0)]).all()


@slow
def test_the_capacity_grows_unless_it_is_given():
    explosive = pp.Hawkes(1.0, pp.kernels.Exponential(1.4, 1.0))
    value, error = pp.expectation(KEY, explosive, count, TEN, 500)
    assert abs(value - pp.count_moments(explosive, TEN)[0]) < 4 * error


@slow
def test_slope_of_the_mean_count():
    model = pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0))
    gradient = jax.grad(lambda m, key: pp.expectation(key, m, count, TEN, 50_000).value)
    slopes = [gradient(model, key).kernel.branching for key in jax.random.split(KEY, 20)]
    assert_mean(slopes, 34.00118)
    assert np.std(slopes) < 0.7


def test_two_paths_give_unbiased_slopes_in_the_model_and_the_statistic():
    def value(x, key):
        model = pp.Poisson(x[0])
        return pp.expectation(key, model, lambda e: x[1] ** e.count, (0, 1), 2, capacity=16).value

    with jax.numpy_dtype_promotion("standard"):
        slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(
            jnp.array([1.5, 0.6]), jax.random.split(KEY, 20_000)
        )
    assert_mean(slopes, np.exp(-0.6) * np.array([-0.4, 1.5]))


@slow
def test_second_derivatives_and_a_baseline_that_absorbs_a_constant():
    def value(rate, key, offset=0.0):
        def statistic(events):
            return events.count.astype(float) ** 2 + offset

        return pp.expectation(key, pp.Poisson(rate), statistic, (0, 1), 500, capacity=32).value

    assert jax.grad(value)(2.0, KEY, 1e4) == approx(jax.grad(value)(2.0, KEY), rel=1e-8)
    assert_mean(jax.lax.map(lambda x: jax.hessian(value)(2.0, x), jax.random.split(KEY, 200)), 2)


@slow
def test_the_gradient_over_ten_million_paths_needs_under_a_megabyte():
    def value(rate):
        return pp.expectation(KEY, pp.Poisson(rate), count, TEN, 10**7, capacity=64).value

    compiled = jax.jit(jax.grad(value)).lower(2.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e6


@slow
def test_biased_gradients_are_refused():
    def slope(build, statistic=count, window=TEN, at=0.5):
        def value(x):
            return pp.expectation(KEY, *build(x, statistic, window), 50, capacity=64).value

        return jax.grad(value)(at)

    poisson = pp.Poisson(1.0)
    for build in (
        lambda x, f, w: (poisson, f, (0.0, x)),
        lambda x, f, w: (poisson, lambda e: jnp.sum(e.mask & (e.times < x)), w),
        lambda x, f, w: (pp.Poisson(x - 0.5), f, w),
        lambda x, f, w: (pp.Thinned(poisson, 2 * x), f, w),
        lambda x, f, w: (pp.Thinned(poisson, lambda t: t > x), f, w),
        lambda x, f, w: (pp.Mapped(poisson, lambda t: t * x), f, w),
        lambda x, f, w: (pp.Marked(poisson, pp.laws.Uniform(0.0, x)), f, w),
        lambda x, f, w: (pp.Poisson(pp.rates.PiecewiseConstant([x], [1.0, 2.0])), f, w),
    ):
        with pytest.raises(ValueError, match="biased"):
            slope(build)
    kinked = slope(lambda x, f, w: (poisson, lambda e: jnp.maximum(e.times[0] - x, 0), w))
    assert -1 < kinked < 0


@slow
def test_only_the_biased_entries_of_a_gradient_are_nan():
    model = pp.Poisson([1.0, 0.0])
    slope = eqx.filter_grad(lambda m: pp.expectation(KEY, m, count, TEN, 4000).value)(model)
    assert_allclose(slope.rate, [10, np.nan], rtol=0.1)


def test_bad_arguments():
    with pytest.raises(ValueError, match="`n`"):
        pp.expectation(KEY, pp.Poisson(1.0), count, TEN, 1)
    with pytest.raises(TypeError, match="statistic"):
        pp.expectation(KEY, pp.Poisson(1.0), 3, TEN, 10)
    with pytest.raises(TypeError, match="capacity"):
        jax.jit(lambda m: pp.expectation(KEY, m, count, TEN, 10))(pp.Poisson(1.0))
