"""What only an accelerator runs, beyond the contract's checks on every model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp._algorithms.hawkes.stationary import radius_by_squaring

from ..helpers import accelerator_code, accelerator_variants, assert_trees_close
from ..models.catalogue import MODELS
from .answers import estimates, tail

KEY, WINDOW = jax.random.key(0), (2.0, 22.0)


def test_the_check_sees_a_product_in_reduced_precision():
    with pytest.raises(AssertionError, match="dot_general"):
        accelerator_code(lambda x: x @ x, np.eye(2))


def test_spectral_radius_by_squaring(precision):
    random = np.random.default_rng(0).random((4, 4))
    cycle, chain = np.roll(np.diag([0.2, 3, 0.5, 1]), 1, 0), np.eye(4, k=1)
    matrices = np.stack([random, cycle, chain, chain + np.eye(4) / 3, 0 * chain])
    expected = np.abs(np.linalg.eigvals(matrices)).max(1)
    found = jax.vmap(radius_by_squaring)(jnp.asarray(matrices))
    np.testing.assert_allclose(found, expected, rtol=1e-13 if precision == "float64" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hawkes", "hawkes-per-pair", "hawkes-power"])
def test_the_verbs_give_the_same_values(name):
    def run(model):
        paths = pp.simulate(KEY, model, WINDOW, 50)
        mean = pp.expectation(KEY, model, tail, WINDOW, 100)
        return paths, estimates(pp.fit(model, paths)), mean, pp.count_pmf(model, WINDOW, 40)

    expected = run(MODELS[name]())
    with accelerator_variants():
        assert_trees_close(run(MODELS[name]()), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_everything_else_lowers():
    def program(model, key):
        events = model.sample_families(key, WINDOW, capacity=128).events
        points = pp.Poisson(30.0).sample(key, pp.Box([0, 0], [1, 1]), capacity=64)
        driver, generator = pp.fields.CIR(0.5, 0.04, 0.15, 0.02), [[-1.0, 1.0], [0.0, 0.0]]
        ratings, r = pp.credit.RatingMigration(generator, driver), jnp.array([0.1, 0.2])
        return (
            (model.spectral_radius, model.spectrum(r), model.covariance_density(r)),
            (model.sample_parents(key, events), pp.count_moments(model, WINDOW)),
            (pp.summaries.ripley_k(points, r), pp.summaries.nearest_neighbour_g(points, r)),
            (ratings.transition_matrix(1.0), ratings.sample(key, np.zeros(3, int), 1.0)),
            (pp.credit.DefaultTime(driver).sample(key, 5.0, 4),),
            pp.exclusion.Exclusion([(0.2, 0.8)]).sample(key, np.arange(6) % 2, [3.0]),
        )

    assert "stablehlo" in accelerator_code(program, MODELS["hawkes-types"](), KEY)
