"""Sort extended numbers that are not negative."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._runtime.cpu import by_platform
from .extended import Extended
from .loops import any_in_batch


def argsort(values: Extended, count: Int[Array, ""]) -> Int[Array, " n"]:
    """The stable order of the first `count` values, followed by the other slots."""
    if values.low:
        return argsort_by_comparison(values, count)
    return by_platform(values, count, cpu=argsort_by_packing, default=argsort_by_comparison)


def argsort_by_comparison(values: Extended, count: Int[Array, ""]) -> Int[Array, " n"]:
    slots = jnp.arange(values.shape[0], dtype=jnp.int32)
    keys = (jnp.where(slots < count, values.high, jnp.inf), *values.low[:1])
    return lax.sort((*keys, slots), num_keys=len(keys), is_stable=True)[-1]


def argsort_by_packing(values: Extended, count: Int[Array, ""]) -> Int[Array, " n"]:
    """Sort integers that pack each value with its slot: on the CPU, four times faster than pairs.

    Packing drops the values' last bits. In the rare case that it matters, they are sorted again.
    """
    slots = jnp.arange(values.shape[0], dtype=jnp.int32)
    live, slot_bits = slots < count, len(slots).bit_length()
    largest = jnp.max(jnp.where(live, values.high, 0), initial=1e-300)
    levels = jnp.where(live, values.high / largest, 1) * 2.0 ** (62 - slot_bits)
    packed = lax.sort(
        (levels.astype(jnp.int64) << slot_bits) | slots.astype(jnp.int64), is_stable=False
    )
    order = (packed & ((1 << slot_bits) - 1)).astype(jnp.int32)
    disordered = jnp.any(live[1:] & (jnp.diff(values.high[order]) < 0))
    return lax.cond(
        any_in_batch(disordered), lambda: argsort_by_comparison(values, count), lambda: order
    )
