"""Maximum likelihood in the pure core, and its implicit derivatives."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpp as pp
from jaxpp._numerics.arrays import take
from jaxpp.kernels import Exponential

from ..helpers import accelerator_code, approx, assert_trees_close

slow, core, KEY = pytest.mark.slow, pytest.mark.core, jax.random.key(0)


def hawkes(baseline=1.0, branching=0.5, decay=2.0):
    return pp.Hawkes(baseline, Exponential(branching, decay))


@core
def test_a_batch_of_fits_reaches_the_maxima_of_fit_in_any_unit(precision):
    batch = pp.simulate(KEY, hawkes(), (0, 200), 8)
    expected = pp.fit_each(hawkes(), batch)
    solve = jax.jit(jax.vmap(pp.mle, (None, 0)))
    for unit in (1.0, 1e-5, 1e6):
        scaled = pp.Events.from_padded(batch.times * unit, batch.count, (0, 200 * unit))
        found = solve(hawkes(30 / unit, 0.05, 0.4 / unit), scaled)
        assert found.converged.all()
        estimates = found.model.baseline * unit, found.model.kernel.branching
        assert_allclose(estimates, jax.tree.leaves(expected.model)[:2], rtol=5e-4)
        shifted = np.asarray(found.log_likelihood) + np.asarray(batch.count) * np.log(unit)
        assert_allclose(shifted, expected.log_likelihood, atol=5e-3)


@core
def test_derivatives_in_the_data_and_in_a_fixed_parameter_are_those_of_refitting():
    times = pp.simulate(KEY, hawkes(), (0, 30)).to_numpy()

    @jax.jit
    def estimate(x):
        events = pp.Events.from_padded(x[3:], len(times), pp.Interval(0, x[2]))
        found = pp.mle(hawkes(x[0], 0.2, x[1]), events, fixed="kernel.decay")
        return jnp.stack([found.model.kernel.branching, found.log_likelihood])

    x = np.hstack([0.4, 2.0, 30.0, times])
    differences = [(estimate(x + e) - estimate(x - e)) / 2e-6 for e in 1e-6 * np.eye(len(x))]
    assert_allclose(jax.jacrev(estimate)(x).T, differences, rtol=1e-5, atol=1e-6)
    assert "stablehlo" in accelerator_code(jax.jacrev(estimate), x)


def test_a_closed_form_to_second_order_with_an_estimate_on_its_boundary():
    def rates(end):
        events = pp.Events.from_padded(jnp.arange(3.0), 3, pp.Interval(0, end), types=[0, 0, 0])
        return pp.mle(pp.Poisson([1e4, 1.0]), events).model.rate

    assert rates(4.0).tolist() == [approx(0.75), 0]
    assert_allclose(jax.hessian(rates)(4.0), [6 / 4**3, 0])


def test_failure_stays_in_its_row():
    def rate(times, max_steps=50):
        events = pp.Events.from_padded(times, 2, pp.Interval(0, 10))
        found = pp.mle(pp.Poisson(pp.rates.LogLinear(0.0, 0.0)), events, max_steps=max_steps)
        return found.model.rate.slope, found.converged

    def masked(rows):
        slopes, converged = jax.vmap(rate)(rows)
        return jnp.where(converged, slopes, 0).sum(), (slopes, converged)

    # A maximum, unsorted times, and a likelihood that is unbounded.
    rows = jnp.array([[2.0, 7.0], [7.0, 2.0], [10.0, 10.0]])
    gradient, (slopes, converged) = jax.jit(jax.grad(masked, has_aux=True))(rows)
    assert converged.tolist() == [True, False, False]
    assert np.isnan(slopes).tolist() == [False, True, False]
    assert (gradient > 0).tolist() == [[True, True], [False, False], [False, False]]
    assert np.isfinite(gradient).all()
    assert np.isnan(jax.grad(lambda x: rate(x, 1)[0])(rows[0])).all()


@slow
def test_a_pool_and_a_kernel_that_the_data_does_not_want():
    batch = pp.simulate(KEY, hawkes(), (0, 50), 6)
    assert_trees_close(pp.mle(hawkes(), batch).model, pp.fit(hawkes(), batch).model, rtol=1e-4)
    regular = pp.simulate(KEY, pp.Renewal(pp.laws.Gamma(8.0, 8.0)), (0, 100), 1)
    found = pp.mle(hawkes(), take(regular, 0))
    assert found.converged
    assert found.model.kernel.branching == 0
    assert found.model.baseline == approx(regular.count[0] / 100)


@slow
def test_a_batch_in_uneven_groups_has_the_maximum_and_the_derivatives_of_the_whole(monkeypatch):
    def model(decay):
        return pp.RenewalHawkes(pp.laws.Gamma(2.0, 2.0), Exponential(0.4, decay))

    batch = pp.simulate(KEY, model(2.0), (0, 20), 7)
    module = importlib.import_module("jaxpp._verbs.fitting.mle")

    def solved():
        def estimates(decay):
            found = pp.mle(model(decay), batch, fixed="kernel.decay")
            return jnp.stack([found.model.gaps.shape, found.log_likelihood]), found

        jax.clear_caches()
        return len(module._grouped(model(2.0), batch)[1]), *jax.jacrev(estimates, has_aux=True)(2.0)

    whole = solved()
    monkeypatch.setattr(module, "largest_array", lambda *_: module._NUMBERS_AT_ONCE // 3)
    parts = solved()
    jax.clear_caches()
    assert (whole[0], parts[0]) == (1, 3)
    assert whole[2].converged
    assert_trees_close(parts[1:], whole[1:], rtol=1e-7)


@slow
def test_a_batch_of_many_groups_reaches_the_maximum_of_fit(precision):
    batch = pp.simulate(KEY, hawkes(), (0, 200), 1001)
    module = importlib.import_module("jaxpp._verbs.fitting.mle")
    assert len(module._grouped(hawkes(), batch)[1]) > 1
    found = pp.mle(hawkes(), batch)
    assert found.converged
    assert_trees_close(found.model, pp.fit(hawkes(), batch).model, rtol=1e-4)


@slow
def test_memory_does_not_grow_with_a_batch_of_a_quadratic_likelihood():
    magnitudes = pp.laws.GutenbergRichter(1.0, 3.0)
    model = pp.SpaceTimeETAS(1.2, 0.05, 0.9, 0.1, 1.3, 3.0, 0.01, 0.8, 1.7, magnitudes=magnitudes)
    window = pp.SpaceTime(pp.Interval(0, 20), pp.Box([0, 0], [1, 1]))
    batch = pp.simulate(KEY, model, window, 256)
    assert batch.capacity >= 128

    def memory(size):
        compiled = jax.jit(pp.mle).lower(model, batch[:size]).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(256) < min(1.25 * memory(64), 2.5e9)


def test_bad_input():
    events = pp.Events.from_times([1.0], (0, 2))
    with pytest.raises(TypeError, match="needs a likelihood"):
        pp.mle(pp.Thomas(1.0, 2.0, 0.1), events)
    with pytest.raises(ValueError, match="no free parameter"):
        pp.mle(pp.Poisson(1.0), events, fixed="rate")
    with pytest.raises(ValueError, match="`fixed` names"):
        pp.mle(pp.Poisson(1.0), events, fixed="decay")
    with pytest.raises(ValueError, match="its limit is 2,048"):
        pp.mle(hawkes(np.ones(50), np.zeros((50, 50))), events)
