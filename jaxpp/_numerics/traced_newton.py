"""Newton's method as a pure function, whose result is differentiable in what it closes over.

Steps are projected onto lower bounds, as in Bertsekas (1982), and shortened until they gain. `fit`
has its own search on the host, in `newton`, which can drop finished problems from a batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .derivatives import on_basis, value_gradient_and_curvature, without_derivatives
from .failure import nan_slope_unless
from .loops import sum_over

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

_MOST_HALVINGS = 30
# The most that a logarithm may change in one step, and may still be changing at a maximum.
_LONGEST_LOG_STEP, _SETTLED_LOG_STEP = 1.5, 0.05


class Space(NamedTuple):
    """Which coordinates move at all, which are logarithms, and which must not be negative."""

    is_free: Bool[np.ndarray, " size"]
    is_logarithm: Bool[np.ndarray, " size"]
    is_bounded: Bool[np.ndarray, " size"]


class Maximum(NamedTuple):
    position: Vector
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Search(NamedTuple):
    """The best point so far, and the step to try from it."""

    x: Vector
    value: Float[Array, ""]
    step: Vector
    # The coordinates that the slope must vanish in, as against those that a bound holds.
    is_inside: Bool[Array, " size"]
    has_settled: Bool[Array, ""]
    halvings: Int[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def local_maximum(
    function: Callable[[Any, Vector], Array],
    parts: Any,
    start: Vector,
    space: Space,
    terms: Array,
    max_steps: int,
) -> Maximum:
    """Maximise Σ function(part, x), and differentiate by the implicit function theorem.

    The sum is along the first axis of `parts`, which hold about so many `terms` in all. Where it
    has not converged, the position is the best that was found, and its derivative is NaN.
    """

    # Derivatives are taken inside the loop over parts, which would otherwise drop custom rules.
    def expand(x: Vector) -> tuple[Array, Vector, Matrix]:
        return sum_over(lambda y: value_gradient_and_curvature(partial(function, y), x), parts)

    found = without_derivatives(lambda: _search(expand, start, space, terms, max_steps))

    def condition(x: Vector) -> Vector:
        gradient = sum_over(lambda y: jax.grad(function, 1)(y, x), parts)
        return jnp.where(found.is_inside, gradient, x - found.x)

    def solve(linear: Callable[[Vector], Vector], b: Vector) -> Vector:
        # Away from a maximum it may be singular, and a masked result must still have a zero slope.
        matrix = jnp.where(found.converged, on_basis(linear, b).T, jnp.eye(len(b), dtype=b.dtype))
        unit = _units(lax.stop_gradient(matrix))
        return unit * jnp.linalg.solve(unit[:, None] * matrix * unit[None], unit * b)

    x = lax.custom_root(condition, found.x, lambda _, x: x, solve)
    return Maximum(nan_slope_unless(found.converged, x), found.converged, found.steps)


def _search(
    expand: Callable[[Vector], tuple[Array, Vector, Matrix]],
    start: Vector,
    space: Space,
    terms: Array,
    max_steps: int,
) -> _Search:
    eps = float(jnp.finfo(start.dtype).eps)
    # A full step that promises less than this is the last.
    tolerance = 1e-10 + 1e-14 * terms if start.dtype == np.float64 else 1e-5 + 1e-9 * terms

    def advance(now: _Search) -> _Search:
        # Only a first try goes all the way to a bound, where the function may be infinite.
        length = 0.5 ** jnp.maximum(now.halvings - 1, 0).astype(start.dtype)
        floor = jnp.where(now.halvings > 0, now.x * (1 - 0.9 * length), 0)
        x = now.x + length * now.step
        x = jnp.where(space.is_bounded, jnp.maximum(x, floor), x)
        value, gradient, curvature = expand(x)
        noise = 8 * eps * (jnp.abs(value) + terms)
        is_finite = jnp.isfinite(value) & jnp.isfinite(jnp.sum(gradient) + jnp.sum(curvature))
        is_taken = is_finite & (value >= now.value - noise)

        step, is_inside, is_curved = _newton_step(x, gradient, curvature, space)
        reached = jnp.where(space.is_bounded, jnp.maximum(step, -x), step)
        longest = jnp.max(jnp.where(space.is_logarithm, jnp.abs(step), 0))
        has_settled = is_curved & (jnp.sum(jnp.abs(gradient * reached)) < tolerance)
        has_settled &= longest < _SETTLED_LOG_STEP
        step *= _LONGEST_LOG_STEP / jnp.maximum(longest, _LONGEST_LOG_STEP)

        converged = is_taken & has_settled & now.has_settled
        steps, zero = now.steps + 1, jnp.zeros_like(now.halvings)
        taken = _Search(x, value, step, is_inside, has_settled, zero, steps, converged, converged)
        refused = now._replace(halvings=now.halvings + 1)
        after = jax.tree.map(lambda *x: jnp.where(is_taken, *x), taken, refused)
        is_stuck = (after.halvings > _MOST_HALVINGS) | (after.steps < 0)
        return after._replace(done=after.done | is_stuck | (after.steps >= max_steps))

    # The first round takes a step of zero, to look at the start.
    no, zero, lowest = jnp.array(False), jnp.zeros((), jnp.int32), jnp.array(-jnp.inf, start.dtype)
    first = _Search(
        start, lowest, 0 * start, jnp.asarray(space.is_free), no, zero, zero - 1, no, no
    )
    last = lax.while_loop(lambda now: ~now.done, advance, first)
    return last._replace(steps=jnp.maximum(last.steps, 0))


def _newton_step(
    x: Vector, gradient: Vector, curvature: Matrix, space: Space
) -> tuple[Vector, Bool[Array, " size"], Bool[Array, ""]]:
    """The step, which coordinates are inside their bounds, and whether it is concave in those."""
    unit, own = _units(curvature), jnp.diagonal(curvature)
    is_held = space.is_bounded & (gradient < 0) & (x * jnp.abs(own) <= -gradient)
    # A kernel's shape, say, means nothing while its weight is zero.
    is_inside = space.is_free & ~is_held & ((gradient != 0) | (own != 0))
    unit = jnp.where(is_inside, unit, 0)
    scaled = unit[:, None] * curvature * unit[None] + jnp.diag((~is_inside).astype(x.dtype))
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(scaled))
    flat = 1e-10 if x.dtype == np.float64 else 1e-5
    along = jnp.sum(vectors * (unit * gradient)[:, None], 0) / jnp.maximum(jnp.abs(values), flat)
    step = jnp.where(is_held, -x, unit * jnp.sum(vectors * along[None], 1))
    return step, is_inside, jnp.min(values) > flat


def _units(matrix: Matrix) -> Vector:
    """The scale of each coordinate that makes its own curvature 1."""
    size = jnp.abs(jnp.diagonal(matrix))
    return lax.rsqrt(jnp.where(size > 0, size, 1))
