import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from jax.test_util import check_grads
from scipy import special as scipy_special
from scipy import stats

from jaxpp._numerics import ciphers, special, variates
from jaxpp._numerics.elimination import solve_small
from jaxpp._numerics.kolmogorov import distance_survival
from jaxpp._runtime import vector_math

from ..helpers import SIGNIFICANCE


def test_logarithms_are_within_five_units_in_the_last_place():
    x = np.exp(np.random.default_rng(0).normal(size=(4, 50_000)) * [[1e-9], [0.3], [3], [100]])
    np.testing.assert_allclose(jax.jit(vector_math.log)(x), np.log(x), rtol=5 * 2.0**-52)
    np.testing.assert_allclose(
        jax.jit(vector_math.log_of_positive)(x), np.log(x), rtol=5 * 2.0**-52
    )
    x = np.append(x[:3] - 1, [1e-300, -1e-20])
    np.testing.assert_allclose(jax.jit(vector_math.log1p)(x), np.log1p(x), rtol=5 * 2.0**-52)


def test_logarithms_at_the_edges_of_their_domain():
    x = jnp.array([0.0, -1.0, 1.0, jnp.inf, jnp.nan, 1.7e308, 3e-308])
    np.testing.assert_allclose(vector_math.log(x), jnp.log(x), rtol=1e-15)
    check_grads(vector_math.log, (jnp.array([0.3, 2.0]),), order=2)
    check_grads(vector_math.log1p, (jnp.array([-0.3, 2.0]),), order=2)


def test_ratios_are_smooth_through_zero():
    x = np.array([-30, -0.26, -0.24, -0.04, 1e-9, 0.04, 0.06, 0.26, 3.0])
    np.testing.assert_allclose(special.expm1_ratio(x), scipy_special.exprel(x), rtol=1e-15)
    np.testing.assert_allclose(special.log1p_ratio(x[1:]), np.log1p(x[1:]) / x[1:], rtol=2e-15)
    assert jax.hessian(special.expm1_ratio)(jnp.array(0.0)) == pytest.approx(1 / 3)
    assert jax.hessian(special.log1p_ratio)(jnp.array(0.0)) == pytest.approx(2 / 3)


def test_threefry_is_jaxs_bit_for_bit():
    seed = jax.random.key_data(variates.seed_from(jax.random.key(7)))
    words = jax.random.bits(jax.random.key(8), (2, 100), jnp.uint32)
    np.testing.assert_array_equal(ciphers.threefry(seed, *words), threefry_2x32(seed, words))


def plain_philox(key, upper, lower):
    for _ in range(10):
        high, low = divmod(upper * 0xD256D193, 2**32)
        key, upper, lower = (key + 0x9E3779B9) % 2**32, high ^ key ^ lower, low
    return upper, lower


def test_philox_is_the_published_cipher_in_every_form(precision):
    # A known answer of Random123, the authors' library.
    assert plain_philox(0x13198A2E, 0x243F6A88, 0x85A308D3) == (0xDD7CE038, 0xF62A4C12)
    words = np.random.default_rng(0).integers(0, 2**32, (3, 50), np.uint32)
    expected = np.transpose([plain_philox(*map(int, x)) for x in words.T])
    for form in (ciphers.philox, jax.vmap(ciphers.philox), ciphers._in_single_words):
        np.testing.assert_array_equal(form(*jnp.asarray(words)), expected)
    by_key = jax.vmap(ciphers.philox, (0, None, None))(*words)
    np.testing.assert_array_equal(np.diagonal(by_key, 0, 1, 2), expected)


def test_the_exponential_over_its_whole_range():
    x = np.random.default_rng(0).uniform(-1, 1, (4, 50_000)) * [[1e-9], [0.4], [30], [708]]
    np.testing.assert_allclose(jax.jit(vector_math.exp)(x), np.exp(x), rtol=2 * 2.0**-52)
    edges = jnp.array([0.0, -np.inf, -1e300, -709.0, 709.78, 709.79, 1e300, np.inf, np.nan])
    expected = [1, 0, 0, 0, np.exp(709.78), np.inf, np.inf, np.inf, np.nan]
    np.testing.assert_allclose(jax.jit(vector_math.exp)(edges), expected, rtol=2 * 2.0**-52)
    check_grads(jax.jit(vector_math.exp), (jnp.array([-3.0, 0.0, 2.0]),), order=2)


def test_a_small_system_is_solved_with_pivoting():
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(9, 9, 2)) @ [1, 1j], random.normal(size=9) + 0j
    matrix[0, 0], matrix[1, 1] = 0, 1e-14
    np.testing.assert_allclose(solve_small(matrix, right), np.linalg.solve(matrix, right), 1e-12)
    check_grads(jax.jit(solve_small), (jnp.asarray(matrix.real), jnp.asarray(right.real)), order=1)


def test_exponentials_have_their_law_and_streams_are_independent(precision):
    seed, positions = variates.seed_from(jax.random.key(0)), jnp.arange(200_000)
    first, second = (np.asarray(variates.exponential(seed, s, positions), float) for s in (0, 1))
    assert 0 < first.min() < first.max() < np.inf
    assert stats.kstest(first, "expon").pvalue > SIGNIFICANCE
    assert stats.pearsonr(first, second).pvalue > SIGNIFICANCE


def test_categorical_never_picks_a_zero_weight():
    uniforms = jnp.array([1e-300, 0.2, 0.25, 0.26, 1.0])
    picked = variates.categorical(uniforms, jnp.array([0.0, 1.0, 0.0, 3.0, 0.0]))
    np.testing.assert_array_equal(picked, [1, 1, 1, 3, 3])


def test_the_series_for_sine_and_cosine():
    x = np.linspace(-np.pi / 2, np.pi / 2, 1001)
    values = vector_math.small_sine_and_cosine(jnp.asarray(x))
    np.testing.assert_allclose(values, [np.sin(x), np.cos(x)], rtol=0, atol=1e-15)


@pytest.mark.parametrize("count", [1, 2, 7, 140, 141, 1248, 99_999, 200_000])
def test_the_law_of_the_kolmogorov_smirnov_distance_is_scipys(count):
    distances = np.minimum(np.geomspace(0.02, 3, 12 if count > 2000 else 60) / count**0.5, 1)
    found = [distance_survival(x, count) for x in distances]
    np.testing.assert_allclose(found, stats.kstwo.sf(distances, count), rtol=1e-8)


def test_seeds_from_neighbouring_keys_and_tags_give_unrelated_streams():
    def family(number):
        root = variates.seed_from(jax.random.key(number))
        children = [variates.child_seed(root, tag) for tag in (0, 1)]
        crossed = [variates.child_seed(children[tag], 1 - tag) for tag in (0, 1)]
        seeds = jnp.stack([root, *children, *crossed])
        return seeds, jax.vmap(lambda x: variates.uniform(x, 0, jnp.int32(0)))(seeds)

    seeds, draws = jax.jit(jax.vmap(family))(jnp.arange(40_000))
    assert len(np.unique(jax.random.key_data(seeds).reshape(-1, 2), axis=0)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform").pvalue > SIGNIFICANCE
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) - np.eye(10)
    assert np.abs(correlations).max() < 4.5 / len(draws) ** 0.5


def test_the_logarithm_of_a_product_that_would_overflow():
    x = np.exp(np.random.default_rng(0).uniform(-100, 700, (128, 3)))
    np.testing.assert_allclose(vector_math.log_of_product(jnp.asarray(x)), np.log(x).sum(0), 1e-14)


def test_a_sum_of_logarithms_at_any_scale():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 64))
    for values in (x, np.full(64, 1e-300), np.full(64, 1.7e308)):
        assert vector_math.sum_of_logs(jnp.asarray(values)) == pytest.approx(
            np.log(values).sum(), 1e-13
        )
    for odd, expected in [(0.0, -np.inf), (np.inf, np.inf), (np.nan, np.nan)]:
        np.testing.assert_equal(
            float(vector_math.sum_of_logs(jnp.asarray(x).at[3].set(odd))), expected
        )
    np.testing.assert_allclose(jax.grad(vector_math.sum_of_logs)(jnp.asarray(x**0.9)), x**-0.9)
