import numpy as np
import pytest
from scipy import linalg, optimize

from jaxpp._numerics.arrowhead import Arrowhead
from jaxpp._numerics.newton import Expansion, Limits, maximise


def random_arrowhead(rng, groups, own, shared):
    roots = rng.normal(size=(groups, 12, own + shared))
    grams = roots.mT @ roots
    matrix = Arrowhead(
        grams[None, :, :own, :own], grams[None, :, :own, own:], grams[:, own:, own:].sum(0)[None]
    )
    border = matrix.border.reshape(groups * own, shared)
    return matrix, np.block(
        [[linalg.block_diag(*matrix.blocks[0]), border], [border.T, matrix.corner[0]]]
    )


def limits(size, lower=-np.inf):
    return Limits(np.full(size, lower), np.full(size, np.inf), np.zeros(size, bool))


@pytest.mark.parametrize("shape", [(1, 4, 0), (3, 4, 0), (3, 4, 2)])
def test_arrowhead_algebra_matches_dense(shape):
    rng = np.random.default_rng(0)
    matrix, dense = random_arrowhead(rng, *shape)
    x, scale, added = rng.random((3, 1, len(dense)))
    np.testing.assert_allclose(matrix.times(x)[0], dense @ x[0])
    np.testing.assert_allclose(matrix.solve_as_positive(x)[0], np.linalg.solve(dense, x[0]))
    expected = dense * scale * scale.T + np.diag(added[0])
    np.testing.assert_allclose(matrix.rescaled(scale, added).times(x)[0], expected @ x[0])


@pytest.mark.parametrize("shape", [(3, 5, 0), (3, 5, 2)])
def test_bounded_quadratic_matches_non_negative_least_squares(shape):
    rng = np.random.default_rng(1)
    matrix, dense = random_arrowhead(rng, *shape)
    slope = rng.normal(size=len(dense))

    def evaluate(x, rows):
        curvature = Arrowhead(*(part.copy() for part in matrix))
        return Expansion(np.vecdot(x, slope - x @ dense / 2), slope - x @ dense, curvature)

    summit = maximise(
        evaluate,
        np.ones((1, len(dense))),
        limits(len(dense), 0.0),
        tolerance=np.array([1e-14]),
        max_steps=20,
    )
    root = np.linalg.cholesky(dense)
    expected, _ = optimize.nnls(root.T, np.linalg.solve(root, slope))
    assert summit.converged[0]
    np.testing.assert_allclose(summit.position[0], expected, atol=1e-9)
    np.testing.assert_array_equal(summit.position[0] == 0, expected == 0)


def test_rosenbrock_from_many_starts_and_at_any_scale():
    def climb(scale, max_steps=200):
        def evaluate(x, rows):
            value, gradient, hessian = (
                np.array([f(row) for row in x * scale])
                for f in (optimize.rosen, optimize.rosen_der, optimize.rosen_hess)
            )
            blocks = (hessian * np.outer(scale, scale))[:, None]
            return Expansion(
                -value,
                -gradient * scale,
                Arrowhead(blocks, blocks[..., :0], np.zeros((len(x), 0, 0))),
            )

        starts = np.random.default_rng(0).uniform(-3, 3, (20, 2)) / scale
        return maximise(
            evaluate, starts, limits(2), tolerance=np.full(20, 1e-14), max_steps=max_steps
        )

    scale = np.array([2.0**-30, 2.0**20])
    plain, stretched = climb(np.ones(2)), climb(scale)
    assert plain.converged.all()
    np.testing.assert_allclose(plain.position, 1, atol=1e-6)
    np.testing.assert_allclose(stretched.position * scale, plain.position, rtol=1e-12)
    assert not climb(scale, max_steps=1).converged.any()
