import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpp._numerics.loops import map_in_batches
from jaxpp._numerics.tables import Table


@pytest.mark.parametrize("size", [0, 3, 8, 11])
def test_mapping_in_batches_is_vmap_with_its_gradient(size):
    x = jnp.arange(1.0, size + 1)
    np.testing.assert_allclose(map_in_batches(jnp.log, x, 4), np.log(x))
    np.testing.assert_allclose(jax.grad(lambda x: map_in_batches(jnp.log, x, 4).sum())(x), 1 / x)


def test_a_table_keeps_every_bit_and_drops_rows_past_its_end(precision):
    columns = (jnp.array([np.pi, -np.inf, np.nan]), jnp.array([-1, 2**31 - 1, 0], jnp.int32))
    table = Table.of(columns).with_rows(jnp.array([2, 3]), jax.tree.map(lambda x: x[:2], columns))
    for found, column in zip(table.at(jnp.array([2, 1, 0])), columns, strict=True):
        np.testing.assert_array_equal(found, np.asarray(column)[[0, 1, 0]], strict=True)
