"""Refuse a derivative that would miss the motion of a jump.

An integral or a mean of f(x; θ) is smooth in θ even if f jumps where x crosses θ, but
differentiating under the integral sign then gives a wrong answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.programs import program
from .._runtime.tracing import is_traced
from .arrays import float_dtype
from .cuts import zoom
from .derivatives import is_moving
from .failure import nan_along

# The primitives whose results can jump.
_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
_STEPS |= {"sort", "top_k"}
# Each parameter is moved by up to this fraction of itself in the search for a jump.
_REACH = 0.25


def zero_unless_jumping(
    function: Any, example: tuple[Any, ...], draw_points: Callable[[], Any], message: str
) -> Float[Array, ""]:
    """Zero, whose derivative is refused if `function` jumps as its own leaves move.

    Differentiating then raises `message`, or under `jit` gives NaN. `function` and `draw_points`
    are pytrees. `example` is one set of arguments, and `draw_points()` gives a batch to try.
    """
    if not is_traced(function) or not _may_jump(function, example):
        return jnp.zeros((), float_dtype())
    return _guard(message, function, draw_points)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, function: Any, draw_points: Any) -> Array:
    return jnp.zeros((), float_dtype())


@partial(_guard.defjvp, symbolic_zeros=True)
def _guard_rule(message: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moves = jax.tree.leaves(tangents[0])
    moving = tuple(map(is_moving, moves))
    jumps = any(moving) and _has_jump(*jax.lax.stop_gradient(primals), moving)
    if not is_traced(jumps) and jumps:
        raise ValueError(message)
    return _guard(message, *primals), nan_along(moves, [jumps] * len(moves))


@program("moving")
def _has_jump(function: Any, draw_points: Any, moving: tuple[bool, ...]) -> Bool[Array, ""]:
    """Whether the function jumps, at any of the points, along one line through its parameters."""
    leaves, structure = jax.tree.flatten(function)
    dtype, random = float_dtype(), np.random.default_rng(0)
    directions = [random.uniform(0.3, 1, np.shape(leaf)).astype(dtype) for leaf in leaves]

    def values(point: Any, step: Array) -> Array:
        moved = [
            x + (step * direction * jnp.where(x == 0, 1, jnp.abs(x))).astype(x.dtype) if on else x
            for x, direction, on in zip(leaves, directions, moving, strict=True)
        ]
        outputs = jax.tree.leaves(jax.tree.unflatten(structure, moved)(*point))
        return jnp.concatenate([jnp.real(x).astype(dtype).ravel() for x in outputs])

    def jumps_at(point: Any, sizes: Array) -> Array:
        halvings = 28 if dtype == np.float64 else 16
        _, bends = zoom(lambda x: along(point, x) / sizes[None], -reach, 2 * reach, halvings)
        # At a jump the second difference stays as the bracket closes. Elsewhere it at least halves.
        return (bends[-1] > bends[-5] / 2) & (bends[-1] > noticeable)

    along, points = jax.vmap(values, (None, 0)), draw_points()
    reach, noticeable = jnp.asarray(_REACH, dtype), float(np.finfo(dtype).eps) ** 0.5
    sizes = jnp.abs(jax.vmap(along, (0, None))(points, reach * jnp.linspace(-1, 1, 3)))
    sizes = jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0), axis=1)
    # Where a function has all but vanished, the steps of its rounding are not jumps.
    sizes = jnp.maximum(sizes, 64 * noticeable * jnp.max(sizes, axis=0, keepdims=True))
    return jnp.any(jax.vmap(jumps_at)(points, jnp.where(sizes > 0, sizes, 1)))


def _may_jump(function: PyTree, example: tuple[Any, ...]) -> bool:
    """Whether anything computed from its traced leaves is compared or rounded."""
    traced, rest = eqx.partition(function, is_traced)
    jaxpr = jax.make_jaxpr(lambda x, *y: eqx.combine(x, rest)(*y))(traced, *example).jaxpr
    moved = set(jaxpr.invars[: len(jax.tree.leaves(traced))])
    for equation in jaxpr.eqns:
        if any(x in moved for x in equation.invars if not isinstance(x, Literal)):
            if _has_step(equation):
                return True
            moved.update(equation.outvars)
    return False


def _has_step(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        source, target = equation.invars[0].aval.dtype, equation.params["new_dtype"]
        return jnp.issubdtype(source, jnp.inexact) and not jnp.issubdtype(target, jnp.inexact)
    inner = (x for jaxpr in jaxprs_in_params(equation.params) for x in jaxpr.eqns)
    return equation.primitive.name in _STEPS or any(map(_has_step, inner))
