import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Exponential

from ..helpers import SIGNIFICANCE, approx, assert_mean

slow = pytest.mark.slow
KEY, TEN = jax.random.key(0), (0.0, 10.0)


def labelled():
    times = np.linspace(0.1, 9.9, 40)
    return pp.Events.from_times(times, TEN, types=np.arange(40) % 3, marks=times**2)


def test_thinning_returns_both_parts_and_superposing_rejoins_them():
    events = labelled()
    kept, dropped = pp.thin(KEY, events, 0.4)
    assert 5 < kept.count < 30
    joined = pp.superpose(kept, dropped)
    assert_array_equal(joined.to_numpy(), events.to_numpy())
    assert_array_equal(joined.types[:40], events.types[:40])
    assert_array_equal(joined.marks[:40], events.marks[:40])
    assert pp.superpose(kept, dropped, capacity=39).status == pp.Status.OVERFLOW


def test_thinning_by_type_and_by_mark():
    kept, _ = pp.thin(KEY, labelled(), [0.0, 1.0, 0.0])
    assert_array_equal(kept.to_numpy(), labelled().to_numpy()[1::3])
    kept, dropped = pp.thin(KEY, labelled(), lambda t, mark: mark > 25)
    assert dropped.to_numpy().max() < 5 < kept.to_numpy().min()


def test_kept_and_dropped_poisson_points_are_independent_even_with_one_key():
    def counts(key):
        events = pp.Poisson(2.0).sample(key, TEN, capacity=64)
        return jnp.stack([part.count for part in pp.thin(key, events, lambda t: t / 10)])

    kept, dropped = np.asarray(jax.vmap(counts)(jax.random.split(KEY, 4000))).T - 10
    assert_mean(np.c_[kept, dropped, kept**2, kept * dropped], [0, 0, 10, 0])


def test_marking_and_mapping_a_sample():
    events = pp.Events.from_times(np.linspace(0, 10, 1000), TEN)
    marks = pp.mark(KEY, events, laws.Weibull(2.0, 3.0)).marks[:1000]
    assert stats.kstest(marks, stats.weibull_min(2, scale=3).cdf).pvalue > SIGNIFICANCE
    moved = pp.map_times(labelled(), lambda t: t**2)
    assert moved.window.to_numpy() == (0, 100)
    assert_allclose(moved.to_numpy(), moved.marks[:40])


@slow
def test_satellites_of_given_centres():
    centres = pp.Events.from_times([2.0, 9.5], TEN)

    def draw(key):
        return pp.add_satellites(
            key, centres, pp.Poisson(3.0), span=(-1.0, 1.0), keep_centres=True, capacity=40
        )

    paths = jax.vmap(draw)(jax.random.split(KEY, 2000))
    counts = [paths.count_in(pp.Interval(*x)) for x in [(1, 3), (3, 8.5), (8.5, 10)]]
    assert_mean(np.transpose(counts), [7, 0, 5.5])


@slow
def test_compositions_that_are_known_processes():
    kernel = Exponential(0.5, 2.0)
    hawkes = pp.Hawkes(1.0, kernel)
    for composed, known in [
        (pp.Superposed(pp.Hawkes(0.3, kernel), pp.Hawkes(0.7, kernel)), hawkes),
        (pp.Cluster(pp.Poisson(1.0), pp.SingleFamily(kernel)), hawkes),
        (pp.Mapped(pp.Hawkes(2.0, Exponential(0.5, 4.0)), lambda t: 2 * t + 3), hawkes),
        (
            pp.Thinned(pp.Marked(pp.Poisson(2.0), laws.Exponential(1.0)), lambda t, m: m > t / 5),
            pp.Poisson(pp.rates.LogLinear(np.log(2), -0.2)),
        ),
    ]:
        value, expected = (
            pp.laplace_functional(x, lambda t: 0.05 * t, TEN, region=(1.0, 8.0))
            for x in (composed, known)
        )
        assert value == approx(expected, rel=1e-7)


@slow
def test_compound_poisson_laplace_transform():
    model = pp.Marked(pp.Poisson(2.0), laws.Gamma(0.5, 3.0))
    value = pp.laplace_functional(model, lambda t, mark: 0.7 * mark, TEN, log=True)
    assert value == approx(20 * ((1 + 0.7 / 3) ** -0.5 - 1), rel=1e-7)


@slow
def test_centres_outside_the_window_count():
    model = pp.Cluster(pp.Poisson(0.5), pp.Poisson(2.0), span=(-2.0, 3.0))
    assert pp.count_moments(model, (0.0, 1.0))[0] == approx(5, rel=1e-8)
    assert_mean(pp.simulate(KEY, model, (0.0, 1.0), 4000).count, 5)


def test_bad_input():
    poisson, events = pp.Poisson(1.0), labelled()
    for call, message in [
        (lambda: pp.Thinned(poisson, 1.5), "between 0 and 1"),
        (lambda: pp.Thinned(poisson, [0.5, 0.5]), "one for each"),
        (lambda: pp.thin(KEY, events, lambda t: t), "probability"),
        (lambda: pp.Superposed(poisson, pp.Poisson([1.0, 2.0])), "same number of types"),
        (lambda: pp.superpose(events, pp.Events.from_times([1.0], TEN)), "same columns"),
        (lambda: pp.mark(KEY, events, laws.Exponential(1.0)), "already have marks"),
        (lambda: pp.map_times(events, jnp.sin), "increasing"),
        (lambda: pp.thin(KEY, events.split(5.0)[1], 0.5), "history"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="needs a likelihood"):
        pp.fit(pp.Thinned(pp.Renewal(laws.Weibull(2.0, 1.0)), 0.5), events)
