"""The p.g.fl. of a Markov-modulated Poisson process.

G[z] = π · v(0), where v solves −v′ = (Q + (z − 1) Λ) v backwards from v(T) = 1. Each step is a
product of two matrix exponentials, as in the commutator-free Magnus method of fourth order. That is
exact where z is constant, and stable however fast the chain is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._data.interval import Interval
from ..._numerics import panels
from ..._numerics.failure import nan_unless
from ..._numerics.loops import bounded_loop
from ..._numerics.scaled import Scaled
from ..hidden_chain import HiddenChain, Vector
from .mesh import Mesh
from .test_function import Discretisation, TestFunction

_STEPS_IN_A_PANEL, _TERMS, _MOST_SQUARINGS = 2, 12, 32


def modulated_pgfl(
    chain: HiddenChain, initial: Vector, z: TestFunction, window: Interval, grid: Discretisation
) -> Scaled:
    mesh = Mesh.of(z, window, grid)
    at_nodes = mesh.sample(z, 1).excess[..., 0]
    kind = at_nodes.dtype
    excess = jnp.matmul(at_nodes, _half_step_weights().astype(kind), precision="highest").ravel()
    widths = jnp.repeat(mesh.widths / (2 * _STEPS_IN_A_PANEL), 2 * _STEPS_IN_A_PANEL).astype(kind)
    generator, rates = chain.generator.astype(kind), jnp.diag(chain.rates).astype(kind)
    steps = jax.vmap(lambda w, x: _exponential(w * (generator + x * rates)))(widths, excess)

    def back(later: Array, matrix: Array) -> tuple[Array, Array]:
        return _normalised(jnp.sum(matrix * later[None], axis=1))

    first, logs = lax.scan(back, jnp.ones(len(rates), kind), steps.factor, reverse=True)
    return Scaled(jnp.sum(initial.astype(kind) * first), jnp.sum(steps.exponent + logs))


def _half_step_weights() -> np.ndarray:
    """From a function's values at a panel's nodes to the constant that each half step uses.

    Those are m₀ ∓ 4 m₁, for its mean m₀ over the step and its moment m₁ about the middle.
    """
    nodes, weights = np.polynomial.legendre.leggauss(panels.DEGREE)
    places = (np.arange(_STEPS_IN_A_PANEL)[:, None] + (nodes + 1) / 2) / _STEPS_IN_A_PANEL
    halves = weights / 2 * (1 + 2 * np.outer([-1, 1], nodes))
    return np.einsum("hp,spn->nsh", halves, panels.interpolation(places)).reshape(
        -1, 2 * len(places)
    )


def _exponential(matrix: Inexact[Array, "states states"]) -> Scaled:
    """By scaling and squaring, with its size kept in one exponent."""
    size = lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(4 * size, 1)))
    small, one = (
        matrix * jnp.exp2(-halvings).astype(matrix.dtype),
        jnp.eye(len(matrix), dtype=matrix.dtype),
    )

    def add_term(total: Array, order: Array) -> tuple[Array, None]:
        return one + _product(small, total) / order, None

    def square(half: Scaled, index: Array) -> Scaled:
        factor, log = _normalised(_product(half.factor, half.factor))
        whole = Scaled(factor, 2 * half.exponent + log)
        return jax.tree.map(lambda *x: jnp.where(index < steps, *x), whole, half)

    orders = jnp.asarray(np.arange(_TERMS, 0, -1), one.dtype)
    first, _ = lax.scan(add_term, one + 0 * small, orders)
    steps = jnp.nan_to_num(jnp.minimum(halvings, _MOST_SQUARINGS)).astype(jnp.int32)
    whole = bounded_loop(square, Scaled(first, jnp.zeros((), one.dtype)), steps, _MOST_SQUARINGS)
    return whole._replace(factor=nan_unless(halvings <= _MOST_SQUARINGS, whole.factor))


def _product(first: Array, second: Array) -> Array:
    """Spelt out, since a batch of tiny matrices is slow in `matmul`."""
    return sum(
        (jnp.outer(first[:, k], second[k]) for k in range(1, len(first))),
        jnp.outer(first[:, 0], second[0]),
    )


def _normalised(x: Array) -> tuple[Array, Array]:
    """x over its largest magnitude, and the logarithm of that."""
    size = lax.stop_gradient(jnp.max(jnp.abs(x)))
    return x / size.astype(x.dtype), jnp.log(size).astype(x.dtype)
