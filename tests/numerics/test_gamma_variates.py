import jax
import pytest
from scipy import stats

from jaxpp._numerics.gamma_variates import gamma
from jaxpp._numerics.variates import seed_from


@pytest.mark.parametrize("shape", [0.3, 7.0])
def test_the_law_and_the_slope_of_its_mean(shape):
    def draws(shape):
        return gamma(seed_from(jax.random.key(0)), 20_000, shape)

    values, slopes = jax.jvp(jax.jit(draws), (shape,), (1.0,))
    assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 0.01
    assert abs(slopes.mean() - 1) < 4 * slopes.std() / len(slopes) ** 0.5
