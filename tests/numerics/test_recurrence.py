from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxpp._numerics import recurrence

from ..helpers import accelerator_variants


def terms(shape):
    rng = np.random.default_rng(0)
    return jnp.asarray(rng.random(shape)), jnp.asarray(rng.normal(size=shape))


@pytest.mark.parametrize("solve", [recurrence.solve_by_loop, recurrence.solve_in_log_depth])
@pytest.mark.parametrize("shape", [(1,), (37,), (20, 3)])
@pytest.mark.parametrize("reverse", [False, True])
def test_both_variants_match_a_python_loop(solve, shape, reverse):
    factors, inputs = terms(shape)
    expected, x = np.zeros(shape), 0
    for i in range(shape[0])[:: -1 if reverse else 1]:
        expected[i] = x = np.asarray(factors)[i] * x + np.asarray(inputs)[i]
    actual = jax.jit(partial(solve, reverse=reverse))(factors, inputs)
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_derivative_rule_to_second_order():
    check_grads(jax.jit(recurrence.linear_recurrence), terms((9, 2)), order=2)


def test_running_folds_match_numpy():
    codes = np.random.default_rng(0).integers(0, 4, 50).astype(np.int32)
    np.testing.assert_array_equal(recurrence.running_sum(codes), np.cumsum(codes))
    np.testing.assert_array_equal(recurrence.running_max(codes), np.maximum.accumulate(codes))
    np.testing.assert_array_equal(recurrence.running_counts(codes, 4), np.eye(4)[codes].cumsum(0))


@pytest.mark.usefixtures("float32")
def test_running_sum_keeps_small_terms_in_float32_in_both_variants():
    steps = np.random.default_rng(0).exponential(size=100_000).astype(np.float32)
    exact = np.cumsum(steps, dtype=float)
    assert np.abs(np.cumsum(steps) - exact).max() > 0.1
    np.testing.assert_allclose(recurrence.extended_running_sum(steps).to_numpy(), exact, rtol=1e-11)
    with accelerator_variants():
        total = recurrence.continued_sum(recurrence.no_total(steps.dtype), steps[:64])[0]
        last, sums = jax.jit(recurrence.continued_sum)(total, steps[64:4096])
    np.testing.assert_allclose(sums.to_numpy(), exact[64:4096], rtol=1e-12)
    assert last.to_numpy() == sums.to_numpy()[-1]
