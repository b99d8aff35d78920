"""E exp(−s ∫ rate) over [0, t], for the fields that have it in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.special import expm1_ratio, log1p_ratio
from ..generators import Matrix, balanced, exponential_of, transitions_of
from .diffusions import CIR
from .states import MarkovChain

_RICCATI_STEPS, _RICCATI_STRETCHES = 128, 10


def has_laplace_transform(field: Any) -> bool:
    return isinstance(field, CIR | MarkovChain)


def laplace_transform(field: CIR | MarkovChain, s: Matrix, t: Float[Array, ""]) -> Matrix:
    """E exp(−s ∫ rate) over [0, t]. Either s is 1 × 1, or −s is a generator."""
    return _of_cir(field, s, t) if isinstance(field, CIR) else _of_chain(field, s, t)


def _of_chain(field: MarkovChain, s: Matrix, t: Float[Array, ""]) -> Matrix:
    # Discounting at a rate is moving at that rate to a state that absorbs.
    moves = -s if len(s) > 1 else s * np.array([[-1, 1], [0, 0]], s.dtype)
    states, size = len(field.levels), len(moves)
    joint = jnp.kron(balanced(field.generator), jnp.eye(size))
    joint += jnp.kron(jnp.diag(field.levels), moves)
    result = transitions_of(joint * t).reshape(states, size, states, size)
    return result[field.initial].sum(1)[: len(s), : len(s)]


def _of_cir(field: CIR, s: Matrix, t: Float[Array, ""]) -> Matrix:
    """exp(−initial · B − speed · mean · ∫ B), where B′ = s − speed · B − volatility² B² / 2."""
    if s.size > 1:
        final, integral = _riccati(field, s, t)
        return exponential_of(-field.initial * final - field.speed * field.mean * integral)
    root = jnp.sqrt(field.speed**2 + 2 * field.volatility**2 * s)
    limit, span = 2 * s / (root + field.speed), t * expm1_ratio(-root * t)
    bend = -(field.volatility**2) * limit * span / 2
    integral = limit * (t - span * log1p_ratio(bend))
    return jnp.exp(-field.initial * s * span / (1 + bend) - field.speed * field.mean * integral)


def _riccati(field: CIR, s: Matrix, t: Float[Array, ""]) -> tuple[Matrix, Matrix]:
    """B(t) and ∫ B, where B solves the Riccati equation of `_of_cir` for a matrix s.

    B = Y X⁻¹ for a linear system in X and Y, so steps are exact. ∫ B is by Boole's rule. B changes
    fastest at first, so the stretches double in length.
    """
    size, one = len(s), jnp.eye(len(s))
    system = jnp.block([[0 * one, field.volatility**2 / 2 * one], [s, -field.speed * one]])
    weights = jnp.tile(jnp.array([32.0, 12, 32, 14]), _RICCATI_STEPS // 4).at[-1].set(7)

    def stretch(first: Matrix, length: Array) -> tuple[Matrix, Matrix]:
        step = length / _RICCATI_STEPS
        flow = exponential_of(system * step)

        def advance(b: Matrix, _: None) -> tuple[Matrix, Matrix]:
            moved = flow[:, :size] + flow[:, size:] @ b
            b = jnp.linalg.solve(moved[:size], moved[size:])
            return b, b

        final, values = lax.scan(advance, first, length=_RICCATI_STEPS)
        return final, (7 * first + jnp.tensordot(weights, values, 1)) * step * 2 / 45

    shares = np.diff(2.0 ** np.arange(1 - _RICCATI_STRETCHES, 1), prepend=0).astype(t.dtype)
    with jax.default_matmul_precision("highest"):
        final, integrals = lax.scan(stretch, 0 * s, t * shares)
    return final, integrals.sum(0)
