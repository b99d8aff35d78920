"""Gamma variates, differentiable once in their shape."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._runtime.vector_math import log1p
from .blocks import Buffer
from .failure import nan_unless
from .loops import any_in_batch
from .variates import Seed, exponential, normal_sequence

# Random streams, numbered after the two that the normals use.
_HEIGHTS, _SHRINKING = 2, 3


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def gamma(seed: Seed, count: int, shape: Float[Array, ""]) -> Float[Array, " count"]:
    """Gamma variates of rate 1, by Marsaglia and Tsang's (2000) method. A bad shape gives NaN.

    They are the first candidates of one sequence to be accepted, so few are drawn in vain.
    """
    is_valid = (shape > 0) & (shape < jnp.inf)
    d = jnp.where(is_valid, jnp.where(shape < 1, shape + 1, shape), 1) - 1 / 3
    block = 2 * min(-(-count // 8), 2048)

    def attempt(state: tuple[Buffer, Array]) -> tuple[Buffer, Array]:
        found, first = state
        x = normal_sequence(seed, block, first)
        u = x * lax.rsqrt(9 * d)
        # d (1 − v + log v) for v = (1 + u)³, with the terms that cancel taken out.
        bound = x**2 / 2 + d * (3 * (log1p(u) - u) - u**2 * (3 + u))
        heights = exponential(seed, _HEIGHTS, first + jnp.arange(block, dtype=jnp.int32))
        return found.extended(d * (1 + u) ** 3, (u > -1) & (-heights < bound)), first + block

    start = (Buffer.empty(d, count), jnp.zeros((), jnp.int32))
    values = lax.while_loop(lambda x: any_in_batch(x[0].size < count), attempt, start)[0].columns

    def shrunk() -> Array:
        return values * jnp.exp(-exponential(seed, _SHRINKING, jnp.arange(count)) / shape)

    small = lax.cond(any_in_batch(shape < 1), shrunk, lambda: values)
    return nan_unless(is_valid, jnp.where(shape < 1, small, values))


@gamma.defjvp
def _gamma_rule(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    seed, shape = primals
    value = gamma(seed, count, shape)
    # JAX wraps this function and supplies the dtype that its signature asks for.
    slope = lax.random_gamma_grad(jnp.full_like(value, shape), value)  # pyright: ignore[reportCallIssue]
    return value, slope * tangents[1]
