"""Sort extended numbers that are not negative."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .extended import Extended


def argsort(values: Extended, count: Int[Array, ""]) -> Int[Array, " n"]:
    """The stable order of the first `count` values, followed by the other slots."""
    slots = jnp.arange(values.shape[0], dtype=jnp.int32)
    keys = (jnp.where(slots < count, values.high, jnp.inf), *values.low[:1])
    return lax.sort((*keys, slots), num_keys=len(keys), is_stable=True)[-1]
