"""Tricks and constants that make programs fast on XLA's CPU backend.

They choose a CPU's algorithm, steer how XLA cuts a program into kernels, and shape loops to suit
its vector units and caches. None changes a result beyond rounding. Beside this file, `vector_math`
has elementary functions that vectorise, and `options` has the CPU compiler's flags.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

from .batch_axes import batch_in_front

Parameters = Float[Array, " parameters"]
Result = TypeVar("Result")

# Blocks are a multiple of this, so that sums over them can run in as many vector lanes.
VECTOR_LANES = 32
# XLA compiles a loop into one kernel only while its state is narrow: at most this many paths'.
_PATHS_PER_LOOP = 8
# From this length on, the time that unrolling a scan saves is worth its compilation.
_LONG_SCAN = 6000
# In bytes.
_ALIGNMENT = 64

_IS_FOR_CPU = jax.make_user_context(False)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def for_this_platform() -> AbstractContextManager[Any]:
    """A context for tracing a program that will run on this machine and never be exported."""
    return _IS_FOR_CPU(on_cpu())


def by_platform(
    *arguments: Any, cpu: Callable[..., Result], default: Callable[..., Result]
) -> Result:
    """`lax.platform_dependent`, but in a program for this CPU the other branch is not traced."""
    if _IS_FOR_CPU.value:
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def with_cpu_shortcut(
    plain: Callable[[Parameters, Any], Float[Array, ""]],
    value: Callable[[Parameters, Any], Float[Array, ""]],
    value_and_gradient: Callable[[Parameters, Any], tuple[Float[Array, ""], Parameters]],
) -> Callable[[Parameters, Any], Float[Array, ""]]:
    """`plain(parameters, data)`, with faster code for its value and gradient on the CPU.

    Higher derivatives, derivatives in the data and other platforms go through `plain`. The
    shortcuts must still be differentiable, as JAX drops custom rules at second order in a loop.
    """
    plain_value_and_gradient = jax.value_and_grad(plain)

    @jax.custom_jvp
    @batch_in_front
    def first_order(parameters: Parameters, data: Any) -> tuple[Array, Array]:
        return by_platform(
            parameters, data, cpu=value_and_gradient, default=plain_value_and_gradient
        )

    @first_order.defjvp
    @batch_in_front
    def first_order_rule(primals: Any, tangents: Any) -> Any:
        return jax.jvp(plain_value_and_gradient, primals, tangents)

    @jax.custom_jvp
    @batch_in_front
    def function(parameters: Parameters, data: Any) -> Array:
        return by_platform(parameters, data, cpu=value, default=plain)

    def instantiate(primal: Array, tangent: Any) -> Any:
        return zero_from_primal(primal) if isinstance(tangent, SymbolicZero) else tangent

    @batch_in_front
    def function_rule(primals: Any, tangents: Any) -> Any:
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
            result, gradient = first_order(*primals)
            return result, jnp.sum(gradient * tangents[0])
        return jax.jvp(plain, primals, jax.tree.map(instantiate, primals, tangents))

    function.defjvp(function_rule, symbolic_zeros=True)
    return function


def computed_once(x: Array) -> Array:
    """`x`, stored and not recomputed in each kernel that uses it.

    XLA repeats cheap work for each use, even across a barrier, but never repeats a division. So
    this divides by a 1 that XLA cannot see through.
    """
    is_whole = jnp.issubdtype(x.dtype, jnp.integer)
    return lax.div(x, (x | 1) & 1 if is_whole else jnp.where(jnp.isnan(x), 2, jnp.ones_like(x)))


def in_one_kernel(compute: Callable[[], Result]) -> Result:
    """`compute()` as one CPU kernel. It must have no inner loop, sort, scatter or library call.

    XLA does this unasked only for loops with a narrow state. Otherwise each operation of each step
    is a separate call, which takes some 50 ns. A sum of 4096 numbers or more is a library call.
    """
    leaves, structure = jax.tree.flatten(jax.jit(compute)())
    # The mark is for the call that made this value, and so for all of its results.
    first = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return structure.unflatten([first, *leaves[1:]])


def narrow_scan(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, terms: Any) -> Any:
    """`lax.scan` for a small state. XLA stores that between steps, so a long scan is unrolled."""
    is_long = len(jax.tree.leaves(terms)[0]) >= _LONG_SCAN
    return lax.scan(step, state, terms, unroll=4 if is_long else 1)


def map_rows(function: Callable[[Any], Result], rows: Any) -> Result:
    """`vmap`, but one row after another on the CPU, where each then stays in cache."""
    return lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


def map_paths(function: Callable[[Any], Result], rows: Any, is_long_walk: bool) -> Result:
    """`vmap`, but a few rows at a time on the CPU if the work is a long and tight loop."""
    if not (is_long_walk and on_cpu()):
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=min(len(jax.tree.leaves(rows)[0]), _PATHS_PER_LOOP))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, aligned so that a CPU device can adopt it without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)
