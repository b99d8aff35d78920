"""The exact functionals, against closed forms and values computed by other means."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Delay, Exponential, SumExponential

from ..helpers import approx

slow = pytest.mark.slow
TEN = (0.0, 10.0)


def hawkes(decay=2.0, **options):
    return pp.Hawkes(1.0, Exponential(0.5, decay), **options)


def hawkes_mean(baseline, branching, decay, length):
    relaxation = decay * (1 - branching)
    shortfall = branching * -np.expm1(-relaxation * length) / relaxation
    return baseline * (length - shortfall) / (1 - branching)


@pytest.mark.parametrize(
    ("gaps", "digits"),
    [
        (None, "0.198073 19.0000454 69.00 0.04518 0.000443"),
        pytest.param(laws.Gamma(2.0, 2.0), "0.183127 18.500 49.85 0.05032 0.000149", marks=slow),
        pytest.param(laws.Weibull(0.5, 0.5), "0.25541 22.67 184.1 0.0299 0.0125", marks=slow),
    ],
)
def test_values_from_a_separate_volterra_solver(gaps, digits):
    model = hawkes() if gaps is None else pp.RenewalHawkes(gaps, Exponential(0.5, 2.0))
    pmf = pp.count_pmf(model, TEN, 59)
    laplace = pp.laplace_functional(model, lambda t: 0.02 * t, TEN)
    values = [laplace, *pp.count_moments(model, TEN), pmf[20], 1 - pmf.sum()]
    for value, text in zip(values, digits.split(), strict=True):
        assert f"{value:.{len(text.split('.')[1])}f}" == text


@pytest.mark.slow
def test_slope_of_the_mean_count():
    slope = jax.grad(lambda m: pp.count_moments(m, TEN)[0])(hawkes())
    assert slope.kernel.branching == approx(34.00118, abs=5e-6)
    assert slope.baseline == approx(19.0000454, abs=5e-8)


@pytest.mark.usefixtures("float32")
def test_float32_is_exact_when_eager_and_close_when_traced():
    mean, variance = pp.count_moments(hawkes(), (1.7e9, 1.7e9 + 10))
    assert mean.dtype == np.float32
    assert (mean, variance) == (approx(19.0000454, rel=1e-7), approx(69.00, abs=5e-3))
    traced = jax.jit(lambda m: pp.count_pmf(m, (1.7e9, 1.7e9 + 10), 20))(hawkes())
    assert traced[20] == approx(0.04518, abs=6e-6)


@pytest.mark.slow
def test_poisson_counts_in_a_region():
    model, region = pp.Poisson(pp.rates.PiecewiseConstant([3.3], [2.0, 0.5])), (1.0, 7.1)
    mean = 2 * 2.3 + 0.5 * 3.8
    assert_allclose(
        pp.count_pmf(model, TEN, 12, region=region), stats.poisson.pmf(range(13), mean), atol=1e-12
    )
    assert pp.void_probability(model, TEN, region) == approx(np.exp(-mean), rel=1e-12)
    assert_allclose(
        pp.factorial_moments(model, TEN, 4, region=region), mean ** np.arange(5), rtol=1e-9
    )
    assert pp.count_covariance(model, TEN, region, (6.0, 9.0)) == approx(0.55, rel=1e-10)


def test_mass_beyond_max_count_does_not_wrap_round():
    assert_allclose(pp.count_pmf(pp.Poisson(7.0), TEN, 12), 0, atol=1e-12)
    logs = pp.count_pmf(pp.Poisson(300.0), TEN, 12, log=True)
    assert_allclose(logs, stats.poisson.logpmf(range(13), 3000), rtol=1e-10)
    logs = pp.count_pmf(pp.Poisson(1e-4), TEN, 12, log=True)
    assert_allclose(logs, stats.poisson.logpmf(range(13), 1e-3), rtol=1e-8)


def test_undeclared_jumps_and_kinks_are_found():
    def z(t):
        return jnp.where(t < np.pi, 0.3, 0.9) - 0.02 * jnp.abs(t - 7.77)

    exact = 2 * (integrate.quad(z, 0, 10, points=[np.pi, 7.77])[0] - 10)
    assert pp.pgfl(pp.Poisson(2.0), z, TEN, log=True) == approx(exact, rel=1e-9)


@slow
def test_gradients_in_the_test_function_and_the_edges():
    def log_laplace(level, edge):
        return pp.laplace_functional(
            pp.Poisson(2.0), lambda t: level * t, TEN, region=(0.0, edge), log=True
        )

    by_level, by_edge = jax.grad(log_laplace, (0, 1))(0.3, 4.0)
    assert by_level == approx(-2 * integrate.quad(lambda t: t * np.exp(-0.3 * t), 0, 4)[0])
    assert by_edge == approx(2 * np.expm1(-1.2))


@slow
def test_a_moving_jump_must_be_declared():
    def value(edge, declare):
        def z(t):
            return jnp.where(t < edge, 0.5, 1.0)

        return pp.pgfl(pp.Poisson(2.0), z, TEN, breaks=[edge] * declare, log=True)

    assert jax.grad(value)(4.0, True) == approx(-1.0)
    with pytest.raises(ValueError, match="`breaks`"):
        jax.grad(value)(4.0, False)
    assert np.isnan(jax.jit(jax.grad(value), static_argnums=1)(4.0, False))


@pytest.mark.parametrize("length", [1e-3, 1e4, 1e7])
def test_windows_of_any_length(length):
    mean, variance = pp.count_moments(hawkes(), (0.0, length))
    assert mean == approx(hawkes_mean(1, 0.5, 2, length), rel=1e-9)
    if length > 1:
        assert variance == approx(8 * length - 11, rel=1e-8)


@slow
@pytest.mark.parametrize("length", [10.0, 1e4])
def test_other_routes_to_the_same_process_agree(length):
    expected = pp.laplace_functional(hawkes(), 0.1, (0.0, length), log=True)
    for twin in (
        pp.Hawkes(1.0, Delay(0.5, laws.Exponential(2.0))),
        pp.Hawkes(1.0, SumExponential([0.2, 0.3], [2.0, 2.0])),
        pp.Hawkes([0.4, 0.6], Exponential([[0.1, 0.3], [0.4, 0.2]], np.full((2, 2), 2.0))),
        pp.RenewalHawkes(laws.Exponential(1.0), Exponential(0.5, 2.0), "delayed"),
    ):
        value = pp.laplace_functional(twin, 0.1, (0.0, length), log=True)
        assert value == approx(expected, rel=1e-7)


@slow
@pytest.mark.parametrize(("shape", "length"), [(0.2, 3.0), (2.0, 1.0), (30.0, 200.0), (0.5, 3e3)])
def test_gamma_renewal_counts(shape, length):
    below = special.gammainc(shape * np.arange(1, 20_000), 2 * length)
    model = pp.Renewal(laws.Gamma(shape, 2.0))
    assert pp.count_moments(model, (0.0, length))[0] == approx(below.sum(), rel=1e-7)
    assert_allclose(pp.count_pmf(model, (0.0, length), 20), -np.diff([1, *below[:21]]), atol=1e-8)


@slow
def test_the_starts():
    gaps, kernel = laws.Gamma(2.0, 2.0), Exponential(0.5, 2.0)
    for start, mean in {"fresh": 0.754579, "event": 1.754579, "stationary": 1.0}.items():
        assert pp.count_moments(pp.Renewal(gaps, start), (0.0, 1.0))[0] == approx(mean, abs=5e-7)
    for model in (
        hawkes(start="stationary"),
        pp.Hawkes(1.0, Delay(0.5, laws.Lomax(0.5, 1.0)), start="stationary"),
        pp.RenewalHawkes(gaps, kernel, "stationary"),
    ):
        assert pp.count_moments(model, TEN, region=(1.0, 4.0))[0] == approx(6, rel=1e-6)


def test_a_whole_family_is_borel():
    sizes = np.arange(1, 31)
    borel = stats.poisson.pmf(sizes - 1, 0.7 * sizes) / sizes
    pmf = pp.count_pmf(pp.SingleFamily(Exponential(0.7, 2.0)), (0.0, 1e3), 30)
    assert_allclose(pmf, [0, *borel], atol=1e-9)


def test_given_a_history():
    past = pp.Events.from_times([0.0], (-1.0, 0.0))
    assert pp.count_moments(hawkes(1.0), (0.0, 2.0), given=past)[0] == approx(3.367879, abs=5e-7)
    with pytest.raises(ValueError, match="must not start before"):
        pp.count_moments(hawkes(), (-0.5, 2.0), given=past)


@slow
def test_the_error_estimate_covers_the_error_and_a_poor_answer_is_withheld():
    model, window = pp.Renewal(laws.Gamma(400.0, 400.0)), (0.0, 60.3)
    exact = special.gammainc(400.0 * np.arange(1, 99), 400 * 60.3).sum()
    (mean, _), (error, _) = pp.count_moments(model, window, resolution=32, return_error=True)
    assert 1e-5 < abs(mean - exact) < 3 * error
    for resolution in (16, 32):
        with pytest.warns(pp.PrecisionWarning, match="resolution"):
            assert np.isnan(pp.count_moments(model, window, resolution=resolution)).all()
    assert pp.count_moments(model, window)[0] == approx(exact, rel=1e-6)


@slow
@pytest.mark.usefixtures("float32")
def test_vmap_and_export():
    def void(branching):
        return pp.void_probability(pp.Hawkes(1.0, Exponential(branching, 2.0)), TEN, (8.0, 9.0))

    values = jax.vmap(void)(jnp.array([0.0, 0.5, -1.0]))
    assert_allclose(values, [np.exp(-1), void(0.5), np.nan], rtol=1e-5)
    exported = jax.export.export(jax.jit(jax.grad(void)), platforms=["cuda", "tpu"])(0.5)
    assert exported.platforms == ("cuda", "tpu")


def test_bad_arguments():
    for call, message in [
        (lambda: pp.count_pmf(hawkes(), TEN, -1), "max_count"),
        (lambda: pp.count_pmf(hawkes(), TEN, 5, types=1), "types"),
        (lambda: pp.pgfl(hawkes(), [0.5, 0.5], TEN), "one number"),
        (lambda: pp.pgfl(hawkes(), np.nan, TEN), "NaN"),
        (lambda: pp.pgfl(eqx.tree_at(lambda m: m.baseline, hawkes(), -1.0), 0, TEN), "baseline"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="no marks"):
        pp.pgfl(hawkes(), lambda t, mark: mark, TEN)


def test_stationary_closed_forms_for_one_type():
    model, x = hawkes(), np.array([0.0, 0.4, -3.0])
    assert (model.stationary_rate, model.spectral_radius) == (approx(2), 0.5)
    assert_allclose(model.covariance_density(x), 3 * np.exp(-np.abs(x)), rtol=1e-10)
    assert_allclose(model.spectrum(x), 2 * (4 + x**2) / (1 + x**2), rtol=1e-12)
    with pytest.raises(ValueError, match="spectral radius"):
        pp.Hawkes(1.0, Exponential(1.5, 2.0)).spectrum(x)


@slow
def test_stationary_closed_forms_agree_with_the_pgfl_and_each_other():
    kernel = Exponential([[0.3, 0.05], [0.5, 0.1]], [[3.0, 0.7], [1.0, 2.0]])
    model = pp.Hawkes([0.7, 0.2], kernel, start="stationary")
    lags = np.linspace(-60, 60, 24_001)
    density = np.asarray(model.covariance_density(lags + 1e-12))
    covariance = pp.count_covariance(model, TEN, (2.0, 3.0), (0.5, 1.5), types=(1, 0))
    overlap = np.maximum(1 - np.abs(lags - 1.5), 0)
    assert covariance == approx(np.trapezoid(density[:, 1, 0] * overlap, lags), rel=1e-5)
    transform = np.trapezoid(density * np.exp(-0.8j * lags)[:, None, None], lags, axis=0)
    assert_allclose(model.spectrum(0.8), transform + np.diag(model.stationary_rate), atol=2e-3)
    delayed = pp.Hawkes(1.0, Delay(0.5, laws.Gamma(0.5, 2.0)))
    frequency = np.array([0.0, 1.0, 300.0])
    exact = 2 / np.abs(1 - 0.5 * (1 + 0.5j * frequency) ** -0.5) ** 2
    assert_allclose(delayed.spectrum(frequency), exact, rtol=1e-7)
