import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpp as pp
from jaxpp.kernels import Exponential

from ..helpers import SIGNIFICANCE, assert_mean, assert_trees_close, counting_compilations

KEY, WINDOW = jax.random.key(3), pp.Interval(0.0, 30.0)
MODEL = pp.Hawkes(1.0, Exponential(0.5, 2.0))


def test_a_path_depends_on_the_key_and_its_index_alone():
    many, few = (pp.simulate(KEY, MODEL, WINDOW, n) for n in (3001, 5))
    assert len(many) == 3001
    assert many.ok.all()
    for index in (0, 4, 3000):
        alone = MODEL.sample(jax.random.fold_in(KEY, index), WINDOW, capacity=500)
        assert_allclose(many[index].to_numpy(), alone.to_numpy(), rtol=1e-13)
    assert_allclose(few[4].to_numpy(), many[4].to_numpy(), rtol=1e-13)
    assert_allclose(pp.simulate(KEY, MODEL, WINDOW).to_numpy(), many[0].to_numpy(), rtol=1e-13)


@pytest.mark.parametrize("key", [jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")])
def test_counts_are_poisson_with_any_kind_of_key(key):
    counts = np.asarray(pp.simulate(key, pp.Poisson(0.1), WINDOW, n=20_000).count)
    expected = np.append(stats.poisson.pmf(range(9), 3), stats.poisson.sf(8, 3)) * len(counts)
    assert stats.chisquare(np.bincount(np.minimum(counts, 9)), expected).pvalue > SIGNIFICANCE


def test_growing_the_capacity_does_not_favour_small_counts():
    model, window = pp.Hawkes(0.2, Exponential(1.5, 1.0)), pp.Interval(0, 8)
    paths = pp.simulate(KEY, model, window, n=5000)
    mean, variance = model.rough_count(window)
    assert int(paths.count.max()) > 2 * (mean + 6.5 * np.sqrt(variance))
    assert_mean(paths.count, 0.2 * (6 * np.expm1(4) - 16))


@pytest.mark.parametrize("n", [None, 40])
def test_an_explosive_model_stops_at_the_stated_limit(n):
    with pytest.raises(RuntimeError, match=r"max_events=100000.*explosive.* 1\.5"):
        pp.simulate(KEY, pp.Hawkes(1.0, Exponential(1.5, 2.0)), WINDOW, n, max_events=100_000)


def test_a_request_too_large_for_memory_stops_before_it_starts():
    with pytest.raises(RuntimeError, match="events are expected"):
        pp.simulate(KEY, pp.Poisson(1e12), WINDOW)
    with pytest.raises(RuntimeError, match=r"max_bytes.*fewer paths"):
        pp.simulate(KEY, MODEL, WINDOW, n=10**9)


def test_nearby_parameters_and_sizes_reuse_the_compiled_program():
    other = pp.Hawkes(1.1, Exponential(0.45, 2.5))
    pp.simulate(KEY, MODEL, WINDOW, n=100)
    with counting_compilations() as compiled:
        pp.simulate(KEY, other, WINDOW, n=110)
    assert not compiled


def test_misuse_is_explained():
    for n in (0, -1, 2.5, "3"):
        with pytest.raises(ValueError, match="`n` must be a positive whole number"):
            pp.simulate(KEY, MODEL, WINDOW, n)
    with pytest.raises(TypeError, match=r"model\.sample"):
        jax.jit(lambda key: pp.simulate(key, MODEL, WINDOW))(KEY)
    with pytest.raises(TypeError, match="must be an Interval"):
        pp.simulate(KEY, MODEL, 10.0)
    with pytest.raises(ValueError, match="batch of intervals"):
        pp.simulate(KEY, MODEL, pp.Interval(0, [1, 2]))
    with pytest.raises(TypeError, match=r"`key`.*jax\.random\.key"):
        pp.simulate(0, MODEL, WINDOW)


@pytest.mark.slow
@pytest.mark.parametrize("families", [False, True])
def test_redrawing_only_the_paths_that_overflow_gives_the_same_batch(monkeypatch, families):
    key, model = jax.random.key(0), pp.Hawkes(1.0, pp.kernels.Exponential(0.6, 2.0))
    monkeypatch.setattr(pp.Hawkes, "rough_count", lambda *_: (120.0, 0.0))
    roomy = pp.simulate(key, model, (0, 10), 300, families=families)
    monkeypatch.setattr(pp.Hawkes, "rough_count", lambda *_: (24.0, 0.0))
    patched = pp.simulate(key, model, (0, 10), 300, families=families)
    assert_trees_close(patched, roomy, rtol=1e-13)


@pytest.mark.slow
def test_a_shape_on_which_llvm_stalls_without_a_barrier_compiles(float32):
    model = pp.Hawkes([0.8, 0.4, 0.4], pp.kernels.Exponential(np.full((3, 3), 0.15), 2.0))
    assert pp.simulate(jax.random.key(7), model, (0, 24), n=300).ok.all()
