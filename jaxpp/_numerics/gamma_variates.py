"""Gamma variates addressed by position, differentiable once in their shape."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import any_in_batch
from .special import log1p
from .variates import Seed, child_seed, exponential, normals


@jax.custom_jvp
@jax.jit
def gamma(seed: Seed, position: Int[Array, " n"], shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """With rate 1, by the method of Marsaglia and Tsang (2000). An invalid shape gives NaN."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, done, tries = state
        own = child_seed(seed, tries)
        x = normals(own, position, 1)[:, 0]
        u = x / jnp.sqrt(9 * d)
        # d (1 − v + log v) for v = (1 + u)³, with the terms that cancel taken out.
        bound = x**2 / 2 + d * (3 * (log1p(u) - u) - u**2 * (3 + u))
        accepted = (u > -1) & (-exponential(own, 2, position) < bound)
        return jnp.where(accepted & ~done, d * (1 + u) ** 3, value), done | accepted, tries + 1

    start = (
        jnp.full_like(d, jnp.nan),
        ~((shape > 0) & (shape < jnp.inf)),
        jnp.zeros((), jnp.int32),
    )
    value = lax.while_loop(lambda x: any_in_batch(~jnp.all(x[1])), attempt, start)[0]
    return value * jnp.where(shape < 1, jnp.exp(-exponential(seed, 0, position) / shape), 1)


@gamma.defjvp
def _gamma_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = gamma(*primals)
    # JAX wraps this function and supplies the dtype that its signature asks for.
    slope = lax.random_gamma_grad(primals[2], value)  # pyright: ignore[reportCallIssue]
    return value, slope * tangents[2]
