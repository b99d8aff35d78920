import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Gamma
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood

import jaxpp as pp
from jaxpp.numpyro import PointProcess

from ..helpers import assert_mean

KEY = jax.random.key(0)
COUNTS, LENGTHS = np.array([3, 0, 9]), np.array([1.0, 2.0, 4.0])


@pytest.fixture(autouse=True)
def _numpyros_own_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def batch():
    each = zip(COUNTS, LENGTHS, strict=True)
    return pp.stack(pp.Events.from_times(np.linspace(0, end, n), (0, end)) for n, end in each)


def program(batch=None):
    rate = numpyro.sample("rate", Gamma(2.0, 1.0))
    with numpyro.plate("sequences", 3):
        numpyro.sample("x", PointProcess(pp.Poisson(rate), (0, 2), capacity=64), obs=batch)


def test_nuts_finds_the_conjugate_posterior(batch):
    chain = MCMC(NUTS(program), num_warmup=300, num_samples=4000, progress_bar=False)
    chain.run(KEY, batch)
    rates, shape, rate = chain.get_samples()["rate"], 2 + COUNTS.sum(), 1 + LENGTHS.sum()
    assert_mean(np.c_[rates, (rates - shape / rate) ** 2][::8], [shape / rate, shape / rate**2])


def test_predictive_draws_and_pointwise_scores(batch):
    rates = np.tile([1.0, 8.0], 200)
    drawn = Predictive(program, {"rate": rates})(KEY)["x"]
    assert drawn.shape == (400, 3)
    assert drawn.ok.all()
    excess = np.asarray(drawn.count) - 2 * rates[:, None]
    assert_mean(np.c_[excess, excess[:, 0] * excess[:, 1]], 0.0)
    scores = log_likelihood(program, {"rate": rates[:2]}, batch)["x"]
    assert_allclose(scores, COUNTS * np.log(rates[:2, None]) - LENGTHS * rates[:2, None])


def test_a_model_for_each_sequence(batch):
    rates = jnp.array([1.0, 2.0, 3.0])
    law = PointProcess(jax.vmap(pp.Poisson)(rates), batch_shape=(3,))
    assert_allclose(
        jax.jit(PointProcess.log_prob)(law, batch), COUNTS * np.log(rates) - LENGTHS * rates
    )
    assert_allclose(law.log_prob(batch[0]), 3 * np.log(rates) - rates)


def test_errors_say_what_to_do(batch):
    with pytest.raises(TypeError, match="Thomas lacks"):
        PointProcess(pp.Thomas(1.0, 1.0, 1.0))
    with pytest.raises(ValueError, match="needs a `window` and a `capacity`"):
        PointProcess(pp.Poisson(1.0)).sample(KEY)
    with pytest.raises(ValueError, match="batch_shape"):
        PointProcess(pp.Poisson(1.0), batch_shape=(3,))
    with pytest.raises(ValueError, match="has 2 types"):
        PointProcess(pp.Poisson([1.0, 2.0])).log_prob(batch)


def test_a_field_from_noise_has_its_covariance():
    field, window = pp.fields.LogGaussian(0.5, 2.0, 0.3, cells=(5, 4)), pp.Box([0, 0], [1, 1])
    noise = jnp.zeros(field.noise_shape(window))

    def gaussian(noise):
        return jnp.log(field.from_noise(noise, window).values).ravel()

    root = jax.jit(jax.jacfwd(gaussian))(noise).reshape(20, -1)
    centres = np.indices((5, 4)).reshape(2, -1).T / [5, 4]
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    assert_allclose(root @ root.T, 2 * np.exp(-distances / 0.3), rtol=1e-10)
    assert_allclose(jax.jit(gaussian)(noise), 0.5)
