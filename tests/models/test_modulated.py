"""The Markov-modulated Poisson process, against products of matrix exponentials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import jaxpp as pp

from ..helpers import approx

slow, core, KEY = pytest.mark.slow, pytest.mark.core, jax.random.key(0)
GENERATOR = np.array([[-0.5, 0.5, 0.0], [0.2, -0.9, 0.7], [1.1, 0.3, -1.4]])
RATES, STATIONARY = np.array([0.0, 1.5, 6.0]), linalg.null_space(GENERATOR.T)[:, 0]
STATIONARY /= STATIONARY.sum()
TIMES, END = np.array([0.0, 0.4, 0.5, 0.5, 0.9, 3.5, 3.6]), 5.0


def product(start, end, times):
    """The matrix of the chain's joint density with these events, from `start` to `end`."""
    matrix = np.eye(3)
    for k, wait in enumerate(np.diff([start, *times, end])):
        matrix = matrix @ linalg.expm((GENERATOR - np.diag(RATES)) * wait)
        matrix = matrix * RATES if k < len(times) else matrix
    return matrix


def test_the_likelihood_and_the_states_with_ties_and_a_history(precision):
    model, tolerance = pp.MarkovModulated(GENERATOR, RATES), 1e-11 if "64" in precision else 1e-5
    past, future = pp.Events.from_times(1024 + TIMES, (1024, 1024 + END)).split(1024.75)
    whole, early = (STATIONARY @ product(0, t, TIMES[t >= TIMES]).sum(1) for t in (END, 0.75))
    assert model.log_likelihood(future) == approx(np.log(whole / early), abs=tolerance)
    times = np.array([0.2, 0.5, 2.0, END])
    forward = np.array([STATIONARY @ product(0, t, TIMES[t >= TIMES]) for t in times])
    backward = np.array([product(t, END, TIMES[t < TIMES]).sum(1) for t in times])
    smoothed = model.smoothed_state(1024 + np.append(times, [-1, 6]), future)
    assert_allclose(smoothed[:4], forward * backward / whole, atol=tolerance)
    assert np.isnan(smoothed[4:]).all()
    if "64" in precision:
        filtered = model.filtered_state(1024 + times, future)
        assert_allclose(filtered, forward / forward.sum(1, keepdims=True), atol=tolerance)
        assert sum(map(np.sum, model.log_likelihood_terms(past))) == approx(np.log(early))
        assert model.stationary_rate == approx(STATIONARY @ RATES)


@pytest.mark.usefixtures("float32")
def test_long_waits_fast_chains_and_states_that_cannot_be_reached():
    events = pp.Events.from_times([1e-9, 1.0, 1e4], (0, 2e4))
    for generator, rates, initial, rate in [
        ([[-1e6, 1e6], [3e6, -3e6]], [1.0, 5.0], [0.75, 0.25], 2.0),
        ([[-1.0, 1.0], [0, 0]], [1e-3, 7.0], [0.0, 1.0], 7.0),
        ([[-1e-9, 1e-9], [2.0, -2.0]], [1e-6, 1e-6], [0.5, 0.5], 1e-6),
    ]:
        found = pp.MarkovModulated(generator, rates, initial).log_likelihood(events)
        assert found == approx(3 * np.log(rate) - 2e4 * rate, rel=3e-5)
    assert pp.MarkovModulated([[-1, 1], [0, 0]], [1, 0], [0, 1]).log_likelihood(events) == -np.inf


@core
def test_functionals_against_an_ode_and_a_chain_that_never_moves():
    def slope(t, v):
        return -(GENERATOR + np.diag(RATES) * np.expm1(-0.3 - 0.2 * np.sin(2 * t))) @ v

    solution = integrate.solve_ivp(slope, (END + 4, END), np.ones(3), rtol=1e-11, atol=1e-13)
    now, given = STATIONARY @ product(0, END, TIMES), pp.Events.from_times(TIMES, (0, END))
    model = pp.MarkovModulated(GENERATOR, RATES)
    found = pp.laplace_functional(
        model, lambda t: 0.3 + 0.2 * jnp.sin(2 * t), (END, END + 4), given=given
    )
    assert found == approx(now @ solution.y[:, -1] / now.sum(), rel=1e-7)
    still = pp.MarkovModulated(np.zeros((2, 2)), [1.0, 20.0], [0.3, 0.7])
    expected = stats.poisson.pmf(np.arange(31)[:, None], [2, 40]) @ [0.3, 0.7]
    assert_allclose(pp.count_pmf(still, (0, 2), 30), expected, atol=1e-11)


@slow
def test_the_gradient_with_three_states_on_a_long_sequence():
    model = pp.MarkovModulated(GENERATOR, RATES + 0.1)
    events = pp.simulate(KEY, model, (0, 3000))
    slope = jax.jit(jax.value_and_grad(lambda x: x.log_likelihood(events)))
    leaves, structure = jax.tree.flatten(model)
    for k, found in enumerate(jax.tree.leaves(slope(model)[1])):
        # One-sided, since an entry of the generator is zero.
        moved = [[*leaves[:k], leaves[k] + x * 1e-5, *leaves[k + 1 :]] for x in range(3)]
        values = [slope(structure.unflatten(x))[0] for x in moved]
        assert found.sum() == approx(np.dot([-1.5, 2, -0.5], values) / 1e-5, abs=1e-4)


@core
@pytest.mark.usefixtures("float32")
def test_the_rate_of_coal_mine_explosions_falls_near_1890(public_data):
    years = np.loadtxt(public_data / "coal.csv", delimiter=",", skiprows=1)
    events, grid = pp.Events.from_times(years, (1851, 1963)), np.arange(1851.0, 1963.0, 0.25)
    for initial in ([0.5, 0.5], [1.0, 0.0]):
        result = pp.fit(pp.MarkovModulated([[-1, 1], [1, -1]], [1.0, 2.0], initial), events)
        assert_allclose(np.sort(result.model.rates), [0.93, 3.14], atol=0.05)
        is_high = result.model.smoothed_state(grid, events)[:, np.argmax(result.model.rates)] > 0.5
        (fall,) = grid[1:][np.diff(is_high)]
        assert 1888 < fall < 1893


def test_bad_input():
    for arguments, message in [
        (([[0.9, 0.1], [0.2, 0.8]], [1, 2]), "must sum to 0"),
        ((GENERATOR, [1, 2]), "`rates` must have an entry"),
        ((GENERATOR, RATES, 0), "`initial` must have an entry"),
        ((GENERATOR, RATES, [1, 1, -1]), "probabilities"),
        ((np.zeros((3, 3)), RATES), "Give `initial`"),
    ]:
        with pytest.raises(ValueError, match=message):
            pp.MarkovModulated(*arguments)
