"""What the encoders and the decoders share: affine maps, normalisation and dropout.

An affine map is one matrix, whose last row is the bias. So a network holds nothing but arrays, and
a file needs no code but ours to open it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics.arrays import float_dtype
from .._numerics.limits import whole_number
from .._numerics.variates import Seed, generator_from, random_words, require_key

Affine = Float[Array, "*layers inputs+1 outputs"]

_WIDEST = 2**14


def checked_size(value: Any, name: str) -> int:
    return whole_number(value, name, _WIDEST)


def initialiser(key: PRNGKeyArray) -> np.random.Generator:
    """First weights are drawn on the host, which compiles nothing and ignores the float mode."""
    return generator_from(require_key(key))


def new_affine(
    random: np.random.Generator, *shape: int, gain: float = 1.0, bias: Any = 0.0
) -> Affine:
    """Normal weights of variance gain² / inputs, for the `shape` (*layers, inputs, outputs)."""
    *layers, inputs, outputs = shape
    weights = random.normal(0, gain / inputs**0.5, shape)
    return as_weights(np.concatenate([weights, np.broadcast_to(bias, (*layers, 1, outputs))], -2))


def as_weights(values: np.ndarray) -> Array:
    return jax.device_put(values.astype(float_dtype()))


def affine(weights: Affine, x: Float[Array, "*rows inputs"]) -> Float[Array, "*rows outputs"]:
    return product(x, weights[:-1]) + along_last_axis(weights[-1], x)


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def along_last_axis(vector: Float[Array, " size"], like: Array) -> Array:
    return vector.reshape(*(1,) * (like.ndim - 1), -1)


def normalised(x: Float[Array, "*rows width"]) -> Float[Array, "*rows width"]:
    """Each row over its root mean square. The affine map that follows supplies any gain."""
    return x * lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-5)


def dropped(x: Float[Array, "rows width"], rate: float, seed: Seed, stream: int) -> Array:
    """Dropout, whose choices in a row do not depend on how many rows there are."""
    places: Int[Array, "rows width"] = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.shape)
    is_kept = random_words(seed, stream, places)[0] >= np.uint32(rate * 2**32)
    return jnp.where(is_kept, x / (1 - rate), 0)
