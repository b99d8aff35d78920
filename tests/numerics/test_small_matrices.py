import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpp._numerics.small_matrices import (
    determinant,
    inverse,
    inverse_and_log_determinant,
    is_positive_definite,
)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_formulas_agree_with_lapack(size):
    matrices = np.random.default_rng(size).normal(size=(50, size, size))
    assert_allclose(determinant(jnp.asarray(matrices)), np.linalg.det(matrices), rtol=1e-10)
    assert_allclose(inverse(jnp.asarray(matrices)), np.linalg.inv(matrices), rtol=1e-9)
    symmetric = matrices + matrices.swapaxes(1, 2) + size * np.eye(size)
    expected = np.linalg.eigvalsh(symmetric)[:, 0] > 0
    assert 0 < expected.sum() < 50
    assert_array_equal(is_positive_definite(jnp.asarray(symmetric)), expected)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_sweep_inverts(size):
    noise = np.random.default_rng(size).uniform(-0.6, 0.6, (2, size, size)) / size
    matrix = np.eye(size) - noise[0] - 1j * noise[1]
    found, log_determinant = jax.jit(inverse_and_log_determinant)(matrix)
    assert_allclose(found, np.linalg.inv(matrix), 1e-12)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], 1e-12)
