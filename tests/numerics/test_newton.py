import numpy as np
import pytest
from scipy import linalg, optimize

from jaxpp._numerics.arrowhead import Arrowhead
from jaxpp._numerics.newton import Bounds, QuadraticModel, maximise


def random_arrowhead(rng, groups, own, shared):
    roots = rng.normal(size=(groups, max(12, 2 * own), own + shared))
    grams = roots.mT @ roots
    matrix = Arrowhead(
        grams[None, :, :own, :own], grams[None, :, :own, own:], grams[:, own:, own:].sum(0)[None]
    )
    border = matrix.border.reshape(groups * own, shared)
    return matrix, np.block(
        [[linalg.block_diag(*matrix.blocks[0]), border], [border.T, matrix.corner[0]]]
    )


def limits(size, lower=-np.inf):
    return Bounds(np.full(size, lower), np.full(size, np.inf), np.zeros(size, bool))


@pytest.mark.parametrize("shape", [(1, 4, 0), (3, 4, 0), (3, 4, 2)])
def test_arrowhead_algebra_matches_dense(shape):
    rng = np.random.default_rng(0)
    matrix, dense = random_arrowhead(rng, *shape)
    x, scale, added = rng.random((3, 1, len(dense)))
    np.testing.assert_allclose(matrix.times(x)[0], dense @ x[0])
    np.testing.assert_allclose(matrix.solve_as_positive(x)[0], np.linalg.solve(dense, x[0]))
    expected = dense * scale * scale.T + np.diag(added[0])
    np.testing.assert_allclose(matrix.rescaled(scale, added).times(x)[0], expected @ x[0])


@pytest.mark.parametrize("shape", [(3, 5, 0), (3, 5, 2), (3, 30, 0), (3, 30, 2)])
def test_bounded_quadratic_matches_non_negative_least_squares(shape):
    rng = np.random.default_rng(1)
    matrix, dense = random_arrowhead(rng, *shape)
    slope = rng.normal(size=len(dense))

    def evaluate(x, rows):
        curvature = Arrowhead(*(part.copy() for part in matrix))
        return QuadraticModel(np.vecdot(x, slope - x @ dense / 2), slope - x @ dense, curvature)

    optimum = maximise(
        evaluate,
        np.ones((1, len(dense))),
        limits(len(dense), 0.0),
        tolerance=np.array([1e-14]),
        max_steps=20,
    )
    root = np.linalg.cholesky(dense)
    expected, _ = optimize.nnls(root.T, np.linalg.solve(root, slope))
    assert optimum.converged[0]
    np.testing.assert_allclose(optimum.position[0], expected, atol=1e-9)
    np.testing.assert_array_equal(optimum.position[0] == 0, expected == 0)


def test_rosenbrock_from_many_starts_and_at_any_scale():
    def solve(scale, max_steps=200):
        def evaluate(x, rows):
            value, gradient, hessian = (
                np.array([f(row) for row in x * scale])
                for f in (optimize.rosen, optimize.rosen_der, optimize.rosen_hess)
            )
            blocks = (hessian * np.outer(scale, scale))[:, None]
            return QuadraticModel(
                -value,
                -gradient * scale,
                Arrowhead(blocks, blocks[..., :0], np.zeros((len(x), 0, 0))),
            )

        starts = np.random.default_rng(0).uniform(-3, 3, (20, 2)) / scale
        return maximise(
            evaluate, starts, limits(2), tolerance=np.full(20, 1e-14), max_steps=max_steps
        )

    scale = np.array([2.0**-30, 2.0**20])
    plain, stretched = solve(np.ones(2)), solve(scale)
    assert plain.converged.all()
    np.testing.assert_allclose(plain.position, 1, atol=1e-6)
    np.testing.assert_allclose(stretched.position * scale, plain.position, rtol=1e-12)
    assert not solve(scale, max_steps=1).converged.any()


def test_a_singular_block_reaches_the_sparse_maximum_of_a_mixture():
    """Σ log(features · x) − Σ x, with fewer events than weights."""
    features = np.random.default_rng(2).exponential(size=(15, 60)) ** 3

    def evaluate(x, rows):
        slopes = features / (features @ x[0])[:, None]
        blocks = (slopes.T @ slopes)[None, None]
        value = np.log(features @ x[0]).sum() - x.sum(1)
        curvature = Arrowhead(blocks, blocks[..., :0], np.zeros((1, 0, 0)))
        return QuadraticModel(value, slopes.sum(0)[None] - 1, curvature)

    optimum = maximise(
        evaluate, np.full((1, 60), 0.25), limits(60, 0.0), tolerance=np.array([1e-12]), max_steps=15
    )
    x, gradient = optimum.position[0], optimum.quadratic.gradient[0]
    assert optimum.converged[0]
    assert 0 < np.count_nonzero(x) <= 15
    np.testing.assert_allclose(gradient[x > 0], 0, atol=1e-6)
    assert np.all(gradient[x == 0] < 0)


def test_a_search_that_comes_up_behind_another_is_dropped_but_not_one_on_another_hill():
    def evaluate(x, rows):
        blocks = (100 * np.cos(x))[:, None, None]
        curvature = Arrowhead(blocks, blocks[..., :0], np.zeros((len(x), 0, 0)))
        return QuadraticModel(100 * np.cos(x[:, 0]), -100 * np.sin(x), curvature)

    starts = 2 * np.pi * np.array([[1], [1], [2], [1]]) + np.array([[0.01], [0.5], [0.5], [0.5]])
    options = {"tolerance": np.full(4, 1e-12), "max_steps": 20, "functions": np.array([0, 0, 0, 1])}
    optimum = maximise(evaluate, starts, limits(1), **options)
    np.testing.assert_allclose(optimum.quadratic.value, [100, -np.inf, 100, 100])
    assert optimum.steps[1] < optimum.steps[3]


def test_a_search_that_creeps_far_below_a_maximum_is_dropped():
    def evaluate(position, rows):
        """A peak of height 0 at −5, and to the right of 0 a ridge that rises towards −50."""
        x = position[:, 0]
        tail, is_peak = np.exp(-np.abs(x)), x < 0
        value = np.where(is_peak, -((x + 5) ** 2), -50 - tail)
        slope, bend = np.where(is_peak, -2 * (x + 5), tail), np.where(is_peak, 2, tail)
        empty = np.zeros((len(x), 1, 1, 0))
        curvature = Arrowhead(bend[:, None, None, None], empty, empty[:, 0, :0])
        return QuadraticModel(value, slope[:, None], curvature)

    start, options = np.array([[-3.0], [1.0]]), {"tolerance": np.full(2, 1e-10), "max_steps": 99}
    apart, rivals = (
        maximise(evaluate, start, limits(1), functions=np.array(x), **options)
        for x in ([0, 1], [0, 0])
    )
    assert apart.on_ridge[1]
    assert rivals.steps[1] < apart.steps[1] / 2
    np.testing.assert_array_equal(rivals.quadratic.value, [0, -np.inf])
