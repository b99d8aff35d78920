"""Steer how XLA cuts a program into CPU kernels."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Result = TypeVar("Result")


def in_long_vectors(function: Callable[[Array], Array], x: Array) -> Array:
    """A costly elementwise function. Fused with a short last axis, it would not vectorise."""
    return lax.optimization_barrier(function(lax.optimization_barrier(x.ravel()))).reshape(x.shape)


def in_one_kernel(compute: Callable[[], Result]) -> Result:
    """`compute()`, for the CPU alone. It must have no inner loop, sort, scatter or library call.

    XLA does this unasked only for loops with a narrow state. Otherwise each operation of each step
    is a separate call, which takes some 50 ns. A sum of 4096 numbers or more is a library call.
    """
    leaves, structure = jax.tree.flatten(jax.jit(compute)())
    # The mark is for the call that made this value, and so for all of its results.
    first = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return structure.unflatten([first, *leaves[1:]])
