"""A function and a derivative rule that would put the axis of `vmap` in different places."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpp._runtime.batch_axes import batch_in_front


def plain(x):
    return jnp.sin(x)


@jax.custom_jvp
@batch_in_front
def shortcut(x):
    return jax.lax.map(jnp.sin, x)


@shortcut.defjvp
@batch_in_front
def shortcut_rule(primals, tangents):
    return jax.jvp(plain, primals, tangents)


@pytest.mark.parametrize("shape", [(3, 3), (5, 3), (3, 3, 3), (2, 4, 3)])
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_a_traced_batch_has_the_derivatives_of_the_plain_function(shape, derivative):
    x = np.random.default_rng(0).normal(size=shape)

    def of(function):
        for _ in shape[1:]:
            function = jax.vmap(function)
        return derivative(jax.jit(function))(x)

    assert_allclose(of(shortcut), of(plain), rtol=1e-12)
