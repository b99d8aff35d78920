"""A region that a user defines by its indicator, its measure and its bounds."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpp as pp
from jaxpp._data.regions.base import AbstractRegion

from ..helpers import SIGNIFICANCE, approx, assert_mean

KEY = jax.random.key(0)


class Annulus(AbstractRegion):
    inner: float
    outer: float
    east: float = 0.0

    def indicator(self, x):
        r = jnp.hypot(x[:, 0] - self.east, x[:, 1])
        return (self.inner <= r) & (r <= self.outer)

    @property
    def measure(self):
        return np.pi * (self.outer**2 - self.inner**2)

    @property
    def bounds(self):
        centre = jnp.array([self.east, 0.0])
        return centre - self.outer, centre + self.outer


class Ellipsoid(AbstractRegion):
    axes: jax.Array = eqx.field(converter=jnp.asarray)

    def indicator(self, x):
        return jnp.sum((x / self.axes[None]) ** 2, axis=1) <= 1

    @property
    def measure(self):
        return {1: 2, 2: np.pi, 3: 4 * np.pi / 3, 4: np.pi**2 / 2}[
            len(self.axes)
        ] * self.axes.prod()

    @property
    def bounds(self):
        return -self.axes, self.axes


class Disc(Ellipsoid):
    def boundary_distance(self, x):
        return self.axes[0] - jnp.linalg.norm(x, axis=1)

    def set_covariance(self, shifts):
        half = jnp.minimum(jnp.linalg.norm(shifts, axis=1) / (2 * self.axes[0]), 1)
        return 2 * self.axes[0] ** 2 * (jnp.arccos(half) - half * jnp.sqrt(1 - half**2))


class Ell(AbstractRegion):
    """It has no fields, and its section jumps."""

    def indicator(self, x):
        return (x[:, 0] <= 1.1) | (x[:, 1] <= 1)

    @property
    def measure(self):
        return 5.2

    @property
    def bounds(self):
        return jnp.zeros(2), jnp.full(2, 3.0)


class Mismeasured(Annulus):
    @property
    def measure(self):
        return np.pi * self.outer**2


def radii(coords, east=0.0):
    return np.hypot(coords[..., 0] - east, coords[..., 1])


def test_uniform_points_depend_on_the_key_and_their_index_alone(precision):
    ring = Annulus(1.0, 2.0, 100.0)
    drawn = np.asarray(ring.sample(KEY, 5000))
    assert stats.kstest((radii(drawn, 100) ** 2 - 1) / 3, "uniform").pvalue > SIGNIFICANCE
    assert_array_equal(ring.sample(KEY, 7), drawn[:7])
    assert ring.contains(drawn).all()


@pytest.mark.parametrize(
    ("build", "second_moment", "tolerance"),
    [
        (lambda: Annulus(1.0, 2.0), 5 / 4, 1e-5),
        (Ell, (9 + 2 * 1.1**3 / 3) / 5.2, 1e-7),
        (lambda: Ellipsoid([3.0]), 3, 1e-7),
        (lambda: Ellipsoid([1.0, 2.0, 3.0]), 1 / 5, 5e-3),
        (lambda: Ellipsoid([1.0, 2.0, 3.0, 4.0]), 1 / 6, 2e-2),
    ],
)
def test_quadrature(build, second_moment, tolerance):
    region = build()
    nodes, weights = map(np.asarray, region.quadrature())
    assert weights.sum() == approx(region.measure)
    assert weights @ nodes[:, 0] ** 2 / weights.sum() == approx(second_moment, rel=tolerance)


def test_poisson_with_each_kind_of_rate(precision):
    ring = Annulus(1.0, 2.0, 10.0)
    bowl = pp.rates.Function(lambda x: 2 * ((x[0] - 10) ** 2 + x[1] ** 2))
    halves = pp.rates.Raster([[2.0], [8.0]], pp.Box([8, -2], [12, 2]))
    for rate in (5.0, bowl, halves):
        model = pp.Poisson(rate)
        patterns = pp.simulate(KEY, model, ring, n=400)
        assert_mean(patterns.count, 15 * np.pi)
        one = patterns[0]
        assert type(one.window) is Annulus
        assert np.all(np.abs(radii(np.asarray(patterns.coords), 10) - 1.5) < 0.5001)
        logs = np.log(rate.at_coords(one.to_numpy()) if rate != 5.0 else [rate] * int(one.count))
        assert model.log_likelihood(one) == approx(logs.sum() - 15 * np.pi, abs=2e-3)


def test_more_capacity_gives_the_same_pattern():
    small, large = (pp.Poisson(2.0).sample(KEY, Ell(), capacity=x) for x in (32, 64))
    assert_array_equal(small.to_numpy(), large.to_numpy())


def test_clusters_and_fields(precision):
    ring = Annulus(1.0, 2.0, 10.0)
    assert_mean(pp.simulate(KEY, pp.Thomas(2.0, 3.0, 0.2), ring, n=500).count, 18 * np.pi)
    cox = pp.Cox(pp.fields.LogGaussian(1.0, 0.5, 1.0))
    assert_mean(pp.simulate(KEY, cox, ring, n=300).count, np.exp(1.25) * 3 * np.pi)


def test_functionals_in_it_and_of_it(precision):
    ring, model = Annulus(1.0, 2.0), pp.Poisson(0.2)
    assert pp.void_probability(model, ring) == approx(np.exp(-0.6 * np.pi), rel=1e-5)
    half = pp.void_probability(model, pp.Box([0, -3], [3, 3]), region=ring)
    assert half == approx(np.exp(-0.3 * np.pi), rel=1e-4)


@pytest.mark.slow
def test_a_cluster_functional_agrees_with_that_in_a_ball(precision):
    thomas = pp.Thomas(0.5, 2.0, 0.3)
    expected = pp.void_probability(thomas, pp.Ball([0, 0], 1.0))
    assert pp.void_probability(thomas, Ellipsoid([1.0, 1.0])) == approx(expected, rel=1e-4)


def test_patterns_stack_pickle_and_fit(precision):
    coords = [[1.5, 0.0], [0.0, -1.0], [0.0, 2.0]]
    batch = pp.stack(pp.Points.from_coords(coords, Annulus(1.0, x)) for x in (2.0, 3.0))
    batch = pickle.loads(pickle.dumps(batch))
    assert_array_equal(batch.count_in(Annulus(1.2, 1.7)), [1, 1])
    assert "Annulus" in repr(batch[0])
    assert pp.fit(pp.Poisson(1.0), batch).model.rate == approx(6 / (11 * np.pi), rel=1e-4)
    with pytest.raises(ValueError, match="outside the window"):
        pp.Points.from_coords([[0.5, 0.0]], Annulus(1.0, 2.0))
    with pytest.raises(ValueError, match="batch of windows"):
        pp.Poisson(1.0).sample(KEY, batch.window, capacity=8)


def test_summaries_agree_with_those_in_a_ball():
    ball, r = pp.Ball([0, 0], 1.0), np.array([0.2, 0.4])
    coords = np.asarray(ball.sample(KEY, 60))
    exact, bare, full = (
        pp.Points.from_coords(coords, x) for x in (ball, Ellipsoid([1.0, 1.0]), Disc([1.0, 1.0]))
    )
    for points, correction, tolerance in [
        (bare, "translation", 1e-3),
        (bare, "isotropic", 2e-3),
        (full, "translation", 1e-9),
        (full, "border", 1e-9),
    ]:
        found, wanted = (
            pp.summaries.ripley_k(x, r, correction=correction) for x in (points, exact)
        )
        assert_allclose(found, wanted, rtol=tolerance)
    found, wanted = (pp.summaries.smoothed_rate(x, [0.9, 0.0], 0.2) for x in (bare, exact))
    assert found == approx(wanted, rel=1e-6)
    with pytest.raises(NotImplementedError, match="boundary_distance"):
        pp.summaries.nearest_neighbour_g(bare, r)
    with pytest.raises(NotImplementedError, match="set_covariance"):
        Ellipsoid([1.0, 1.0, 1.0]).set_covariance(np.ones((1, 3)))
    assert pp.Box([0, 0], [3, 2]).set_covariance(np.array([[1.0, -0.5]]))[0] == approx(3)


def test_expected_pair_sum():
    pairs = pp.expected_pair_sum(pp.Poisson(2.0), lambda x, y: x[0] ** 2, Annulus(1.0, 2.0))
    assert pairs.value == approx(36 * np.pi**2 * 5 / 4, rel=5e-3)


def test_a_line_with_too_many_chords_gives_nan():
    class Stripes(Ell):
        def indicator(self, x):
            return x[:, 1] % 0.25 < 0.125

        @property
        def measure(self):
            return 4.5

    assert np.isnan(Stripes().quadrature(4)[1]).all()


def test_its_outline_is_drawn():
    plot = pytest.importorskip("jaxpp.plot")
    from matplotlib.figure import Figure

    points = pp.Points.from_coords([[1.5, 0.0]], Annulus(1.0, 2.0))
    lines = plot.pattern(points, ax=Figure().subplots()).collections[0].get_segments()
    assert_allclose(sorted(radii(x).mean() for x in lines), [1, 2], atol=0.01)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (Mismeasured(1.0, 2.0), "`measure` is 12.5"),
        (Annulus(1.9999, 2.0), "too thin"),
        (Annulus(2.0, 2.0), "too thin"),
        (Annulus(1.0, np.inf), "`bounds` must be"),
        (Annulus(1.0, 2.0, 1e6), "too coarse"),
    ],
)
def test_an_unusable_region_is_reported(float32, region, message):
    model = pp.Poisson(3.0)
    with pytest.raises(ValueError, match=message):
        pp.simulate(KEY, model, region)
    assert _traced_status(model, region) == pp.Status.INVALID_WINDOW


@jax.jit
def _traced_status(model, region):
    return model.sample(KEY, region, capacity=64).status


def test_a_method_of_the_wrong_shape_is_named():
    class Columns(Annulus):
        def indicator(self, x):
            return x > 0

    with pytest.raises(TypeError, match="Columns's `indicator`"):
        pp.simulate(KEY, pp.Poisson(1.0), Columns(1.0, 2.0))


def test_a_derivative_in_its_fields_is_nan_and_not_wrong():
    assert np.isnan(jax.grad(lambda x: Annulus(x, 2.0).sample(KEY, 3).sum())(1.0))
