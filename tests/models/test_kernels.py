"""Each kernel's algorithm, against sums over every pair of events."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp._algorithms.objective import AutomaticObjective
from jaxpp._data.checks import type_count
from jaxpp._numerics.power_sum import power_sum
from jaxpp.kernels import Delay, Histogram, Omori, PowerLaw

from ..helpers import SIGNIFICANCE, approx, assert_mean, assert_trees_close
from .catalogue import Bump, Rayleigh

slow = pytest.mark.slow
KEY, PAIRS = jax.random.key(0), np.array([[0.3, 0.0], [0.25, 0.1]])
BINS, EDGES = PAIRS[..., None] * np.array([0.5, 0.2, 0.3]), np.array([0.25, 0.5, 2.0, 3.0])


def steps(t):
    return (BINS / np.diff(EDGES) * ((EDGES[:-1] < t) & (t <= EDGES[1:]))).sum(-1)


# Each kernel, and its formula.
KERNELS = {
    "power": (lambda: PowerLaw(0.5, 0.02, 0.4), lambda t: 10 * (1 + t / 0.02) ** -1.4),
    "omori": (lambda: Omori(PAIRS / 5, 0.1, 0.7), lambda t: PAIRS / 5 * (t + 0.1) ** -0.7),
    "omori-1": (lambda: Omori(0.05, 0.1, 1.0), lambda t: 0.05 / (t + 0.1)),
    "histogram": (lambda: Histogram(BINS, EDGES), steps),
    "uniform": (lambda: Delay(0.5, laws.Uniform(0.5, 3.0)), lambda t: 0.2 * (0.5 <= t <= 3)),
    "bump": (lambda: Bump(0.5), lambda t: 0.5 * max(t * (3 - t), 0) / 4.5),
    "rayleigh": (
        lambda: Rayleigh(PAIRS, [[1.0, 1.0], [0.5, 2.0]]),
        lambda t: PAIRS * stats.rayleigh.pdf(t, scale=[[1, 1], [0.5, 2]]),
    ),
}
ROWS = [pytest.param(x, marks=[slow] * (x not in ("power", "histogram"))) for x in KERNELS]


def example(types):
    rng = np.random.default_rng(1)
    times = np.sort([*rng.uniform(0, 30, 30), *rng.uniform(11, 12, 25), 5.0, 5.0, 5.0, 7.0])
    kinds, marks = rng.integers(types, size=len(times)), rng.uniform(0, 2, len(times))
    columns = {"types": kinds} if types > 1 else {}
    return times, kinds, marks, pp.Events.from_times(times, (0, 30), marks=marks, **columns)


def marked_model(kernel):
    return pp.Hawkes(np.full(kernel.type_shape, 0.4), kernel, impact=jnp.square)


@pytest.mark.parametrize("name", ROWS)
def test_against_direct_sums_with_marks_ties_and_a_history(name):
    kernel, formula = KERNELS[name][0](), KERNELS[name][1]
    model, (times, kinds, marks, events) = marked_model(kernel), example(type_count(kernel))

    def excitation(function, t):
        columns = [np.atleast_2d(function(t - s))[:, j] for s, j in zip(times, kinds, strict=True)]
        return (marks**2 * (times < t)) @ np.array(columns)

    def rate(t):
        return 0.4 + excitation(lambda lag: formula(abs(lag)), t)

    def area(lag):
        return integrate.quad_vec(formula, 0, abs(lag), points=EDGES, epsrel=1e-11)[0]

    def compensator(t):
        return 0.4 * (t - 6) + excitation(area, t) - excitation(area, 6.0)

    future, queries = events.split(6.0)[1], [7.0, 11.5, 30.0, 400.0]
    assert_allclose(
        model.intensity(queries, future).reshape(4, -1), list(map(rate, queries)), rtol=1e-8
    )
    expected = list(map(compensator, queries))
    assert_allclose(model.compensator(queries, future).reshape(4, -1), expected, rtol=1e-8)
    logs = np.log([rate(t)[kind] for t, kind in zip(times, kinds, strict=True)])
    assert model.log_likelihood(future) == approx(
        logs[times > 6].sum() - expected[2].sum(), rel=1e-8
    )
    assert model.log_likelihood(events) == approx(
        logs.sum() - np.sum(12 + excitation(area, 30.0)), rel=1e-8
    )
    assert_allclose(kernel(0.7), formula(0.7), rtol=1e-12)


@slow
@pytest.mark.parametrize("name", ["omori", "histogram"])
def test_parents_are_drawn_by_their_share(name):
    kernel, formula = KERNELS[name][0](), KERNELS[name][1]
    (times, kinds, marks, events), model = example(2), marked_model(kernel)
    drawn = jax.vmap(model.sample_parents, (0, None))(jax.random.split(KEY, 4000), events)
    for child in (20, 35, 50):
        rates = [formula(times[child] - times[j])[kinds[child], kinds[j]] for j in range(child)]
        odds = np.append(0.4, rates * marks[:child] ** 2)
        counts = np.bincount(drawn[:, child] + 1, minlength=len(odds))
        assert not counts[odds == 0].any()
        assert stats.binom.cdf(counts, 4000, odds / odds.sum()).min() > SIGNIFICANCE / 100
        assert stats.binom.sf(counts - 1, 4000, odds / odds.sum()).min() > SIGNIFICANCE / 100


@pytest.mark.parametrize("power", [0.02, 0.5, 1.0, 1.5, 3.99, 4.0, 20.0, 1e4])
@pytest.mark.parametrize("longest", [0.0, 1e3, 1e15])
def test_the_sum_of_exponentials_meets_its_stated_error(power, longest):
    weight, decay, used = jax.jit(power_sum)(*jnp.array([0.3, power, longest]))
    logs = np.linspace(0, min(np.log1p(longest / 0.3), 600 / power), 3000)
    sums = np.exp(-np.outer(0.3 * np.expm1(logs), decay[:used])) @ np.ravel(weight[:used])
    assert_allclose(sums, np.exp(-power * logs), rtol=1e-8)


def test_lags_beyond_the_budget_of_terms_give_nan():
    assert np.isnan(jax.jit(power_sum)(*jnp.array([1.0, 3.0, 1e60])).weight).all()


@slow
def test_power_law_derivatives_match_the_exact_algorithm():
    events = example(1)[3]

    def value(x, fast):
        kernel = PowerLaw(*x) if fast else Delay(x[0], laws.Lomax(x[2], x[1]))
        return pp.Hawkes(0.4, kernel).log_likelihood(events)

    for derivative in (jax.grad(value), jax.hessian(value)):
        fast, exact = (
            jax.jit(derivative, static_argnums=1)(jnp.array([0.5, 0.02, 0.4]), x)
            for x in (True, False)
        )
        assert_allclose(fast, exact, rtol=1e-6)


@slow
def test_the_histograms_own_objective_finds_the_same_fit(monkeypatch):
    model = pp.Hawkes([0.5, 0.3], Histogram(BINS, EDGES))
    events = pp.simulate(KEY, model, (0, 1500)).split(100.0)[1]
    fast = pp.fit(model, events)
    monkeypatch.setattr(
        type(model.fit_specification()), "objective", lambda _, free: AutomaticObjective(free)
    )
    plain = pp.fit(model, events)
    assert_trees_close(fast.model, plain.model, atol=1e-6)
    assert_allclose(fast.covariance, plain.covariance, atol=1e-7)


@slow
def test_an_infinite_mass_needs_no_stationary_regime_unless_asked():
    kernel = Omori(0.1, 0.1, 0.8)
    model = pp.Hawkes(1.0, kernel)
    assert model.spectral_radius == np.inf
    assert_mean(pp.simulate(KEY, model, (0, 9), 4000).count, pp.count_moments(model, (0, 9))[0])
    with pytest.raises(ValueError, match="no stationary regime"):
        pp.Hawkes(1.0, kernel, start="stationary")


@slow
def test_a_users_kernel_can_be_stationary():
    model = pp.Hawkes(1.0, Rayleigh(0.5, 3.0), start="stationary")
    assert model.stationary_rate == approx(2)
    assert_mean(pp.simulate(KEY, model, (0, 2), 4000).count, 4)


def test_bad_kernels():
    class Formula(pp.kernels.AbstractKernel):
        integral_to: object = eqx.field(static=True)

        def _integral(self, t):
            return self.integral_to(t)

    for call, message in [
        (lambda: Formula(lambda t: -jnp.exp(-t)), "start from 0"),
        (lambda: Formula(lambda t: t * jnp.exp(-t)), "never fall"),
        (lambda: Formula(lambda t: t * jnp.ones(2)), "square matrix"),
        (lambda: Histogram([0.1, 0.2], [0.0, 1.0]), "one more edge"),
        (lambda: Histogram([0.1, 0.2], [0.0, 2.0, 1.0]), "increasing"),
        (lambda: PowerLaw(0.5, 1.0, 0.0), "exponent"),
        (lambda: Omori([0.1, 0.2], 1.0, 1.0), "`K`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_lags_on_an_edge_fall_in_one_bin_however_they_are_rounded(precision):
    events = pp.Events.from_times(np.round(np.arange(1, 200) * 0.7, 1), (0, 140))
    result = pp.fit(pp.Hawkes(1.0, Histogram([0.5, 0.1], [0, 0.7, 1.0])), events)
    assert result.model.kernel.branching[1] == 0
    assert result.model.log_likelihood(events) == approx(result.log_likelihood, rel=1e-5)


def test_a_penalty_finds_a_users_branching():
    assert pp.penalties.L1(2.0)(pp.Hawkes(1.0, Rayleigh(0.5, 0.4))) == 1


def test_a_long_power_law_in_blocks_matches_the_sum_over_pairs():
    times = np.sort(np.round(np.random.default_rng(0).uniform(0, 900, 9000), 2))
    events = pp.Events.from_times(times, (0, 900), capacity=9001)
    lags = (t - times[times < t] for t in times)
    rates = [2 + np.sum(0.5 * 1.5 / 0.2 * (1 + x / 0.2) ** -2.5) for x in lags]
    spent = 2 * 900 + 0.5 * np.sum(1 - (1 + (900 - times) / 0.2) ** -1.5)
    model = pp.Hawkes(2.0, pp.kernels.PowerLaw(0.5, 0.2, 1.5))
    assert model.log_likelihood(events) == approx(np.log(rates).sum() - spent, abs=9000 * 1e-8)
