"""Random numbers addressed by position, so that drawing more never changes the earlier ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._runtime.cpu import computed_once
from .._runtime.vector_math import log_of_positive, small_sine_and_cosine
from .arrays import at_valid, float_dtype
from .ciphers import philox, threefry
from .recurrence import running_sum
from .roots import last_holding

# Always a Threefry key, whatever kind the user gave, so that `jax.random` can draw from it too.
Seed = PRNGKeyArray

# Any constant will do, to keep a hash of zero from being zero.
_OFFSET = np.uint32(0x1BD11BDA)
# A tag of its own, so that no stream is one that `jax.random` draws from the same key.
_FROM_KEY = np.uint32(2**32 - 1)
# Up to here, comparing with every option is faster than a binary search, and is one kernel.
_FEW_OPTIONS = 8


def require_key(key: Any) -> PRNGKeyArray:
    """Check that `key` is a single JAX key, typed or raw, and return it."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if is_typed else dtype == np.uint32 and np.ndim(key) == 1):
        raise TypeError(
            f"`key` must be a single key, such as `jax.random.key(0)`; got {key!r:.60}. For many "
            "paths, use `simulate` with `n`, or `jax.vmap` over keys."
        )
    return key


def seed_from(key: PRNGKeyArray) -> Seed:
    """The seed for a user's key, which depends on the key's bits alone.

    `jax.random.bits` would depend on a setting, and for `rbg` keys on the rest of a batch.
    """
    words = jax.random.key_data(key)
    seed = as_seed(words[:2])
    for tag in (*words[2:], _FROM_KEY):
        seed = child_seed(seed, tag)
    return seed


def as_seed(words: UInt32[Array, "*batch 2"]) -> Seed:
    """Wrap words as a Threefry key, which gives the same numbers under `vmap` as it does alone."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def path_key(key: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    """`jax.random.fold_in`, which under `vmap` gives what it does alone for every kind of key."""
    impl, words = jax.random.key_impl(key), jax.random.key_data(key)
    if impl == "threefry2x32":
        folded = _joined(*threefry(words, np.uint32(0), jnp.asarray(index).astype(jnp.uint32)))
        return jax.random.wrap_key_data(folded, impl=impl)

    @sequential_vmap
    def fold(words: Array, index: Array) -> Array:
        own = jax.random.wrap_key_data(words, impl=impl)
        return jax.random.key_data(jax.random.fold_in(own, index))

    return jax.random.wrap_key_data(fold(words, index), impl=impl)


def generator_from(key: PRNGKeyArray, *tags: int) -> np.random.Generator:
    """NumPy's generator for a JAX key, for choices that are made on the host."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *tags])


def child_seed(seed: Seed, tag: Any) -> Seed:
    """An independent seed, for a part of a sampler that numbers its own streams."""
    return _child_seed(seed, jnp.asarray(tag).astype(jnp.uint32))


@jax.jit
def _child_seed(seed: Seed, tag: Array) -> Seed:
    """The cipher gives independent streams for any distinct seeds, so a hash is enough here.

    This one is a Feistel network, which is one-to-one in the seed and also in the tag.
    """
    words = jax.random.key_data(seed)
    first = words[0] ^ _hashed(words[1] + _hashed(tag + _OFFSET))
    second = words[1] ^ _hashed(first + _OFFSET)
    return as_seed(_joined(first, second))


def _hashed(word: Array) -> Array:
    """MurmurHash3's finaliser, in which each bit flips about half of the result's."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return word ^ (word >> 16)


def _joined(first: Array, second: Array) -> UInt32[Array, "2"]:
    # A choice and not a stack, for each of whose halves XLA would write out all that came before.
    words = jnp.where(np.array([True, False]), first, second)
    # Fused with the cipher that then uses it, this can keep LLVM busy for many minutes.
    return computed_once(words)


def random_words(seed: Seed, stream: Any, position: Int[Array, "*shape"]) -> tuple[Array, Array]:
    """Two uint32 for each position. Half of the seed is the key, and half numbers the streams."""
    words, counter = jax.random.key_data(seed), position.astype(jnp.uint32)
    return philox(words[0], counter, jnp.full_like(counter, stream) ^ words[1])


def uniform(seed: Seed, stream: Any, position: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform on the open interval (0, 1). float32 gets the leading digits of float64's number."""
    upper, lower = random_words(seed, stream, position)
    if float_dtype() == np.float32:
        value = jnp.minimum((upper.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    else:
        mantissa = (upper.astype(jnp.uint64) << 20) | (lower.astype(jnp.uint64) >> 12)
        one_to_two = lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), jnp.float64)
        value = one_to_two - (1 - 2.0**-53)
    return computed_once(value)


def exponential(seed: Seed, stream: Any, position: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Unit exponential, never zero or infinite."""
    return -log_of_positive(uniform(seed, stream, position))


def uniforms(seed: Seed, position: Int[Array, " n"], each: int) -> Float[Array, "n each"]:
    """A vector of uniforms for each position, from the first `each` streams."""
    return uniform_rows(seed, position, each).T


def uniform_rows(seed: Seed, position: Int[Array, "*shape"], rows: int) -> Array:
    """Uniforms from the first `rows` streams, along a new first axis, in one call of the cipher."""
    streams = np.arange(rows, dtype=np.uint32).reshape(rows, *(1,) * position.ndim)
    return uniform(seed, streams, jnp.broadcast_to(position, (rows, *position.shape)))


def normals(seed: Seed, position: Int[Array, " n"], each: int) -> Float[Array, "n each"]:
    """`each` standard normals for each position, by Box-Muller: XLA's `erf_inv` is 10× slower."""
    pairs = uniform_rows(seed, position, each + each % 2).reshape(-1, 2, len(position))
    radius = jnp.sqrt(-2 * log_of_positive(pairs[:, 0]))
    sine, cosine = small_sine_and_cosine(np.pi * (pairs[:, 1] - 0.5))
    # A quotient that is used twice ends a kernel here. Fused with the join, none would vectorise.
    tangent = sine / jnp.maximum(cosine, jnp.finfo(cosine.dtype).eps)
    scale = radius / (1 + tangent**2)
    return jnp.concatenate([scale * (1 - tangent**2), scale * 2 * tangent])[:each].T


def normal_sequence(seed: Seed, count: int, first: Any = 0) -> Float[Array, " count"]:
    """`count` standard normals from position `first` on, using both of each Box-Muller pair.

    Sequences that do not overlap are independent.
    """
    return normals(seed, first + jnp.arange(-(-count // 2), dtype=jnp.int32), 2).T.ravel()[:count]


def to_normal(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal quantiles of uniforms, kept finite."""
    limit = 1 - jnp.finfo(uniforms.dtype).epsneg
    return 2**0.5 * lax.erf_inv(jnp.clip(2 * uniforms - 1, -limit, limit))


def categorical(
    uniforms: Float[Array, "*shape"], weights: Float[Array, " options"]
) -> Int[Array, "*shape"]:
    """Turn uniforms into indices with odds `weights`. A weight of zero is never picked."""
    rows = jnp.zeros(uniforms.size, jnp.int32)
    return categorical_by_row(uniforms.ravel(), weights[None], rows).reshape(uniforms.shape)


def categorical_by_row(
    uniforms: Float[Array, " n"], weights: Float[Array, "rows options"], rows: Int[Array, " n"]
) -> Int[Array, " n"]:
    """`categorical`, with draw i taking its odds from `weights[rows[i]]`."""
    cumulative = running_sum(weights.T).T
    target, options = uniforms * cumulative[rows, -1], weights.shape[1]
    cumulative, target = lax.stop_gradient((cumulative, target))
    if options <= _FEW_OPTIONS:
        passed = (at_valid(cumulative[:, k], rows) < target for k in range(options - 1))
        return computed_once(sum((x.astype(rows.dtype) for x in passed), jnp.zeros_like(rows)))

    def is_passed(trial: Array) -> Array:
        return (trial < options) & (
            at_valid(cumulative, rows, trial.clip(max=options) - 1) < target
        )

    return last_holding(is_passed, rows.shape, options - 1).astype(rows.dtype)
