"""Random numbers addressed by position, so that drawing more never changes the earlier ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .arrays import at_valid, float_dtype
from .bisection import last_holding
from .recurrence import running_sum
from .special import log_of_positive, small_sine_and_cosine

Seed = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def require_key(key: Any) -> PRNGKeyArray:
    """One key, new style or old."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if is_typed else dtype == np.uint32 and np.ndim(key) == 1):
        raise TypeError(
            f"`key` must be a single key, such as `jax.random.key(0)`; got {key!r:.60}. For many "
            "paths, use `simulate` with `n`, or `jax.vmap` over keys."
        )
    return key


def seed_from(key: PRNGKeyArray) -> Seed:
    """A function of the key's bits alone.

    `jax.random.bits` would depend on a setting, and for `rbg` keys on the rest of a batch.
    """
    words = jax.random.key_data(key)
    seed = words[:2]
    for pair in range(2, len(words), 2):
        seed = jnp.stack(threefry(seed, words[pair], words[pair + 1]))
    upper, lower = threefry(seed, jnp.zeros(2, jnp.uint32), jnp.arange(2, dtype=jnp.uint32))
    return lax.optimization_barrier(upper ^ lower)


def path_key(key: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    """`jax.random.fold_in`, which under `vmap` gives what it does alone for every kind of key."""
    impl, words = jax.random.key_impl(key), jax.random.key_data(key)
    if impl == "threefry2x32":
        folded = _scalar_threefry(words, jnp.uint32(0), jnp.asarray(index).astype(jnp.uint32))
        return jax.random.wrap_key_data(folded, impl=impl)

    @sequential_vmap
    def fold(words: Array, index: Array) -> Array:
        own = jax.random.wrap_key_data(words, impl=impl)
        return jax.random.key_data(jax.random.fold_in(own, index))

    return jax.random.wrap_key_data(fold(words, index), impl=impl)


def child_seed(seed: Seed, tag: int | Array) -> Seed:
    """An independent seed, for a part of a sampler that numbers its own streams."""
    return _scalar_threefry(seed, jnp.uint32(2**32 - 1), jnp.asarray(tag).astype(jnp.uint32))


@jax.jit
def _scalar_threefry(seed: Seed, upper: Array, lower: Array) -> Seed:
    # A choice and not a stack, for each of whose halves XLA would write out the whole cipher.
    words = jnp.where(np.array([True, False]), *threefry(seed, upper, lower))
    # Fused with the cipher that then uses it, this can keep LLVM busy for many minutes.
    return lax.optimization_barrier(words)


def uniform(seed: Seed, stream: Any, position: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform on the open interval (0, 1). float32 gets the leading digits of float64's number."""
    counter = position.astype(jnp.uint32)
    upper, lower = threefry(seed, jnp.full_like(counter, stream), counter)
    if float_dtype() == np.float32:
        value = (upper.astype(jnp.float32) + 0.5) * 2.0**-32
        return jnp.minimum(value, 1 - 2.0**-24)
    mantissa = (upper.astype(jnp.uint64) << 20) | (lower.astype(jnp.uint64) >> 12)
    one_to_two = lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def exponential(seed: Seed, stream: Any, position: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Unit exponential, never zero or infinite."""
    return -log_of_positive(uniform(seed, stream, position))


def uniforms(seed: Seed, position: Int[Array, " n"], each: int) -> Float[Array, "n each"]:
    """A vector for each position, from the first `each` streams."""
    return jnp.stack([uniform(seed, stream, position) for stream in range(each)], axis=1)


def normals(seed: Seed, position: Int[Array, " n"], each: int) -> Float[Array, "n each"]:
    """By Box and Muller's method, since XLA's inverse error function is ten times slower."""
    pairs = -(-each // 2)
    streams = 2 * np.arange(pairs, dtype=np.uint32)[:, None]
    position = jnp.broadcast_to(position, (pairs, len(position)))
    radius = jnp.sqrt(2 * exponential(seed, streams, position))
    sine, cosine = small_sine_and_cosine(np.pi * (uniform(seed, streams + 1, position) - 0.5))
    # A quotient that is used twice ends a kernel here. Fused with the join, none would vectorise.
    tangent = sine / jnp.maximum(cosine, jnp.finfo(cosine.dtype).eps)
    scale = radius / (1 + tangent**2)
    return jnp.concatenate([scale * (1 - tangent**2), scale * 2 * tangent])[:each].T


def to_normal(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    limit = 1 - jnp.finfo(uniforms.dtype).epsneg
    return 2**0.5 * lax.erf_inv(jnp.clip(2 * uniforms - 1, -limit, limit))


def key_from(seed: Seed) -> PRNGKeyArray:
    """For a user's own sampler. This kind of key is safe under `vmap`."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def categorical(
    uniforms: Float[Array, "*shape"], weights: Float[Array, " options"]
) -> Int[Array, "*shape"]:
    """Turn uniforms into indices with odds `weights`. A weight of zero is never picked."""
    rows = jnp.zeros(uniforms.size, jnp.int32)
    return categorical_by_row(uniforms.ravel(), weights[None], rows).reshape(uniforms.shape)


def categorical_by_row(
    uniforms: Float[Array, " n"], weights: Float[Array, "rows options"], rows: Int[Array, " n"]
) -> Int[Array, " n"]:
    """The same with each draw's own row of `weights`, by binary search."""
    cumulative = running_sum(weights.T).T
    target, options = uniforms * cumulative[rows, -1], weights.shape[1]
    cumulative, target = lax.stop_gradient((cumulative, target))

    def is_passed(trial: Array) -> Array:
        return (trial < options) & (
            at_valid(cumulative, rows, trial.clip(max=options) - 1) < target
        )

    return last_holding(is_passed, rows.shape, options - 1).astype(rows.dtype)


@jax.jit
def threefry(seed: Seed, upper: Array, lower: Array) -> tuple[Array, Array]:
    """Threefry-2x32, the cipher behind `jax.random`, bit for bit.

    JAX runs its rounds as a loop over whole arrays on the CPU. Written out, they fuse with
    whatever uses the numbers, which is several times faster.
    """
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    upper, lower = upper + schedule[0], lower + schedule[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            upper = upper + lower
            lower = ((lower << rotation) | (lower >> (32 - rotation))) ^ upper
        upper = upper + schedule[(group + 1) % 3]
        lower = lower + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return upper, lower
