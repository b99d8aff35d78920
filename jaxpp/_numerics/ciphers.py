"""Counter-based generators, from Salmon, Moraes, Dror and Shaw (2011). All words are uint32."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

_MULTIPLIER, _KEY_STEP, _ROUNDS = 0xD256D193, 0x9E3779B9, 10
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def philox(key: Array, upper: Array, lower: Array) -> tuple[Array, Array]:
    """Philox-2x32-10. It has under half of Threefry's operations, to run and to compile."""
    # This gives all three one shape, and one sharding.
    zero = jnp.zeros_like(key ^ upper ^ lower)
    upper, lower = _philox.bind(key ^ zero, upper ^ zero, lower ^ zero)
    return upper, lower


def _round_keys(key: Array, counter: Array) -> list[Array]:
    # This adds zero, but XLA cannot tell, or it would hoist each key from a loop as a kernel.
    key += (counter >> 31) >> 1
    return [lax.add(key, np.uint32(k * _KEY_STEP % 2**32)) for k in range(_ROUNDS)]


def _in_single_words(key: Array, upper: Array, lower: Array) -> tuple[Array, Array]:
    """Philox in 32-bit arithmetic, for accelerators."""
    factor = jnp.full_like(upper, _MULTIPLIER)
    for own in _round_keys(key, upper ^ lower):
        upper, lower = lax.mulhi(upper, factor) ^ own ^ lower, upper * factor
    return upper, lower


@jax.enable_x64(True)
def _in_double_words(key: Array, upper: Array, lower: Array) -> tuple[Array, Array]:
    """Philox for the CPU, whose vectors multiply into 64 bits, so the words stay that wide."""
    keys = _round_keys(key, upper ^ lower)
    upper, lower = upper.astype(np.uint64), lower.astype(np.uint64)
    for own in keys:
        product = lax.mul(lax.bitwise_and(upper, np.uint64(2**32 - 1)), np.uint64(_MULTIPLIER))
        mixed = lax.bitwise_xor(lax.convert_element_type(own, np.uint64), lower)
        upper = lax.bitwise_xor(lax.shift_right_logical(product, np.uint64(32)), mixed)
        lower = product
    return upper.astype(np.uint32), lower.astype(np.uint32)


def _batched(words: Any, axes: Any) -> tuple[tuple[Array, Array], tuple[int, int]]:
    pairs = zip(words, axes, strict=True)
    return philox(*(x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs)), (0, 0)


# A primitive, so that it can use 64 bits in float32 mode.
_philox = Primitive("jaxpp_philox")
_philox.multiple_results = True
_philox.def_impl(_in_single_words)
_philox.def_abstract_eval(lambda key, *_: (key, key))
mlir.register_lowering(_philox, mlir.lower_fun(_in_single_words))
mlir.register_lowering(_philox, mlir.lower_fun(_in_double_words), "cpu")
batching.primitive_batchers[_philox] = _batched


@jax.jit
def threefry(seed: Array, upper: Array, lower: Array) -> tuple[Array, Array]:
    """Threefry-2x32, the cipher behind `jax.random`, bit for bit.

    JAX runs its rounds as a loop over whole arrays on the CPU. Written out, they are one kernel,
    which is several times faster. `lax` traces them in a fraction of the time that operators take.
    """
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    upper, lower = lax.add(upper, schedule[0]), lax.add(lower, schedule[1])
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            upper = lax.add(upper, lower)
            left = lax.shift_left(lower, np.uint32(rotation))
            right = lax.shift_right_logical(lower, np.uint32(32 - rotation))
            lower = lax.bitwise_xor(lax.bitwise_or(left, right), upper)
        upper = lax.add(upper, schedule[(group + 1) % 3])
        lower = lax.add(lax.add(lower, schedule[(group + 2) % 3]), np.uint32(group + 1))
    return upper, lower
