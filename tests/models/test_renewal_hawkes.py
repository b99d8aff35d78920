import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Delay, Exponential, SumExponential

from ..helpers import SIGNIFICANCE, approx, assert_mean, assert_trees_close, quadratic_filter

KEY, WINDOW = jax.random.key(0), pp.Interval(0.0, 6.0)
TIMES = np.array([0.4, 0.9, 1.0, 2.2, 2.5, 3.9, 5.0])


def weibull_hawkes(shape=0.7, scale=0.9, branching=0.5, decay=2.0, start="fresh", **options):
    return pp.RenewalHawkes(
        laws.Weibull(shape, scale), Exponential(branching, decay), start, **options
    )


def kernel_at(lags):
    return np.where(lags > 0, np.exp(-2 * np.abs(lags)), 0)


def labelled_likelihoods(start):
    """For `weibull_hawkes(1.8)`, every labelling of TIMES and its joint density."""
    law, parents = stats.weibull_min(1.8, scale=0.9), np.append(TIMES, [0.0] * (start == "event"))
    excitation = kernel_at(TIMES[:, None] - parents).sum(1)
    labellings, densities = np.array(list(itertools.product([True, False], repeat=len(TIMES)))), []
    for labels in labellings:
        *gaps, last = np.diff([0, *TIMES[labels], 6])
        factors = [*law.pdf(gaps), law.sf(last)]
        if start == "delayed":
            factors[0] = (
                law.sf(gaps[0]) if gaps else integrate.quad(law.sf, 6, 9, epsabs=0)[0]
            ) / law.mean()
        densities.append(np.prod(factors) * np.prod(excitation[~labels]))
    return labellings, np.array(densities) * np.exp(0.5 * np.expm1(-2 * (6 - parents)).sum())


@pytest.mark.parametrize(
    "start",
    [
        pytest.param("fresh", marks=pytest.mark.core),
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("event", "delayed")),
    ],
)
def test_likelihood_and_declustering_match_the_sum_over_labellings(start):
    model, events = weibull_hawkes(1.8, start=start), pp.Events.from_times(TIMES, WINDOW)
    labellings, densities = labelled_likelihoods(start)
    assert model.log_likelihood(events) == approx(np.log(densities.sum()), rel=1e-12)
    assert_allclose(
        model.immigrant_probability(events)[:7],
        densities @ labellings / densities.sum(),
        atol=1e-13,
    )
    known = jax.vmap(model.labelled_log_likelihood, (None, 0))(events, labellings)
    assert_allclose(np.exp(known), densities, rtol=1e-9)

    parents = np.asarray(
        jax.vmap(model.sample_parents, (0, None))(jax.random.split(KEY, 20_000), events)
    )[:, :7]
    observed = np.bincount((parents != -1) @ 2 ** np.arange(7)[::-1], minlength=128)
    expected = 20_000 * densities / densities.sum()
    cells = np.where(expected > 5, np.arange(128), 128)
    pooled = [np.bincount(cells, x)[np.unique(cells)] for x in (observed, expected)]
    assert stats.chisquare(*pooled).pvalue > SIGNIFICANCE


@pytest.mark.slow
def test_the_founder_may_be_listed_or_not():
    model = weibull_hawkes(1.8, start="event")
    implicit, listed = (pp.Events.from_times(x, WINDOW) for x in (TIMES, [0, *TIMES]))
    assert model.log_likelihood(listed) == model.log_likelihood(implicit)
    assert_allclose(
        model.immigrant_probability(listed)[:8], [1, *model.immigrant_probability(implicit)[:7]]
    )


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        (lambda: laws.Exponential(1.0), -5.086927668),
        (lambda: laws.Gamma(2.0, 2.0), -4.403694228),
        (lambda: laws.Weibull(0.5, 0.5), -7.126428959),
    ],
)
def test_known_values(precision, gaps, expected):
    events = pp.Events.from_times([0.5, 1.25, 1.5, 3], pp.Interval(0, 4))
    value = pp.RenewalHawkes(gaps(), Exponential(0.5, 2.0)).log_likelihood(events)
    assert value == approx(expected, abs=1e-9 if precision == "float64" else 3e-6)


@pytest.fixture(scope="module")
def long_path():
    rng = np.random.default_rng(0)
    return pp.Events.from_times(np.cumsum(rng.weibull(0.7, 2500)) * 0.4, pp.Interval(0, 1400))


@pytest.mark.parametrize(
    "parameters",
    [
        (0.7, 0.9, 0.5, 2.0),
        (0.4, 3.0, 0.9, 0.3),
        (12.0, 4.0, 0.6, 1.0),
        (1.0, 0.1, 1e-9, 1e3),
        (4.0, 300.0, 0.95, 0.01),
    ],
    ids=["ordinary", "bursty", "regular", "barely-excited", "rare-immigrants"],
)
def test_long_sequences_match_the_quadratic_filter(long_path, parameters):
    expected = quadratic_filter(long_path.to_numpy(), 1400, *parameters)
    assert weibull_hawkes(*parameters).log_likelihood(long_path) == approx(expected, rel=1e-10)


def test_too_few_candidates_give_nan_and_not_a_lower_number(long_path):
    assert np.isnan(weibull_hawkes(candidates=8).log_likelihood(long_path))


def test_float32_keeps_up_on_a_long_sequence(long_path):
    expected = weibull_hawkes().log_likelihood(long_path)
    with jax.enable_x64(False):
        assert float(weibull_hawkes().log_likelihood(long_path)) == approx(expected, rel=2e-6)


@pytest.mark.slow
def test_too_few_candidates_are_reported_and_verbs_lift_the_limit():
    truth = weibull_hawkes(6.0, 5.0, 0.85, 1.0)
    events, narrow = (
        pp.simulate(KEY, truth, pp.Interval(0, 200)),
        weibull_hawkes(6.0, 5.0, 0.85, 1.0, candidates=16),
    )
    # The limit is rounded up to a block, and a block always sees its own events too.
    assert events.count > 3 * 64
    assert np.isnan(narrow.log_likelihood(events))
    assert np.isnan(narrow.intensity(1.0, events))
    assert np.all(narrow.sample_parents(KEY, events) == -3)
    result = pp.fit(narrow, events, fixed="gaps")
    assert result.model.candidates is None
    assert result.log_likelihood == approx(
        quadratic_filter(events.to_numpy(), 200, *jax.tree.leaves(jax.device_get(result.model))),
        rel=1e-10,
    )


@pytest.mark.slow
@pytest.mark.parametrize("branching", [0.0, 0.5])
@pytest.mark.parametrize("length", ["long", "short"])
def test_exponential_gaps_are_plain_hawkes_to_second_order_even_with_no_excitation(
    long_path, length, branching
):
    events = long_path if length == "long" else pp.Events.from_times([0, *TIMES, 5.0], WINDOW)
    events = events.split(float(events.window.end) / 3)[1]
    expansions = [
        quadratic_model(model, events)
        for model in (
            pp.RenewalHawkes(laws.Exponential(1.3), Exponential(branching, 2.0)),
            pp.Hawkes(1.3, Exponential(branching, 2.0)),
        )
    ]
    assert_trees_close(*expansions, rtol=1e-8, atol=1e-9)


@jax.jit
def quadratic_model(model, events):
    start, rebuild = ravel_pytree(model)
    score = jax.value_and_grad(lambda x: rebuild(x).log_likelihood(events))
    return *score(start), jax.jacfwd(lambda x: score(x)[1])(start)


def test_a_delay_kernel_matches_the_recursion_for_an_exponential_law():
    branching, types = [[0.3, 0.1], [0.0, 0.4]], [0, 1, 1, 0, 1, 0, 0, 1]
    events = pp.Events.from_times([*TIMES, 2.2], WINDOW, types=types).split(0.95)[1]

    @jax.jit
    def outputs(kernel):
        model, t = pp.Hawkes([0.5, 0.2], kernel), jnp.array([1.0, 2.2, 6.0])
        return (
            model.log_likelihood(events),
            model.intensity(t, events),
            model.compensator(t, events),
        )

    assert_trees_close(
        outputs(Delay(branching, laws.Exponential(2.0))),
        outputs(Exponential(branching, 2.0)),
        rtol=1e-12,
    )


@pytest.mark.parametrize("kind", ["sum", "delay"])
def test_hawkes_parents_follow_their_share_of_the_intensity(kind):
    branching, types = np.array([[0.6, 0.2], [0.3, 0.5]]), np.array([0, 1, 1, 0, 1, 0, 0])
    lags = TIMES[:, None] - TIMES
    if kind == "sum":
        kernel, shape = (
            SumExponential(np.stack([branching] * 2, -1), [2.0, 0.5]),
            2 * kernel_at(lags) + kernel_at(lags / 4) / 2,
        )
    else:
        kernel, shape = Delay(branching, laws.Gamma(2.0, 1.0)), stats.gamma.pdf(lags, 2)
    model, events = (
        pp.Hawkes([0.2, 0.1], kernel),
        pp.Events.from_times(TIMES, WINDOW, types=types).split(0.95)[1],
    )
    shares = (branching[types][:, types] * shape)[2:]
    odds = np.column_stack([shares[:, :2].sum(1), np.array([0.2, 0.1])[types[2:]], shares[:, 2:]])
    expected = odds / odds.sum(1, keepdims=True)
    assert_allclose(model.immigrant_probability(events)[:5], expected[:, 1])
    parents = np.asarray(
        jax.vmap(model.sample_parents, (0, None))(jax.random.split(KEY, 20_000), events)
    )
    assert_mean(parents[:, :5, None] == np.arange(-2, 5), expected)


@pytest.mark.slow
def test_a_stationary_start_points_to_split():
    events = pp.Events.from_times(TIMES, WINDOW)
    for model in (
        weibull_hawkes(start="stationary"),
        pp.Hawkes(1.0, Exponential(0.5, 1.0), start="stationary"),
    ):
        for call in (
            lambda m: m.log_likelihood(events),
            lambda m: pp.fit(m, events),
            lambda m: pp.residuals(m, events),
        ):
            with pytest.raises(ValueError, match="split"):
                call(model)
        assert np.isfinite(model.log_likelihood(events.split(2.0)[1]))


def test_bad_input_names_the_cause():
    events = pp.Events.from_times([1, 2, 2, 3], WINDOW)
    for call, message in [
        (lambda: weibull_hawkes().log_likelihood(events), "spread_ties"),
        (lambda: pp.fit(weibull_hawkes(2.0), events), "spread_ties"),
        (lambda: pp.residuals(weibull_hawkes(), events), "spread_ties"),
        (
            lambda: weibull_hawkes(2.0).log_likelihood(pp.Events.from_times([1, 1], WINDOW)),
            "zero.*spread_ties",
        ),
        (lambda: pp.simulate(KEY, jax.vmap(weibull_hawkes)(jnp.ones(2)), WINDOW), "one model"),
        (lambda: weibull_hawkes(2.0).labelled_log_likelihood(events, [True]), "one flag for each"),
        (lambda: weibull_hawkes(2.0).labelled_log_likelihood(events, [-1, 0, 0, 1]), "boolean"),
        (lambda: weibull_hawkes(branching=1.0, start="stationary"), "spectral radius 1"),
        (lambda: weibull_hawkes(branching=np.eye(2)), "Mismatched shapes: `gaps`"),
        (lambda: weibull_hawkes(candidates=0), "`candidates`"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("mode", ["float32", "float64"])
@pytest.mark.core
def test_the_global_maximum_for_the_japanese_earthquakes(public_data, mode):
    times = np.loadtxt(public_data / "ogata1988_quake.csv", delimiter=",", skiprows=1, usecols=0)
    with jax.enable_x64(mode == "float64"):
        events = pp.Events.from_times(times, pp.Interval(0, 35064)).spread_ties(80 / 86400)
        result = pp.fit(weibull_hawkes(1.0, 50.0, 0.3, 1.0), events)
    assert result.log_likelihood == approx(-2252.6222, abs=5e-5)
    assert_allclose(
        jax.tree.leaves(result.model), [0.314195, 22.2367, 0.51202, 1 / 1287.5], rtol=5e-5
    )
    assert_allclose(
        jax.tree.leaves(result.standard_errors), [0.0190, 5.47, 0.0466, 378 / 1287.5**2], rtol=3e-3
    )


@pytest.mark.slow
def test_a_long_fit_with_gamma_gaps_starts_from_a_pilot():
    truth = pp.RenewalHawkes(laws.Gamma(3.0, 3.0), Exponential(0.4, 5.0))
    result = pp.fit(
        pp.RenewalHawkes(laws.Gamma(1.0, 9.0), Exponential(0.1, 0.1)),
        pp.simulate(KEY, truth, pp.Interval(0, 4000)),
    )
    estimate, exact, error = (
        ravel_pytree(x)[0] for x in (result.model, truth, result.standard_errors)
    )
    assert result.converged
    assert np.all(np.abs(estimate - exact) < 3.5 * error)
