"""Shot noise whose weights and kernels depend on the centre, and the field that drives it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpp as pp
from jaxpp import displacements, laws, sizes

from ..helpers import approx, assert_counts_follow, assert_mean

KEY, SQUARE = jax.random.key(0), pp.Box([0, 0], [1, 1])
SHEAR = np.array([[0.8, 0.3], [-0.1, 0.4]])


def test_the_field_is_the_sum_of_its_kernels(precision):
    origin, coords = np.array([5e5, 4e6]), np.array([[0.2, 0.3], [0.7, 0.6], [1.2, 0.1]])
    window, weights = pp.Box(origin - 1, origin + 2), [2.0, 0.5, 4.0]
    stretch = np.stack([SHEAR, np.eye(2), SHEAR.T])
    centres = pp.Points.from_coords(origin + coords, window, marks=weights)
    field = pp.rates.ShotNoise(centres, displacements.Gaussian(0.3), stretch)
    kernels = [
        stats.multivariate_normal(c, 0.09 * a @ a.T) for c, a in zip(coords, stretch, strict=True)
    ]
    x = np.random.default_rng(0).random((5, 2))
    rates = np.dot(weights, [k.pdf(x) for k in kernels])
    assert_allclose(field(origin + x), rates, rtol=1e-7 if precision == "float64" else 1e-4)
    total = np.dot(weights, [k.cdf([1, 1], lower_limit=[0, 0]) for k in kernels])
    points = pp.Points.from_coords(origin + x, pp.Box(origin, origin + 1))
    assert pp.Poisson(field).log_likelihood(points) == approx(np.log(rates).sum() - total, abs=2e-4)


MODELS = {
    "thomas": (lambda: pp.Thomas(6.0, 3.0, 0.08), 18.0),
    "matern": (lambda: pp.MaternCluster(6.0, 3.0, 0.2), 18.0),
    "gamma process": (
        lambda: pp.ShotNoiseCox(6.0, sizes.GammaProcess(2.0, 0.15), displacements.UniformBall(0.2)),
        6 * 2**-0.85,
    ),
    "no limit": (
        lambda: pp.ShotNoiseCox(
            6.0, laws.Exponential(1.0), displacements.Radial(laws.Weibull(2.5, 0.17))
        ),
        6.0,
    ),
    "both": (
        lambda: pp.ShotNoiseCox(
            2.0, sizes.GammaProcess(0.5), displacements.Radial(laws.Weibull(2.5, 0.17))
        ),
        4.0,
    ),
    # By symmetry, the mean of a linear weight is that at the place itself.
    "by centre": (
        lambda: pp.ShotNoiseCox(
            6.0,
            lambda c: laws.Exponential(1 / (2 + c[0])),
            displacements.Gaussian(0.1),
            stretch=lambda c: jnp.asarray(SHEAR),
        ),
        15.0,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.core if x == "gamma process" else pytest.mark.slow)
        for x in MODELS
    ],
)
def test_the_points_are_poisson_given_a_field_of_the_right_mean(name):
    (build, mean), keys = MODELS[name], jax.random.split(KEY, 3000)
    model, grid = build(), np.stack(np.meshgrid(*[np.arange(0.5, 12) / 12] * 2), -1).reshape(-1, 2)

    def draw(key):
        points, field = model.sample_with_field(key, SQUARE, capacity=384)
        values = field(grid)
        return points, jnp.mean(values), jnp.mean(values[grid[:, 0] < 0.5]) / 2

    points, total, left = jax.device_get(jax.lax.map(draw, keys, batch_size=250))
    assert points.ok.all()
    assert_mean(total, mean)
    excess = np.sum(np.asarray(points.mask) & (points.coords[..., 0] < 0.5), 1) - left
    # What the field does not explain has no mean, no correlation with it, and Poisson's variance.
    assert_mean(np.stack([excess, excess * left], 1), 0.0)
    assert_mean(excess**2 - left, 0.0, slack=0.03 * np.mean(left))
    assert_allclose(
        model.sample(keys[0], SQUARE, capacity=384).coords, points.coords[0], atol=1e-14
    )


@pytest.mark.slow
def test_a_coarser_tolerance_loses_at_most_that_share_of_the_field():
    model, keys = MODELS["gamma process"][0](), jax.random.split(KEY, 20_000)

    def at_middle(key):
        return model.sample_with_field(key, SQUARE, capacity=64, tolerance=0.4)[1]([0.5, 0.5])

    share = np.mean(jax.vmap(at_middle)(keys)) / MODELS["gamma process"][1]
    assert 0.6 < share < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["law", "number"])
def test_counts_follow_weights_and_kernels_that_depend_on_the_centre(weights):
    def weight(c):
        return jnp.exp(c[0] - c[1])

    def stretch(c):
        cos, sin = jnp.cos(2 * c[0]), jnp.sin(2 * c[0])
        return jnp.array([[cos, -0.3 * sin], [sin, 0.3 * cos]])

    given = weight if weights == "number" else lambda c: laws.Weibull(2.0, weight(c) / 0.886226925)
    model = pp.ShotNoiseCox(8.0, given, displacements.Gaussian(0.15), stretch=stretch)
    region, paths = pp.Box([0.3, 0], [1, 0.5]), pp.simulate(KEY, model, SQUARE, 20_000)
    counts = np.sum(paths.mask & region.contains(paths.coords), 1)
    assert_counts_follow(counts, np.asarray(pp.count_pmf(model, SQUARE, 60, region=region)))

    # Campbell's formula, by plain Monte Carlo over centres and steps.
    rng = np.random.default_rng(0)
    centres, steps = rng.uniform(-1, 2, (400_000, 2)), 0.15 * rng.normal(size=(400_000, 2, 1))
    ends = centres + (np.asarray(jax.vmap(stretch)(centres)) @ steps)[..., 0]
    terms = 8 * 9 * np.asarray(jax.vmap(weight)(centres)) * np.asarray(region.contains(ends))
    assert_mean(terms, pp.count_moments(model, SQUARE, region=region)[0])


@pytest.mark.slow
def test_bad_input_names_the_cause():
    gaussian, centres = (
        displacements.Gaussian(0.1),
        pp.Points.from_coords([[0.5, 0.5]], SQUARE, marks=[1.0]),
    )
    sampled = displacements.Sampled(lambda key: jax.random.normal(key, (2,)))

    def with_field(model, window=SQUARE, **options):
        return model.sample_with_field(KEY, window, capacity=64, **options)

    def shot_noise(weights=lambda c: 2.0, stretch=None):
        return pp.ShotNoiseCox(9.0, weights, gaussian, stretch=stretch)

    for call, message in [
        (
            lambda: with_field(pp.NeymanScott(1.0, sizes.Table([0, 1.0]), gaussian)),
            "no Cox process",
        ),
        (lambda: with_field(pp.NeymanScott(1.0, 2.0, sampled)), "no density"),
        (lambda: with_field(pp.Thomas(1.0, 2.0, 0.1), pp.Interval(0, 1)), "Box"),
        (lambda: with_field(pp.Thomas(1.0, 2.0, 0.1), tolerance=0), "`tolerance`"),
        (lambda: with_field(shot_noise(lambda c: c)), "one of `laws` or a number"),
        (lambda: with_field(shot_noise(stretch=lambda c: c)), "2 × 2 matrix"),
        (
            lambda: pp.ShotNoiseCox(1.0, jnp.sum, displacements.Radial(laws.Lomax(2.0, 1.0))),
            "bounded",
        ),
        (
            lambda: pp.rates.ShotNoise(pp.Points.from_coords([[0.5, 0.5]], SQUARE), gaussian),
            "weight",
        ),
        (lambda: pp.rates.ShotNoise(centres, gaussian, [0.0]), "invertible"),
        (lambda: pp.rates.ShotNoise(centres, gaussian, np.ones((1, 2))), "for each centre"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    wrong = [shot_noise(lambda c: c[0] - 0.5), shot_noise(stretch=lambda c: 2 * jnp.asarray(SHEAR))]
    assert_array_equal(
        [x.sample(KEY, SQUARE, capacity=64).status for x in wrong], pp.Status.INVALID_RATE
    )
    points, field = with_field(pp.ShotNoiseCox(3.0, sizes.GammaProcess(5.0, 0.5), gaussian))
    assert points.status == pp.Status.OVERFLOW
    assert np.isnan(field([0.5, 0.5]))
