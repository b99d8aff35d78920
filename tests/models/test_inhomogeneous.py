"""Cluster and log-Gaussian processes whose rate follows covariates, against formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpp as pp
from jaxpp import displacements, fields, laws, sizes
from jaxpp._parts.rates.spatial import cell_means

from ..helpers import approx, assert_counts_follow, assert_mean

slow = pytest.mark.slow
KEY, UNIT = jax.random.key(0), pp.Box([0, 0], [1, 1])
VALUES = np.array([[20.0, 90.0], [60.0, 10.0], [120.0, 60.0]])
CORNER, STRIP = pp.Box([0, 0], [0.1, 0.1]), pp.Box([0.5, 0], [1, 0.75])


def raster():
    return pp.rates.Raster(VALUES, UNIT)


def ramp():
    return pp.rates.Function(lambda x: 20 + 80 * x[0])


# Each rate, with its integrals over the window, the corner and the strip.
RASTER, RAMP = (raster, [60, 0.2, 32.5 / 6 + 25]), (ramp, [60, 0.24, 30])


def test_a_rasters_means_over_other_cells():
    edges = [np.array([-1, 0.25, 0.5, 1.0]), np.array([0.25, 0.75, 3.0])]
    across = np.array([[1, 0, 0], [1 / 3, 2 / 3, 0], [0, 1 / 3, 2 / 3]])
    up = np.array([[0.5, 0.5], [0, 1]])
    assert_allclose(jax.jit(cell_means)(raster(), edges), across @ VALUES @ up.T)


@slow
@pytest.mark.parametrize(
    ("build", "case"),
    [
        (lambda: pp.Thomas(8.0, 1.0, 0.08), RASTER),
        (lambda: pp.MaternCluster(8.0, 500.0, 0.15), RAMP),
        (
            lambda: pp.ShotNoiseCox(
                15.0, laws.Exponential(0.5), displacements.Radial(laws.Exponential(12.0))
            ),
            RASTER,
        ),
        (
            lambda: pp.ShotNoiseCox(9.0, sizes.GammaProcess(0.5, 0.3), displacements.Gaussian(0.1)),
            RAMP,
        ),
        (lambda: pp.Cox(fields.LogGaussian(9.0, 0.7, 0.15, "gaussian", cells=64)), RASTER),
        (lambda: pp.Cox(fields.LogGaussian(-9.0, 0.7, 0.15, "gaussian", cells=64)), RAMP),
    ],
    ids=["thomas", "matern", "unbounded", "gamma-process", "two-grids", "log-gaussian"],
)
def test_the_mean_is_the_rate_and_the_inhomogeneous_k_is_the_models(build, case):
    (rate, means), r = (case[0](), case[1]), np.array([0.08, 0.25])
    model = pp.Inhomogeneous(build(), rate)
    paths = pp.simulate(KEY, model, UNIT, 2000)
    counts = np.c_[paths.count, paths.count_in(CORNER), paths.count_in(STRIP)]
    assert_mean(counts, means)
    k = jax.lax.map(lambda x: pp.summaries.ripley_k(x, r, rate=rate), paths)
    assert_mean(np.nan_to_num(k), build().ripley_k(r))
    assert_allclose(model.ripley_k(r), build().ripley_k(r))
    mean, variance = pp.count_moments(model, UNIT, region=STRIP)
    assert mean == approx(means[2], rel=1e-3)
    assert_mean((counts[:, 2] - means[2]) ** 2, variance)


@slow
@pytest.mark.parametrize("scale", [0.003, 0.05, 0.5])
def test_the_variance_of_a_thomas_count_on_a_raster(scale):
    def shared(cells):
        """∫∫ the density of a difference of steps, over each pair of cells along an axis."""
        lags = np.subtract.outer(*[np.linspace(0, 1, cells + 1)] * 2) / (2**0.5 * scale)
        twice = 2**0.5 * scale * (lags * stats.norm.cdf(lags) + stats.norm.pdf(lags))
        return -np.diff(np.diff(twice, axis=0), axis=1)

    excess = np.sum(VALUES * (shared(3) @ VALUES @ shared(2))) / 8
    model = pp.Inhomogeneous(pp.Thomas(8.0, 3.0, scale), raster())
    assert_allclose(pp.count_moments(model, UNIT), [60, 60 + excess], rtol=1e-3)


@slow
def test_the_law_of_a_count_in_a_polygon_that_a_raster_just_covers():
    window = pp.Polygon([(0, 0), (1, 0), (0.2, 1)])
    model = pp.Inhomogeneous(pp.MaternCluster(20.0, 1.0, 0.1), pp.rates.Raster(VALUES / 8, UNIT))
    counts = np.asarray(pp.simulate(KEY, model, window, 20_000).count)
    assert_counts_follow(counts, pp.count_pmf(model, window, 31))


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: pp.Thomas(jnp.exp(x[0] + 2), 2.0, 0.1 * jnp.exp(x[1])),
        lambda x: pp.ShotNoiseCox(
            8.0, laws.Weibull(2 * jnp.exp(x[0]), 1.0), displacements.Gaussian(0.1 * jnp.exp(x[1]))
        ),
        lambda x: pp.Cox(fields.LogGaussian(0, jnp.exp(x[0]) / 2, 0.1 * jnp.exp(x[1]), cells=24)),
    ],
    ids=["thomas", "shot-noise", "log-gaussian"],
)
def test_simulated_gradients_match_the_functionals(build):
    def model(x):
        rate = pp.rates.RasterCovariates(VALUES / 60, UNIT, 1 + x[2], x[3:])
        return pp.Inhomogeneous(build(x), rate)

    def simulated(x, key):
        return pp.expectation(key, model(x), lambda y: y.count**2, UNIT, 1000, capacity=96).value

    def exact(x):
        mean, variance = pp.count_moments(model(x), UNIT)
        return variance + mean**2

    # With no slope, every child is as likely to be kept as any can be.
    slope, x = jax.jit(jax.grad(simulated)), np.zeros(4)
    slopes = np.array([slope(x, key) for key in jax.random.split(KEY, 24)])
    assert_mean(slopes, [(exact(step) - exact(-step)) / 0.02 for step in 0.01 * np.eye(4)])
    assert_allclose(jax.grad(exact)(jnp.zeros(4))[2:], slopes.mean(0)[2:], rtol=0.1)


@slow
def test_only_the_points_that_are_kept_need_room():
    model = pp.Inhomogeneous(pp.Thomas(50.0, 1.0, 0.02), pp.rates.LogLinear(8.0, [-20.0, -20.0]))
    keys = jax.random.split(KEY, 500)
    paths = jax.vmap(lambda key: model.sample(key, UNIT, capacity=256))(keys)
    assert paths.ok.all()
    assert_mean(paths.count, np.exp(8) / 400)


@slow
@pytest.mark.parametrize(
    "build", [lambda: pp.Thomas(8.0, 1.0, 0.1), lambda: pp.Cox(fields.LogGaussian(0, 1, 0.1))]
)
def test_bad_rates_are_reported(build):
    for rate, message in [
        (pp.rates.Raster(VALUES, STRIP), "must cover"),
        (pp.rates.Function(lambda x: 50 * x[0] - 9), "negative"),
        (pp.rates.Function(lambda x: 50 * x[0], 1e-3), "exceeds its `bound`"),
        (pp.rates.Function(lambda x: 50 * x[0], 1e12), "too many candidates"),
        (pp.rates.LogLinear(0.0, 1.0), "2 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            pp.simulate(KEY, pp.Inhomogeneous(build(), rate), UNIT)
    assert not pp.simulate(KEY, pp.Inhomogeneous(build(), pp.rates.Raster([[0]], UNIT)), UNIT).count


def test_what_cannot_follow_a_rate_is_refused():
    thomas, steps = pp.Thomas(8.0, 1.0, 0.1), displacements.Gaussian(0.1)
    for call, message in [
        (lambda: pp.Inhomogeneous(pp.Poisson(1.0), raster()), "use `Poisson"),
        (lambda: pp.Inhomogeneous(thomas, jnp.sum), "rates.Function"),
        (lambda: pp.Inhomogeneous(pp.Thomas(raster(), 1.0, 0.1), raster()), "stationary"),
        (
            lambda: pp.Inhomogeneous(pp.NeymanScott(1, sizes.Table([0, 1]), steps), ramp()),
            "Thinned",
        ),
        (
            lambda: pp.Inhomogeneous(pp.Cox(fields.Random(jax.random.uniform)), ramp()),
            "LogGaussian",
        ),
        (lambda: pp.simulate(KEY, pp.Inhomogeneous(thomas, ramp()), (0, 1)), "Box"),
        (lambda: pp.Thomas(8.0, raster(), 0.1), "Inhomogeneous"),
        (lambda: fields.LogGaussian(raster(), 1.0, 0.1), "Inhomogeneous"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
