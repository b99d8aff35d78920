"""What every model promises on a window in space."""

import dataclasses
import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp
from jaxpp._numerics.extended import to_working_precision

from ..helpers import (
    accelerator_code,
    approx,
    assert_mean,
    central_differences,
    free_vector,
    through_equinox,
)
from .catalogue import IN_SPACE

KEY, PATHS, CAPACITY = jax.random.key(5), 4000, 256
QUICK = {"poisson", "thomas"}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(
            x, marks=[pytest.mark.xdist_group(f"space-{x}"), *[pytest.mark.slow] * (x not in QUICK)]
        )
        for x in IN_SPACE
    ],
)
def case(request):
    model, window = IN_SPACE[request.param]()
    yield model, window, pp.simulate(KEY, model, window, PATHS)
    jax.clear_caches()


def discount(x):
    return 0.05 + 0.04 * jnp.sin(2 * x[0] + x[1])


def discounted(points):
    return jnp.exp(-pp.summaries.point_sum(points, discount))


def assert_agrees(samples, exact, error):
    spread = np.hypot(np.std(samples, axis=0) / np.sqrt(len(samples)), error)
    assert np.all(np.abs(np.mean(samples, axis=0) - exact) < 4 * spread + 1e-9)
    assert np.all(error < 0.05 * np.abs(exact) + 2e-3)


def test_samples_are_inside_and_depend_on_the_key_alone(case):
    model, window, paths = case
    assert 20 < paths.count.mean() < 45
    assert window.contains(paths.coords[:50]).all()
    saved = (model, paths[0])
    assert eqx.tree_equal(pickle.loads(pickle.dumps(saved)), through_equinox(saved), saved)
    capacity = int(np.median(paths.count)) if paths.count.std() else 40
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(40))
    tight = jax.vmap(lambda key: model.sample(key, window, capacity=capacity))(keys)
    assert not np.any(tight.ok & (paths.count[:40] > capacity))
    assert_array_equal(
        np.unique(tight.status[~tight.ok]), [pp.Status.OVERFLOW][: int((~tight.ok).any())]
    )
    for row in np.flatnonzero(tight.ok)[:3]:
        assert_allclose(tight[row].to_numpy(), paths[row].to_numpy(), rtol=1e-12, atol=1e-14)


def test_laplace_functional_matches_the_sampler(case):
    model, window, paths = case
    exact, error = pp.laplace_functional(model, discount, window, resolution=64, return_error=True)
    assert_agrees(jax.vmap(discounted)(paths), exact, error)


@pytest.mark.slow
def test_counts_in_a_region_that_crosses_the_boundary_match_the_sampler(case):
    model, window, paths = case
    region = pp.Box([1.5, -1, -1][: window.dimension], [3, 0.5, 3][: window.dimension])
    # A map bends the region's edges across the cells, which costs the quadrature its order.
    resolution = 256 if isinstance(model, pp.Mapped) else 64
    options = {"resolution": resolution, "return_error": True}
    counts = np.asarray(paths.count_in(region))
    (mean, variance), errors = pp.count_moments(model, window, region=region, **options)
    assert_agrees(
        np.c_[counts, (counts - float(mean)) ** 2], np.array([mean, variance]), np.array(errors)
    )
    pmf, errors = pp.count_pmf(model, window, 3, region=region, **options)
    assert_agrees(counts[:, None] == np.arange(4), np.asarray(pmf), np.asarray(errors))


@pytest.mark.slow
def test_gradient_of_expectation_matches_the_exact_one(case):
    model, window, _ = case
    free, rebuild = pp.unconstrain(model, fixed=["radius"] * hasattr(model, "radius"))
    vector, unflatten = ravel_pytree(free)

    def exact(x):
        options = {"resolution": 32, "return_error": True}
        return pp.laplace_functional(rebuild(unflatten(x)), discount, window, **options)[0]

    def estimate(x, key):
        model = rebuild(unflatten(x))
        return pp.expectation(key, model, discounted, window, 128, capacity=CAPACITY).value

    slope = jax.grad(exact)(vector)
    assert_allclose(slope, central_differences(exact, vector, 1e-5), atol=2e-5)
    slopes = jax.lax.map(functools.partial(jax.grad(estimate), vector), jax.random.split(KEY, 30))
    # The exact slope has a Monte Carlo error of its own if there is a field.
    assert_mean(slopes, slope, sigmas=6 if hasattr(model, "field") or hasattr(model, "keep") else 4)


@pytest.mark.slow
def test_fit_recovers_the_parameters_and_ignores_padding(case):
    model, _, paths = case
    if not hasattr(model, "log_likelihood"):
        assert not hasattr(model, "intensity")
        return
    one = paths[0]
    spoiled = dataclasses.replace(one, coords=jnp.where(one.mask[:, None], one.coords, 1e30))
    assert model.log_likelihood(spoiled) == model.log_likelihood(one)
    vector, rebuild = free_vector(model)
    if vector.size:
        result = pp.fit(rebuild(vector - 0.2), paths[:200])
        assert result.converged
        assert result.log_likelihood == approx(
            jax.vmap(result.model.log_likelihood)(paths[:200]).sum()
        )
        estimate, truth, error = (
            ravel_pytree(x)[0] for x in (result.model, model, result.standard_errors)
        )
        assert not np.any(np.abs(estimate - truth) > 4 * error)


@pytest.mark.slow
def test_lowers_for_accelerators_in_float32(case):
    model, window, _ = case

    def program(model, key):
        points = model.sample(key, window, capacity=CAPACITY)
        value = pp.laplace_functional(model, discount, window, key=key, resolution=16)
        value += model.log_likelihood(points) if hasattr(model, "log_likelihood") else 0
        return value, points

    with jax.enable_x64(False):
        slope = jax.grad(program, has_aux=True, allow_int=True)
        assert "stablehlo" in accelerator_code(slope, to_working_precision(model), KEY)


@pytest.mark.slow
def test_bad_parameters_are_reported(case):
    model, window, _ = case
    vector, rebuild = free_vector(model)
    draw = jax.jit(lambda model: model.sample(KEY, window, capacity=CAPACITY))
    assert draw(rebuild(vector + jnp.nan)).status == pp.Status.INVALID_PARAMETERS
