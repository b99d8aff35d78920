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


def _in_chunks(series: Series, points: Complex[Array, " points"]) -> Scaled:
    chunks = -(-len(points) // _POINTS_AT_ONCE)
    if chunks == 1:
        return series(points)
    rows = jnp.pad(points, (0, -len(points) % chunks)).reshape(chunks, -1)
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
