import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

from ..helpers import approx, assert_mean

KEY = jax.random.key(0)
ELL, HOLE = (
    [(0, 0), (3, 0), (3, 1), (1, 1), (1, 3), (0, 3)],
    [(0.25, 0.25), (2.25, 0.25), (0.25, 0.75)],
)


@pytest.mark.parametrize(
    ("build", "measure", "second_moment"),
    [
        (lambda: pp.Box([0, -1, 2], [3, 1, 2.5]), 3, 3),
        (lambda: pp.Ball([0, 5], 2.0), 4 * np.pi, 1),
        pytest.param(lambda: pp.Ball([0.0], 3.0), 6, 3, marks=pytest.mark.slow),
        pytest.param(
            lambda: pp.Ball(np.zeros(5), 1.0), 8 * np.pi**2 / 15, 1 / 7, marks=pytest.mark.slow
        ),
        (lambda: pp.Polygon(ELL[::-1], [HOLE]), 4.5, (29 / 3 - 0.53125) / 4.5),
        (lambda: pp.Polygon([*ELL, ELL[0]], [HOLE[::-1]]), 4.5, (29 / 3 - 0.53125) / 4.5),
    ],
)
def test_measure_quadrature_and_sampling_agree(build, measure, second_moment):
    region = build()
    (nodes, weights), drawn = map(np.asarray, region.quadrature()), region.sample(KEY, 20_000)
    assert region.measure == approx(measure) == weights.sum()
    assert weights @ nodes[:, 0] ** 2 / measure == approx(second_moment, rel=1e-12)
    assert_mean(np.asarray(drawn)[:, 0] ** 2, second_moment)
    assert region.contains(drawn).all()


def test_a_polygon_is_closed_and_its_holes_are_not_in_it():
    places = [
        (0, 0),
        (2, 1),
        (1, 2),
        (0.25, 0.5),
        (0.5, 1),
        (0.5, 0.4),
        (2, 2),
        (-1, 1),
        (3.001, 0.5),
    ]
    assert_array_equal(pp.Polygon(ELL, [HOLE]).contains(places), [True] * 5 + [False] * 4)


def test_chorley(public_data):
    outline = np.loadtxt(public_data / "chorley_window.csv", delimiter=",", skiprows=1)
    cases = np.loadtxt(public_data / "chorley.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    points = pp.Points.from_coords(cases, pp.Polygon(outline))
    assert points.window.measure == approx(315.1553, abs=5e-5)
    assert_array_equal(points.to_numpy(), cases)


def test_patterns_stack_with_their_marks_and_windows():
    first = pp.Points.from_coords([[0.5, 0.5]] * 2, pp.Box([0, 0], [1, 1]), marks=[1.0, 2.0])
    second = pp.Points.from_coords(np.full((40, 2), 1.5), pp.Box([0, 0], [2, 2]), marks=np.ones(40))
    batch = pp.stack([first, second])
    assert_array_equal(batch.count_in(pp.Ball([0, 0], 1.0)), [2, 0])
    assert_allclose(batch.window.measure, [1, 4])
    assert_array_equal(batch[0].marks[:2], [1, 2])


@pytest.mark.usefixtures("float32")
def test_coordinates_that_float32_cannot_hold_keep_their_digits():
    points = pp.Points.from_coords([[5e6 + 0.1, 0.5]], pp.Box([5e6, 0], [5e6 + 100, 1]))
    assert points.to_numpy().tolist() == [[5e6 + 0.1, 0.5]]


def test_bad_input():
    unit = pp.Box([0, 0], [1, 1])
    for call, message in [
        (lambda: pp.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses or touches itself"),
        (lambda: pp.Polygon(ELL, [[(0.5, 0.5), (2, 2), (0.5, 2)]]), "Hole 0 crosses"),
        (lambda: pp.Polygon(ELL, [[(2, 2), (3, 2), (2, 3)]]), "must be inside"),
        (lambda: pp.Polygon([(0, 0), (1, 1), (2, 2)]), "in a line"),
        (lambda: pp.Box([0, 1], [1, 0]), "must not be above"),
        (lambda: pp.Ball([0, 0], -1.0), "radius"),
        (lambda: pp.Points.from_coords([[0, 0], [0.5, 1.1]], unit), "outside the window at row 1"),
        (lambda: pp.Points.from_coords([[np.nan, 0]], unit), "NaN"),
        (lambda: pp.Points.from_coords(np.zeros((2, 3)), unit), "a row of 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_polygons_of_different_shapes_stack_if_they_have_as_many_pieces():
    outlines = ([(0, 0), (2, 0), (2, 2), (1, 3), (0, 2)], [(0, 0), (2, 0), (2, 2), (1, 1), (0, 2)])
    batch = pp.stack(pp.Points.from_coords([[1, 0.5]], pp.Polygon(x)) for x in outlines)
    assert_allclose(batch.window.measure, [5, 3])


def test_from_padded_traces_and_reports_bad_input_by_status(precision):
    unit, coords = pp.Box([0, 0], [1, 1]), np.array([[0.1, 0.2], [0.3, 0.4], [np.nan, 7]])
    build = jax.jit(lambda x, count, marks: pp.Points.from_padded(x, count, unit, marks=marks))
    good = build(coords, 2, coords[:, 0])
    assert_allclose(good.to_numpy(), coords[:2], rtol=1e-6)
    assert unit.contains(good.coords).all()
    assert good.marks[2] == 0
    assert pp.Poisson(2.0).log_likelihood(good) == approx(2 * np.log(2) - 2)
    inside, marks = np.full((3, 2), 0.5), np.ones(3)
    assert build(inside, 4, marks).status == pp.Status.OVERFLOW
    for bad in [
        (coords, 3, marks),
        (inside + 1, 1, marks),
        (inside, -1, marks),
        (inside, 3, coords[:, 0]),
    ]:
        assert build(*bad).status == pp.Status.INVALID_DATA
    with pytest.raises(ValueError, match="capacity, 2"):
        pp.Points.from_padded(np.zeros((3, 3)), 1, unit)


def test_from_padded_keeps_the_digits_of_a_far_window(float32):
    points = pp.Points.from_padded([[5e6 + 0.1, 0.5]], 1, pp.Box([5e6, 0], [5e6 + 100, 1]))
    assert points.to_numpy().tolist() == [[5e6 + 0.1, 0.5]]
