"""Nonlinear Hawkes processes with varying baselines and histograms, against plain NumPy."""

from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxpp as pp
from jaxpp import rates
from jaxpp._numerics.extended import Extended
from jaxpp.kernels import Exponential, Histogram, SignedExponential, SignedHistogram

from ..helpers import SIGNIFICANCE, approx, assert_mean

slow = pytest.mark.slow
KEY = jax.random.key(0)
LINKS = {
    "exp": np.exp,
    "relu": lambda x: np.maximum(x, 0),
    "softplus": lambda x: np.logaddexp(0, x),
}
INVERSES = {"exp": np.log, "relu": lambda x: x, "softplus": lambda x: np.log(np.expm1(x))}
BREAKS, EDGES = np.arange(0.37, 12, 0.37), np.array([0.05, 0.3, 0.5, 1.6])
STIMULUS = np.cos(np.outer(np.arange(len(BREAKS) + 1), [1.0, 2.3]))
PAIRS = np.array([[[-0.5, 0.02, -0.1], [-0.1, -0.2, -0.05]], [[0.1, 0, -0.3], [-0.3, -0.05, -0.1]]])


class Sawtooth(pp.extend.AbstractRate):
    """Rises from 1 to 1 + 3 · slope, and falls back at 3, 6 and 9."""

    slope: jax.Array = pp.parameter("positive")

    def value_at(self, t):
        return 1 + self.slope * (t.high - 3 * jnp.clip(t.high // 3, 0, 3))

    def cumulative(self, start, t):
        def upto(x):
            teeth = jnp.clip(x // 3, 0, 3)
            return x + self.slope * (4.5 * teeth + (x - 3 * teeth) ** 2 / 2)

        return upto(t.high) - upto(start.high)

    def jump_times(self):
        return Extended.of([3.0, 6.0, 9.0])


class Needle(pp.extend.AbstractRate):
    """A rate of 1, and one more event within 1e-7 of time 4.0001."""

    def value_at(self, t):
        return 1 + jnp.where((t.high > 4.0001) & (t.high < 4.0001001), 1e7, 0)

    def cumulative(self, start, t):
        return (t - start) + 1e7 * (
            t.high.clip(4.0001, 4.0001001) - start.high.clip(4.0001, 4.0001001)
        )


def bumpy(t):
    return 1.5 + jnp.sin(2 * t)


# Each rate, the same in NumPy, and where it jumps.
RATES = {
    "covariates": (
        lambda: rates.Covariates(BREAKS, STIMULUS, 1.0, [0.6, -0.4]),
        lambda t: np.exp(1 + STIMULUS @ [0.6, -0.4])[np.searchsorted(BREAKS, t, "right")],
        BREAKS,
    ),
    "piecewise": (
        lambda: rates.PiecewiseConstant([2.5, 7.0], [4.0, 0.3, 3.0]),
        lambda t: np.array([4.0, 0.3, 3.0])[np.searchsorted([2.5, 7.0], t, "right")],
        [2.5, 7.0],
    ),
    "periodic": (
        lambda: rates.Periodic(0.09, [5.0, 0.2, 2.0], origin=0.011),
        lambda t: np.array([5.0, 0.2, 2.0])[((t - 0.011) // 0.03).astype(int) % 3],
        np.arange(0.011, 30, 0.03),
    ),
    "harmonic": (
        lambda: rates.Harmonic(2 * np.pi / 3, 0.5, 1.2, -0.7),
        lambda t: np.exp(0.5 + 1.2 * np.cos(3 * t) - 0.7 * np.sin(3 * t)),
        [],
    ),
    "log-linear": (lambda: rates.LogLinear(2.0, -0.3), lambda t: np.exp(2 - 0.3 * t), []),
    "function": (lambda: rates.Function(bumpy, panels=64), lambda t: 1.5 + np.sin(2 * t), []),
    "bounded": (lambda: rates.Function(bumpy, 2.5, panels=64), lambda t: 1.5 + np.sin(2 * t), []),
    "own": (lambda: Sawtooth(1.0), lambda t: 1 + t - 3 * np.clip(t // 3, 0, 3), [3.0, 6.0, 9.0]),
}


class Oracle(NamedTuple):
    """A model by name, whose intensity is a sum over every pair of events."""

    baselines: Any
    kernel: str
    link: str

    @property
    def weights(self):
        size = len(self.baselines)
        return PAIRS[:size, :size, : {"bins": 3, "two decays": 2, "one decay": 1}[self.kernel]]

    @property
    def decays(self):
        return np.array([4.0, 1.0])[: self.weights.shape[-1]]

    @property
    def model(self):
        baseline = [RATES[x][0]() if x in RATES else x for x in self.baselines]
        weights = self.weights
        if len(baseline) == 1:
            baseline, weights = baseline[0], weights[0, 0]
        if self.kernel == "bins":
            return pp.NonlinearHawkes(baseline, SignedHistogram(weights, EDGES), self.link)
        return pp.NonlinearHawkes(baseline, SignedExponential(weights, self.decays), self.link)

    def intensity(self, t, times, types):
        lags = np.subtract.outer(t, times)[..., None]
        if self.kernel == "bins":
            shapes = ((lags > EDGES[:-1]) & (lags <= EDGES[1:])) / np.diff(EDGES)
        else:
            shapes = (lags > 0) * self.decays * np.exp(-self.decays * np.abs(lags))
        levels = [
            INVERSES[self.link](RATES[x][1](t)) if x in RATES else np.full_like(t, x)
            for x in self.baselines
        ]
        drive = np.einsum("tnk,ink->ti", shapes, self.weights[:, types])
        return LINKS[self.link](np.transpose(levels) + drive)

    def compensator(self, start, t, times, types):
        known = [RATES[x][2] for x in self.baselines if x in RATES]
        fine = np.arange(0, max(t), 0.002 if self.link == "relu" else 0.1)
        cuts = np.hstack([start, t, fine, np.add.outer(times, [0, *EDGES]).ravel(), *known])
        cuts = np.unique(cuts.clip(start, max(t)))
        nodes, weights = np.polynomial.legendre.leggauss(8)
        half = np.diff(cuts)[:, None] / 2
        values = self.intensity((cuts[:-1, None] + half * (nodes + 1)).ravel(), times, types)
        parts = np.einsum("pn,pni->pi", half * weights, values.reshape(len(half), 8, -1))
        return np.cumsum(np.pad(parts, ((1, 0), (0, 0))), 0)[np.searchsorted(cuts, t)]

    def draw(self, random, start, end, times=(), types=(), bound=60.0):
        """Thinning under one bound for the whole path."""
        times, types = list(times), list(types)
        for t in np.sort(random.uniform(start, end, random.poisson(bound * (end - start)))):
            own = np.cumsum(self.intensity(np.array([t]), np.array(times), np.array(types, int)))
            assert own[-1] < bound
            if (kind := np.searchsorted(own, random.uniform(0, bound))) < len(own):
                times.append(t)
                types.append(kind)
        return np.array(times), np.array(types, int)

    def events(self, times, types, window):
        return pp.Events.from_times(times, window, types=types if self.baselines[1:] else None)


GLM = Oracle(["covariates", "piecewise"], "bins", "exp")
ORACLES = [
    pytest.param(x, id="-".join(map(str, [*x.baselines, *x[1:]])), marks=[slow] * (x is not GLM))
    for x in [
        GLM,
        Oracle([-0.3, 1.5], "bins", "softplus"),
        Oracle(["periodic"], "bins", "softplus"),
        Oracle(["harmonic", "function"], "bins", "exp"),
        Oracle(["own", "log-linear"], "bins", "relu"),
        Oracle(["covariates"], "two decays", "exp"),
        Oracle(["periodic", "bounded"], "two decays", "softplus"),
        Oracle(["piecewise", "periodic"], "one decay", "relu"),
    ]
]


@pytest.mark.parametrize("oracle", ORACLES)
def test_scores_match_a_sum_over_pairs_with_a_history_and_ties(oracle, precision):
    times, types = oracle.draw(np.random.default_rng(1), 0, 10)
    # A tie, which must not be felt by its own twin.
    twin = np.searchsorted(times, 5)
    times, types = np.insert(times, twin, times[twin]), np.insert(types, twin, types[twin])
    model, events = oracle.model, oracle.events(times, types, (0, 10)).split(2.1)[1]
    # In no order, and before, in and after the window.
    t = np.array([7.77, 2.1, 11.5, times[twin], 1.0, 10.0, 3.21, 7.77, times[-1] + 0.1])
    close = {"float64": 1e-5 if oracle.link == "relu" else 1e-8, "float32": 2e-5}[precision]

    def assert_close(found, expected):
        assert_allclose(np.reshape(found, np.shape(expected)), expected, close, close)

    assert_close(model.intensity(t, events), oracle.intensity(t, times, types))
    assert_close(model.compensator(t, events), oracle.compensator(2.1, t, times, types))
    scored = times > 2.1
    own = oracle.intensity(times, times, types)[np.arange(len(times)), types][scored]
    totals = oracle.compensator(2.1, np.append(times[scored], 10), times, types).sum(1)
    assert_close(
        model.log_likelihood(events) / len(own), (np.log(own).sum() - totals[-1]) / len(own)
    )
    terms = model.log_likelihood_terms(events)
    expected = np.append(np.log(own), 0) - np.diff(totals, prepend=0)
    assert_close(np.append((terms.time + terms.type)[: len(own)], terms.tail), expected)


@pytest.mark.parametrize("oracle", ORACLES)
def test_forecasts_rescale_to_unit_poisson_by_the_oracles_compensator(oracle):
    times, types = oracle.draw(np.random.default_rng(2), 0, 2)
    paths = pp.forecast(KEY, oracle.model, oracle.events(times, types, (0, 2)), 8.0, 200)
    each, firsts = [], []
    for new, kinds in zip(paths.to_numpy(), np.asarray(paths.types), strict=True):
        kinds = kinds[: len(new)]
        past = np.append(times, new), np.append(types, kinds)
        totals = oracle.compensator(2.0, np.append(new, 10), *past)
        each.append((totals, kinds))
        firsts.append(totals[0].sum())
    for kind in range(len(oracle.baselines)):
        offsets = np.cumsum([0] + [totals[-1, kind] for totals, _ in each[:-1]])
        joined = [x[:-1, kind][own == kind] + y for (x, own), y in zip(each, offsets, strict=True)]
        assert stats.kstest(np.diff(np.hstack(joined)), "expon").pvalue > SIGNIFICANCE
    # The first wait is the one that the history shapes.
    assert stats.kstest(firsts, "expon").pvalue > SIGNIFICANCE


@slow
def test_samples_have_the_law_of_plain_thinning(precision):
    def summary(times, types):
        by_time = [np.histogram(times[types == x], [0, 1.2, 2.5, 4])[0] for x in (0, 1)]
        return np.hstack([*by_time, np.histogram(np.subtract.outer(times, times), EDGES)[0]])

    random, paths = np.random.default_rng(3), pp.simulate(KEY, GLM.model, (0, 4), 1500)
    own = [
        summary(x, y[: len(x)])
        for x, y in zip(paths.to_numpy(), np.array(paths.types), strict=True)
    ]
    assert_mean(np.array(own) - [summary(*GLM.draw(random, 0, 4)) for _ in own], 0.0)


@slow
def test_hundreds_of_remembered_events_all_count(precision):
    # The n events of the last unit of time leave a rate of 900 − 3 n, which is n at 225.
    model = pp.NonlinearHawkes(900.0, SignedHistogram([-3.0], [0.0, 1.0]), "relu")
    events = pp.simulate(KEY, model, (1.7e9, 1.7e9 + 60))
    times = events.to_numpy() - 1.7e9
    held = np.searchsorted(times, np.arange(11, 61)) - np.searchsorted(times, np.arange(10, 60))
    assert held.mean() == approx(225, abs=3)
    area = 900 * 60 - 3 * np.minimum(60 - times, 1).sum()
    assert model.compensator(1.7e9 + 60, events) == approx(area, rel=1e-6)


@pytest.mark.parametrize("oracle", [pytest.param(*x.values, id=x.id, marks=slow) for x in ORACLES])
def test_the_next_event_is_that_of_the_oracle(oracle):
    times, types = oracle.draw(np.random.default_rng(4), 0, 3)
    predicted = pp.predict_next(
        oracle.model, oracle.events(times, types, (0, 3)).split(times[1])[1]
    )
    past, waits = (times[:5], types[:5]), np.linspace(0, 18, 36001)
    totals = oracle.compensator(times[4], times[4] + waits, *past)
    survival = np.exp(-totals.sum(1))
    assert predicted.mean_wait[2] == approx(np.trapezoid(survival, waits), rel=1e-4)
    assert predicted.median_wait[2] == approx(np.interp(-0.5, -survival, waits), rel=1e-4)
    chances = np.trapezoid(survival[:, None], totals, axis=0)
    assert_allclose(predicted.type_probabilities[2], chances, atol=1e-4)


@slow
@pytest.mark.parametrize("name", RATES)
def test_special_cases_are_poisson_and_hawkes(name):
    rate, weights = RATES[name][0](), [0.2, 0.1, 0.3]
    hawkes = pp.Hawkes(rate, Histogram(weights, EDGES))
    events = GLM._replace(baselines=[name]).events(np.linspace(0.2, 9.9, 23) ** 0.99, None, (0, 10))
    pairs = [
        (pp.NonlinearHawkes(rate, SignedHistogram(weights, EDGES), "relu"), hawkes),
        (
            pp.NonlinearHawkes(rate, SignedExponential(0.4, 2.0), "relu"),
            pp.Hawkes(rate, Exponential(0.4, 2.0)),
        ),
        (pp.NonlinearHawkes(rate, SignedHistogram([0.0], [0, 1])), pp.Poisson(rate)),
    ]
    for own, known in pairs:
        assert own.log_likelihood(events) == approx(known.log_likelihood(events), abs=1e-7)


def poisson_regression(trials, breaks, stimulus, edges, used):
    """Estimates and errors of the intercept, coefficients and `used` weights, from the design."""

    def design(t, times):
        lags = np.subtract.outer(t, times)[..., None]
        counts = ((lags > edges[:-1]) & (lags <= edges[1:])).sum(1)
        rows = np.c_[np.ones(len(t)), stimulus[np.searchsorted(breaks, t, "right")]]
        return np.c_[rows, (counts / np.diff(edges))[:, used]], ~counts[:, ~used].any(1)

    total, rows, widths = 0, [], []
    for times, window in trials:
        cuts = np.hstack([window, breaks, np.add.outer(times, edges).ravel()])
        cuts = np.unique(cuts.clip(*window))
        own, is_alive = design((cuts[1:] + cuts[:-1]) / 2, times)
        rows.append(own)
        widths.append(np.diff(cuts) * is_alive)
        total += design(times, times)[0].sum(0)
    rows, widths = np.vstack(rows), np.hstack(widths)

    def information(x):
        return rows.T @ (rows * (widths * np.exp(rows @ x))[:, None])

    found = optimize.minimize(
        lambda x: widths @ np.exp(rows @ x) - total @ x,
        0 * total,
        jac=lambda x: rows.T @ (widths * np.exp(rows @ x)) - total,
        hess=information,
        method="trust-exact",
    )
    return found.x, np.sqrt(np.diag(np.linalg.inv(information(found.x))))


def flat(model):
    return np.hstack([model.baseline.intercept, model.baseline.coefficients, model.kernel.weights])


def test_a_fit_is_poisson_regression_even_if_a_bin_never_holds_a_spike():
    # Each trial has its own part of one long stimulus.
    breaks, edges = np.arange(1, 600) / 10, np.array([0, 0.04, 0.1, 0.5])
    stimulus = np.random.default_rng(5).normal(size=(600, 2))
    truth = pp.NonlinearHawkes(
        rates.Covariates(breaks, stimulus, 2.0, [0.5, -0.3]),
        SignedHistogram(np.array([-50, -1, 0.1]) * np.diff(edges), edges),
        "exp",
    )
    windows = list(pairwise([0.0, 17.03, 41.0, 60.0]))
    whole = pp.simulate(KEY, truth, (0, 60)).to_numpy()
    trials = [(whole[(whole > a) & (whole <= b)], (a, b)) for a, b in windows]
    data = [pp.Events.from_times(*x) for x in trials]
    with pytest.warns(pp.FitWarning, match=r"no maximum.*ran off: kernel.weights\[0\]\. "):
        result = pp.fit(truth, data)
    estimates, errors = poisson_regression(trials, breaks, stimulus, edges, np.arange(3) > 0)
    assert_allclose(np.delete(flat(result.model), 3), estimates, atol=1e-6)
    assert_allclose(flat(result.standard_errors), np.insert(errors, 3, np.nan), rtol=1e-5)
    assert result.model.kernel.weights[0] / 0.04 < -15


@slow
@pytest.mark.parametrize(
    "oracle",
    [
        GLM,
        Oracle(["covariates", "covariates"], "bins", "softplus"),
        Oracle(["periodic", "piecewise"], "two decays", "exp"),
        Oracle(["covariates"], "one decay", "softplus"),
    ],
)
def test_a_fit_has_the_gradient_and_the_curvature_of_the_likelihood(oracle):
    model = oracle.model
    data = pp.simulate(KEY, model, (0, 12), 24).split(1.0)[1]
    fixed = ["kernel.decay"] * (oracle.kernel == "two decays")
    result = pp.fit(model, data, fixed=fixed)
    names = list(pp.unconstrain(model, fixed=fixed)[0])
    x, total = pp._parts.parameters.as_function_of(
        tuple(names), result.model, lambda m: jax.lax.map(m.log_likelihood, data).sum()
    )
    value, slope = jax.jit(jax.value_and_grad(total))(x)
    assert result.converged
    assert result.log_likelihood == approx(value)
    assert slope @ result.covariance @ slope < 1e-5
    assert_allclose(result.covariance @ -jax.jit(jax.hessian(total))(x), np.eye(x.size), atol=1e-5)


@slow
def test_masks_penalties_and_separate_fits():
    model = Oracle([0.5, 1.0], "bins", "exp").model
    data = pp.simulate(KEY, model, (0, 300), 3)
    masked = pp.fit(model, data, mask=np.eye(2, dtype=bool))
    assert_array_equal(masked.model.kernel.weights.any(-1), np.eye(2))
    sparse = pp.fit(model, data, penalty=pp.penalties.L1(150.0))
    assert sparse.converged
    assert sparse.model.kernel.weights[1, 0, 1] == 0 > sparse.model.kernel.weights[0, 0, 0]
    each, alone = pp.fit_each(model, data), pp.fit(model, data[1])
    assert_allclose(each.model.kernel.weights[1], alone.model.kernel.weights, atol=1e-6)
    assert_allclose(each[1].covariance, alone.covariance, atol=1e-8)
    with pytest.raises(ValueError, match="got a batch"):
        pp.simulate(KEY, each.model, (0, 1))


@slow
@pytest.mark.parametrize("link", LINKS)
def test_a_rate_of_zero_is_sampled_and_estimated(link):
    rate = rates.PiecewiseConstant([100.0, 150.0], [3.0, 0.0, 5.0])
    model = pp.NonlinearHawkes(rate, SignedHistogram([-0.1], [0, 0.2]), link)
    events = pp.simulate(KEY, model, (0, 250))
    assert events.count_in(pp.Interval(100.3, 150)) == 0
    result = pp.fit(model, events)
    assert result.converged
    assert_array_equal(result.on_boundary.baseline.values, [False, True, False])


def test_a_signed_histogram_has_the_values_of_a_histogram(tmp_path):
    lags = np.array([-1, 0, 0.05, 0.2, 0.3, 0.3 + 1e-7, 0.301, 1.6, 1.7])
    signed = SignedHistogram(PAIRS, EDGES)
    plus, minus = (Histogram(np.maximum(x * PAIRS, 0), EDGES)(lags) for x in (1, -1))
    assert_allclose(signed(lags), plus - minus)
    assert np.isnan(eqx.tree_at(lambda x: x.edges, signed, EDGES[::-1])(0.2)).all()
    pp.save(tmp_path / "model", GLM.model)
    assert eqx.tree_equal(pp.load(tmp_path / "model"), GLM.model)


def test_the_kernel_is_drawn():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    model = Oracle([1.0], "bins", "exp").model
    t, values = pp.plot.kernel(model, ax=figure.add_subplot()).lines[0].get_data()
    assert_allclose(np.interp([0.2, 0.4, 1.0], t, values), PAIRS[0, 0] / np.diff(EDGES))
    assert t[-1] > EDGES[-1]
    image = pp.plot.branching_matrix(GLM.model, ax=figure.add_subplot()).images[0]
    assert_allclose(image.get_array(), PAIRS.sum(-1))


def test_bad_input():
    rate, kernel = RATES["piecewise"][0](), SignedHistogram([-1.0], [0, 1])
    for call, error, message in [
        (lambda: pp.NonlinearHawkes(1.0, Histogram([1.0], [0, 1])), TypeError, "Write.*SignedHist"),
        (lambda: pp.NonlinearHawkes(1.0, Exponential(0.5, 1.0)), TypeError, "Write.*SignedExpon"),
        (lambda: pp.Hawkes(1.0, kernel), TypeError, "NonlinearHawkes"),
        (lambda: pp.NonlinearHawkes(rate, GLM.model.kernel), ValueError, "one for each"),
        (lambda: pp.NonlinearHawkes([rate, 1.0], GLM.model.kernel), TypeError, "all numbers"),
        (lambda: pp.NonlinearHawkes(bumpy, kernel), TypeError, "rates.Function"),
        (lambda: SignedHistogram([1.0, 2.0], [0, 1]), ValueError, "one more edge"),
        (lambda: SignedHistogram([1.0], [1, 1]), ValueError, "increasing"),
        (lambda: SignedHistogram([-np.inf], [0, 1]), ValueError, "finite"),
        (lambda: SignedHistogram(np.ones((2, 3)), EDGES), ValueError, "types, types, k"),
    ]:
        with pytest.raises(error, match=message):
            call()


@slow
def test_a_rate_that_cannot_be_bounded_is_reported():
    kernel = SignedHistogram([-1.0], [0, 1])
    for rate, status in [
        (rates.Function(bumpy, 1.0), pp.Status.BOUND_EXCEEDED),
        (rates.Function(lambda t: 2 + jnp.sin(1e5 * t), panels=8), pp.Status.INTEGRAL_UNRESOLVED),
        (Needle(), pp.Status.BOUND_EXCEEDED),
        (rates.Function(jnp.sin), pp.Status.INVALID_RATE),
    ]:
        assert pp.NonlinearHawkes(rate, kernel).sample(KEY, (0, 9), capacity=64).status == status
