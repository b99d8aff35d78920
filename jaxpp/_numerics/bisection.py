"""Binary search, for many queries at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

# A longer search is a loop, since each step that is written out becomes kernels of its own.
_MOST_UNROLLED = 2


def last_holding(
    holds: Callable[[Int[Array, "*shape"]], Bool[Array, "*shape"]],
    shape: tuple[int, ...],
    most: int,
) -> Int[Array, "*shape"]:
    """The largest k up to `most` for which `holds(k)`, or 0. It must fail for every larger k."""

    def step(found: Array, stride: Any) -> tuple[Array, None]:
        return jnp.where(holds(found + stride), found + stride, found), None

    found, strides = jnp.zeros(shape, jnp.int32), 1 << np.arange(most.bit_length(), dtype=np.int32)
    if len(strides) > _MOST_UNROLLED:
        return lax.scan(step, found, strides, reverse=True)[0]
    for stride in strides[::-1]:
        found = step(found, stride)[0]
    return found
