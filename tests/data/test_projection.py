"""Longitude and latitude, against formulas, geodesics and shapely."""

import pickle
import sys

import jax
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import MultiPolygon, box
from shapely.geometry import shape

import jaxpp as pp

from ..helpers import approx

SWISS, PACIFIC = pp.EqualArea(8.2, 46.8), pp.EqualArea(180, 5)
CAP = [(x, 70) for x in range(-170, 190, 20)]


def area_between(width, south, north):
    """On the WGS84 ellipsoid, in km²."""
    flattening = 1 / 298.257223563
    e = np.sqrt(flattening * (2 - flattening))
    s = np.sin(np.radians([south, north]))
    zone = (6378.137 * (1 - flattening)) ** 2 * (s / (1 - (e * s) ** 2) + np.arctanh(e * s) / e) / 2
    return np.radians(width) * (zone[1] - zone[0])


def bounds(*values):
    return dict(zip(("west", "east", "south", "north"), values, strict=True))


def assert_just_covers(window, projection, geometry, tolerance):
    dense = geometry.segmentize(geometry.length / 4000)
    image = shapely.transform(dense, lambda x: projection.project(*x.T, check_order=False))
    found = shape(window)
    assert found.is_valid
    assert shapely.intersects_xy(found, *shapely.get_coordinates(image).T).all()
    rim = shapely.points(shapely.get_coordinates(found.segmentize(found.length / 200)))
    assert shapely.distance(image, rim).max() <= tolerance


def test_near_the_centre_distances_and_bearings_are_those_on_earth(float32):
    bearings = np.arange(0.0, 360, 30).reshape(3, 4)
    start = [np.full((3, 4), x) for x in (179.9, -40.0)]
    east, north, _ = pyproj.Geod(ellps="WGS84").fwd(*start, bearings, np.full((3, 4), 20e3))
    wanted = 20 * np.stack([np.sin(np.radians(bearings)), np.cos(np.radians(bearings))], -1)
    for unit, scale in [("km", 1), ("m", 1000)]:
        projection = pp.EqualArea(179.9, -40, unit)
        xy = projection.project(east, north)
        assert xy.dtype == np.float64
        assert_allclose(xy / scale, wanted, atol=1e-3)
        assert_allclose(projection.project(east % 360, north) / scale, xy / scale, atol=1e-9)
        assert_allclose(projection.unproject(xy), (east, north), atol=5e-8, rtol=0)
    assert SWISS.project([], []).shape == (0, 2)
    assert_allclose(SWISS.unproject(SWISS.project(7, 46)), (7, 46))


@pytest.mark.parametrize(
    ("name", "centre"), [("california_etas", (-119, 37)), ("swiss", (8.2, 46.8))]
)
def test_catalogues_that_were_projected_on_a_sphere_differ_by_its_error(public_data, name, centre):
    frame, outline = (pd.read_csv(public_data / f"{name}{x}.csv") for x in ("", "_region"))
    projection, given = pp.EqualArea(*centre), frame[["x", "y"]].to_numpy()
    xy = projection.project(frame.longitude, frame.latitude)
    # Degrees on the ellipsoid are up to 0.3% longer or shorter there.
    assert np.all(np.hypot(*(xy - given).T) < 0.0032 * np.hypot(*given.T))
    window = projection.region(outline[["longitude", "latitude"]])
    assert shapely.intersects_xy(shape(window), *xy.T).all()
    with pytest.raises(ValueError, match="swapped"):
        projection.project(frame.latitude, frame.longitude)
    with pytest.raises(ValueError, match="swapped"):
        projection.region(outline[["latitude", "longitude"]])


def test_the_region_from_170_east_to_170_west_is_20_degrees_wide():
    halves = [box(170, 0, 180, 10), box(-180, 0, -170, 10)]
    windows = [
        PACIFIC.region(**bounds(170, -170, 0, 10)),
        PACIFIC.region(**bounds(170, 190, 0, 10)),
        PACIFIC.region([(170, 0), (-170, 0), (-170, 10), (170, 10)]),
        PACIFIC.region([(170, 0), (180, 0), (-180, 0), (-170, 0), (-170, 10), (170, 10)]),
        PACIFIC.region(pp.Box([170, 0], [190, 10])),
        PACIFIC.region(MultiPolygon(halves)),
        pp.EqualArea(-180, 5).region(halves),
    ]
    for window in windows:
        assert 1 < window.measure / area_between(20, 0, 10) < 1.001
        assert len(window.edges) == len(windows[0].edges)
        assert_just_covers(window, PACIFIC, box(170, 0, 190, 10), 0.37)


@pytest.mark.parametrize(
    ("centre", "region", "extent", "holes"),
    [
        ((0, 90), bounds(-180, 180, 70, 90), (360, 70, 90), 0),
        ((33, 75), {"geometry": CAP}, (360, 70, 90), 0),
        ((33, -75), {"geometry": np.array(CAP)[::-1] * [1, -1]}, (360, -90, -70), 0),
        ((10, -80), {"geometry": box(-180, -90, 180, -60)}, (360, -90, -60), 0),
        ((20, 70), {"geometry": box(-180, 60, 180, 80)}, (360, 60, 80), 1),
        ((0, 85), {"geometry": shapely.Polygon(CAP, [np.add(CAP, [5, 9])])}, (360, 70, 79), 1),
        ((45, -70), bounds(0, 90, -90, -60), (90, -90, -60), 0),
        ((0, 80), bounds(170, -170, 70, 80), (20, 70, 80), 0),
        ((0, 0), bounds(350, 10, -5, 5), (20, -5, 5), 0),
        ((0, 0), {"geometry": pp.Box([-170, -60], [170, 60])}, (340, -60, 60), 0),
    ],
)
def test_areas_are_true_at_the_poles_and_behind_them(centre, region, extent, holes):
    window = pp.EqualArea(*centre).region(**region)
    assert 1 < window.measure / area_between(*extent) < 1.001
    assert len(shape(window).interiors) == holes


def test_any_region_is_covered_to_within_the_tolerance():
    rng, cells = np.random.default_rng(0), np.mgrid[-2:2, -2:2].reshape(2, -1).T
    for trial in range(16):
        size, angles = 10 ** rng.uniform(-2, 1.3), 2 * np.pi * np.arange(40) / 40
        centre = rng.uniform(-180, 180), rng.uniform(-1, 1) * (90 - 2 * size)
        if trial % 2:
            # Sharp tips and notches.
            spikes = np.c_[np.cos(angles), np.sin(angles)] * rng.uniform(0.1, 2, (40, 1))
            geometry = shapely.Polygon(spikes)
        else:
            # Parts and holes that touch at corners.
            geometry = shapely.union_all([box(*x, *x + 1) for x in cells if rng.random() < 0.6])
        geometry = shapely.transform(geometry, lambda x: size * x + centre)  # noqa: B023
        projection, tolerance = pp.EqualArea.around(geometry), size * 10 ** rng.uniform(-1.5, 1)
        window = projection.region(geometry, tolerance=tolerance)
        assert_just_covers(window, projection, geometry, tolerance)


def test_the_tip_of_a_thin_bent_spike_has_room_around_it():
    spike, projection = shapely.Polygon([(0, 60), (20, 60), (9, 60.001)]), pp.EqualArea(10, 60)
    window = shape(projection.region(spike, tolerance=10.0))
    corners = shapely.points(projection.project([0, 20], [60, 60]))
    assert window.contains(shapely.buffer(corners, 0.3)).all()


def test_edges_are_few():
    projection, region = pp.EqualArea(-116.5, 33.5), bounds(-117, -116, 33, 34)
    # A parallel is 113 m from its chord here, and a ninth of that from each of three chords.
    assert len(projection.region(**region, tolerance=0.3).edges) == 4
    assert len(projection.region(**region, tolerance=0.03).edges) == 8
    assert len(projection.region(box(-117, 33, -116, 34).segmentize(0.01)).edges) <= 10


def test_places_on_the_edge_are_not_refused(precision):
    edge = shapely.get_coordinates(box(5.85, 45.7, 5.9, 45.73).segmentize(0.001))
    xy = SWISS.project(*edge.T)
    # The second is rounded in float32.
    for region in (
        bounds(5.85, 5.9, 45.7, 45.73),
        {"geometry": pp.Box([5.85, 45.7], [5.9, 45.73])},
    ):
        assert pp.Points.from_coords(xy, SWISS.region(**region)).count == len(edge)


def test_the_centre_is_a_mean_on_the_sphere():
    def centre(*places):
        found = pp.EqualArea.around(*places)
        return found.longitude % 360, found.latitude

    assert centre([178, -176], [-3, 3]) == pytest.approx((181, 0), abs=1e-9)
    assert centre([(358, -3), (4, 3)]) == pytest.approx((1, 0), abs=1e-9)
    assert centre([box(170, -5, 180, 5), box(-180, -5, -160, 5)]) == pytest.approx(
        (185, 0), abs=1e-9
    )
    assert centre(shapely.Polygon(CAP))[1] == approx(90)
    # An octant's centre is equally far from its three corners.
    assert centre(box(0, 0, 90, 90)) == pytest.approx((45, np.degrees(np.arctan(0.5**0.5))))


def test_it_is_stored_and_passes_through_jit(tmp_path, float32):
    projection = pp.EqualArea.around([8.123456789, 9], [46, 47], unit="m")
    pp.save(tmp_path / "x.jaxpp", projection)
    copies = pp.load(tmp_path / "x.jaxpp"), pickle.loads(pickle.dumps(projection))
    for copy in (*copies, jax.jit(lambda x: x)(projection)):
        assert_array_equal(copy.project(7, 45), projection.project(7, 45))


def test_mistakes_are_named():
    for call, message in [
        (lambda: pp.EqualArea(37, -119), "swapped"),
        (lambda: pp.EqualArea.around([33, 34], [-117, -116]), "swapped"),
        (lambda: SWISS.project(46.9, 7.4), "swapped"),
        (lambda: pp.EqualArea(46.8, 8.2).project([7, 9], [46, 47]), "swapped.*centre"),
        (lambda: pp.EqualArea(31.2, 30).project(np.full(20, 30.1), 31.3), "swapped"),
        (lambda: SWISS.region(**bounds(45.7, 47.9, 5.85, 10.6)), "swapped"),
        (lambda: SWISS.project([4e5, 5e5], [5e6, 5e6]), "already projected"),
        (lambda: SWISS.project([7, np.nan], [46, 47]), r"number 1\) is NaN"),
        (lambda: SWISS.project([7, 8, 9], [46, 47]), "one shape"),
        (lambda: SWISS.project(-171.8, -46.8), "antipode"),
        (lambda: SWISS.region(**bounds(170, -160, -50, -40)), "antipode"),
        (lambda: SWISS.region(box(-180, -90, 180, 90)), "antipode"),
        (lambda: pp.EqualArea(0, 90).region(**bounds(0, 10, -90, 0)), "antipode"),
        (lambda: SWISS.region(box(-100, 10, 100, 60)), "over 180°"),
        (lambda: SWISS.region(**bounds(6, 10, 48, 46)), "`south`"),
        (lambda: SWISS.region(**bounds(6, 6, 46, 48)), "`east`"),
        (lambda: SWISS.region(box(6, 46, 10, 48), tolerance=0), "`tolerance`"),
        (lambda: SWISS.region([box(6, 46, 8, 48), box(7, 45, 9, 47)]), r"crosses.*\(7, 46\)"),
        (lambda: pp.EqualArea(0, 80).region(CAP, tolerance=1e-4), "at least 0.0032 km"),
        (lambda: SWISS.unproject([2e5, 0]), "no place on Earth"),
        (lambda: SWISS.unproject([1, 2, 3]), "last axis of 2"),
        (lambda: pp.EqualArea([7, 8], [46, 47]), "`EqualArea.around`"),
        (lambda: pp.EqualArea(7, 46, "miles"), "`unit`"),
        (lambda: pp.EqualArea.around([0, 180], [0, 0]), "no centre"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="all of"):
        SWISS.region(west=6, east=10)
    assert SWISS.project(46.9, 7.4, check_order=False)[0] > 4000


def test_without_pyproj_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(ModuleNotFoundError, match=r"`jaxpp.EqualArea` needs pyproj.*`geo` extra"):
        pp.EqualArea(1.234, 5.678).project(1, 5)
