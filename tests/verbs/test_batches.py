"""Batches of models, of histories, and of ragged sequences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp
from jaxpp._numerics.arrays import take
from jaxpp.kernels import Exponential

from ..helpers import approx, assert_mean

slow, KEY = pytest.mark.slow, jax.random.key(0)


def hawkes(baseline=1.0, branching=0.5):
    return pp.Hawkes(baseline, Exponential(branching, 2.0))


def test_each_models_path_is_its_own_sample_however_unequal_the_counts():
    # The first capacity is chosen from a few of the rows, which miss the large ones.
    rates = np.full(100, 2.0)
    rates[[1, 98]] = 700.0, 9000.0
    paths = pp.simulate_each(KEY, jax.vmap(pp.Poisson)(rates), (0, 1))
    assert paths.ok.all()
    assert paths.capacity == 12288
    for row in (0, 1, 98, 99):
        alone = pp.Poisson(rates[row]).sample(jax.random.fold_in(KEY, row), (0, 1), capacity=12288)
        assert_allclose(paths[row].to_numpy(), alone.to_numpy())


def test_many_paths_from_each_of_a_list_on_windows_of_their_own():
    models, ends = [hawkes(0.5, 0.2), hawkes(2.0, 0.8)], np.array([30.0, 5.0])
    paths = pp.simulate_each(KEY, models, pp.Interval(0, ends), n=50)
    assert paths.shape == (2, 50)
    for row, model in enumerate(models):
        alone = pp.simulate(jax.random.fold_in(KEY, row), model, (0, ends[row]), 50)
        assert_array_equal(paths.count[row], alone.count)
        assert_allclose(paths[row][7].to_numpy(), alone[7].to_numpy())


@slow
def test_families_patterns_fields_and_the_models_of_a_fit():
    models = jax.vmap(hawkes)(jnp.array([0.5, 1.0, 40.0]))
    families = pp.simulate_each(KEY, models, (0, 50), families=True)
    assert families.parent.shape == families.events.times.shape
    fitted = pp.fit_each(hawkes(), pp.simulate(KEY, hawkes(), (0, 300), 4)).model
    assert_allclose(pp.simulate_each(KEY, fitted, (0, 300), 20).count.mean(1), 600, rtol=0.25)
    thomas = jax.vmap(lambda rate: pp.Thomas(rate, 4.0, 0.05))(jnp.array([2.0, 200.0]))
    assert_mean(pp.simulate_each(KEY, thomas, pp.Box([0, 0], [1, 1]), 200).count.T, [8, 800])
    cox = jax.vmap(lambda x: pp.Cox(pp.fields.CIR(x, 2.0, 0.5, 2.0)))(jnp.array([0.01, 5.0]))
    assert_mean(pp.simulate_each(KEY, cox, (0, 200), 64).count.T, 400)


def test_bad_batches_of_models():
    rates = jax.vmap(pp.Poisson)(jnp.array([1.0, 2.0]))
    for models, window, error, message in [
        (hawkes(), (0, 1), ValueError, "For one model, use `simulate`"),
        ([], (0, 1), ValueError, "one or more models"),
        ([hawkes(), pp.Poisson(1.0)], (0, 1), ValueError, "differ only in their numbers"),
        (jax.vmap(pp.Poisson)(jnp.array([1.0, -2.0])), (0, 1), ValueError, "model 1, `rate`"),
        (rates, pp.Interval(0, np.ones(3)), ValueError, "There are 2 models"),
        (np.ones(2), (0, 1), TypeError, "needs a model"),
    ]:
        with pytest.raises(error, match=message):
            pp.simulate_each(KEY, models, window)
    with pytest.raises(RuntimeError, match="max_bytes"):
        pp.simulate_each(KEY, rates, (0, 1e4), max_bytes=1e5)
    with pytest.raises(TypeError, match="does not trace"):
        jax.jit(lambda key: pp.simulate_each(key, rates, (0, 1)))(KEY)


def test_a_forecast_of_a_batch_is_that_of_each_sequence():
    each = [pp.Events.from_times(np.linspace(1, end, n), (0, end)) for n, end in [(2, 9), (40, 3)]]
    paths = pp.forecast(KEY, hawkes(), each, np.array([2.0, 1.0]), 300)
    assert paths.shape == (2, 300)
    assert paths.count_quantiles([0.1, 0.5, 0.9]).shape == (2, 3)
    for row, horizon in enumerate([2.0, 1.0]):
        alone = pp.forecast(jax.random.fold_in(KEY, row), hawkes(), each[row], horizon, 300)
        assert_array_equal(paths.count[row], alone.count)
        assert hawkes().log_likelihood(paths[row][5]) == approx(hawkes().log_likelihood(alone[5]))
    with pytest.raises(ValueError, match="one for each"):
        pp.forecast(KEY, hawkes(), each, [1.0, 2.0, 3.0], 10)


@pytest.mark.parametrize("with_history", [False, True])
def test_minibatches_hold_every_sequence_once_with_little_padding(with_history):
    lengths = np.random.default_rng(0).lognormal(3.5, 1.0, 301).astype(int) + 2
    batch = pp.stack([pp.Events.from_times(np.arange(n), (0, n)) for n in lengths])
    batch = batch.split(0.0)[1] if with_history else batch
    epoch = list(pp.minibatches(KEY, batch, 16))
    assert len({x.times.shape for x in epoch}) <= 6
    assert max(map(len, epoch)) <= 16
    assert sum(x.times.size for x in epoch) < 2 * lengths.sum() < batch.times.size / 4
    found = np.concatenate([x.window.measure for x in epoch])
    assert_array_equal(np.sort(found[found > 0]), np.sort(lengths))
    total = sum(np.sum(jax.vmap(pp.Poisson(2.0).log_likelihood)(x)) for x in epoch)
    assert total == approx(np.log(2) * int(batch.count.sum()) - 2 * lengths.sum())
    again, other = (next(pp.minibatches(x, batch, 16)) for x in (KEY, jax.random.key(1)))
    assert again.count.tolist() == epoch[0].count.tolist() != other.count.tolist()
    with pytest.raises(ValueError, match="takes a batch"):
        pp.minibatches(KEY, take(batch, 0), 16)
