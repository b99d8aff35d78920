import itertools
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import linalg, stats

from jaxpp.exclusion import Exclusion

from ..helpers import SIGNIFICANCE, accelerator_variants, assert_mean

slow = pytest.mark.slow
KEY = jax.random.key(0)


def each(function, n):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, n))


def exact_law(model, start, t):
    """By the matrix exponential, over states numbered by their bits."""
    states = list(itertools.product([0, 1], repeat=start.size))
    generator = np.zeros((len(states),) * 2)
    for (row, bits), site in itertools.product(enumerate(states), np.ndindex(start.shape)):
        for axis, forward in np.ndindex(start.ndim, 2):
            state, target = np.reshape(bits, start.shape), list(site)
            target[axis] += 2 * forward - 1
            if model.periodic[axis] or 0 <= target[axis] < start.shape[axis]:
                target = tuple(np.mod(target, start.shape))
                if state[site] and not state[target]:
                    state[site], state[target] = 0, 1
                    generator[row, states.index(tuple(state.flat))] += model.jump_rates[
                        axis, forward
                    ]
    generator -= np.diag(generator.sum(1))
    return linalg.expm(t * generator)[states.index(tuple(start.flat))]


@pytest.mark.parametrize(
    "route", ["sample", *(pytest.param(x, marks=slow) for x in ("site", "direction"))]
)
@pytest.mark.parametrize(
    ("rates", "periodic", "start"),
    [
        ([(0.3, 1.0)], True, [1, 1, 0, 0, 0]),
        pytest.param([(0.3, 1.0), (0.8, 0.2)], [True, False], [[1, 1, 0], [0, 1, 0]], marks=slow),
    ],
)
def test_the_law_is_the_matrix_exponential(route, rates, periodic, start):
    model, start = Exclusion(rates, periodic), np.array(start)

    def draw(key):
        if route == "sample":
            return model.sample(key, start, [0.4, 1.1])
        return model.run(
            model.arrows(key, start.shape, 1.5, capacity=64, clocks=route), start, [0.4, 1.1]
        )

    paths, law = each(draw, 20_000), exact_law(model, start, 1.1)
    numbers = (
        np.asarray(paths.occupied)[:, 1].reshape(20_000, -1) @ 2 ** np.arange(start.size)[::-1]
    )
    counts = np.bincount(numbers, minlength=len(law))
    assert paths.ok.all()
    assert stats.chisquare(counts[law > 1e-12], 20_000 * law[law > 1e-12]).pvalue > SIGNIFICANCE


@slow
def test_the_current_on_a_ring(precision):
    def current(key):
        start = jax.random.permutation(key, jnp.arange(12) < 5)
        return Exclusion([(0.25, 1.0)]).sample(key, start, 50.0).current[0]

    assert_mean(np.asarray(each(current, 2000)) / (12 * 50), 0.75 * 5 * 7 / (12 * 11))


@slow
def test_a_step_spreads_into_a_straight_line():
    x = np.arange(-500, 500) + 0.5
    paths = each(lambda key: Exclusion([(0, 1)], False).sample(key, x < 0, 400.0), 40)
    profile = np.asarray(paths.occupied).mean(0).reshape(20, 50).mean(1)
    assert np.abs(profile - np.clip((1 - x / 400) / 2, 0, 1).reshape(20, 50).mean(1)).max() < 0.03


@slow
def test_coupled_states_keep_their_order():
    model, levels = Exclusion([(0.5, 1.0), (1.0, 0.2)]), np.random.default_rng(0).random((6, 7))
    starts, times = np.stack([levels < 0.3, levels < 0.6]), np.arange(5.0)
    arrows = model.arrows(KEY, (6, 7), 4.0, capacity=1024)
    for fewer, more in (
        model.run(arrows, starts, times).occupied,
        [model.sample(KEY, x, times).occupied for x in starts],
    ):
        assert np.all(fewer <= more)
        assert_array_equal(fewer[0], starts[0])
        assert np.any(fewer[-1] != starts[0])
        assert_array_equal(more.sum((1, 2)), starts[1].sum())


@slow
def test_tagged_particles_carry_the_current():
    model, start = (
        Exclusion([(0.5, 2.0), (1.0, 0.2)]),
        np.random.default_rng(0).random((4, 5)) < 0.4,
    )
    sites, arrows = np.argwhere(start), model.arrows(KEY, (4, 5), 30.0, capacity=4096)
    for path in (
        model.sample(KEY, start, [30.0], tagged=sites),
        model.run(arrows, start, [30.0], tagged=sites),
    ):
        assert_array_equal(path.displacement.sum(1), path.current)
        assert path.occupied[0][*((sites + np.asarray(path.displacement[0])) % [4, 5]).T].all()
        assert path.displacement[0, :, 0].mean() > 8
    assert_array_equal(
        model.sample(KEY, start, [9.0, 30.0]).current[1:],
        model.sample(KEY, start, [30.0], tagged=sites).current,
    )


def test_bad_input():
    model = Exclusion([(0.0, 1.0)])
    for call, message in [
        (lambda: Exclusion([(1.0, -1.0)]), "jump_rates"),
        (lambda: Exclusion([1.0, 1.0, 1.0]), "a pair"),
        (lambda: model.sample(KEY, [[1, 0]], [1.0]), "1 axes"),
        (lambda: model.sample(KEY, [2, 0], [1.0]), "true or false"),
        (lambda: model.sample(KEY, [1, 0], [2.0, 1.0]), "increases"),
        (lambda: model.sample(KEY, [1, 0], [1.0], tagged=[1]), "must be occupied"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def plain_run(arrows, start, periodic):
    state, current = start.copy(), np.zeros(start.ndim, int)
    count = int(arrows.events.count)
    for site, direction in np.transpose([arrows.events.types, arrows.events.marks])[:count]:
        site, (axis, forward) = np.unravel_index(site, start.shape), divmod(direction, 2)
        target = np.add(site, (2 * forward - 1) * (np.arange(start.ndim) == axis))
        if periodic[axis] or 0 <= target[axis] < start.shape[axis]:
            target = tuple(target % start.shape)
            if state[site] and not state[target]:
                state[site], state[target] = False, True
                current[axis] += 2 * forward - 1
    return state, current


@pytest.mark.parametrize("variant", [nullcontext, accelerator_variants])
def test_arrows_are_followed_as_by_a_plain_loop(variant):
    periodic, start = [True, False, True], np.random.default_rng(0).random((5, 7, 2)) < 0.5
    model = Exclusion([(0.5, 2.0), (1.0, 0.2), (0.3, 0.6)], periodic)
    with variant():
        arrows = model.arrows(KEY, start.shape, 3.0, capacity=2048)
        occupied, current = model.run(arrows, start, [1.0, 3.0])
    state, total = plain_run(arrows, start, periodic)
    assert np.any(state != start)
    assert_array_equal(occupied[1], state)
    assert_array_equal(current[1], total)


def test_a_path_depends_on_its_key_alone(precision):
    model, start = Exclusion([(0.0, 1.0), (0.5, 0.0)]), np.arange(90).reshape(9, 10) % 3 == 0
    keys, times = jax.random.split(KEY, 3), np.linspace(0, 8, 33)
    batch = jax.vmap(lambda key: model.sample(key, start, times))(keys)
    alone = model.sample(keys[1], start, 8.0)
    assert_array_equal(batch.occupied[1, -1], alone.occupied)
    assert_array_equal(batch.current[1, -1], alone.current)
    assert np.all(np.diff(batch.current, axis=1) * [1, -1] >= 0)
    assert np.all(np.abs(alone.current) > 40)
