"""Results as data frames, and in storage."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

from ..helpers import through_equinox

LABELS = ("sell", "buy")


@pytest.fixture(scope="module")
def batch():
    random = np.random.default_rng(0)
    columns = [(random.uniform(0, 30, 60), random.choice(LABELS, 60)) for _ in range(2)]
    return pp.stack(pp.Events.from_times(t, (0, 30), types=k, labels=LABELS) for t, k in columns)


@pytest.fixture(scope="module")
def fits(batch):
    model = pp.Hawkes([1.0, 1.0], pp.kernels.Exponential(np.full((2, 2), 0.1), 2.0))
    return pp.fit_each(model, batch, fixed="kernel.decay", mask=[[True, False], [True, True]])


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_fit_as_a_frame_has_the_users_labels(fits, library):
    def column(frame, name):
        return frame[name].to_pylist() if library == "pyarrow" else frame[name].to_list()

    frame, one = fits.to_frame(library), fits[1].to_frame(library)
    assert column(frame, "sequence") == [0] * 7 + [1] * 7
    assert column(one, "parameter")[3] == "kernel.branching[0, 1]"
    assert column(one, "target")[:6] == ["sell", "buy", "sell", "sell", "buy", "buy"]
    assert column(one, "source")[2:6] == ["sell", "buy", "sell", "buy"]
    assert [column(one, "note")[row] for row in (0, 3, 6)] == ["", "masked", "fixed"]
    for name, tree in (("estimate", fits[1].model), ("standard_error", fits[1].standard_errors)):
        expected = np.hstack([np.ravel(x) for x in jax.tree.leaves(tree)])
        assert_array_equal(column(one, name), expected)
        assert_array_equal(column(frame, name)[7:], expected)


def test_a_rate_for_each_type_has_its_label(batch):
    frame = pp.fit(pp.Poisson([pp.rates.LogLinear(0.0, 0.0)] * 2), batch[0]).to_frame()
    assert frame["target"].tolist() == ["sell", "sell", "buy", "buy"]


def test_other_results_as_frames(fits, batch):
    test = pp.goodness_of_fit(fits[0].model, batch)
    assert test.to_frame().set_index("type")["p_value"]["buy"] == test.p_value[1]
    value = {"a": jnp.ones(()), "b": jnp.array([2.0, 3.0])}
    frame = pp.Estimate(value, jax.tree.map(jnp.sqrt, value), jnp.int32(0), 5).to_frame()
    assert frame["statistic"].tolist() == ["a", "b[0]", "b[1]"]
    assert_allclose(frame["standard_error"] ** 2, frame["value"])
    moves = pp.credit.fit_matrix([[0.9, 0.1], [0, 1]]).to_frame()
    assert_allclose(moves, [[0, 1, -np.log(0.9)]])
    with pytest.raises(ValueError, match="`library` must be"):
        test.to_frame("excel")


def test_results_survive_pickle_and_equinox(fits, batch):
    tests = [pp.goodness_of_fit(fits[row].model, batch) for row in (0, 1)]
    for result, like in ((fits[0], fits[1]), tests):
        assert repr(result) != repr(like)
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert repr(through_equinox(result, like)) == repr(result)
    first, second = (pp.Estimate(jnp.ones(()), jnp.ones(()), jnp.int32(0), n) for n in (5, 9))
    assert through_equinox(first, second).n == 5
    assert eqx.tree_equal(pickle.loads(pickle.dumps(pp.Interrupted(first))).estimate, first)


def test_times_pickled_in_64_bits_keep_their_digits_in_32():
    times = 1.7e9 + np.array([0.25, 1.5])
    stored = pickle.dumps(pp.Events.from_times(times, (1.7e9, 1.7e9 + 2)))
    with jax.enable_x64(False):
        events = pickle.loads(stored)
        assert_array_equal(events.to_numpy(), times)
        assert_array_equal(events.gaps[:2], [0.25, 1.25])


def test_data_and_models_print_what_they_hold(batch):
    assert (
        repr(batch[0]) == "Events(60 in Interval(0.0, 30.0), labels=('sell', 'buy'), capacity=64)"
    )
    assert "batch of 2, 120 in all" in repr(batch)
    assert "OVERFLOW" in repr(pp.Poisson(99.0).sample(jax.random.key(0), (0, 1), capacity=4))
    assert repr(pp.Poisson([1.5, 2.0])) == "Poisson(rate=[1.5, 2])"
    assert jax.jit(lambda *x: len(repr(x)))(batch, pp.Poisson(1.0)) > 0
    with pytest.raises(TypeError, match="time since then"):
        batch.split("2021-03-04")
