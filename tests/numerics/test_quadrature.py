import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpp._numerics.quadrature import integrate_panel, integrate_segments, partition


def test_each_partition_in_a_batch_is_sorted_and_succeeds_or_fails_alone():
    def staircase(steps):
        def f(t):
            return 1 + jnp.floor(steps * t)

        edges, converged = partition(f, jnp.zeros(()), jnp.ones(()), 128)
        return edges, converged, integrate_panel(f, edges[:-1], jnp.diff(edges)).sum()

    steps = np.array([0.5, 2.7, 40.3])
    edges, converged, totals = jax.jit(jax.vmap(staircase))(steps)
    whole = np.floor(steps)
    exact = 1 + whole * (1 - (whole + 1) / (2 * steps))
    assert converged.tolist() == [True, True, False]
    assert np.all(np.diff(edges) >= 0)
    np.testing.assert_array_equal(edges[:, np.array([0, -1])], [[0, 1]] * 3)
    np.testing.assert_allclose(totals[:2], exact[:2], rtol=1e-9)


def test_segments_are_all_nan_only_where_their_budget_runs_out():
    lower, upper = jnp.array([0.0, 2.0, 1.0]), jnp.array([1.0, 2.0, 3.0])

    def integrals(speed):
        return integrate_segments(lambda _, x: jnp.cos(speed * x)[None], lower, upper, 1)[:, 0]

    slow, fast, too_fast = jax.jit(jax.vmap(integrals))(jnp.array([1.0, 500.0, 1e6]))
    for found, speed in ((slow, 1), (fast, 500)):
        exact = (np.sin(speed * upper) - np.sin(speed * lower)) / speed
        assert found == pytest.approx(exact, abs=1e-8)
    assert np.isnan(too_fast).all()
