"""Far from the origin, places and times keep their digits, or the result says that they did not.

The contract moves every model. These are the operations around the models, in JAX's default mode.
"""

import dataclasses
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxpp as pp
from jaxpp import constructions, summaries
from jaxpp.kernels import Exponential

from ..helpers import approx, assert_mean, through_equinox

pytestmark = pytest.mark.usefixtures("float32")

KEY, HERE, UTM, UNIX = jax.random.key(0), np.zeros(2), np.array([5e5 + 0.37, 4e6 + 0.11]), 1.7e9
RELEASED = Path(__file__).parents[1] / "released"


def triangle(origin):
    return pp.Polygon(origin + np.array([(0, 0), (100, 0), (0, 100)]))


def box(origin):
    return pp.Box(origin, origin + 100)


def ball(origin):
    return pp.Ball(origin + 50, 50.0)


def holed(origin):
    outline, hole = [(0, 0), (100, 0), (100, 100), (0, 100)], [(30, 30), (60, 35), (45, 70)]
    return pp.Polygon(origin + np.array(outline), [origin + np.array(hole)])


def scattered(window, origin):
    """The same pattern wherever the window is."""
    coords = np.random.default_rng(0).uniform(0, 100, (400, 2))
    return pp.Points.from_coords(origin + coords[window(HERE).contains(coords)], window(origin))


@pytest.mark.core
def test_clusters_stay_inside_a_triangle_in_utm_metres():
    patterns = pp.simulate(KEY, pp.Thomas(0.01, 5, 2), triangle(UTM), 1000)
    assert_mean(patterns.count, 250)
    x, y = (np.concatenate(patterns.to_numpy()) - UTM).T
    assert min(x.min(), y.min(), (100 - x - y).min()) > -1e-4
    assert patterns.window.measure[0] == approx(5000)
    assert triangle(UTM).contains(patterns.coords).all()


@pytest.mark.parametrize("window", [triangle, box, ball])
@pytest.mark.parametrize("origin", [UTM, np.array([UNIX, -UNIX])], ids=["utm", "unix"])
def test_a_window_knows_its_edge_to_a_millimetre(window, origin):
    beside = origin + np.array([(1e-3, 50), (-1e-3, 50), (-1.5, 50)])
    assert window(origin).contains(beside).tolist() == [True, False, False]
    assert window(origin).quadrature(8)[1].sum() == approx(window(HERE).measure, rel=1e-5)
    with pytest.raises(ValueError, match="outside the window at row 1"):
        pp.Points.from_coords(beside, window(origin))


def test_rounded_coordinates_are_inside_only_within_their_rounding():
    beside = (UTM + np.array([(50, 0), (50, -1.5)])).astype(np.float32)
    assert triangle(UTM).contains(beside).tolist() == [True, False]
    with pytest.warns(pp.PrecisionWarning, match="float64"):
        pp.Points.from_coords(beside[:1], triangle(UTM))


@pytest.mark.parametrize(
    ("window", "summary"),
    [
        (box, lambda x, o: summaries.ripley_k(x, [1.0, 3.0, 9.0])),
        (holed, lambda x, o: summaries.ripley_k(x, [1.0, 3.0, 9.0], correction="isotropic")),
        (box, lambda x, o: summaries.nearest_neighbour_g(x, [1.0, 3.0])),
        (box, lambda x, o: summaries.smoothed_rate(x, o + np.array([[0.1, 3.3], [50, 50]]), 2.0)),
        (box, lambda x, o: x.count_in(pp.Ball(o + 20.05, 11.0))),
        (
            box,
            lambda x, o: summaries.ripley_k(
                x, [1.0, 3.0, 9.0], rate=pp.rates.LogLinear(-3.0, [0.01, 0.02], origin=o)
            ),
        ),
    ],
    ids=["k", "isotropic-k", "g", "smoothed", "count", "inhomogeneous-k"],
)
def test_summaries_are_as_at_the_origin(window, summary):
    near, far = (summary(scattered(window, origin), origin) for origin in (HERE, UTM))
    assert_allclose(far, near, rtol=1e-4)


def test_patterns_keep_their_digits_through_every_operation():
    points = scattered(box, UTM)
    exact = points.to_numpy()
    assert_allclose(exact - UTM, scattered(box, HERE).to_numpy(), atol=1e-5)
    kept, dropped = pp.thin(KEY, points, 0.5)
    assert_array_equal(np.sort(pp.superpose(kept, dropped).to_numpy(), 0), np.sort(exact, 0))
    assert_array_equal(pp.mark(KEY, points, pp.laws.Exponential(1.0)).to_numpy(), exact)
    assert_array_equal(pp.stack([scattered(box, HERE), points])[1].to_numpy(), exact)
    assert_array_equal(points.to_frame().to_numpy(), exact)
    assert_array_equal(through_equinox(points).to_numpy(), exact)
    assert_array_equal(jax.jit(lambda x: x)(points).to_numpy(), exact)


@pytest.mark.parametrize("saved_in_float64", [False, True])
def test_pickles_keep_the_digits_between_the_modes(saved_in_float64):
    with jax.enable_x64(saved_in_float64):
        points = scattered(holed, UTM)
        stored = pickle.dumps(points)
    with jax.enable_x64(not saved_in_float64):
        opened = pickle.loads(stored)
        assert_array_equal(opened.to_numpy(), points.to_numpy())
        assert opened.count_in(holed(UTM)) == int(points.count)


def test_patterns_that_the_first_release_stored_in_float32_open():
    near, far = pickle.loads((RELEASED / "0.1.0-patterns.pickle").read_bytes())
    assert_allclose(far.to_numpy() - UTM, near.to_numpy(), atol=0.126)
    assert far.count_in(far.window) == far.count
    # Its window, too, gives samples that have all their digits.
    drawn = pp.simulate(KEY, pp.Poisson(0.01), far.window).to_numpy()
    assert np.any(drawn != drawn.astype(np.float32))
    # That release kept one word for each coordinate, as a pattern near the origin still does.
    like = pp.Points.from_coords([], holed(HERE), capacity=near.capacity)
    opened = eqx.tree_deserialise_leaves(RELEASED / "0.1.0-patterns.eqx", (like, like))
    assert_array_equal(opened[0].to_numpy(), near.to_numpy())
    assert_array_equal(opened[1].to_numpy(), far.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda o: constructions.coupled(KEY, 0.01, triangle(o), capacity=128),
        lambda o: constructions.nearest(KEY, 0.5, o, 20),
        lambda o: pp.Thomas(0.002, 5, 2).sample_with_parents(KEY, box(o), capacity=256)[1],
        lambda o: pp.add_satellites(
            KEY, scattered(box, o), pp.Poisson(0.1), span=pp.Ball([0, 0], 1.0), capacity=512
        ),
    ],
    ids=["coupled", "nearest", "parents", "satellites"],
)
def test_constructions_are_as_at_the_origin(draw):
    assert_allclose(draw(UTM).to_numpy() - UTM, draw(HERE).to_numpy(), atol=1e-4)


@pytest.mark.slow
def test_overlapping_views_of_an_endless_process_agree():
    first, second = (
        constructions.endless(KEY, 2.0, (UNIX + x, UNIX + x + 20), capacity=128).to_numpy()
        for x in (0.3, 10.3)
    )
    shared = first[first > UNIX + 10.3]
    assert len(shared) > 10
    assert_allclose(second[: len(shared)] - UNIX, shared - UNIX, atol=1e-5)


def test_a_field_and_a_raster_know_their_cells():
    field = pp.fields.LogGaussian(0.0, 1.0, 20.0, cells=10)
    places = np.array([(9.99, 29.99), (10.01, 30.01)])
    near, far = (field.sample(KEY, box(o)).at_coords(o + places) for o in (HERE, UTM))
    assert near[0] != near[1]
    assert_allclose(far, near, rtol=1e-5)


@pytest.mark.parametrize("window", [triangle, box, ball])
@pytest.mark.parametrize("origin", [HERE, UTM], ids=["near", "far"])
def test_a_window_built_from_constants_under_jit_is_the_same_window(window, origin):
    assert eqx.tree_equal(jax.jit(lambda: window(origin))(), window(origin))


@pytest.mark.core
def test_a_window_built_under_jit_gives_the_right_count_and_no_blurred_summary():
    def draw(key, center):
        return pp.Thomas(0.01, 5, 2).sample(key, pp.Ball(center, 30.0), capacity=384)

    patterns = jax.jit(jax.vmap(draw, (0, None)))(jax.random.split(KEY, 3000), jnp.asarray(UTM))
    assert_mean(patterns.count, 0.05 * np.pi * 900)
    assert np.isnan(jax.jit(summaries.ripley_k)(patterns[0], jnp.ones(1)))


@pytest.mark.parametrize("origin", [0.0, UNIX])
def test_a_window_cannot_overlap_the_events_given(origin):
    model = pp.Hawkes(1.0, Exponential(0.5, 2.0))
    events = pp.Events.from_times(origin + np.array([10, 50, 90]), (origin, origin + 100))
    window = pp.Interval(origin + 40, origin + 60)
    with pytest.raises(ValueError, match="must not start before the end of the events"):
        pp.void_probability(model, window, given=events)
    assert np.isnan(void_given(model, window, events))
    assert 0 < void_given(model, pp.Interval(origin + 100, origin + 101), events) < 1


@jax.jit
def void_given(model, window, events):
    return pp.void_probability(model, window, given=events)


def test_a_window_may_start_at_the_rounded_end_of_the_events():
    events = pp.Events.from_times([0.3], (0, 0.7))
    assert float(events.window.end) < 0.7
    found = pp.void_probability(pp.Poisson(1.0), (events.window.end, 1.7), given=events)
    assert found == approx(np.exp(-1), rel=1e-5)


def test_what_was_built_in_float64_keeps_its_digits_in_a_float32_jit():
    times = UNIX + np.sort(np.random.default_rng(0).uniform(0, 200, 150))
    with jax.enable_x64(True):
        model = pp.Hawkes(1.0, Exponential(0.5, 2.0))
        events, points = pp.Events.from_times(times, (UNIX, UNIX + 200)), scattered(box, UTM)
        expected, k = (
            float(model.log_likelihood(events)),
            np.asarray(summaries.ripley_k(points, 1.0)),
        )
    score = jax.jit(lambda model, events: model.log_likelihood(events))
    assert score(model, events) == approx(expected, rel=1e-6)
    assert jax.jit(lambda x: summaries.ripley_k(x, 1.0))(points) == approx(k, rel=1e-5)


def test_ratings_are_looked_up_at_exact_times():
    path = pp.credit.RatingPath.from_times(UNIX + np.array([0, 10]), [0, 1], UNIX + 20, default=2)
    assert path.rating_at(UNIX + np.array([9.5, 10.5, 21])).tolist() == [0, 1, -1]


def wave(t):
    return 0.5 + 0.4 * jnp.sin((t - UNIX) / 20)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pp.Poisson(pp.rates.Function(wave, bound=1.0)),
        lambda: pp.Thinned(pp.Poisson(1.0), wave),
        lambda: pp.Mapped(pp.Poisson(1.0), lambda t: t - 5),
    ],
    ids=["rate", "keep", "map"],
)
def test_a_function_that_float32_cannot_serve_is_reported(make):
    with pytest.raises(ValueError, match="float32"):
        pp.simulate(KEY, make(), (UNIX, UNIX + 3000))


def test_a_long_window_does_not_hide_a_function_that_float32_cannot_serve():
    model = pp.Thinned(pp.Poisson(1e-6), lambda t: (1 + jnp.cos(t * (2 * np.pi / 300))) / 2)
    drawn = model.sample(KEY, (UNIX, UNIX + 3e7), capacity=64)
    assert drawn.status == pp.Status.FUNCTION_UNRESOLVED


class Clock(eqx.Module):
    """A rate that climbs with the time since `origin`, which the state holds."""

    origin: float
    slope: float

    def initial_state(self, start):
        return start

    def update(self, state, elapsed, kind):
        return state + elapsed

    def intensity(self, state, elapsed):
        return 0.05 + self.slope * (state + elapsed - self.origin)

    def bound(self, state, elapsed):
        return 0.2


def test_a_module_whose_clock_would_drift_is_reported():
    def status(origin, slope):
        model = pp.Custom(Clock(origin, slope))
        return model.sample(KEY, (origin, origin + 1e4), capacity=2048).status

    assert status(UNIX, 1e-5) == pp.Status.FUNCTION_UNRESOLVED
    assert status(0.0, 1e-5) == status(UNIX, 0.0) == pp.Status.OK


@pytest.mark.parametrize(
    ("start", "length", "fn"),
    [
        (2000.0, 20.0, lambda t: t - 2000),
        (UNIX, 6e5, lambda t: (t - UNIX) / 3600),
        (0.0, 1e6, lambda t: t / 2),
        (0.0, 1e6, lambda t: t**0.5),
    ],
    ids=["years", "unix", "long", "root"],
)
def test_a_map_keeps_close_times_apart(start, length, fn):
    spacing = float(np.spacing(np.float32(start + length)))
    firsts = start + length * np.random.default_rng(0).uniform(0.1, 0.9, 100)
    times = np.sort(np.r_[firsts, firsts + spacing / 100])
    moved = pp.map_times(pp.Events.from_times(times, (start, start + length)), fn).to_numpy()
    assert_allclose(moved, fn(times), rtol=5e-7)
    assert_allclose(np.diff(moved), np.diff(fn(times)), rtol=0.3)


def test_a_map_that_merges_events_is_reported():
    events = pp.Events.from_times(np.linspace(0.1, 0.9, 1000), (0, 1))
    with pytest.raises(ValueError, match="float32"):
        pp.map_times(events, lambda t: t + 4e4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "length", "statistic", "mean"),
    [
        (pp.rates.Periodic(1.0, [2e-3, 0]), 3e7, lambda t: t % 1 < 0.5, 1),
        (
            pp.rates.Harmonic(0.0337, -5.0, 1.0, 0.0),
            3e6,
            lambda t: np.cos(2 * np.pi * t / 0.0337),
            special.i1(1) / special.i0(1),
        ),
    ],
    ids=["periodic", "harmonic"],
)
def test_a_phase_lasts_for_many_millions_of_cycles(rate, length, statistic, mean):
    values = statistic(pp.simulate(KEY, pp.Poisson(rate), (0, length)).to_numpy())
    assert abs(values.mean() - mean) <= 4 * values.std() / np.sqrt(len(values))


@pytest.mark.slow
def test_a_trend_with_a_distant_origin_is_smooth_across_the_window():
    def score(origin):
        intercept = -3 - (UTM - origin) @ np.array([2**-7, 2**-10]) * (origin is HERE)
        rate = pp.rates.LogLinear(intercept, [2**-7, 2**-10], origin=origin)
        return pp.Poisson(rate).log_likelihood(scattered(box, UTM))

    assert score(HERE) == approx(score(UTM), rel=1e-3)


def test_what_reads_or_returns_rounded_times_gives_a_warning():
    window, model = pp.Interval(UNIX, UNIX + 50), pp.Poisson(0.1)

    def estimate(statistic):
        return jax.eval_shape(lambda: pp.expectation(KEY, model, statistic, window, 8, capacity=32))

    with pytest.warns(pp.PrecisionWarning, match="`statistic` reads"):
        estimate(lambda x: x.times[0] - x.window.start)
    estimate(lambda x: (x.count, x.gaps[0]))
    with pytest.warns(pp.PrecisionWarning, match="times returned"):
        jax.eval_shape(lambda: pp.fields.Path([], [1.0]).sample_states(KEY, window))


def test_a_test_function_that_float32_cannot_serve_is_reported():
    window = pp.Interval(UNIX, UNIX + 3000)
    assert np.isnan(jax.jit(lambda x: pp.expected_sum(x, wave, window))(pp.Poisson(1.0)))
    with pytest.warns(pp.PrecisionWarning, match="float32"):
        summaries.point_sum(pp.Events.from_times([UNIX + 5], window), wave)


def test_steps_and_delays_that_the_window_cannot_resolve_give_a_warning():
    model, window = pp.Thomas(1e-4, 5, 0.01), pp.Interval(0, 1e6)
    with pytest.warns(pp.PrecisionWarning, match="Steps of 0.01"):
        jax.eval_shape(lambda: model.sample(KEY, window, capacity=8))
    steps = pp.displacements.Sampled(lambda key: 0.01 * jax.random.normal(key))
    model = pp.NeymanScott(1e-4, pp.sizes.Poisson(5.0), steps)
    with pytest.warns(pp.PrecisionWarning, match="Steps of 0.0"):
        jax.eval_shape(lambda: model.sample(KEY, window, capacity=8))
    with pytest.warns(pp.PrecisionWarning, match="Exponential"):
        pp.simulate(KEY, pp.Hawkes(1.0, Exponential(0.5, 1e6)), (UNIX, UNIX + 5))


def test_coords_can_still_be_replaced():
    points = scattered(box, UTM)
    moved = dataclasses.replace(points, coords=points.coords[::-1])
    assert_allclose(
        moved.to_numpy()[-1], points.coords[::-1][int(points.count) - 1], atol=0.3, rtol=0
    )
