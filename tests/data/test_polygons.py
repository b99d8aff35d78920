"""Polygons of several parts, and rings that touch, against shapely."""

import io
import json
import pickle

import jax
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import MultiPolygon, affinity, box
from shapely.geometry import mapping, shape

import jaxpp as pp
from jaxpp._data.regions import sweep
from jaxpp._data.regions.area import geometry_of
from jaxpp._data.regions.polygon import as_region

from ..helpers import approx, assert_mean

KEY = jax.random.key(0)
SQUARE = [(0, 0), (4, 0), (4, 4), (0, 4)]
# The fourth corner comes twice, around a triangle that is left out.
PINCHED = [(0, 0), (4, 0), (4, 4), (2, 4), (3, 2), (1, 2), (2, 4), (0, 4)]


def polygon(*rings):
    return shapely.Polygon(rings[0], rings[1:])


def features(geometries):
    each = [
        {"type": "Feature", "geometry": None if x is None else mapping(x), "properties": {}}
        for x in geometries
    ]
    return json.loads(json.dumps({"type": "FeatureCollection", "features": each}))


def star(corners, radius=1.0, centre=(0, 0), least=0.5):
    angles = 2 * np.pi * np.arange(corners) / corners
    radii = radius * np.random.default_rng(corners).uniform(least, 1, (corners, 1))
    return radii * np.c_[np.cos(angles), np.sin(angles)] + centre


def area_of(window):
    """By the shoelace formula, which needs the inside on the left of every edge."""
    start, end = np.moveaxis(np.asarray(window.edges) - np.asarray(window.edges)[0, 0], 1, 0)
    return np.sum(start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]) / 2


def perimeter_of(window):
    return np.linalg.norm(np.diff(window.edges, axis=1), axis=-1).sum()


SHAPES = {
    "islands": [box(0, 0, 1, 1), polygon([(2, 0), (4, 1), (3, 3)])],
    "nested": [
        polygon(SQUARE, box(0.5, 0.5, 3.5, 3.5).exterior),
        polygon(box(1, 1, 3, 3).exterior, box(1.5, 1.5, 2, 2).exterior),
    ],
    "corner on corner": [box(0, 0, 1, 1), box(1, 1, 2, 3), box(2, 0, 3, 1)],
    "corner on edge": [polygon([(0, 0), (3, 0), (0, 3)]), polygon([(1, 2), (3, 2), (3, 4)])],
    "hole on outline": [polygon(SQUARE, [(0, 2), (2, 1), (2, 3)], [(2, 3), (3, 2), (4, 4)])],
    "hole that parts it": [polygon(SQUARE, [(0, 2), (2, 1), (4, 2), (2, 3)])],
    "hole along outline": [polygon(SQUARE, [(0, 1), (2, 2), (0, 3)])],
    "pinched": [polygon(PINCHED)],
    "hourglass": [polygon([(0, 0), (2, 0), (1, 1), (2, 2), (0, 2), (1, 1)])],
    "spike": [polygon([(0, 0), (2, 0), (2, 1), (5, 1), (2, 1), (2, 2), (2, 2), (0, 2)])],
    "counties": [box(0, 0, 2, 1), box(0, 1, 1, 3), box(1, 2, 3, 3), box(2, 0.5, 3, 2)],
    "filled hole": [polygon(SQUARE, box(1, 1, 2, 2).exterior), box(1, 1, 2, 2)],
}


def union_of(parts):
    valid = (shapely.make_valid(x, method="structure", keep_collapsed=False) for x in parts)
    return shapely.union_all(list(valid))


@pytest.mark.parametrize("name", SHAPES)
def test_the_boundary_is_that_of_the_union(name):
    window, wanted = pp.Polygon(features(SHAPES[name])), union_of(SHAPES[name])
    assert window.measure == approx(wanted.area) == area_of(window)
    assert perimeter_of(window) == approx(wanted.length)
    assert shape(window).is_valid
    assert shape(window).equals(wanted)
    assert all(x.exterior.is_ccw for x in shapely.get_parts(shape(window)))


@pytest.fixture(scope="module")
def everything():
    """All the shapes side by side, so that each method is compiled once."""
    moved = [
        [affinity.translate(x, 6 * (k % 4), 5 * (k // 4)) for x in parts]
        for k, parts in enumerate(SHAPES.values())
    ]
    parts = [x for parts in moved for x in parts]
    return pp.Polygon.from_parts(parts), union_of(parts)


def test_membership_and_distance(everything):
    window, wanted = everything
    # The lattice holds every corner, and points on every edge.
    lattice = np.mgrid[-1:24:0.25, -1:16:0.25].reshape(2, -1).T
    places = shapely.points(lattice)
    assert_array_equal(window.contains(lattice), shapely.distance(wanted, places) < 1e-12)
    found = jax.jit(window.boundary_distance)(lattice)
    assert_allclose(found, shapely.distance(wanted.boundary, places), atol=1e-12)


def test_sampling_and_quadrature(everything):
    window, wanted = everything
    drawn, (nodes, weights) = np.asarray(window.sample(KEY, 20_000)), window.quadrature()
    assert shapely.intersects_xy(wanted, *drawn.T).all()
    for part in shapely.get_parts(wanted):
        assert_mean(shapely.contains_xy(part, *drawn.T), part.area / wanted.area)
    assert_allclose(weights @ nodes / wanted.area, wanted.centroid.coords[0], rtol=1e-12)


def test_lines_and_circles_meet_it_where_they_should(everything):
    window, wanted = everything
    rng, geometry = np.random.default_rng(0), geometry_of(window)
    places = np.asarray(window.sample(KEY, 20_000))[:200]
    turns = np.r_[rng.uniform(0, 7, 180), np.pi / 2 * np.arange(20)]
    directions = np.c_[np.cos(turns), np.sin(turns)]
    enter, leave = jax.jit(jax.vmap(geometry.chords))(places, directions)
    lines = shapely.linestrings(np.stack([places - 99 * directions, places + 99 * directions], 1))
    assert_allclose((leave - enter).sum(1), shapely.length(wanted.intersection(lines)), atol=1e-9)
    radii = np.array([0.5, 2.0, 7.0])
    shares = jax.jit(jax.vmap(geometry.sphere_share, (0, None)))(places[:20], radii)
    circles = shapely.boundary(shapely.buffer(shapely.points(places[:20, None]), radii, 512))
    inside = shapely.length(wanted.intersection(circles)) / shapely.length(circles)
    assert_allclose(shares, inside, atol=1e-4)


@pytest.mark.parametrize("gap", [3, 5000])
def test_translation_weights_hold_for_islands_however_far_apart(gap, precision):
    wanted = MultiPolygon([polygon(star(12)), polygon(star(12, 0.7, (gap, 0.7 * gap)))])
    shifts = np.random.default_rng(0).uniform(-1, 1, (40, 2)) * np.linspace(0, 1, 40)[:, None]
    exact = [wanted.intersection(affinity.translate(wanted, *x)).area for x in shifts]
    found = jax.jit(pp.Polygon.set_covariance)(pp.Polygon(wanted), shifts)
    assert_allclose(found, exact, atol=3e-3 * wanted.area)


def test_each_window_of_a_batch_has_its_own_translation_weights():
    sides = np.array([1.0, 1.0, 2.0, 1.0])
    each = [pp.Polygon(side * np.array(SQUARE)) for side in sides]
    batch = jax.tree.map(lambda *x: np.stack(x), *each)
    found = jax.jit(jax.vmap(lambda x: x.set_covariance(np.array([[1.0, 0.5]]))))(batch)
    assert_allclose(found[:, 0], (4 * sides - 1) * (4 * sides - 0.5), rtol=1e-6)


def test_a_wide_part_beside_a_detailed_one_gets_enough_nodes():
    window = pp.Polygon.from_parts([pp.Box([0, 0], [10, 10]), star(200, 1, (20, 5))])
    nodes, weights = map(np.asarray, window.quadrature())
    found = weights @ np.exp(-((nodes[:, 0] - 5) ** 2))
    assert found == approx(10 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["isotropic", "translation", "border"])
def test_ripleys_k_is_unbiased(everything, correction):
    patterns = pp.simulate(KEY, pp.Binomial(120), everything[0], 200)
    found = jax.vmap(lambda x: pp.summaries.ripley_k(x, 0.4, correction=correction))(patterns)
    assert_mean(found, np.pi * 0.16)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (0.1, 0.3), (1e-6, 0), (1, 1.7e9)])
def test_random_tiles_are_joined_or_refused_despite_rounding(unit, origin):
    rng, refused = np.random.default_rng(0), 0
    for trial in range(90):
        if trial % 3:
            tiles = [polygon(rng.integers(0, 5, (3, 2))) for _ in range(2)]
        else:
            # Bricks, whose corners lie along the edges of the next row.
            cuts = [np.unique(rng.integers(0, 9, 5)) for _ in range(4)]
            tiles = [
                box(x[k], y, x[k + 1], y + 1) for y, x in enumerate(cuts) for k in range(len(x) - 1)
            ]
        tiles = [x for x in tiles if x.area] + [box(-3, -3, -2, -2)]
        wanted, angle = shapely.union_all(tiles), rng.choice([0, np.pi / 2, rng.uniform(0, 7)])
        turn = unit * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        parts = [np.array(x.exterior.coords) @ turn + origin for x in tiles]
        if wanted.area < sum(x.area for x in tiles) - 1e-9:
            refused += 1
            with pytest.raises(ValueError, match=r"Part 1 (crosses|overlaps) part 0"):
                pp.Polygon.from_parts(parts)
        else:
            window = pp.Polygon.from_parts(parts)
            assert area_of(window) / unit**2 == approx(wanted.area, abs=1e-4)
            assert perimeter_of(window) / unit == approx(wanted.length, abs=1e-4)
    assert 10 < refused < 60


def test_a_grid_of_cells_has_only_its_outer_edges():
    cells = [box(x, y, x + 0.1, y + 0.1) for x, y in 0.1 * np.mgrid[:20, :20].reshape(2, -1).T]
    assert len(pp.Polygon.from_parts(cells).edges) == 4


def test_a_hole_may_overshoot_its_outline_by_rounding():
    window = pp.Polygon(
        [(0, 0), (0.3, 0), (0.3, 1), (0, 1)], [[(0.1, 0.2), (0.1 + 0.2, 0.5), (0.1, 0.8)]]
    )
    assert window.measure == approx(0.24)


@pytest.mark.parametrize("origin", [0.0, 5e6])
def test_polygons_that_float32_has_rounded_still_join(float32, origin):
    lower = pp.Polygon(origin + np.array([(0, 0), (0.9, 0), (0, 0.3)]))
    upper = origin + np.array([(0.6, 0.1), (0.6, 0.7), (0.3, 0.2)])
    joined = shape(pp.Polygon.from_parts([lower, upper]))
    assert (joined.geom_type, len(joined.exterior.coords)) == ("Polygon", 7)
    assert joined.area == approx(0.135 + 0.09, rel=1e-5)


def test_an_edge_that_rounding_leaves_no_length_is_only_a_corner(precision):
    # The last corner is the first, but for 2e-16.
    angles = np.linspace(0, 2 * np.pi, 9)
    window = pp.Polygon(np.c_[np.cos(angles), np.sin(angles)] + [0, 1])
    assert_array_equal(window.contains([[0.5, 1.5], [0.9, 1.9], [3, 30]]), [True, False, False])
    found = jax.jit(window.boundary_distance)(np.array([[0.0, 1.0]]))
    assert found[0] == approx(np.cos(np.pi / 8), rel=1e-6)


def test_the_work_grows_little_faster_than_the_corners(monkeypatch):
    calls, compare = [], sweep._cross_from_above
    monkeypatch.setattr(sweep, "_cross_from_above", lambda *x: calls.append(0) or compare(*x))
    counts = []
    for corners in (1000, 8000):
        # The box around a spike meets a fixed share of all the others.
        outline = star(corners, least=0.01)
        assert pp.Polygon(outline).measure == approx(polygon(outline).area)
        counts.append(len(calls))
    assert counts[1] - counts[0] < 12 * counts[0]


def test_every_kind_of_geometry_is_read():
    parts = SHAPES["nested"]
    whole = MultiPolygon(parts)
    for geometry in [
        whole,
        mapping(whole),
        shapely.force_3d(whole, 7.0),
        shapely.reverse(whole),
        features([whole])["features"][0],
        features([parts[0], None, shapely.Polygon(), parts[1]]),
        shapely.GeometryCollection([shapely.GeometryCollection(parts[:1]), parts[1]]),
    ]:
        assert shape(as_region(geometry)).equals(whole)
    ball = pp.Ball([0, 0], 1.0)
    assert as_region(ball) is ball


def test_only_one_planar_box_is_a_geometry(float32):
    assert shape(pp.Box([5e6 + 0.1, 0], [5e6 + 2, 1])).equals(box(5e6 + 0.1, 0, 5e6 + 2, 1))
    batch = jax.tree.map(lambda x: np.stack([x, x]), (pp.Box([0, 0], [1, 1]), pp.Polygon(SQUARE)))
    for other in (pp.Box([0, 0, 0], [1, 1, 1]), *batch):
        assert not hasattr(other, "__geo_interface__")


@pytest.mark.parametrize("convert", [lambda x: x, mapping])
def test_a_geometry_serves_as_a_window_and_as_a_region(convert):
    window, corner = convert(MultiPolygon(SHAPES["islands"])), convert(box(0, 0, 2, 2))
    points = pp.Points.from_coords([[0.5, 0.5], [3, 1]], window)
    assert pp.Poisson(2.0).log_likelihood(points) == approx(2 * np.log(2) - 7)
    assert points.count_in(corner) == 1
    assert points.count_in([corner, window]) == 2
    assert pp.read_points(io.StringIO("x,y\n3,1"), window=window).window.measure == 3.5
    assert pp.void_probability(pp.Poisson(1.0), window, region=corner) == approx(np.exp(-1))


def test_it_is_stored_and_drawn_whole(everything, tmp_path):
    window, wanted = everything
    pp.save(tmp_path / "window.jaxpp", window)
    for found in (pp.load(tmp_path / "window.jaxpp"), pickle.loads(pickle.dumps(window))):
        assert shape(found).equals(wanted)
        assert_array_equal(found.sample(KEY, 20_000), window.sample(KEY, 20_000))
    from matplotlib.figure import Figure

    ax = pp.plot.pattern(pp.Points.from_coords([[0.5, 0.5]], window), ax=Figure().subplots())
    assert shapely.MultiLineString(ax.collections[0].get_segments()).equals(wanted.boundary)


def test_mistakes_are_named_and_placed():
    left, stray = box(0, 0, 2, 2), polygon(SQUARE, box(6, 1, 7, 2).exterior)
    twisted = [(0, 0), (1, 1), (3, 3), (3, -1), (1, 1), (0, 2)]
    for geometry, message in [
        ([(0, 0), (2, 2), (2, 0), (0, 2)], r"`vertices` crosses itself at \(1, 1\)"),
        (twisted, r"`vertices` crosses itself, in the loop near \((0, 1|0.5, [01].5)\)"),
        (SQUARE + SQUARE, "crosses itself, in the loop"),
        (features([left, box(1, 1, 3, 3)]), r"Feature 1 crosses feature 0 at \(1, 2\)"),
        (features([left, left]), "Feature 1 overlaps feature 0 near"),
        (MultiPolygon([left, box(0.5, 0.5, 1, 1)]), "Polygon 1 overlaps polygon 0 near"),
        (features([stray, box(5, 0, 9, 4)]), "Hole 0 of feature 0 must be inside"),
        (polygon(SQUARE, box(1, 1, 3, 3).exterior, star(5, 0.5, (2, 2))), "Hole 1 must be inside"),
        (polygon(SQUARE, SQUARE), "encloses no area"),
        (features([left, shapely.Point(0, 0)]), "Feature 1 is a Point, which has no area"),
        (left.exterior, "has no area"),
        (shapely.MultiPolygon(), "is empty"),
        ({"type": "Polygon", "coordinates": SQUARE}, "a list of rings"),
        ({"type": "Topology"}, "must be a GeoJSON Polygon"),
        ({"type": "Polygon", "coordinates": [[(0, 0), (1, None), (1, 1)]]}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            pp.Polygon(geometry)
    with pytest.raises(ValueError, match="own holes"):
        pp.Polygon(left, [SQUARE])
    with pytest.raises(ValueError, match="empty"):
        pp.Polygon.from_parts([])
    with pytest.raises(TypeError, match="Part 1 must be one Polygon"):
        pp.Polygon.from_parts([left, pp.Ball([9, 9], 1.0)])
    with pytest.raises(TypeError, match="`region` must be a Box"):
        as_region("county.json", "region")
