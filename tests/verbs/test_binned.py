"""Fits to `Counts`, against NumPy formulas and a NumPy sampler that share no code with jaxpp."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpp as pp
from jaxpp._algorithms.binned.spectrum import Spectrum
from jaxpp._algorithms.binned.whittle import Whittle
from jaxpp._parts.kernels.transforms import delay_transform
from jaxpp._parts.laws.quadrature import fourier_transform
from jaxpp._runtime.devices import Devices
from jaxpp.kernels import Delay, Exponential, Histogram, Omori, PowerLaw, SumExponential

from ..models.catalogue import Rayleigh

ROUGH = pp.Hawkes(20.0, Exponential(1.5, 40.0))
PAIR = np.array([0.5, 0.3]), np.array([[0.4, 0.15], [0.25, 0.3]])
ROUGH_PAIR = pp.Hawkes([3.0, 3.0], Exponential(np.full((2, 2), 0.1), 7.0))


class Flat(pp.kernels.AbstractKernel):
    height: jax.Array = pp.parameter("non-negative")
    end: jax.Array = pp.parameter("positive")

    def cumulative(self, t):
        return self.height * t

    def support_end(self):
        return self.end


def drawn(seed, baseline, branching, bins, width=2.0):
    """Counts of a Hawkes process with a decay of 1, generation by generation."""
    rng, end, pairs = np.random.default_rng(seed), bins * width, np.atleast_2d(branching)
    kinds, table = np.arange(len(pairs)), np.zeros((bins, len(pairs)), int)
    types = np.repeat(kinds, rng.poisson(np.atleast_1d(baseline) * (end + 200)))
    times = rng.uniform(-200, end, len(types))
    while len(times):
        seen = (times >= 0) & (times < end)
        np.add.at(table, ((times[seen] / width).astype(int), types[seen]), 1)
        children = rng.poisson(pairs[:, types])
        times = np.concatenate([np.repeat(times, x) for x in children])
        times, types = times + rng.exponential(size=len(times)), np.repeat(kinds, children.sum(1))
    return pp.Counts(table.reshape(bins, *np.shape(baseline)), width * np.arange(bins + 1))


def numbers(model):
    return np.hstack([np.ravel(x) for x in jax.tree.leaves(model)])


def exponential_spectrum(omega, width, baseline, branching, decay):
    """The Fourier series of the counts' autocovariances, which are geometric. It has no aliases."""
    rate, fading = baseline / (1 - branching), decay * (1 - branching)
    height, r = (
        rate * decay**2 * branching * (2 - branching) / (2 * fading),
        np.exp(-fading * width),
    )
    variance = rate * width + 2 * height * (fading * width - 1 + r) / fading**2
    series = (np.cos(omega) - r) / (1 - 2 * r * np.cos(omega) + r**2)
    return variance + 2 * height * (1 - r) ** 2 / fading**2 * series


def summed_spectrum(omega, width, baseline, transform, aliases):
    """The sum over aliases, term by term. `transform` gives the matrix ĥ at some frequencies."""
    identity, x = (
        np.eye(len(baseline)),
        omega[:, None] + 2 * np.pi * np.arange(-aliases, aliases + 1),
    )
    rates = np.diag(np.linalg.solve(identity - transform(np.full((1, 1), 1e-12)).real, baseline))
    gain = np.linalg.inv(identity - transform(x[..., None, None] / width))
    excess = gain @ rates @ gain.conj().mT - rates
    return width * (rates + np.einsum("jk,jkab->jab", np.sinc(x / (2 * np.pi)) ** 2, excess))


def whittle(counts, spectrum):
    table = np.reshape(counts.counts, (len(counts.counts), -1))
    bins, types = table.shape
    waves = np.fft.fft(table, axis=0)[1:]
    f = spectrum(2 * np.pi * np.fft.fftfreq(bins)[1:]).reshape(-1, types, types)
    misfit = np.einsum("ja,jab,jb->", waves.conj(), np.linalg.inv(f), waves).real / bins
    return -(np.linalg.slogdet(2 * np.pi * f)[1].sum() + misfit) / 2


def on_grid(model, width):
    """The frequencies and the spectrum that a fit to 1000 bins would use at this model."""
    table = np.arange(1000)[None, :, None] * np.ones(model.baseline.size, int)
    edges, free = width * np.arange(1001.0)[None], ("baseline",)
    likelihood = Whittle.of(model, free, table, edges, True, Devices())
    likelihood, error = likelihood.refined({"baseline": np.asarray(model.baseline)[None]})
    assert error == 0
    return likelihood.grid.base_band, Spectrum.of(model, free, likelihood.grid, width).values


@pytest.fixture(scope="module")
def counts():
    return drawn(0, 1.0, 0.5, 3000)


@pytest.fixture(scope="module")
def result(counts):
    return pp.fit(ROUGH, counts)


def test_poisson_rates_of_several_types_in_uneven_bins():
    table, edges = np.array([[3, 0, 0], [0, 2, 0], [9, 1, 0]]), np.array([1.0, 1.5, 4.0, 9.0])
    result = pp.fit(pp.Poisson([1.0, 1.0, 1.0]), pp.Counts(table, edges, labels="abc"))
    rates = table.sum(0) / 8
    assert_allclose(result.model.rate, rates)
    assert_allclose(result.standard_errors.rate[:2], np.sqrt(rates[:2] / 8))
    assert_allclose(
        result.log_likelihood, stats.poisson.logpmf(table, np.outer(np.diff(edges), rates)).sum()
    )
    assert result.on_boundary.rate.tolist() == [False, False, True]
    assert (result.method, result.labels, result.count) == ("maximum likelihood", (*"abc",), 15)
    assert_allclose(result.aic, 6 - 2 * result.log_likelihood)


@pytest.mark.parametrize(
    ("origin", "is_64", "level"), [(0, True, 1), (1.7e9, False, 1), (0, True, 17)]
)
def test_a_poisson_trend_maximises_the_likelihood_of_its_integrals(origin, is_64, level):
    rng = np.random.default_rng(1)
    edges = np.cumsum(rng.integers(1, 9, 41)) / 16

    def means(x):
        return np.diff(np.exp(level + x[0] + x[1] * edges)) / x[1]

    table = rng.poisson(means([0, 0.3]))
    slow = optimize.least_squares(
        lambda x: np.sqrt(
            np.abs(stats.poisson.logpmf(table, table) - stats.poisson.logpmf(table, means(x)))
        ),
        [0.0, 0.3],
        ftol=1e-13,
    )
    with jax.enable_x64(is_64):
        model = pp.Poisson(pp.rates.LogLinear(-5.0, -1.0, origin=origin))
        result = pp.fit(model, pp.Counts(table, origin + edges))
    found = [result.model.rate.intercept - level, result.model.rate.slope]
    assert result.converged
    assert_allclose(found, slow.x, atol=1e-4)
    assert_allclose(result.log_likelihood, stats.poisson.logpmf(table, means(slow.x)).sum(), 1e-5)


def test_a_poisson_profile_is_that_of_the_events():
    events = pp.Events.from_times([0.5, 1.0, 2.5, 3.0], pp.Interval(0, 8))
    fits = [pp.fit(pp.Poisson(1.0), x) for x in (events, pp.Counts.from_events(events, [0, 2, 8]))]
    assert_allclose(*(numbers(x.confidence_intervals(method="profile")) for x in fits), 1e-3)


def test_poisson_batches_pool_and_separate():
    each = [
        pp.Counts([3, 1], [0, 1, 2]),
        pp.Counts([0], [0, 3]),
        pp.Counts([1, 2, 3], [5, 6, 7, 10]),
    ]
    assert_allclose(pp.fit(pp.Poisson(9.0), each).model.rate, 1.0)
    with pytest.warns(pp.FitWarning, match="no events: 1"):
        separate = pp.fit_each(pp.Poisson(9.0), pp.stack(each))
    assert_allclose(separate.model.rate, [2.0, np.nan, 1.2])


@pytest.mark.parametrize("width", [0.01, 2.0, 50.0, 1e4])
def test_the_spectrum_is_right_for_bins_of_any_width(width):
    omega, found = on_grid(pp.Hawkes(0.7, Exponential(0.75, 1.3)), width)
    assert_allclose(found[:, 0, 0], exponential_spectrum(omega, width, 0.7, 0.75, 1.3), 1e-7)


def histogram_transform(x):
    return (0.4 + 0.1 * np.exp(-1j * x) + 0.1 * np.exp(-2j * x)) * -np.expm1(-1j * x) / (1j * x)


@pytest.mark.parametrize(
    ("kernel", "transform", "tolerance"),
    [
        (Delay(0.6, pp.laws.Gamma(0.3, 0.5)), lambda x: 0.6 * (1 + 2j * x) ** -0.3, 3e-6),
        (Histogram([0.4, 0.2], [0.0, 1.0, 3.0]), histogram_transform, 1e-4),
    ],
)
def test_the_spectrum_of_a_singular_or_a_jumping_kernel(kernel, transform, tolerance):
    omega, found = on_grid(pp.Hawkes(0.7, kernel), 1.0)

    def near_zero_too(x):
        return np.full((1, 1), 0.6) if x.size == 1 else transform(x)

    expected = summed_spectrum(omega[::9], 1.0, [0.7], near_zero_too, 10_000)
    assert_allclose(found[::9], expected, tolerance)


@pytest.mark.parametrize(
    "law",
    [
        pp.laws.Lomax(0.3, 2.0),
        pytest.param(pp.laws.Lomax(40.0, 0.1), id="nearly exponential"),
        pytest.param(pp.laws.Gamma(0.7, 3.0), marks=pytest.mark.slow),
        pytest.param(pp.laws.Uniform(1.0, 2.5), marks=pytest.mark.slow),
        pytest.param(pp.laws.Exponential(2.5), marks=pytest.mark.slow),
    ],
)
def test_each_formula_for_a_transform_agrees_with_quadrature(law):
    frequencies = np.append([0.0, -0.7], np.geomspace(1e-7, 1e6, 27))
    fast, slow = (x(law, frequencies) for x in TRANSFORMS)
    assert_allclose(fast, slow, atol=3e-8)


TRANSFORMS = [jax.jit(jax.vmap(x, (None, 0))) for x in (delay_transform, fourier_transform)]


@pytest.mark.slow
def test_the_spectrum_is_the_mean_periodogram_of_sampled_counts():
    model = pp.Hawkes([0.5, 0.3], Exponential([[0.1, 0.7], [0.05, 0.3]], 1.0), start="stationary")
    events = pp.simulate(jax.random.key(0), model, pp.Interval(0, 100_000))
    table = np.asarray(pp.Counts.from_events(events, np.arange(0, 100_001, 2)).counts)
    waves, (omega, f) = np.fft.rfft(table, axis=0)[1:], on_grid(model, 2.0)
    fourier = np.linspace(0, np.pi, len(waves) + 1)[1:]
    for a, b in [(0, 0), (0, 1), (1, 1)]:
        seen = (waves[:, a] * waves[:, b].conj() / len(table)).reshape(5, -1).mean(1)
        expected = np.interp(fourier, omega, f[:, a, b]).reshape(5, -1).mean(1)
        size = np.interp(fourier, omega, np.sqrt(f[:, a, a] * f[:, b, b]).real).reshape(5, -1)
        assert np.all(np.abs(seen - expected) < 0.07 * size.mean(1))
    assert np.abs(f[:, 0, 1].imag / f[:, 0, 0].real).max() > 0.1


def test_the_estimate_maximises_whittles_sum_from_a_rough_start(counts, result):
    def loss(x):
        return -whittle(counts, lambda omega: exponential_spectrum(omega, 2.0, *x))

    slow = optimize.minimize(loss, [1, 0.5, 1], method="Nelder-Mead", options={"xatol": 1e-8})
    assert result.converged
    assert_allclose(numbers(result.model), slow.x, 1e-5)
    assert_allclose(result.log_likelihood, -slow.fun, 1e-8)
    assert np.all(np.abs(slow.x - [1, 0.5, 1]) < 3 * numbers(result.standard_errors))


def test_two_types_maximise_whittles_sum_within_a_mask():
    counts = drawn(2, PAIR[0], PAIR[1] * [[1, 0], [1, 1]], 401)
    result = pp.fit(ROUGH_PAIR, counts, mask=[[True, False], [True, True]])

    def value(x):
        def transform(nu):
            return x[2:6].reshape(2, 2) / (1 + 1j * nu / x[6])

        return whittle(counts, lambda omega: summed_spectrum(omega, 2.0, x[:2], transform, 100))

    best, errors = numbers(result.model), numbers(result.standard_errors)
    assert best[3] == errors[3] == 0
    assert_allclose(result.log_likelihood, value(best), 1e-7)
    slopes = [value(best + x) - value(best - x) for x in 1e-3 * np.diag(errors)[errors > 0]]
    assert np.abs(slopes).max() / 2e-3 < 0.01


@pytest.mark.parametrize(
    ("origin", "unit", "is_64"), [(1.7e9, 1.0, False), (1.7e9, 0.005, True), (-3, 86400, False)]
)
def test_no_answer_depends_on_origin_unit_or_mode(counts, result, origin, unit, is_64):
    with jax.enable_x64(is_64):
        moved = pp.fit(ROUGH, pp.Counts(counts.counts, origin + unit * counts.edges))
    for name in ("model", "standard_errors"):
        scaled = numbers(getattr(moved, name)) * [unit, 1, unit]
        assert_allclose(scaled, numbers(getattr(result, name)), 1e-4)
    assert_allclose(moved.log_likelihood, result.log_likelihood, 1e-9)


def test_batches_pool_and_separate_whatever_their_padding(counts, result):
    other = drawn(3, 1.0, 0.5, 4501, width=1.0)
    separate = pp.fit_each(ROUGH, [counts, other])
    assert "Whittle" in repr(separate)
    for name in ("model", "standard_errors"):
        assert_allclose(*(numbers(getattr(x, name)) for x in (separate[0], result)), 1e-5)
    pooled = pp.fit(ROUGH, [counts, other])
    parts = [
        whittle(x, lambda omega, w=width: exponential_spectrum(omega, w, *numbers(pooled.model)))
        for x, width in [(counts, 2.0), (other, 1.0)]
    ]
    assert_allclose(pooled.log_likelihood, sum(parts), 1e-8)
    twice = pp.fit(ROUGH, [counts, counts])
    assert_allclose(numbers(twice.model), numbers(result.model), 1e-5)
    assert_allclose(numbers(twice.standard_errors) * 2**0.5, numbers(result.standard_errors), 0.01)


def test_edges_need_to_be_even_only_up_to_rounding(counts):
    table, bins = counts.counts, len(counts.counts)
    for edges in (np.linspace(0, 0.7, bins + 1, dtype="f4"), np.cumsum(np.full(bins + 1, 0.1))):
        assert pp.fit(ROUGH, pp.Counts(table, edges)).converged
    with pytest.raises(ValueError, match=r"equal width.*uneven.*Merge"):
        pp.fit(ROUGH, pp.Counts(table, np.append(np.arange(bins), bins - 0.1)))


def test_fixed_penalty_and_max_steps(counts, result):
    model = pp.Hawkes(5.0, Exponential(0.1, 1.0), start="stationary")
    held = pp.fit(model, counts, fixed="kernel.decay")
    assert (held.model.kernel.decay, held.standard_errors.kernel.decay) == (1, 0)
    assert abs(held.model.kernel.branching - 0.5) < 3 * held.standard_errors.kernel.branching
    shrunk = pp.fit(ROUGH, counts, penalty=pp.penalties.L2(100.0))
    assert shrunk.model.kernel.branching < result.model.kernel.branching - 0.01
    assert shrunk.method == "penalised maximum Whittle likelihood"
    with pytest.warns(pp.FitWarning, match="limit of 1 step"):
        pp.fit(ROUGH, counts, max_steps=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_stops_at_the_edge_of_the_stationary_region(seed):
    table = np.random.default_rng(seed).poisson(np.linspace(1, 10, 2000) ** 2)
    with pytest.warns(pp.FitWarning, match="trend|bias"):
        result = pp.fit(ROUGH, pp.Counts(table, np.arange(2001)))
    assert 0.95 < result.model.kernel.branching < 1


@pytest.mark.slow
def test_many_short_sequences_warn_of_their_bias():
    table = np.reshape(drawn(0, 0.5, 0.8, 20_000).counts, (-1, 20))
    with pytest.warns(pp.FitWarning, match="sequences are short"):
        pp.fit(ROUGH, [pp.Counts(x, 2.0 * np.arange(21)) for x in table])


def test_the_result_names_its_method_and_refuses_what_would_be_wrong(result, tmp_path):
    pp.save(tmp_path / "fit", result)
    for copy in (result, pp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert "Whittle" in copy.method
        assert "Whittle" in repr(copy)
        assert "AIC" not in repr(copy)
        assert_allclose(np.diag(copy.covariance), numbers(result.standard_errors) ** 2)
        for name in ("aic", "bic"):
            with pytest.raises(ValueError, match=f"Whittle fit has no {name.upper()}"):
                getattr(copy, name)
        with pytest.raises(ValueError, match="Whittle fit has no profile"):
            copy.confidence_intervals(method="profile")


def test_what_cannot_be_fitted_is_refused(counts):
    kernel, trend = Exponential(0.5, 1.0), pp.rates.LogLinear(0.0, 0.1)
    for model in (pp.Renewal(pp.laws.Gamma(1.0, 1.0)), pp.Thomas(1.0, 2.0, 0.1)):
        with pytest.raises(TypeError, match="cannot be fitted to `Counts`"):
            pp.fit(model, counts)
    for call, match in [
        (lambda: pp.fit(pp.Hawkes(trend, kernel), counts), "stationary.*constant baseline"),
        (lambda: pp.fit(pp.Hawkes(1.0, kernel, impact=jnp.exp), counts), "no marks"),
        (lambda: pp.fit(ROUGH_PAIR, counts), "2 type.*counts have 1"),
        (lambda: pp.fit(ROUGH, counts, batch_size=2), "Newton"),
        (lambda: pp.fit(ROUGH, counts, fixed="kernel.branching"), "stationary.*`fixed`"),
        (lambda: pp.fit(ROUGH, pp.Counts([1, 2], [0, 1, 2])), "more bins"),
        (lambda: pp.fit(ROUGH, pp.Counts([2] * 20, range(21))), "same in every bin"),
        (lambda: pp.fit(ROUGH, pp.Counts([0] * 20, range(21))), "no events"),
        (lambda: pp.fit_each(ROUGH, counts), "needs a batch"),
    ]:
        with pytest.raises(ValueError, match=match):
            call()


@pytest.mark.parametrize("has_ties", [True, False])
def test_rounded_times_are_pointed_to_counts(has_ties):
    gaps = np.random.default_rng(0).integers(1 - has_ties, 4, 300)
    events = pp.Events.from_times(np.cumsum(gaps), pp.Interval(0, 1000))
    with pytest.warns(pp.PrecisionWarning, match=r"rounded.*Counts\.from_events"):
        pp.residuals(pp.Poisson(1.0), events)


def test_standard_errors_match_the_spread_where_the_curvature_is_half_of_it():
    each = [drawn(seed, 0.1, 0.7, 4000) for seed in range(100)]
    result = pp.fit_each(ROUGH, each)
    spread = np.std(np.asarray(result.model.kernel.branching))
    assert 0.8 < np.mean(result.standard_errors.kernel.branching) / spread < 1.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "branching", "bins"),
    [(1.0, 0.5, 4000), (0.5, 0.75, 4000), (0.25, 0.75, 16_000), (*PAIR, 4000)],
)
def test_intervals_cover_from_bins_of_two_mean_delays(baseline, branching, bins):
    each = [drawn(seed, baseline, branching, bins) for seed in range(500)]
    result = pp.fit_each(ROUGH_PAIR if np.ndim(baseline) else ROUGH, each)
    trees = (result.model, result.standard_errors, *result.confidence_intervals())
    estimates, errors, lower, upper = (
        np.hstack([np.reshape(x, (500, -1)) for x in jax.tree.leaves(tree)]) for tree in trees
    )
    true = np.hstack([baseline, np.ravel(branching), 1.0])
    assert result.converged.all()
    assert_allclose(np.median(estimates, 0), true, 0.04)
    for covers in (np.abs(estimates - true) < 1.96 * errors, (lower < true) & (true < upper)):
        print(covers.mean(0))
        assert np.all((covers.mean(0) >= 0.92) & (covers.mean(0) <= 0.98))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "rough"),
    [
        (SumExponential([0.3, 0.4], [2.0, 0.1]), SumExponential([0.1, 0.1], [50.0, 10.0])),
        (PowerLaw(0.6, 2.0, 1.5), PowerLaw(2.0, 100.0, 0.2)),
        (Omori(0.2, 0.5, 1.8), Omori(1.0, 1.0, 0.9)),
        (Histogram([0.3, 0.2, 0.1], [0, 1, 3, 6.0]), Histogram([0.5] * 3, [0, 1, 3, 6.0])),
        (Delay(0.6, pp.laws.Gamma(0.5, 0.2)), Delay(0.1, pp.laws.Gamma(2.0, 2.0))),
        (Delay(0.6, pp.laws.Gamma(30.0, 3.0)), Delay(0.1, pp.laws.Gamma(2.0, 2.0))),
        (Delay(0.6, pp.laws.LogNormal(0.5, 0.8)), Delay(0.1, pp.laws.LogNormal(4.0, 2.0))),
        (Rayleigh(0.5, 2.0), Rayleigh(1.2, 40.0)),
        (Flat(0.2, 2.5), Flat(0.1, 2.0)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_kind_of_kernel_is_recovered_from_a_rough_start(true, rough):
    model = pp.Hawkes(1.0, true)
    events = pp.simulate(jax.random.key(1), model, pp.Interval(0, 20_000))
    result = pp.fit(pp.Hawkes(5.0, rough), pp.Counts.from_events(events, np.arange(20_001)))
    assert result.converged
    errors = numbers(result.standard_errors)
    assert np.all(np.abs(numbers(result.model) - numbers(model)) <= 3.5 * errors)
    assert errors[0] < 0.4
