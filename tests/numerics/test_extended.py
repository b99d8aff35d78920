import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpp._numerics.extended import Extended, search_sorted, to_working_precision

magnitudes = st.floats(1e-6, 1e18) | st.floats(-1e18, -1e-6) | st.just(0.0)


@given(magnitudes)
def test_three_float32_words_hold_a_float64_exactly(value):
    with jax.enable_x64(False):
        held = Extended.of(value)
    assert held.high.dtype == np.float32
    assert held.to_numpy() == value
    assert to_working_precision(held).high == value


@given(magnitudes, st.floats(1e-15, 10))
def test_differences_are_right_to_their_own_last_digit(value, ratio):
    other = value * (1 + ratio)
    with jax.enable_x64(False):
        difference = float(Extended.of(other) - Extended.of(value))
    assert difference == pytest.approx(other - value, rel=3e-7, abs=0)


@pytest.mark.usefixtures("float32")
def test_sums_keep_their_digits_when_one_side_is_a_compile_time_constant():
    start, offsets = Extended.of(1562198400.123), np.float32([1e-3, 0.5, 77.25, 3e6])
    total = jax.jit(lambda x: start + Extended.of(x))(offsets)
    np.testing.assert_allclose(total.to_numpy(), 1562198400.123 + offsets.astype(float), rtol=3e-16)


@pytest.mark.parametrize("size", [0, 1, 2, 7, 64])
@pytest.mark.parametrize("inclusive", [False, True])
def test_search_matches_numpy_below_float32_resolution(float32, size, inclusive):
    table = 1.6e9 + np.sort(np.random.default_rng(size).integers(0, 20, size))
    queries = 1.6e9 + np.arange(-1, 21, 0.5)
    found = search_sorted(Extended.of(table), Extended.of(queries), inclusive=inclusive)
    np.testing.assert_array_equal(
        found, np.searchsorted(table, queries, "right" if inclusive else "left")
    )


def test_conversion_leaves_integers_alone():
    converted = to_working_precision((jnp.ones(2, jnp.float32), jnp.ones(2, jnp.int32)))
    assert [x.dtype for x in converted] == [np.float64, np.int32]


def test_a_plain_number_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"Extended\.of"):
        Extended.of(2.0) - 1.0
    with pytest.raises(TypeError, match=r"Extended\.of"):
        Extended.of(2.0) + jnp.ones(2)
