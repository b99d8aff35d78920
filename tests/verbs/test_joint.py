"""Joint laws of counts, unions of regions, and sums over tuples."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpp as pp
from jaxpp import summaries

from ..helpers import SIGNIFICANCE, approx, assert_mean

slow, core, KEY = pytest.mark.slow, pytest.mark.core, jax.random.key(0)
HAWKES = pp.Hawkes([0.4, 0.2], pp.kernels.Exponential([[0.3, 0.2], [0.4, 0.1]], 2.0))


def negative_multinomial(shape, means, counts):
    """The law of Poisson counts whose `means` share one gamma factor of mean 1."""
    total, size = sum(counts), shape + sum(means)
    logs = sum(
        k * np.log(x / size) - special.gammaln(k + 1) for k, x in zip(counts, means, strict=True)
    )
    return (
        np.exp(logs + special.gammaln(shape + total) - special.gammaln(shape))
        * (shape / size) ** shape
    )


def assert_table_fits(table, counts):
    """A chi-squared test over the cells that are common enough, and one for the rest."""
    edges = [np.arange(x + 1) - 0.5 for x in table.shape]
    observed, expected = np.histogramdd(np.transpose(counts), edges)[0], len(counts[0]) * table
    cells = [x[expected > 20] for x in (observed, np.asarray(expected))]
    assert (
        stats.chisquare(*(np.append(x, len(counts[0]) - x.sum()) for x in cells)).pvalue
        > SIGNIFICANCE
    )


@pytest.mark.parametrize("space", [False, pytest.param(True, marks=slow)])
def test_gamma_mixed_counts_are_negative_multinomial(space):
    edges = [(0, 1), (1, 1.5), (2, 4)]
    window, *regions = (pp.Box([a, 0], [b, 1]) if space else (a, b) for a, b in [(0, 4), *edges])
    table = pp.joint_count_pmf(pp.MixedPoisson(pp.laws.Gamma(3.0, 1.5)), window, regions, [5, 3, 4])
    expected = negative_multinomial(3.0, [2, 1, 4], np.indices((6, 4, 5)))
    assert_allclose(table, expected, atol=1e-7)


def test_overlapping_poisson_counts_share_a_part_however_much_lies_beyond(precision):
    def table(rate):
        regions = [pp.Interval(1.7e9, 1.7e9 + 2), pp.Interval(1.7e9 + 1.5, 1.7e9 + 9)]
        return pp.joint_count_pmf(pp.Poisson(rate), (1.7e9, 1.7e9 + 4), regions, 7)

    (first, second), shared = np.indices((8, 8))[..., None], np.arange(8)
    for rate in (0.0, 1.0, 12.0):
        parts = zip((first - shared, shared, second - shared), (1.5, 0.5, 2), strict=True)
        expected = np.prod(
            np.broadcast_arrays(*(stats.poisson.pmf(k, rate * x) for k, x in parts)), 0
        )
        assert_allclose(
            jax.jit(table)(rate), expected.sum(2), atol=1e-8 if "64" in precision else 1e-4
        )


@core
def test_joint_counts_of_hawkes_match_the_sampler():
    regions = [[(0, 1), (2, 3), (0.5, 1.5)], (1, 4)]
    table = pp.joint_count_pmf(HAWKES, (0, 4), regions, 9, types=[None, 1])
    paths = pp.simulate(KEY, HAWKES, (0, 4), 40_000)
    t, kinds, mask = (np.asarray(x) for x in (paths.times, paths.types, paths.mask))
    first = np.sum(mask & ((t <= 1.5) | ((t >= 2) & (t <= 3))), 1)
    assert_array_equal(paths.count_in(regions[0]), first)
    assert_table_fits(table, [first, np.sum(mask & (t >= 1) & (kinds == 1), 1)])


@slow
def test_margins_and_gradients_given_a_history():
    past = pp.Events.from_times([0.5, 0.9], (0, 1), types=[0, 1])

    def joint(model):
        table = pp.joint_count_pmf(model, (1, 2), [None, None], [3, 40], types=[0, 1], given=past)
        return table.sum(1)[2]

    def single(model):
        return pp.count_pmf(model, (1, 2), 3, types=0, given=past)[2]

    found, expected = (jax.tree.leaves(jax.value_and_grad(f)(HAWKES)) for f in (joint, single))
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, atol=1e-6)


@slow
def test_joint_counts_of_a_cluster_process_in_a_union_match_the_sampler():
    model, window = pp.Thomas(3.0, 2.0, 0.1), pp.Box([0, 0], [1, 1])
    regions = [
        [pp.Box([0, 0], [0.4, 0.5]), pp.Box([0.2, 0.3], [0.6, 0.7])],
        pp.Box([0.5, 0], [1, 0.6]),
    ]
    paths = pp.simulate(KEY, model, window, 40_000)
    table = pp.joint_count_pmf(model, window, regions, 6)
    assert_table_fits(table, [np.asarray(paths.count_in(x)) for x in regions])


def test_a_union_in_space_counts_each_place_once(precision):
    far = np.array([5e5, 4e6])
    corners = [(0, 0, 4, 2), (2, 1, 5, 3), (3, 0.5, 6, 1.5), (8, 8, 12, 9), (0, 0, 1, 1)]
    union, window = [pp.Box(far + x[:2], far + x[2:]) for x in corners], pp.Box(far, far + 10)
    void = pp.void_probability(pp.Poisson(0.1), window, union, log=True)
    assert void == approx(-0.1 * (8 + 4 + 1.5 + 2), rel=1e-4)
    points = pp.Points.from_coords(far + np.array([[3.5, 1.2], [7, 7], [9, 8.5]]), window)
    assert points.count_in(union) == 2


@slow
def test_a_union_of_discs_and_a_function_that_is_defined_only_in_its_union():
    discs, lens = [pp.Ball([x, 0], 1) for x in (0, 1)], 2 * np.pi / 3 - 3**0.5 / 2
    mean = pp.expected_sum(pp.Poisson(1.0), lambda x: x[0], pp.Box([-3, -3], [3, 3]), region=discs)
    assert mean == approx((2 * np.pi - lens) / 2, rel=1e-3)
    sides = [(0, 1), (3, 5)]
    mean = pp.expected_sum(
        pp.Poisson(1.0), lambda t: jnp.log((t - 2) ** 2 - 0.5), (0, 4), region=sides
    )
    x = np.linspace(1, 2, 10_001)
    assert mean == approx(2 * np.trapezoid(np.log(x**2 - 0.5), x))


@pytest.mark.parametrize("k", [1, 2, 3])
def test_tuple_sums_against_every_permutation(k):
    def f(*x):
        *places, rest = x
        product = jnp.prod(jnp.stack([y ** (i + 1) for i, y in enumerate(places)]))
        return jnp.stack(
            [product * jnp.sum(jnp.where(rest.mask, rest.times, 0)), jnp.log(places[0])]
        )

    total = jax.jit(lambda x: summaries.tuple_sum(x, f, k, others=True))
    for times in ([0.5, 1.0, 1.0, 2.0, 3.5], [0.5, 2.0]):
        expected = np.zeros(2)
        for x in itertools.permutations(times, k):
            expected += np.prod(np.power(x, np.arange(k) + 1)) * (sum(times) - sum(x)), np.log(x[0])
        assert_allclose(
            total(pp.Events.from_times(times, (0, 4), capacity=48)), expected, atol=1e-12
        )


@slow
def test_the_formula_of_slivnyak_and_mecke_holds_for_poisson_alone():
    window = pp.Ball([3, 1], 1.0)

    def f(x, y, others):
        near = jnp.sum(others.mask & (jnp.sum((others.coords - x[None]) ** 2, 1) < 0.1))
        return near.astype(float) * (y[0] - 2)

    poisson, thomas = pp.Poisson(pp.rates.LogLinear(-1.0, [0.5, 0.0])), pp.Thomas(0.5, 3.0, 0.1)
    for model in (poisson, thomas):
        left = pp.expectation(
            KEY,
            model,
            lambda x: summaries.tuple_sum(x, f, 2, others=True),
            window,
            4000,
            capacity=48,
        )
        right = pp.mecke_integral(jax.random.key(1), model, f, window, 100_000, k=2)
        misfit = abs(left.value - right.value) / np.hypot(left.standard_error, right.standard_error)
        assert misfit < 4 if model is poisson else misfit > 10


@core
def test_the_right_side_and_its_gradient_in_closed_form():
    # ∫ t E N λ dt over [0, 2] is 4 λ².
    def integral(rate, key):
        model = pp.Poisson(rate)
        return pp.mecke_integral(
            key, model, lambda t, x: t * x.count.astype(float), (0, 2), 500, capacity=32
        ).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(integral), (None, 0)))(
        1.5, jax.random.split(KEY, 32)
    )
    assert_mean(values, 9.0)
    assert_mean(slopes, 12.0)


def test_bad_requests():
    model, events = pp.Poisson(1.0), pp.Events.from_times([1.0], (0, 2))
    for call, error, message in [
        (lambda: pp.joint_count_pmf(model, (0, 1), pp.Interval(0, 1), 3), ValueError, "a list of"),
        (lambda: pp.joint_count_pmf(model, (0, 1), [None] * 2, [3]), ValueError, "for each region"),
        (
            lambda: pp.joint_count_pmf(model, (0, 1), [None] * 3, 99),
            ValueError,
            "Lower `max_count`",
        ),
        (lambda: pp.joint_count_pmf(model, (0, 1), [None], 3, types=[1]), ValueError, "`types`"),
        (lambda: pp.void_probability(model, (0, 1), []), ValueError, "empty list"),
        (lambda: events.count_in([(0, 1), pp.Box([0], [1])]), TypeError, "like the window"),
        (lambda: summaries.tuple_sum(events, jnp.add, 0), ValueError, "`k`"),
        (lambda: pp.mecke_integral(KEY, HAWKES, jnp.add, (0, 1), 9), TypeError, "no known rate"),
    ]:
        with pytest.raises(error, match=message):
            call()
