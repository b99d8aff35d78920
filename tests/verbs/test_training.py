"""Training through `fit`: early stopping, dropout and checkpoints."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import jaxpp as pp
from jaxpp import neural

from ..helpers import SIGNIFICANCE, approx, assert_trees_close

slow, core, KEYS = pytest.mark.slow, pytest.mark.core, jax.random.split(jax.random.key(0), 6)
pytestmark = pytest.mark.usefixtures("float32")
ADAM = optax.adam(0.03)


class Noisy(eqx.Module):
    """A Poisson process whose dropout halves or doubles the rate."""

    log_rate: jax.Array
    factor: jax.Array | int = 1

    def initial_state(self, start):
        return ()

    def update(self, state, elapsed, kind):
        return ()

    def log_intensity(self, state, elapsed):
        return self.log_rate + jnp.log(1.0 * self.factor)

    def compensator(self, state, elapsed):
        return jnp.exp(self.log_intensity(state, elapsed)) * elapsed

    def with_dropout(self, key):
        return Noisy(self.log_rate, jnp.where(jax.random.bernoulli(key), 0.5, 2.0))


def poisson(key, rate, n=64):
    return pp.simulate(key, pp.Poisson(rate), (0, 10), n)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=pp.FitWarning):
        return pp.fit(*arguments, **options)


def test_training_stops_early_with_the_model_that_scored_best():
    # On its way from 1 to 4, the rate passes that of the validation data.
    data, held_out = poisson(KEYS[0], 4.0), poisson(KEYS[1], 2.0)
    result = pp.fit(
        pp.Poisson(1.0), data, validation=held_out, patience=3, optimizer=optax.adam(0.005)
    )
    record = result.training
    assert result.converged
    assert result.model.rate.dtype == np.float32
    assert result.model.rate == approx(held_out.count.mean() / 10, rel=0.05)
    assert record.best_step == record.steps[np.argmax(record.validation)] == record.steps[-4]
    for events, expected in [
        (data, result.log_likelihood / result.count),
        (held_out, record.validation.max()),
    ]:
        total = np.sum(jax.vmap(result.model.log_likelihood)(events))
        assert expected == approx(total / int(events.count.sum()), rel=1e-5)
    assert np.all(np.diff(record.training) > 0)
    assert f"that of step {record.best_step}" in repr(result)


def test_dropout_has_a_key_for_each_sequence_and_is_off_afterwards():
    data = poisson(KEYS[0], 2.0)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 300))
    result = pp.fit(pp.Custom(Noisy(0.0)), data, optimizer=optimizer)
    # The mean factor is 1.25, and the fit makes up for it.
    assert np.exp(result.model.module.log_rate) == approx(data.count.mean() / 12.5, rel=0.05)
    assert result.model.module.factor == 1


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    data, path = poisson(KEYS[0], 2.0), tmp_path / "run.jaxpp"
    options = {"optimizer": ADAM, "validation": data[:9], "key": KEYS[2], "batch_size": 20}
    whole = quietly(pp.Custom(Noisy(-4.0)), data, **options, max_steps=130)
    with pytest.warns(pp.FitWarning, match="reached its limit of 50 steps"):
        pp.fit(pp.Custom(Noisy(-4.0)), data, **options, max_steps=50, checkpoint=path)
    assert pp.load(path)["history"][-1, 0] == 40
    for _ in range(2):
        resumed = quietly(pp.Custom(Noisy(-4.0)), data, **options, max_steps=130, checkpoint=path)
        assert_trees_close((resumed.model, resumed.training), (whole.model, whole.training), rtol=0)
    other = quietly(pp.Custom(Noisy(-4.0)), data, **options | {"key": KEYS[3]}, max_steps=130)
    assert other.model.module.log_rate != whole.model.module.log_rate

    stored = path.read_bytes()
    for change in ({"key": KEYS[3]}, {"optimizer": optax.sgd(0.1)}, {"validation": data[:8]}):
        with pytest.raises(ValueError, match="not a checkpoint of this fit"):
            pp.fit(pp.Custom(Noisy(-4.0)), data, **options | change, checkpoint=path)
    with pytest.raises(ValueError, match="has taken 120 steps"):
        pp.fit(pp.Custom(Noisy(-4.0)), data, **options, max_steps=60, checkpoint=path)
    assert path.read_bytes() == stored
    pp.save(path, whole)
    assert_array_equal(pp.load(path, like=[Noisy]).training.validation, whole.training.validation)


def test_divergence_is_reported_and_keeps_the_best_model():
    data = poisson(KEYS[0], 2.0)
    with pytest.warns(pp.FitWarning, match="no longer finite"):
        result = pp.fit(pp.Poisson(1.0), data, validation=data, optimizer=optax.sgd(1e3))
    assert not result.converged
    assert result.model.rate == 1


def test_bad_options(tmp_path):
    data = poisson(KEYS[0], 2.0, 4)
    for options, error, message in [
        ({"patience": 0}, ValueError, "`patience`"),
        ({"key": 0}, TypeError, "single key"),
        ({"validation": pp.Events.from_times([], (0, 1))}, ValueError, "`validation` is empty"),
        ({"checkpoint": tmp_path / "absent" / "run"}, ValueError, "folder that exists"),
        ({"patience": 3, "optimizer": "adam"}, TypeError, "from optax"),
        ({"patience": 3, "penalty": pp.penalties.L1(1.0, on="rate")}, ValueError, "`L1`"),
    ]:
        with pytest.raises(error, match=message):
            pp.fit(pp.Poisson(1.0), data, **options)
    with pytest.raises(ValueError, match="not finite at the model's own values"):
        pp.fit(pp.Poisson(0.0), data, patience=3)


@core
def test_a_network_learns_a_law_in_seconds_from_its_defaults():
    law = pp.laws.Mixture([0.7, 0.3], [pp.laws.Gamma(12.0, 4e-3), pp.laws.Gamma(12.0, 5e-4)])
    truth = pp.Renewal(law)
    data, held_out, test = (pp.simulate(x, truth, (1.7e9, 1.7003e9), 96) for x in KEYS[:3])
    parts = neural.StateSpace(8, key=KEYS[3], layers=1), neural.LogNormalMixture(8, key=KEYS[4])
    result = pp.fit(neural.Model(*parts, key=KEYS[5], dropout=0.1), data, validation=held_out)
    assert result.converged
    assert result.model.time_scale == approx(3e5 / data.count.mean(), rel=1e-5)
    assert "parameters, in `.model`" in repr(result)
    scores = [np.sum(jax.vmap(x.log_likelihood)(test)) for x in (truth, result.model)]
    assert 0 < (scores[0] - scores[1]) / int(test.count.sum()) < 0.04
    assert pp.goodness_of_fit(result.model, test[:32]).p_value > SIGNIFICANCE
