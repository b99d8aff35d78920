"""Values computed by other means, in both precisions and with times in Unix seconds too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpp as pp
from jaxpp.kernels import Exponential

from .helpers import approx, assert_mean

pytestmark = pytest.mark.usefixtures("precision")

UNIX = 1562198400.0
DAY, YEAR = 86400.0, 365.25 * 86400.0


def simple_hawkes():
    return pp.Hawkes(1.0, Exponential(0.5, 1.0))


def events_from(times, end, origin=0.0, **options):
    return pp.Events.from_times(
        origin + np.array(times, float), pp.Interval(origin, origin + end), **options
    )


@pytest.mark.parametrize("origin", [0.0, 100.0, UNIX])
@pytest.mark.parametrize(
    ("times", "end", "expected"),
    [
        ([1, 2], 3, -3.579545),
        ([2, 1], 3, -3.579545),
        ([1, 1, 2], 3, -3.867463),
        ([0, 1], 2, -2.579545),
        ([], 3, -3.0),
    ],
)
def test_small_hawkes_likelihoods(times, end, expected, origin):
    events = events_from(times, end, origin)
    value, slope = jax.value_and_grad(lambda m: m.log_likelihood(events))(simple_hawkes())
    assert value == approx(expected, abs=1e-6)
    assert np.isfinite(jax.tree.leaves(slope)).all()


@pytest.mark.parametrize("origin", [0.0, UNIX])
def test_other_small_cases(origin):
    regular = events_from([1, 2, 3], 4, origin)
    assert pp.Poisson(2.0).log_likelihood(regular) == approx(-5.920558, abs=1e-6)
    assert_allclose(pp.residuals(pp.Poisson(2.0), regular), [2, 2, 2])
    intensity = simple_hawkes().intensity([origin + 1, origin + 2], events_from([1], 3, origin))
    assert_allclose(intensity, [1, 1.183940], atol=1e-6)
    faster = pp.Hawkes(1.0, Exponential(0.5, 2.0))
    assert faster.log_likelihood(events_from([0.5, 1.25, 1.5, 3], 4, origin)) == approx(
        -5.086927668, abs=1e-6
    )


def test_an_uncoupled_type_with_no_events():
    model = pp.Hawkes([1.0, 0.5], Exponential([[0.5, 0], [0, 0]], 1.0))
    events = pp.Events.from_streams([[1, 2], []], pp.Interval(0, 3))
    assert model.log_likelihood(events) == approx(-5.079545, abs=1e-6)
    result = pp.fit(model, events)
    assert result.converged
    assert_allclose(result.model.baseline, [2 / 3, 0], rtol=1e-5)
    assert result.on_boundary.baseline[1]


def test_mean_count():
    assert_mean(
        pp.simulate(jax.random.key(0), simple_hawkes(), pp.Interval(0, 10), n=200_000).count,
        18.013476,
    )


def load(folder, name, window, unit, origin):
    times = np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=0)
    return pp.Events.from_times(
        origin + unit * times, pp.Interval(*(origin + unit * np.array(window)))
    )


@pytest.mark.parametrize("unix", [False, True])
@pytest.mark.parametrize(
    ("name", "window", "clock", "estimates", "errors", "log_likelihood"),
    [
        (
            "ogata1988_quake.csv",
            (0, 35064),
            (DAY, -2.6822592e9),
            [0.00968521, 0.296890, 0.601423],
            [0.000558, 0.02828, 0.1025],
            -2286.7469,
        ),
        (
            "coal.csv",
            (1851, 1963),
            (YEAR, -1970 * YEAR),
            [0.435179, 0.749997, 0.372932],
            [0.162, 0.109, 0.115],
            -64.6625,
        ),
    ],
)
def test_hawkes_on_public_data(
    public_data, name, window, clock, estimates, errors, log_likelihood, unix
):
    unit, origin = clock if unix else (1.0, 0.0)
    events = load(public_data, name, window, unit, origin)
    result = pp.fit(simple_hawkes(), events)
    per_unit = np.array([unit, 1, unit])
    assert result.converged
    assert_allclose(per_unit * jax.tree.leaves(result.model), estimates, rtol=5e-6)
    assert_allclose(per_unit * jax.tree.leaves(result.standard_errors), errors, rtol=5e-3)
    assert result.log_likelihood + int(events.count) * np.log(unit) == approx(
        log_likelihood, abs=5e-5
    )
    assert result.model.log_likelihood(events) == approx(result.log_likelihood, rel=1e-6)


class Trend(eqx.Module):
    level: float
    slope: float

    def __call__(self, t):
        return jnp.exp(self.level + self.slope * t)


@pytest.mark.parametrize("unix", [False, True])
@pytest.mark.parametrize(
    "rate", [lambda: pp.rates.LogLinear(0.0, 0.0), lambda: pp.rates.Function(Trend(0.0, 0.0))]
)
def test_log_linear_poisson_on_the_coal_mines(public_data, rate, unix):
    unit, origin = (YEAR, -1970 * YEAR) if unix else (1.0, 0.0)
    result = pp.fit(pp.Poisson(rate()), load(public_data, "coal.csv", (1851, 1963), unit, origin))
    years = np.array([1851, 1963])
    expected = 4.02109 * np.exp(-0.0183596 * (years - 1851))
    assert result.converged
    assert_allclose(
        unit * np.asarray(result.model.rate(origin + unit * years)), expected, rtol=2e-5
    )
    assert result.log_likelihood + 191 * np.log(unit) == approx(-58.5982, abs=5e-5)
