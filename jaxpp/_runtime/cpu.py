"""Steer how XLA cuts a program into CPU kernels."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .threads import on_cpu

Result = TypeVar("Result")


def computed_once(x: Array) -> Array:
    """XLA repeats cheap work in each kernel that uses it, barrier or not, but no division."""
    is_whole = jnp.issubdtype(x.dtype, jnp.integer)
    return lax.div(x, (x | 1) & 1 if is_whole else jnp.where(jnp.isnan(x), 2, jnp.ones_like(x)))


def in_one_kernel(compute: Callable[[], Result]) -> Result:
    """`compute()`, for the CPU alone. It must have no inner loop, sort, scatter or library call.

    XLA does this unasked only for loops with a narrow state. Otherwise each operation of each step
    is a separate call, which takes some 50 ns. A sum of 4096 numbers or more is a library call.
    """
    leaves, structure = jax.tree.flatten(jax.jit(compute)())
    # The mark is for the call that made this value, and so for all of its results.
    first = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return structure.unflatten([first, *leaves[1:]])


def elementwise(
    name: str,
    plain: Callable[[Array], Array],
    on_cpu: Callable[[Array], Array],
    tangent: Callable[[Array, Array], Array],
) -> Primitive:
    """A function of float64 numbers with its own formula on the CPU, and `tangent(dx, x)`.

    As a primitive it is one step for `vmap` and `grad`, and its formula is traced only to lower it.
    """
    primitive = Primitive(f"jaxpp_{name}")
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    for platform, formula in (("cpu", on_cpu), (None, plain)):
        rule = mlir.lower_fun(jax.enable_x64(True)(formula), multiple_results=False)
        mlir.register_lowering(primitive, rule, platform)
    ad.defjvp(primitive, tangent)
    batching.defvectorized(primitive)
    return primitive


_ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, placed where a CPU device can adopt it without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


_IS_FOR_CPU = jax.make_user_context(False)


def for_this_platform() -> AbstractContextManager[Any]:
    """For tracing a program that will run here, and never be exported."""
    return _IS_FOR_CPU(on_cpu())


def by_platform(
    *arguments: Any, cpu: Callable[..., Result], default: Callable[..., Result]
) -> Result:
    """`lax.platform_dependent`, but in a program for this CPU the other branch is not traced."""
    if _IS_FOR_CPU.value:
        return cpu(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=default)


# Blocks are a multiple of this, so that sums over them can run in as many vector lanes.
VECTOR_LANES = 32
