"""What must not change an answer. The contract checks each in both of JAX's float modes.

A sampler and a functional that share a mistake agree with each other, but not with these.
"""

import dataclasses

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp
from examples.extending import Ellipse
from jaxpp._data.realisation import columns_of, with_columns
from jaxpp._data.regions.coordinates import has_low_words
from jaxpp._data.stacking import resized
from jaxpp._numerics.arrays import float_dtype, parts_of, take
from jaxpp._numerics.extended import Extended, to_working_precision

from ..helpers import assert_mean
from .cases import END, ROWS, START, Case, places
from .catalogue import WITHOUT_A_UNIT
from .long_run import LONG_RUN

LONG, WIDE = 3000.0, 300.0
HEAVY_TAILED = {"renewal-event", "renewal-delayed", "renewal-hawkes-delayed"}
UNRESOLVED = {pp.Status.FUNCTION_UNRESOLVED}


def in_frame(paths, case):
    """The catalogue's own paths, moved there."""
    moved = Extended.of(case.frame.at(places(paths)))
    window = jax.tree.map(lambda x: np.broadcast_to(x, (len(paths), *x.shape)), case.window)
    if not case.in_time and not has_low_words(case.window):
        moved = Extended(moved.high, ())
    _, types, marks, *coords = columns_of(paths)
    coords = [Extended.of(case.frame.at(x.to_numpy())) for x in coords]
    return jax.device_get(with_columns(paths, (moved, types, marks, *coords), window=window))


def check_frame(name, frame):
    """The same key gives the same paths, and the same data the same numbers."""
    is_float32, is_far = float_dtype() == np.float32, np.any(frame.origin)
    if is_float32 and is_far and name in ("space-mapped", "space-poisson-function"):
        # Their own functions round the origin. The map would miss a window that began at the
        # exact one, and the rate would be another, with a thousandth less mass.
        frame = frame._replace(origin=tuple(np.float32(frame.origin).tolist()))
    home, moved = Case(name), Case(name, frame)
    if name in WITHOUT_A_UNIT and frame.unit != 1:
        return
    expected, found = home.sample(), moved.sample()
    if is_float32 and is_far and moved.has_function and moved.in_time:
        assert set(found.status.tolist()) == UNRESOLVED
        return
    if is_float32 and is_far and isinstance(moved.window, Ellipse):
        # A user's region has one float32 for each coordinate, which is too coarse out there.
        assert set(found.status.tolist()) == {pp.Status.INVALID_WINDOW}
        return
    # A function in UTM metres gets its argument to a quarter of a metre, in float32.
    is_blurred = is_float32 and is_far and moved.has_function
    tolerance = 3e-3 if is_blurred else 1e-4 if is_float32 else 1e-5 if is_far else 1e-7
    assert found.ok.all()
    is_alike = found.count == expected.count
    gaps = (
        np.abs(frame.back(places(found)) - places(expected)).reshape(*found.mask.shape, -1).max(-1)
    )
    is_alike &= np.max(gaps, axis=1, where=np.asarray(found.mask), initial=0) < 20 * tolerance
    if home.has_places:
        there, here = (columns_of(x)[3].to_numpy() for x in (found, expected))
        apart = np.abs(frame.back(there) - here).max(-1)
        is_alike &= np.max(apart, axis=1, where=np.asarray(found.mask), initial=0) < 20 * tolerance
    # Rounding changes a discrete choice now and then.
    assert is_alike.mean() > (0.7 if is_blurred else 0.97)
    assert_mean(found.count - expected.count, 0.0)
    paths = take(expected, slice(ROWS))
    if "likelihood" in home.traits and is_blurred and isinstance(home.model, pp.Mapped):
        # A map that is so rounded cannot be inverted.
        assert np.isnan(moved.score(in_frame(paths, moved))[0]).all()
    elif "likelihood" in home.traits:
        data = home.scored(paths)
        wanted, got = home.score(data), moved.score(moved.scored(in_frame(paths, moved)))
        jacobian = (
            home.model.fit_specification().count_scored(data) * home.dimension * np.log(frame.unit)
        )
        assert_allclose(got[0] + jacobian, wanted[0], rtol=0, atol=100 * tolerance)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(got[1]))
        if home.has_intensity:
            assert_allclose(
                got[2][:, -1] * frame.unit, wanted[2][:, -1], rtol=10 * tolerance, atol=tolerance
            )
            assert_allclose(got[3], wanted[3], rtol=10 * tolerance, atol=10 * tolerance)
    if "functionals" in home.traits:
        (wanted, error), (got, _) = (
            x.log_laplace(x.test_function(0.1, 0.05)[0], x.region(0.2, 0.7)) for x in (home, moved)
        )
        assert abs(got - wanted) < 3 * tolerance * abs(wanted) + 0.1 * error


def check_longer_window(case):
    """Only a model of a fixed count, or on a fixed grid, has a law that depends on the window."""
    if isinstance(case.model, pp.Binomial) or case.name == "space-superposed":
        return
    if case.in_time:
        windows, region = [case.window_between(START, x) for x in (12, END)], case.region(0.1, 0.5)
    else:
        corners = np.array([(0.4, 0.2, 0.2), (1.6, 0.7, 0.8)])[:, : case.dimension]
        # Both windows are of the kind that the programs were compiled for, and hold the region.
        windows, region = [case.window, shrunk(case.window)], pp.Box(*corners)
    counts = [
        np.asarray(case.sample(window=x, paths=2048).count_in(region), float) for x in windows
    ]
    assert np.min(counts) >= 0
    if not case.in_time:
        counts[0] = np.asarray(within(case.paths, windows[1]).count_in(region), float)
    first, second = (np.c_[x, (x - counts[0].mean()) ** 2] for x in counts)
    assert_mean(first - second, 0.0)
    if "functionals" in case.traits and case.in_time:
        f = case.test_function(0.3, 0.0)[0]
        short, long = (case.log_laplace(f, region, window=x) for x in windows)
        # A field's grid is spread over the window, within its tolerance.
        slack = 0.01 if parts_of(case.model, pp.fields.CIR | pp.fields.OrnsteinUhlenbeck) else 1e-7
        assert abs(short[0] - long[0]) < 4 * np.hypot(short[1], long[1]) + slack * abs(long[0])


def shrunk(window, factor=0.8):
    """About a point from which all of it can be seen, or else nearly all."""
    centre = np.array([1.0, 0.3, 0.5])[: window.dimension]

    def move(x):
        return centre + factor * (np.asarray(x) - centre)

    if isinstance(window, pp.Box):
        return pp.Box(move(window.lower), move(window.upper))
    if isinstance(window, pp.Ball):
        return pp.Ball(move(window.center), factor * window.radius)
    if isinstance(window, Ellipse):
        return Ellipse(move(window.centre), factor * window.radii)
    corners = move(window.edges[:, 0])
    return pp.Polygon(corners[:6], [corners[6:]])


def within(paths, window):
    """With the points outside the window sent far away."""
    inside = np.asarray(window.contains(paths.coords))
    return dataclasses.replace(
        paths, coords=np.where(inside[..., None], paths.coords, np.float32(-9))
    )


def long_window(case):
    return case.interval(START, START + LONG) if case.in_time else shrunk(case.window, WIDE)


def check_long_run_functional(case):
    """The first two cumulants, from log E exp(−u N) at two small u."""
    # With a heavy tail and a larger u, the mean would be all from paths with one very long gap.
    window, u = long_window(case), 3e-4 if case.name in HEAVY_TAILED else 0.01
    region = window if case.in_time else pp.Box(*(np.array(window.bounds) * 2))
    (first, error), (second, _) = (
        case.log_laplace(case.test_function(x, 0.0)[0], region, window=window) for x in (u, 2 * u)
    )
    found = np.array([(second - 4 * first) / (2 * u), (second - 2 * first) / u**2])
    mean, variance = found / float(window.measure) / LONG_RUN[case.name]
    # The window's edge and the third cumulant leave these differences.
    assert abs(mean - 1) < 0.01 + 3 * error / abs(first)
    assert error < 0.02 * abs(first)
    assert 0.75 < variance < 1.03


def check_key(case, impl):
    paths = case.sample(paths=1024, impl=impl)
    assert paths.ok.all()
    first, second = (np.c_[x, x**2.0] for x in (paths.count, case.sample(paths=1024).count))
    assert_mean(first - second, 0.0)
    # Under `vmap`, JAX draws for all the keys of this kind from the first.
    keys = jax.random.split(jax.random.key(2, impl=impl), 2048)[:512]
    assert_array_equal(case.sample_from(keys[::-1]).count[::-1], paths.count[:512])


def narrowed(paths):
    """From float64 to the mode in force."""
    return jax.device_get(to_working_precision(paths))


def resized_to_fit(events):
    """With room for the whole sequence and no more."""
    size = int(events.count + events.history.count)
    return dataclasses.replace(resized(events, size), history=resized(events.history, size))
