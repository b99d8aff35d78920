import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxpp._numerics import sorting, trees, variates
from jaxpp._numerics.extended import Extended


def test_path_sums_match_walking_to_the_root():
    rng = np.random.default_rng(0)
    links = np.array(
        [rng.integers(max(i - 3, -1), i) if i % 17 else -1 for i in range(50)], np.int32
    )
    values, sums, roots = rng.normal(size=50), np.zeros(50), np.arange(50)
    for node, link in enumerate(links):
        sums[node], roots[node] = (
            (values[node], node) if link < 0 else (values[node] + sums[link], roots[link])
        )
    np.testing.assert_allclose(trees.path_sums(jnp.asarray(links), values), sums)
    np.testing.assert_array_equal(
        trees.sum_to_root(jnp.asarray(links), jnp.asarray(values))[1], roots
    )
    check_grads(jax.jit(lambda x: trees.path_sums(jnp.asarray(links), x) ** 2), (values,), order=2)


@pytest.mark.parametrize("sort", [sorting.argsort_by_comparison, sorting.argsort_by_packing])
@pytest.mark.parametrize("spacing", [1.0, 1e-19])
def test_both_sorts_are_stable_even_below_the_packing_resolution(sort, spacing):
    values = np.random.default_rng(0).integers(0, 90, 300) * spacing
    values[7] = 100.0
    order = jax.jit(sort)(Extended.of(values), jnp.int32(250))
    np.testing.assert_array_equal(
        order, [*np.argsort(values[:250], kind="stable"), *range(250, 300)]
    )


def test_each_draw_searches_its_own_row():
    rng = np.random.default_rng(0)
    weights, rows, uniforms = (
        rng.random((4, 11)),
        rng.integers(0, 4, 200, np.int32),
        rng.random(200),
    )
    totals = weights.cumsum(1)[rows]
    expected = np.sum(totals < uniforms[:, None] * totals[:, -1:], axis=1)
    np.testing.assert_array_equal(
        variates.categorical_by_row(*map(jnp.asarray, (uniforms, weights, rows))), expected
    )
