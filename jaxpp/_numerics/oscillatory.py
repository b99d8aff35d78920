"""Fourier integrals by Filon's method, whose error does not grow with the frequency."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

_TERMS = 12
# Above this the recurrence for the moments is stable, and below it Gauss's rule is exact enough.
_FAST = 16.0


def oscillatory_integral(
    f: Callable[[Array], Array], edges: Float[Array, " cells+1"], frequency: Float[Array, ""]
) -> Complex[Array, ""]:
    """∫ f(x) exp(−i · frequency · x), for an `f` that is close to a polynomial in each cell."""
    dtype = edges.dtype
    nodes, weights = legendre.leggauss(_TERMS)
    projection = legendre.legvander(nodes, _TERMS - 1) * np.outer(weights, np.arange(_TERMS) + 0.5)
    half, middle = jnp.diff(edges) / 2, (edges[1:] + edges[:-1]) / 2
    values = f(middle[:, None] + half[:, None] * nodes.astype(dtype)[None]) * half[:, None]
    coefficients = jnp.matmul(values, projection.astype(dtype), precision="highest")
    moments = _legendre_moments(frequency * half)
    cells = jnp.sum(coefficients.astype(moments.dtype) * moments, axis=1)
    return jnp.sum(cells * _phase(frequency * middle))


def _phase(angle: Array) -> Array:
    return lax.complex(jnp.cos(angle), -jnp.sin(angle))


def _legendre_moments(speed: Float[Array, " cells"]) -> Complex[Array, "cells terms"]:
    """∫ Pₙ(x) exp(−i · speed · x) over [−1, 1], which is 2 (−i)ⁿ times a spherical Bessel jₙ."""
    fast = jnp.abs(speed) > _FAST
    nodes, weights = legendre.leggauss(36)
    phases = _phase(jnp.where(fast, 0, speed)[:, None] * nodes.astype(speed.dtype)[None])
    table = legendre.legvander(nodes, _TERMS - 1) * weights[:, None]
    direct = jnp.matmul(phases, table.astype(phases.dtype), precision="highest")
    x = jnp.where(fast, speed, _FAST)
    bessel = [jnp.sin(x) / x, (jnp.sin(x) / x - jnp.cos(x)) / x]
    for n in range(1, _TERMS - 1):
        bessel.append((2 * n + 1) / x * bessel[-1] - bessel[-2])
    factors = (2 * (-1j) ** np.arange(_TERMS)).astype(phases.dtype)
    return jnp.where(
        fast[:, None], jnp.stack(bessel, 1).astype(phases.dtype) * factors[None], direct
    )
