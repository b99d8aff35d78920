"""How much work to give a device at once, in bytes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from .cpu import on_cpu
from .settings import bytes_from_environment

# On a CPU, about what a core's cache holds.
_CACHED_BYTES = 2**20
# A chunk's own arrays get this fraction of an accelerator, which leaves room for temporaries.
_DEVICE_FRACTION, _UNKNOWN_DEVICE_BYTES = 1 / 32, 2**34


def chunk_bytes() -> int:
    """How much memory one call's arrays should take. `JAXPP_CHUNK_BYTES` overrides it."""
    default = _CACHED_BYTES if on_cpu() else int(_DEVICE_FRACTION * _device_bytes())
    return bytes_from_environment("JAXPP_CHUNK_BYTES", default)


def chunk_size(bytes_each: int) -> int:
    """How many items one call should take: a power of two."""
    return floor_power_of_two(chunk_bytes() // bytes_each)


def largest_array(function: Callable[..., Any], *args: Any) -> int:
    """How many numbers the largest array has that `function` makes, in its loops too."""

    def within(jaxpr: Any) -> int:
        sizes = [getattr(x.aval, "size", 1) for step in jaxpr.eqns for x in step.outvars]
        inner = [within(x) for step in jaxpr.eqns for x in jaxprs_in_params(step.params)]
        return max([1, *sizes, *inner])

    return within(jax.make_jaxpr(function)(*args).jaxpr)


def floor_power_of_two(size: int) -> int:
    """The largest power of two that is at most `size`, or 1 if `size` is below 1."""
    return 1 << (max(1, size).bit_length() - 1)


@functools.cache
def _device_bytes() -> int:
    limits = [(x.memory_stats() or {}).get("bytes_limit") for x in jax.local_devices()]
    return min(limit or _UNKNOWN_DEVICE_BYTES for limit in limits)


def standard_size(needed: Any) -> int:
    """Round up to 16, 32, ..., 1024, 1536, 2048, 3072, ..., so that few shapes are compiled."""
    power = 1 << (max(16, int(np.ceil(needed))) - 1).bit_length()
    three_quarters = 3 * power // 4
    return three_quarters if power > 1024 and three_quarters >= needed else power
