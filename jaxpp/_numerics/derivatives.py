"""Control how JAX differentiates a computation, such as one with a `while_loop`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .loops import map_in_batches

Result = TypeVar("Result")

_COLUMNS_AT_ONCE = 16


def without_derivatives(compute: Callable[[], Result]) -> Result:
    """Run `compute` as a constant, even if it closes over values being differentiated.

    Reverse mode would otherwise refuse a `while_loop` inside it, needed or not.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    outputs = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_forward_mode(
    function: Callable[[Array, Any], Array], x: Float[Array, " parameters"], data: Any
) -> Array:
    """`function(x, data)`, differentiable in `x` in both modes even if it has a `while_loop`."""
    return function(x, data)


@by_forward_mode.defjvp
def _by_forward_mode_rule(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    jacobian = by_forward_mode(jax.jacfwd(function), *primals)
    tangent = jnp.matmul(jacobian, tangents[0], precision="highest")
    return by_forward_mode(function, *primals), tangent


def on_basis(function: Callable[[Array], Result], like: Float[Array, " size"]) -> Result:
    """`function` of each basis vector, along a leading axis."""
    return map_in_batches(function, jnp.eye(len(like), dtype=like.dtype), _COLUMNS_AT_ONCE)


def value_gradient_and_curvature(
    function: Callable[[Array], Array], x: Float[Array, " size"]
) -> tuple[Float[Array, ""], Float[Array, " size"], Float[Array, "size size"]]:
    """The curvature is minus the Hessian, which is taken a few columns at a time."""

    # Not `linearize`, which would keep everything that a checkpointed function lets go.
    def along(direction: Array) -> tuple[Array, Array, Array]:
        (value, gradient), (_, column) = jax.jvp(jax.value_and_grad(function), (x,), (direction,))
        return value, gradient, column

    values, gradients, hessian = on_basis(along, x)
    return values[0], gradients[0], -(hessian + hessian.T) / 2


def jvp_of_moving(function: Callable[..., Result], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` in a rule with symbolic zeros, which leaves what is not moving as a constant."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {index: x for index, x in enumerate(jax.tree.leaves(tangents)) if is_moving(x)}

    def moved(values: dict[int, Array]) -> Result:
        return function(*structure.unflatten([values.get(*x) for x in enumerate(leaves)]))

    return jax.jvp(moved, ({index: leaves[index] for index in moving},), (moving,))


def is_moving(tangent: Any) -> bool:
    """Whether a tangent in a rule with symbolic zeros belongs to something being differentiated."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
