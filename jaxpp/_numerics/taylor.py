"""The coefficients of a power series that has no negative ones, from its values on circles.

A Fourier transform over M points of radius r gives each cₖ rᵏ plus cₖ₊ⱼₘ rᵏ⁺ʲᴹ for all j ≥ 1. If
the series G converges at some ρ, then cₙ ≤ G(ρ) / ρⁿ, so taking r a little below ρ bounds those
aliases wherever the mass lies. The error is least, relative to cₖ, if ρ is its saddle point.

The series is given as two versions, a fine one and a coarse one, along a first axis.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .arrays import float_dtype
from .derivatives import without_derivatives
from .scaled import Scaled

Series = Callable[[Complex[Array, " points"]], Scaled]

_POINTS_AT_ONCE = 512
_BISECTIONS = 24


def coefficients(series: Series, size: int, *, relative: bool) -> tuple[Scaled, Array]:
    """The first `size` coefficients of the series, and estimates of their errors in the same scale.

    With `relative`, each error is small relative to its own coefficient. Without it the errors are
    absolute, and the series must be 1 at 1.
    """
    dtype = float_dtype()
    oversampling, suppression = (4, 30.0) if dtype == np.float64 else (8, 16.0)
    points = oversampling * max(size, 8)
    if relative:
        log_radius, log_height = without_derivatives(lambda: _saddles(series, size))
    else:
        log_radius, log_height = jnp.zeros((2, 1), dtype)
    inner = log_radius - suppression / points
    # Conjugate points have conjugate values.
    angles = (2 * np.pi * np.arange(points // 2 + 1) / points).astype(dtype)
    where = jnp.exp(lax.complex(*jnp.broadcast_arrays(inner[:, None], -angles[None])))
    values = _in_chunks(series, jnp.append(where.ravel(), 0))
    at_zero = jax.tree.map(lambda x: x[:, -1].real, values)
    values = jax.tree.map(lambda x: x[:, :-1].reshape(2, *where.shape), values)
    height = lax.stop_gradient(jnp.nan_to_num(values.log_size()[0, :, :1], neginf=0.0, nan=0.0))
    exponents = values.exponent - height[None].astype(where.dtype)
    tilted = values.factor * jnp.exp(exponents)
    fine, coarse = jnp.fft.irfft(tilted, points)[..., :size]

    orders = np.arange(size, dtype=dtype)[None]
    scale = height - orders * inner[:, None]
    noise = jnp.abs(tilted[0]) * (4 + jnp.abs(values.exponent[0]))
    rounding = 2 * jnp.finfo(dtype).eps * jnp.mean(noise, axis=1, keepdims=True)
    aliases = jnp.exp(log_height[:, None] - orders * log_radius[:, None] - suppression - scale)
    error = lax.stop_gradient(jnp.abs(fine - coarse) + rounding + aliases)
    best = jnp.argmin(jnp.nan_to_num(jnp.log(error) + scale, nan=jnp.inf), axis=0)[None]
    fine, scale, error = (jnp.take_along_axis(x, best, axis=0)[0] for x in (fine, scale, error))

    # The constant term needs no circle, and may be exactly zero.
    constant = at_zero.factor * jnp.exp(at_zero.exponent - at_zero.exponent[:1])
    slack = 4 * jnp.finfo(dtype).eps * (1 + jnp.abs(at_zero.exponent[0])) * jnp.abs(constant[0])
    return (
        Scaled(fine.at[0].set(constant[0]), scale.at[0].set(at_zero.exponent[0])),
        error.at[0].set(lax.stop_gradient(jnp.abs(constant[0] - constant[1]) + slack)),
    )


def joint_coefficients(series: Series, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The first coefficients of a series in several variables, and their absolute errors.

    The series must be 1 where all are 1, and takes points with a last axis over the variables. A
    smaller torus suppresses the aliases but magnifies the rounding, so its radii balance the two.
    """
    dtype = float_dtype()
    eps, oversampling = float(jnp.finfo(dtype).eps), 3 if dtype == np.float64 else 8
    suppression = -math.log(8 * eps) / (1 + len(shape) / oversampling)
    sizes = [oversampling * x for x in shape]
    steps = np.ix_(*map(np.arange, [*sizes[:-1], sizes[-1] // 2 + 1]))
    where = [np.exp(-(suppression + 2j * np.pi * k) / x) for k, x in zip(steps, sizes, strict=True)]
    kind = np.result_type(dtype, np.complex64)
    torus = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(x, kind) for x in where)), axis=-1)
    scaled = _in_chunks(series, torus.reshape(-1, len(shape)))
    values, orders = scaled.value(), np.ix_(*map(np.arange, shape))
    both = _inverse_transform(values.reshape(2, *torus.shape[:-1]), sizes[-1], shape)
    gain = np.exp(suppression * sum(k / x for k, x in zip(orders, sizes, strict=True))).astype(
        dtype
    )
    fine, coarse = both * gain[None]
    rounding = 2 * eps * jnp.mean(jnp.abs(values[0]) * (4 + jnp.abs(scaled.exponent[0]))) * gain
    return fine, lax.stop_gradient(jnp.abs(fine - coarse) + rounding + math.exp(-suppression))


def _inverse_transform(values: Array, last: int, shape: tuple[int, ...]) -> Array:
    """`irfftn`, which XLA has for only three axes, cut to `shape` as each axis is done."""
    for axis, size in enumerate(shape[:-1], 1):
        values = lax.slice_in_dim(jnp.fft.ifft(values, axis=axis), 0, size, axis=axis)
    return jnp.fft.irfft(values, last)[..., : shape[-1]]


def _in_chunks(series: Series, points: Complex[Array, "points ..."]) -> Scaled:
    chunks = -(-len(points) // _POINTS_AT_ONCE)
    if chunks == 1:
        return series(points)
    spare = [(0, -len(points) % chunks)] + [(0, 0)] * (points.ndim - 1)
    rows = jnp.pad(points, spare).reshape(chunks, -1, *points.shape[1:])
    values = lax.map(jax.checkpoint(series), rows)
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1).reshape(2, -1)[:, : len(points)], values)


def _saddles(series: Series, size: int) -> tuple[Float[Array, " circles"], ...]:
    """The log radii of circles near the coefficients' saddle points, and log G on each.

    Their tilted means are spread a few standard deviations apart. Where the series diverges or is
    not resolved that far out, the radius is the last good one.
    """
    dtype = float_dtype()
    circles = math.ceil(math.sqrt(size) / 2) + 2
    targets = (np.linspace(1, math.sqrt(size), circles) ** 2).astype(dtype)
    limit, angle, agreement = (36.0, 1e-10, 1e-7) if dtype == np.float64 else (16.0, 1e-7, 1e-4)

    def bisect(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        low, high, height = state
        middle = (low + high) / 2
        logs = series(jnp.exp(lax.complex(middle, jnp.full_like(middle, angle)))).log()
        # A small imaginary step gives the slope, which is the tilted mean.
        mean, (fine, coarse) = logs.imag[0] / angle, logs.real
        resolved = jnp.abs(fine - coarse) <= agreement * jnp.maximum(jnp.abs(fine), 1)
        # Inside the unit circle a smaller radius is no easier to resolve.
        good = (mean <= targets) & ((resolved & (mean >= 0)) | (middle <= 0))
        return (
            jnp.where(good, middle, low),
            jnp.where(good, high, middle),
            jnp.where(good, fine, height),
        ), None

    ends = jnp.full(circles, limit, dtype)
    (low, _, height), _ = lax.scan(bisect, (-ends, ends, jnp.zeros_like(ends)), length=_BISECTIONS)
    return low, height
