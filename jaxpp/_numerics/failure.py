"""Report a failed value, or a derivative that would be wrong, as NaN."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, PyTree

from .arrays import float_dtype
from .derivatives import is_moving


def nan_unless(valid: Bool[Array, ""], value: Array) -> Array:
    """The value where it is `valid`, and elsewhere NaN, by a product that costs no kernel.

    In reverse mode one invalid entry makes a whole gradient NaN. Use `or_nan` for a result whose
    invalid entries a caller may mask out.
    """
    return value * jnp.where(valid, 1.0, jnp.nan).astype(value.dtype)


def or_nan(valid: Bool[Array, "..."], value: Array) -> Array:
    """The value where it is `valid`. Elsewhere NaN, as is any derivative that depends on it.

    Unlike `nan_unless`, it passes a cotangent of zero on as zero. So the gradient of
    `where(valid, or_nan(valid, value), 0).sum()` is that of the valid entries.
    """
    valid, value = jnp.broadcast_arrays(valid, value)
    return _nan_where_invalid.bind(value, valid) + jnp.where(valid, 0, jnp.nan).astype(value.dtype)


def nan_slope_unless(valid: Bool[Array, "..."], value: Array) -> Array:
    """The value, whose derivative is NaN where it is not `valid`, as that of `or_nan` is."""
    valid, value = jnp.broadcast_arrays(valid, value)
    change = jnp.where(jnp.isfinite(value), value - jax.lax.stop_gradient(value), 0)
    return jax.lax.stop_gradient(value) + _nan_where_invalid.bind(change, valid)


def zero_with_nan_slope(x: Array) -> Array:
    """Zero, whose derivative in `x` is NaN even where JAX would drop a `custom_jvp` rule."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    return _nan_where_invalid.bind(x - jax.lax.stop_gradient(x), jnp.zeros(x.shape, bool))


def nan_along(tangents: list[Any], flags: list[Any]) -> Float[Array, ""]:
    """A tangent that is zero, or NaN if any flagged entry is being differentiated."""
    zero = jnp.zeros((), float_dtype())
    terms = [
        jnp.sum(tangent.real * jnp.where(flag, jnp.nan, 0.0)).astype(zero.dtype)
        for tangent, flag in zip(tangents, flags, strict=True)
        if is_moving(tangent) and flag is not False
    ]
    return sum(terms, zero)


@jax.custom_jvp
def zero_with_no_derivative(tree: PyTree) -> Float[Array, ""]:
    """Zero, whose derivative in any leaf is NaN."""
    # It reads the leaves, since JAX cannot batch a rule's tangent unless its value is batched too.
    zero, flags = jnp.zeros((), float_dtype()), [jnp.any(x) for x in jax.tree.leaves(tree)]
    return jnp.where(jnp.any(jnp.array(flags)), zero, zero)


@partial(zero_with_no_derivative.defjvp, symbolic_zeros=True)
def _no_derivative_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    moves = jax.tree.leaves(tangents)
    return zero_with_no_derivative(*primals), nan_along(moves, [True] * len(moves))


def _nan_where_invalid_impl(x: Array, valid: Array) -> Array:
    return jnp.where(valid | (x == 0), x, jnp.nan)


def _batched(arguments: Any, axes: Any) -> tuple[Array, int]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _nan_where_invalid.bind(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs)), 0


# The identity where `valid`, and elsewhere a product with NaN in which zero stays zero.
_nan_where_invalid = Primitive("spoil")
_nan_where_invalid.def_impl(_nan_where_invalid_impl)
_nan_where_invalid.def_abstract_eval(lambda x, valid: x)
mlir.register_lowering(
    _nan_where_invalid, mlir.lower_fun(_nan_where_invalid_impl, multiple_results=False)
)
ad.defjvp(
    _nan_where_invalid, lambda tangent, x, valid: _nan_where_invalid.bind(tangent, valid), None
)
ad.primitive_transposes[_nan_where_invalid] = lambda cotangent, x, valid: [
    _nan_where_invalid.bind(ad.instantiate_zeros(cotangent), valid),
    None,
]
batching.primitive_batchers[_nan_where_invalid] = _batched
