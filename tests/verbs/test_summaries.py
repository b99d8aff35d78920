import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, stats
from scipy.spatial import distance

import jaxpp as pp
from jaxpp import summaries

from ..helpers import approx, assert_mean

slow = pytest.mark.slow
KEY, UNIT = jax.random.key(0), pp.Box([0, 0], [1, 1])
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


def load(folder, name):
    windows = {
        "redwood": ([0, -1], [1, 0]),
        "japanesepines": ([0, 0], [1, 1]),
        "bei": ([0, 0], [1000, 500]),
    }
    coords = np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    return pp.Points.from_coords(coords, pp.Box(*windows[name]))


@pytest.mark.parametrize(
    ("name", "translation", "isotropic"),
    [("redwood", 0.078734994, 0.072746672), ("japanesepines", 0.033124094, 0.033791692)],
)
def test_k_as_spatstat_has_it(public_data, name, translation, isotropic):
    points = load(public_data, name)
    assert summaries.ripley_k(points, 0.1055) == approx(translation, abs=1e-9)
    assert summaries.ripley_k(points, 0.1055, correction="isotropic") == approx(isotropic, abs=1e-9)


@slow
@pytest.mark.parametrize("r", [np.linspace(0, 0.2, 9), np.array([0.15, 0.0, 0.031])])
def test_against_the_matrix_of_all_pairs(r):
    x = np.random.default_rng(0).random((700, 2)) ** 2
    x[:5] = x[5:10]
    points, apart = (
        pp.Points.from_coords(x, UNIT),
        distance.cdist(x, x) + np.diag(np.full(700, 9.0)),
    )
    weights, depth = 1 / np.prod(1 - np.abs(x[:, None] - x), -1), np.minimum(x, 1 - x).min(1)
    close, inner, rates = apart <= r[:, None, None], depth >= r[:, None], 300 + 900 * x[:, 0]
    assert_allclose(summaries.ripley_k(points, r), (close * weights).sum((1, 2)) / (700 * 699))
    assert_allclose(
        summaries.ripley_k(points, r, rate=lambda x: 300 + 900 * x[0]),
        (close * weights / np.outer(rates, rates)).sum((1, 2)),
    )
    border = (close.sum(2) * inner).sum(1) / (700 * inner.sum(1))
    assert_allclose(
        jax.jit(summaries.ripley_k, static_argnames="correction")(points, r, correction="border"),
        border,
    )
    assert_allclose(
        summaries.nearest_neighbour_g(points, r), (close.any(2) * inner).sum(1) / inner.sum(1)
    )
    kernel = np.maximum(1 - ((apart - 0.1) / 0.02) ** 2, 0) * 0.75 / 0.02
    expected = (kernel * weights).sum() / (700 * 699 * 2 * np.pi * 0.1)
    assert summaries.pair_correlation(points, 0.1, bandwidth=0.02) == approx(expected)
    grid = (np.indices((20, 20)).reshape(2, -1).T + 0.5) / 20
    empty = np.mean(distance.cdist(grid, x).min(1) <= r[:, None], axis=1)
    assert_allclose(summaries.empty_space_f(points, r, correction="none", resolution=20), empty)
    share = np.prod(np.diff(stats.norm.cdf([0, 1], grid[..., None], 0.05)), (1, 2))
    smooth = stats.norm.pdf(grid[:, None], x, 0.05).prod(-1).sum(1) / share
    assert_allclose(summaries.smoothed_rate(points, grid, 0.05), smooth, rtol=1e-7)


@slow
@pytest.mark.parametrize(
    ("correction", "tolerance"), [("isotropic", 1e-12), ("translation", 1e-3), ("border", 1e-12)]
)
def test_a_square_polygon_is_a_box(correction, tolerance):
    x, r = [*np.random.default_rng(0).random((80, 2)), (0, 0), (0.5, 1)], np.array([0.1, 0.3])
    box, polygon = (
        summaries.ripley_k(pp.Points.from_coords(x, w), r, correction=correction)
        for w in (UNIT, pp.Polygon(CORNERS))
    )
    assert_allclose(polygon, box, rtol=tolerance)


@slow
@pytest.mark.parametrize("correction", ["isotropic", "translation"])
@pytest.mark.parametrize(
    ("build", "volume"),
    [
        (lambda: pp.Ball([0, 0], 1.0), np.pi * 0.09),
        (lambda: pp.Ball([0, 0, 0], 1.0), np.pi * 0.036),
        (
            lambda: pp.Polygon(
                [(0, 0), (2, 0), (1, 0.6), (1.5, 2)], [[(0.5, 0.2), (0.9, 0.2), (0.7, 0.6)]]
            ),
            np.pi * 0.09,
        ),
        (lambda: pp.Interval(3, 5), 0.6),
    ],
)
def test_the_corrections_are_unbiased(build, volume, correction):
    paths = pp.simulate(KEY, pp.Binomial(30), build(), 600)
    assert_mean(
        jax.vmap(lambda x: summaries.ripley_k(x, 0.3, correction=correction))(paths), volume
    )


@slow
def test_the_envelope_rejects_clustering_and_holds_its_level():
    r, poisson = np.linspace(0.01, 0.2, 20), pp.Binomial(40)
    clustered = summaries.envelope(
        KEY, poisson, pp.simulate(KEY, pp.Thomas(8.0, 5.0, 0.03), UNIT), r, n=99
    )
    assert clustered.p_value < 0.03
    assert np.any(clustered.observed > clustered.upper)
    patterns = pp.simulate(jax.random.key(999), poisson, UNIT, 100)
    found = [
        summaries.envelope(jax.random.key(i), poisson, x, r, n=19).p_value
        for i, x in enumerate(patterns)
    ]
    assert_mean(found, 21 / 40)


def test_a_log_linear_trend_among_the_pines(public_data):
    result = pp.fit(
        pp.Poisson(pp.rates.LogLinear(0.0, [0.0, 0.0])), load(public_data, "japanesepines")
    )
    assert_allclose(
        [result.model.rate.intercept, *result.model.rate.slope],
        [4.0669, -0.2347, 0.4296],
        atol=2e-3,
    )
    assert result.method == "maximum likelihood"


@pytest.mark.core
def test_covariates_of_the_rain_forest(public_data):
    x, y, *columns = np.loadtxt(public_data / "bei_covariates.csv", delimiter=",", skiprows=1).T
    values = np.transpose(columns)[np.lexsort((y, x))].reshape(201, 101, 2)
    rate = pp.rates.RasterCovariates(values, pp.Box([-2.5, -2.5], [1002.5, 502.5]))
    result = pp.fit(pp.Poisson(rate), load(public_data, "bei"))
    estimates, errors = (
        np.hstack([x.rate.intercept, x.rate.coefficients])
        for x in (result.model, result.standard_errors)
    )
    assert np.all(np.abs(estimates - [-8.5636, 0.021440, 5.8465]) < 0.05 * errors)
    assert_allclose(errors, [0.341, 0.00229, 0.256], rtol=5e-3)


@pytest.mark.core
@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: pp.Thomas(1.0, 1.0, 1.0), [23.55, 2.633, 0.04705]),
        (lambda: pp.MaternCluster(1.0, 1.0, 1.0), [24.56, 62 / 24.56, 0.08654]),
        (
            lambda: pp.Cox(pp.fields.LogGaussian(0.0, 1.0, 1.0, cells=48)),
            [np.log(62) - 0.524, 1.048, 0.0998],
        ),
    ],
)
def test_minimum_contrast_on_the_redwoods(public_data, build, expected):
    result = pp.fit(build(), load(public_data, "redwood"))
    estimates, errors = (jax.tree.leaves(x)[:3] for x in (result.model, result.standard_errors))
    assert_allclose(estimates, expected, rtol=0.01)
    assert np.all(np.array(errors) > 0.02 * np.array(expected))
    assert (result.method, result.aic) == ("minimum contrast", None)
    assert "minimum contrast" in repr(result)


@slow
def test_a_regular_pattern_has_no_cluster_fit():
    grid = pp.Points.from_coords((np.indices((7, 7)).reshape(2, -1).T + 0.5) / 7, UNIT)
    with pytest.warns(pp.FitWarning, match="may not be clustered"):
        assert not pp.fit(pp.Thomas(10.0, 5.0, 0.1), grid).converged


@slow
def test_a_polygon_that_a_line_crosses_many_times():
    teeth = [
        (x, (k + y) / 14) for k in range(14) for x, y in [(1, 0), (1, 0.5), (0.1, 0.5), (0.1, 1)]
    ]
    comb = pp.Polygon([(0, 0), *teeth, (0, 1)])
    points, *others = pp.simulate(KEY, pp.Binomial(2000), comb, 16)
    # One pattern's estimate has a standard deviation of 2%.
    mean = np.mean([summaries.ripley_k(x, 0.05) for x in (points, *others)])
    assert mean == approx(np.pi * 0.0025, rel=0.02)
    flat = pp.Poisson(pp.rates.Raster(np.ones((3, 3)), UNIT))
    assert flat.log_likelihood(points) == approx(-0.55, rel=1e-3)
    assert summaries.smoothed_rate(points, [0.5, 0.01], 3.0) == approx(2000 / 0.55, rel=0.02)


@slow
@pytest.mark.usefixtures("float32")
def test_float32_keeps_the_pair_correlation_and_warns_of_coarse_coordinates():
    points = pp.simulate(KEY, pp.Binomial(10_000), UNIT)
    assert_allclose(summaries.pair_correlation(points, [0.1, 0.25]), 1, rtol=0.02)
    far, wide = (
        pp.Points.from_coords([[5e6, 0], [5e6 + 6, 0]], pp.Box([left, 0], [5e6 + 500, 500]))
        for left in (5e6, 0)
    )
    assert summaries.ripley_k(far, 5.0) == 0
    with pytest.warns(pp.PrecisionWarning, match="lost precision"):
        assert np.isnan(summaries.ripley_k(wide, 5.0))


def test_a_large_pattern_against_a_k_d_tree():
    coords = np.random.default_rng(0).random((40_001, 2)) ** [1, 3]
    points = pp.Points.from_coords(coords, pp.Box([0, 0], [1, 1]), capacity=40_100)
    tree, r = spatial.KDTree(coords), np.array([0.001, 0.004])
    pairs = (tree.count_neighbors(tree, r) - 40_001) / (40_001 * 40_000)
    assert_allclose(pp.summaries.ripley_k(points, r, correction="none"), pairs, rtol=1e-9)
    nearest = np.mean(tree.query(coords, 2)[0][:, 1:] <= r, axis=0)
    assert_allclose(pp.summaries.nearest_neighbour_g(points, r, correction="none"), nearest)
