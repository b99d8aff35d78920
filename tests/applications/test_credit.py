import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import jaxpp as pp
from jaxpp import fields
from jaxpp.credit import DefaultTime, RatingMigration, RatingPath, fit_matrix, fit_paths

from ..helpers import SIGNIFICANCE, approx, assert_counts_follow, assert_mean

slow = pytest.mark.slow
KEY = jax.random.key(0)
GENERATOR = np.array([[-0.5, 0.4, 0.1], [0.3, -0.9, 0.6], [0, 0, 0]])
DRIVERS = {
    "cir": lambda: fields.CIR(0.5, 1.0, 0.8, 0.4),
    "cir-near-zero": lambda: fields.CIR(0.2, 0.5, 1.5, 0.6, steps=32),
    "chain": lambda: fields.MarkovChain([[-1.0, 1.0], [0.5, -0.5]], [0.2, 1.5], jumps=32),
    "path": lambda: fields.Path([0.5, 1.2], [[0, 1], [1, 1], [0.5, -0.2]], jnp.sum),
}


def table(folder, name):
    return np.genfromtxt(folder / name, delimiter=",", skip_header=1)[:, -8:]


@pytest.mark.slow
def test_survival_at_a_cir_rate_by_formula_and_by_simulation():
    model = DefaultTime(fields.CIR(0.5, 0.04, 0.15, 0.02))
    assert model.survival(5.0) == approx(0.8519247, abs=5e-8)
    assert_mean(model.sample(KEY, 5.0, 50_000) > 5, 0.8519247)


def test_default_by_rating_by_formula_and_by_simulation(public_data):
    model = RatingMigration(table(public_data, "jlt1997_generator.csv"))
    expected = [0.00250134, 0.00669313, 0.01785595, 0.05560072, 0.17362528, 0.33026956, 0.63567285]
    assert_allclose(model.transition_matrix(5.0)[:-1, -1], expected, atol=5e-9, rtol=0)
    paths = model.sample(KEY, np.tile(np.arange(7), (20_000, 1)), 5.0, capacity=16)
    assert_mean(paths.default_time <= 5, expected)


@slow
@pytest.mark.parametrize("volatility", [0.3, 1.5])
def test_cir_transitions_are_exact(volatility, precision):
    field = fields.CIR(0.4, 0.5, volatility, 0.6, steps=3)
    ends = jax.vmap(lambda key: field.sample_states(key, (0, 2))[1][-1])(
        jax.random.split(KEY, 20_000)
    )
    unit = volatility**2 * -np.expm1(-0.8) / 1.6
    law = stats.ncx2(0.8 / volatility**2, 0.6 * np.exp(-0.8) / unit, scale=unit)
    assert stats.kstest(np.asarray(ends, float), law.cdf).pvalue > SIGNIFICANCE


@slow
def test_the_trapezoid_rule_loses_the_stated_variance():
    field = fields.OrnsteinUhlenbeck(1e-6, 0.0, 0.5, 0.0, lambda x: x + 6, steps=2)
    value, error = DefaultTime(field).survival(2.0, key=KEY, n=200_000, return_error=True)
    assert abs(value - np.exp(-12 + 0.25 * (8 / 3 - 2 / 12) / 2)) < 4 * error < 0.01 * value


@slow
@pytest.mark.parametrize("name", DRIVERS)
def test_migration_matches_its_sampler_and_with_two_ratings_is_default(name):
    driver = DRIVERS[name]()
    two = RatingMigration([[-0.7, 0.7], [0, 0]], driver).transition_matrix([0.0, 2.0])
    survival = DefaultTime(driver, 0.7).survival([0.0, 2.0])
    assert_allclose(two[:, 0, 0], survival, rtol=1e-9)
    assert_mean(DefaultTime(driver, 0.7).sample(KEY, 3.0, 8000) > 2, survival[1])
    model = RatingMigration(GENERATOR, driver)
    paths = jax.vmap(lambda key: model.sample(key, np.arange(2), 3.0))(jax.random.split(KEY, 8000))
    assert_mean(
        np.asarray(paths.rating_at(2.0))[..., None] == np.arange(3),
        model.transition_matrix(2.0)[:2],
    )


@slow
def test_a_generator_that_is_any_function_of_the_state():
    stressed = GENERATOR * [[3], [0.2], [0]]
    chain = DRIVERS["chain"]()
    model = RatingMigration(lambda state: jnp.stack([GENERATOR, stressed])[state], chain)
    joint = np.kron(np.asarray(chain.generator), np.eye(3)) + linalg.block_diag(GENERATOR, stressed)
    exact = linalg.expm(2 * joint)[:3].reshape(3, 2, 3).sum(1)
    value, error = model.transition_matrix(2.0, key=KEY, n=1000, return_error=True)
    assert np.all(np.abs(value - exact) <= 4 * error + 1e-12)
    paths = jax.vmap(lambda key: model.sample(key, 0, 2.0))(jax.random.split(KEY, 8000))
    assert_mean(np.asarray(paths.rating_at(2.0))[:, None] == np.arange(3), exact[0])


@slow
def test_the_number_of_defaults():
    model = DefaultTime(DRIVERS["cir"](), np.linspace(0.05, 0.4, 20))
    pmf = np.asarray(model.count_pmf(2.0, key=KEY, n=40_000))
    assert_counts_follow(np.sum(np.asarray(model.sample(jax.random.key(1), 2.0, 4000)) < 2, 1), pmf)
    assert_allclose(
        DefaultTime(0.1, np.ones(9)).count_pmf(2.0), stats.binom.pmf(range(10), 9, -np.expm1(-0.2))
    )


@slow
@pytest.mark.parametrize("name", ["cir", "cir-near-zero", "chain"])
def test_monte_carlo_gradients_match_the_closed_forms(name):
    model = DefaultTime(DRIVERS[name](), 0.7)
    exact = jax.grad(lambda m: m.survival(2.0))(model)
    slope = jax.grad(lambda m, key: m.count_pmf(2.0, key=key, n=512)[0])
    slopes = jax.lax.map(lambda key: slope(model, key), jax.random.split(KEY, 40))
    for drawn, expected in zip(jax.tree.leaves(slopes), jax.tree.leaves(exact), strict=True):
        assert_mean(drawn, expected)


@slow
def test_a_generator_from_histories():
    result = fit_paths(RatingMigration(GENERATOR).sample(KEY, np.arange(4000) % 2, 3.0))
    assert np.all(np.abs(result.model.generator - GENERATOR) <= 4 * result.standard_errors)
    path = RatingPath.from_times([3.0, 1.0, 2.0, 7.0], [1, 0, 0, 2], 9.0, default=2)
    assert_array_equal(path.rating_at([0.5, 2.9, 3.0, 8.0]), [-1, 0, 1, 2])
    assert_allclose(
        fit_paths([path]).model.generator, [[-0.5, 0.5, 0], [0, -0.25, 0.25], [0, 0, 0]]
    )


def test_a_generator_from_a_matrix(public_data):
    assert_allclose(
        fit_matrix(linalg.expm(2 * GENERATOR), 2.0).model.generator, GENERATOR, atol=1e-7
    )
    observed, simple = (table(public_data, f"jlt1997_{x}.csv") for x in ("one_year", "generator"))
    assert fit_matrix(observed).distance < 0.2 * np.abs(linalg.expm(simple) - observed).max()


def test_bad_matrices_name_the_row():
    for call, message in [
        (lambda: RatingMigration([[-1, 1, 0], [0.5, -1, 0.4], [0, 0, 0]]), "Row 1 .* sums to -0.1"),
        (lambda: RatingMigration([[-1, 1.2, -0.2], [0, 0, 0], [0, 0, 0]]), "Row 0 .* column 2"),
        (lambda: RatingMigration([[-1, 1], [1, -1]]), "Row 1 .* default"),
        (lambda: RatingMigration([[0.9, 0.1], [0, 1]]), "fit_matrix"),
        (lambda: fit_matrix([[0.9, 0.2], [0, 1]]), "Row 0"),
        (lambda: RatingMigration(GENERATOR).sample(KEY, 3, 1.0), "from 0 to 2"),
        (lambda: DefaultTime(0.1).survival(-1.0), "`t`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_a_chain_with_too_little_room_is_reported():
    with pytest.raises(ValueError, match="Raise `jumps`"):
        pp.simulate(KEY, pp.Cox(fields.MarkovChain([[-9, 9], [9, -9]], [1, 2], jumps=4)), (0, 9))
