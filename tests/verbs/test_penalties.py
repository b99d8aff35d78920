"""Penalties, masks and minibatches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp
from jaxpp.kernels import Exponential, SignedExponential
from jaxpp.penalties import L1, L2

from ..helpers import approx, assert_trees_close

slow = pytest.mark.slow
KEY, LINKS = jax.random.key(0), np.array([[0.3, 0, 0], [0.4, 0, 0], [0, 0.3, 0.2]])


@pytest.fixture(scope="module")
def data():
    return pp.simulate(KEY, pp.Hawkes([0.5, 0.3, 0.4], Exponential(LINKS, 2.0)), (0, 30), 32)


def start():
    return pp.Hawkes(np.ones(3), Exponential(np.full((3, 3), 0.1), 1.0))


def slopes(model, data):
    return jax.grad(lambda m: jax.vmap(m.log_likelihood)(data).sum())(model)


def test_l1_gives_exact_zeros_at_the_penalised_maximum(data):
    result = pp.fit(start(), data, penalty=L1(150.0))
    branching, slope = result.model.kernel.branching, slopes(result.model, data)
    # Chance may add a weak link, so the conditions for a maximum are checked on those found.
    found = np.asarray(branching > 0)
    assert_array_equal(branching > 0.05, LINKS > 0)
    assert (branching == 0).sum() >= 4
    assert_allclose(slope.kernel.branching[found], 150, atol=0.01)
    assert np.all(slope.kernel.branching[~found] < 150)
    assert_allclose([*slope.baseline, slope.kernel.decay], 0, atol=0.01)
    assert result.penalty == approx(150 * branching.sum())
    assert result.log_likelihood == approx(jax.vmap(result.model.log_likelihood)(data).sum())
    assert result.aic == approx(2 * (4 + found.sum()) - 2 * result.log_likelihood)


def test_a_function_does_what_the_built_in_penalties_do(data):
    def by_hand(model):
        return 150 * jnp.abs(model.kernel.branching).sum() + 3 * model.kernel.decay**2

    built_in = pp.fit(start(), data, penalty=[L1(150.0), L2(3.0, on="kernel.decay")])
    result = pp.fit(start(), data, penalty=by_hand)
    assert_trees_close(result.model, built_in.model, atol=1e-6)
    assert_allclose(result.covariance, built_in.covariance, atol=1e-7)


@slow
def test_a_function_that_couples_the_types(data):
    def column_totals(model):
        return 200 * jnp.sum(model.kernel.branching.sum(0) ** 2)

    model = pp.fit(start(), data, penalty=column_totals).model
    excess = slopes(model, data).kernel.branching - jax.grad(column_totals)(model).kernel.branching
    assert_allclose(excess[model.kernel.branching > 0], 0, atol=0.02)


def test_a_mask_holds_entries_at_zero(data):
    allowed = np.tril(np.ones((3, 3), bool))
    allowed[1, 0] = False
    result = pp.fit(start(), data, mask=allowed)
    assert not result.model.kernel.branching[~allowed].any()
    inside = np.asarray(result.model.kernel.branching > 0)
    assert_allclose(slopes(result.model, data).kernel.branching[inside], 0, atol=0.01)
    assert "masked" in repr(result)
    assert result.aic == approx(2 * 9 - 2 * result.log_likelihood)


@slow
def test_minibatches_end_at_the_same_fit(data):
    options = {"penalty": L1(150.0), "mask": ~np.eye(3, k=1, dtype=bool)}
    result = pp.fit(start(), data, optimizer=optax.adam(0.05), batch_size=5, **options)
    assert_trees_close(result.model, pp.fit(start(), data, **options).model, atol=1e-5)
    assert_array_equal(result.model.kernel.branching > 0, LINKS > 0)


@slow
def test_l1_on_signed_weights():
    truth = pp.NonlinearHawkes([1.0, 0.5], SignedExponential([[-1.0, 0], [0.8, 0]], 2.0))
    data = pp.simulate(KEY, truth, (0, 30), 16)
    wrong = eqx.tree_at(lambda m: m.kernel.weights, truth, jnp.array([[0.5, -0.5], [-0.5, 0.5]]))
    result = pp.fit(wrong, data, penalty=L1(30.0), fixed="kernel.decay")
    signs, slope = np.sign(result.model.kernel.weights), slopes(result.model, data).kernel.weights
    assert_array_equal(signs, np.sign(truth.kernel.weights))
    assert_allclose(slope[:, 0], [-30, 30], atol=0.1)
    assert np.all(np.abs(slope[:, 1]) < 30)


def test_bad_options(data):
    for options, error, message in [
        ({"penalty": 0.1}, TypeError, "penalties.L1"),
        ({"penalty": L1(1.0, on="kernel.weights")}, ValueError, "`on`"),
        ({"penalty": L1([1.0, 2.0])}, ValueError, "shape"),
        ({"penalty": lambda m: m.baseline}, ValueError, "one number"),
        ({"mask": np.ones(3, bool)}, ValueError, "shape"),
        ({"mask": {"kernel.decay": False}}, ValueError, "held at zero"),
        ({"batch_size": 0}, ValueError, "batch_size"),
    ]:
        with pytest.raises(error, match=message):
            pp.fit(start(), data, **options)
