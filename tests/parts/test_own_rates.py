"""Rates that a user defines by their public methods."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpp as pp
from jaxpp._numerics.extended import Extended
from jaxpp._parts.rates.base import AbstractRate
from jaxpp._parts.rates.spatial import AbstractSpatialRate
from jaxpp._runtime.fingerprint import ForeignCode, fingerprint
from jaxpp.kernels import Exponential

from ..helpers import SIGNIFICANCE, approx, assert_mean

KEY = jax.random.key(0)
UNIX = 1562198400.0


class Ramp(AbstractRate):
    """slope · (t − origin), with every digit of the times."""

    slope: jax.Array = pp.parameter("real")
    origin: float = eqx.field(static=True, default=0.0)

    def value_at(self, t):
        return self.slope * (t - Extended.of(self.origin))

    def cumulative(self, start, t):
        return (t - start) * (self.value_at(start) + self.value_at(t)) / 2


class BoundedRamp(Ramp):
    share: float = eqx.field(static=True, default=1.0)

    def upper_bound(self, window):
        return self.share * self.value_at(window.exact_end)


class InvertedRamp(Ramp):
    def inverse_cumulative(self, start, integral, limit):
        first = self.value_at(start)
        return 2 * integral / (first + jnp.sqrt(first**2 + 2 * self.slope * integral))


class RoundedRamp(Ramp):
    def value_at(self, t):
        return self.slope * (t.high - self.origin)


class Step(AbstractRate):
    height: jax.Array = pp.parameter("positive")

    def value_at(self, t):
        return jnp.where(t.high >= 0.7, self.height, 0.0)

    def cumulative(self, start, t):
        return self.height * (jnp.maximum(t.high, 0.7) - jnp.maximum(start.high, 0.7))

    def jump_times(self):
        return Extended.of([0.7])


class Slope(AbstractSpatialRate):
    """height · (x − west)."""

    height: jax.Array = pp.parameter("positive")
    west: float = eqx.field(static=True, default=0.0)

    def value_at_points(self, x):
        return self.height * (x[:, 0] - self.west)


class BoundedSlope(Slope):
    def upper_bound(self, region):
        return self.height * (region.bounds[1][0] - self.west)


@pytest.mark.parametrize("kind", [Ramp, BoundedRamp, InvertedRamp])
def test_each_sampler_has_the_law_of_the_rate_far_from_the_origin(precision, kind):
    model, window = pp.Poisson(kind(1000.0, UNIX)), pp.Interval(UNIX, UNIX + 2)
    events = model.sample(KEY, window, capacity=2304)
    lags = events.to_numpy() - UNIX
    assert abs(len(lags) - 2000) < 4 * 2000**0.5
    assert np.all(np.diff(lags) >= 0)
    assert stats.kstest(lags**2 / 4, "uniform").pvalue > SIGNIFICANCE
    assert model.log_likelihood(events) == approx(np.log(1000 * lags).sum() - 2000, rel=1e-5)


def test_thinning_gives_the_same_times_with_more_capacity():
    model, window = pp.Poisson(BoundedRamp(200.0)), pp.Interval(0, 2)
    short, enough, more = (model.sample(KEY, window, capacity=x) for x in (300, 512, 1024))
    assert short.status == pp.Status.OVERFLOW
    assert_array_equal(enough.to_numpy(), more.to_numpy())
    assert_array_equal(short.times, more.times[:300])


def test_fit_and_functionals_have_their_closed_forms():
    window = pp.Interval(0, 2)
    events = pp.Events.from_times([0.5, 1.0, 1.2, 1.9, 2.0], window)
    assert pp.fit(pp.Poisson(Ramp(1.0)), events).model.rate.slope == approx(2.5, rel=1e-6)
    assert pp.void_probability(pp.Poisson(Ramp(0.5)), window) == approx(np.exp(-1))
    assert pp.void_probability(pp.Poisson(Step(2.0)), window) == approx(np.exp(-2.6))
    assert pp.simulate(KEY, pp.Poisson(Step(200.0)), window).to_numpy().min() >= 0.7


def test_as_a_hawkes_baseline_it_matches_a_function():
    kernel, window = Exponential(0.4, 3.0), pp.Interval(0, 10)
    own = pp.Hawkes(Ramp(2.0), kernel)
    paths = pp.simulate(KEY, own, window, n=200)
    # The mean rate solves m' = 2 + 3 · 2t − 1.8 m.
    assert_mean(paths.count, 100 / 0.6 + (2 - 2 / 0.6) / 1.8 * (10 - 1 / 1.8))
    reference = pp.Hawkes(pp.rates.Function(lambda t: 2 * t), kernel)
    assert own.log_likelihood(paths[0]) == approx(reference.log_likelihood(paths[0]))
    fitted = pp.fit(own, paths[:20])
    assert fitted.converged
    assert fitted.model.baseline.slope == approx(2, rel=0.2)


@pytest.mark.parametrize(
    ("build", "status"),
    [
        (lambda: Ramp(1.0, 0.5), pp.Status.INVALID_RATE),
        (lambda: BoundedRamp(1.0, 0.5), pp.Status.INVALID_RATE),
        (lambda: BoundedRamp(1.0, 0.0, 0.5), pp.Status.BOUND_EXCEEDED),
    ],
)
def test_bad_rates_and_bounds_are_reported(build, status):
    model, window = pp.Poisson(build()), pp.Interval(0, 2)
    assert model.sample(KEY, window, capacity=16).status == status
    value = model.log_likelihood(pp.Events.from_times([1.5], window))
    assert np.isnan(value) == (status == pp.Status.INVALID_RATE)


def test_rounded_times_are_reported_only_where_they_matter(float32):
    for start, status in [(0.0, pp.Status.OK), (1e6, pp.Status.FUNCTION_UNRESOLVED)]:
        model, window = pp.Poisson(RoundedRamp(1.0, start)), pp.Interval(start, start + 2)
        assert model.sample(KEY, window, capacity=16).status == status


@pytest.mark.parametrize("kind", [Slope, BoundedSlope])
def test_a_spatial_rate_gets_absolute_coordinates(precision, kind):
    model, window = pp.Poisson(kind(1000.0, 500.0)), pp.Box([500, 0], [502, 1])
    points = model.sample(KEY, window, capacity=2304)
    lags = points.to_numpy()[:, 0] - 500
    assert abs(len(lags) - 2000) < 4 * 2000**0.5
    assert stats.kstest(lags**2 / 4, "uniform").pvalue > SIGNIFICANCE
    assert model.log_likelihood(points) == approx(np.log(1000 * lags).sum() - 2000, rel=1e-5)
    assert_allclose(model.rate.at_coords([[501, 0], [499, 0]]), [1000, np.nan])


def test_a_spatial_rate_in_fit_and_the_functionals():
    window = pp.Box([500, 0], [502, 1])
    points = pp.Points.from_coords([[501, 0.5], [501.5, 0.1], [502, 1]], window)
    model = pp.Poisson(Slope(0.5, 500.0))
    assert pp.fit(model, points).model.rate.height == approx(1.5, rel=1e-4)
    assert pp.void_probability(model, window) == approx(np.exp(-1))


def test_a_bad_spatial_rate_is_reported(float32):
    for west, start, status in [
        (0.5, 0, pp.Status.INVALID_RATE),
        (1e7, 1e7, pp.Status.FUNCTION_UNRESOLVED),
    ]:
        window = pp.Box([start, 0], [start + 2, 1])
        assert pp.Poisson(Slope(1.0, west)).sample(KEY, window, capacity=16).status == status
    with pytest.raises(TypeError, match="rate in space"):
        pp.simulate(KEY, pp.Poisson(Slope(1.0)), pp.Interval(0, 1))


def test_a_users_class_has_no_fingerprint():
    with pytest.raises(ForeignCode):
        fingerprint(jax.tree.structure(pp.Poisson(Ramp(1.0))))
