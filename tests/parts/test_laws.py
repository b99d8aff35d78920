import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp._numerics.tails import gamma_log_tail
from jaxpp._parts.laws.excess import Excess

from ..helpers import SIGNIFICANCE, approx

KEY = jax.random.key(0)


class LogLogistic(laws.AbstractLaw):
    """A user's own law."""

    shape: jax.Array = pp.parameter("positive")
    scale: jax.Array = pp.parameter("positive")

    def log_sf(self, t):
        return -jnp.log1p((t / self.scale) ** self.shape)


def gamma_tail(a, x):
    return mp.gammainc(a, x, mp.inf, regularized=True)


def inverse_gaussian_tail(t):
    root = mp.sqrt(3 / t)
    return mp.ncdf(-root * (t / 2 - 1)) - mp.exp(3) * mp.ncdf(-root * (t / 2 + 1))


# Each with its survival function in arbitrary precision.
LAWS = {
    "exponential": (lambda: laws.Exponential(2.0), lambda t: mp.exp(-2 * t)),
    "gamma": (lambda: laws.Gamma(2.5, 2.0), lambda t: gamma_tail(2.5, 2 * t)),
    "weibull": (lambda: laws.Weibull(0.6, 2.0), lambda t: mp.exp(-((t / 2) ** 0.6))),
    "log-normal": (lambda: laws.LogNormal(0.3, 0.8), lambda t: mp.ncdf((0.3 - mp.log(t)) / 0.8)),
    "inverse-gaussian": (lambda: laws.InverseGaussian(2.0, 3.0), inverse_gaussian_tail),
    "lomax": (lambda: laws.Lomax(3.5, 2.0), lambda t: (1 + t / 2) ** -3.5),
    "mixture": (
        lambda: laws.Mixture([0.25, 0.75], [laws.Exponential(2.0), laws.Weibull(0.6, 2.0)]),
        lambda t: (mp.exp(-2 * t) + 3 * mp.exp(-((t / 2) ** 0.6))) / 4,
    ),
    "users-own": (lambda: LogLogistic(4.0, 2.0), lambda t: 1 / (1 + (t / 2) ** 4)),
}
EVERY_LAW = pytest.mark.parametrize(("make", "tail"), LAWS.values(), ids=LAWS)
SLOWLY_EVERY_LAW = pytest.mark.parametrize(
    ("make", "tail"),
    [
        pytest.param(*x, id=name, marks=[pytest.mark.slow] * (name != "users-own"))
        for name, x in LAWS.items()
    ],
)


@EVERY_LAW
def test_values_far_into_both_tails(make, tail):
    law, times = make(), np.array([0.03, 0.4, 1.9, 2.1, 9.0, 150.0, 3e3, 1e5, 1e8])
    with mp.workdps(80):
        survival = np.array([float(mp.log(tail(mp.mpf(t)))) for t in times])
        hazard = np.array([float(-mp.diff(lambda x: mp.log(tail(x)), mp.mpf(t))) for t in times])
    assert_allclose(law.log_survival(times), survival, rtol=2e-12)
    assert_allclose(law.hazard(times), hazard, rtol=1e-10)
    assert_allclose(law.log_density(times), np.log(hazard) + survival, rtol=1e-11)
    assert_allclose(law.inverse_cumulative_hazard(-survival), times, rtol=1e-11)
    with jax.enable_x64(False):
        assert_allclose(make().log_survival(times), survival, rtol=2e-5)


@EVERY_LAW
def test_edges_of_the_support(make, tail):
    law = make()
    assert_array_equal(law.survival([-1.0, 0.0, np.inf, np.nan]), [1, 1, 0, np.nan])
    assert_array_equal(
        law.quantile([0.0, 1.0, 1.5, -0.1, np.nan, 0, 0, 0, 0])[:5],
        [0, np.inf, np.nan, np.nan, np.nan],
    )


def test_the_density_at_zero_is_its_limit(precision):
    levels = [laws.Weibull(shape, 4.0).density([0.0, -1.0]) for shape in (0.9, 1.0, 1.1)]
    assert_allclose(levels, [[np.inf, 0], [0.25, 0], [0, 0]], rtol=1e-6)
    mixture = laws.Mixture([0.5, 0.5], [laws.Exponential(1.0), laws.Gamma(1.2, 1.0)])
    levels = [
        law.density(0.0) for law in (laws.LogNormal(0.0, 8.0), mixture, LogLogistic(0.5, 1.0))
    ]
    assert_allclose(levels, [0, 0.5, np.inf], rtol=1e-6)
    assert jax.grad(lambda rate: laws.Exponential(rate).density(0.0))(3.0) == approx(1)


@SLOWLY_EVERY_LAW
def test_samples_moments_and_overshoot(make, tail):
    law = make()
    assert (
        stats.kstest(law.sample(KEY, 20_000), lambda t: np.asarray(law.cdf(t))).pvalue
        > SIGNIFICANCE
    )

    def integral(power, start=0.0):
        return integrate.quad(
            lambda t: (power + 1) * t**power * float(tail(mp.mpf(t))),
            start,
            np.inf,
            epsrel=1e-11,
            epsabs=0,
        )[0]

    assert law.mean == approx(integral(0), rel=1e-9)
    assert law.variance == approx(integral(1) - integral(0) ** 2, rel=1e-8)
    assert law.moment(1.5) == approx(integral(0.5), rel=1e-8)
    starts = [1e-3, 1.0, 12.0]
    assert_allclose(
        Excess(law).survival(starts), [integral(0, x) / integral(0) for x in starts], rtol=1e-8
    )


@SLOWLY_EVERY_LAW
def test_second_derivatives_in_every_parameter(make, tail):
    free, rebuild = pp.unconstrain(make())
    start, unflatten = ravel_pytree(free)

    def outputs(x):
        law, times = rebuild(unflatten(x)), jnp.array([0.05, 1.0, 2.0, 40.0])
        return jnp.concatenate(
            [law.log_survival(times), law.log_density(times), law.quantile(times / 50)]
        )

    first, steps = jax.jit(jax.jacrev(outputs)), 1e-5 * np.eye(len(start))
    for f, slope in [(jax.jit(outputs), first), (first, jax.jit(jax.jacfwd(first)))]:
        differences = np.stack([f(start + step) - f(start - step) for step in steps], -1) / 2e-5
        assert_allclose(slope(start), differences, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("a", [0.01, 0.3, 1.0, 1.6, 7.0, 9.0, 60.0, 3000.0])
def test_the_gamma_tail_across_the_seams_between_its_methods(a):
    x = np.array([1e-9, 0.2, 1.49, 1.51, 7.9, 8.1, *a * np.array([0.7, 0.99, 1.0, 1.05, 2, 30])])
    with mp.workdps(300):
        lower = [mp.gammainc(a, 0, value, regularized=True) if value < a else None for value in x]
        exact = [
            mp.log(gamma_tail(a, value)) if p is None else mp.log1p(-p)
            for value, p in zip(x, lower, strict=True)
        ]
    assert_allclose(
        jax.jit(gamma_log_tail)(jnp.array(a), x)[0], np.array(exact, float), rtol=1e-11, atol=1e-300
    )


def test_the_gamma_tail_has_a_second_derivative_in_its_shape(precision):
    assert jax.hessian(lambda a: laws.Gamma(a, 1.0).log_survival(1.0))(2.0) == approx(
        -0.41970, abs=1e-5
    )


def test_infinite_moments_and_bad_parameters():
    assert [
        laws.Lomax(0.9, 1.0).mean,
        laws.Lomax(1.5, 1.0).variance,
        LogLogistic(0.8, 1.0).mean,
    ] == [np.inf] * 3
    for build, message in [
        (lambda: laws.Gamma(-1.0, 1.0), "`shape` must be positive"),
        (lambda: laws.Weibull([1.0, 2.0], 1.0), "single number"),
        (lambda: LogLogistic(1.0, 0.0), "`scale` must be positive"),
        (lambda: laws.Mixture([0.5, 0.6], [laws.Exponential(1.0)] * 2), "sum of 1"),
        (lambda: laws.Mixture([1.0], [laws.Exponential(1.0)] * 2), "Mismatched lengths"),
        (lambda: pp.Renewal(pp.kernels.Exponential(0.5, 1.0)), "`gaps` must be a law"),
        (lambda: pp.Hawkes(1.0, laws.Exponential(1.0)), "kernels.Delay"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()
    assert np.isnan(jax.jit(lambda rate: laws.Exponential(rate).survival(1.0))(-1.0))


def test_borel_moments_and_extinction():
    sizes, law = np.arange(0, 4000), laws.Borel(0.6)
    pmf = np.asarray(law.pmf(sizes))
    assert_allclose(
        [pmf.sum(), pmf @ sizes, pmf @ (sizes - 2.5) ** 2], [1, law.mean, law.variance], rtol=1e-11
    )
    ends = float(laws.Borel(2.0).pmf(sizes).sum())
    assert ends == approx(np.exp(2 * (ends - 1)))
    assert ends < 0.5
    assert_array_equal(laws.Borel(0.0).pmf([1, 2]), [1, 0])


def test_nothing_cancels_at_large_shapes(precision):
    moments = [
        laws.Lomax(1e8, 1e8 - 1).mean,
        laws.Gamma(1e6, 1e6).moment(2),
        laws.Weibull(5000.0, 1.0).variance,
    ]
    assert_allclose(moments, [1, 1 + 1e-6, 6.5763e-8], rtol=1e-4)
    law, times = laws.Gamma(2.0**20, 2.0**20), 1 + np.array([-2, 0, 1]) / 1024
    exact = stats.gamma(2**20, scale=2.0**-20)
    assert_allclose(
        [law.log_density(times), law.log_survival(times)],
        [exact.logpdf(times), exact.logsf(times)],
        atol=1e-3,
    )
    assert laws.Exponential(1.0).quantile(1 - 1e-9) == approx(9 * np.log(10))
