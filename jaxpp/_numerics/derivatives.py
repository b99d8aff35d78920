"""Hand-written derivatives, joined to automatic ones so that every transformation still works."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float

from .._runtime.cpu import by_platform

Parameters = Float[Array, " parameters"]
Result = TypeVar("Result")


def with_cpu_shortcut(
    plain: Callable[[Parameters, Any], Float[Array, ""]],
    value: Callable[[Parameters, Any], Float[Array, ""]],
    value_and_gradient: Callable[[Parameters, Any], tuple[Float[Array, ""], Parameters]],
) -> Callable[[Parameters, Any], Float[Array, ""]]:
    """`plain(parameters, data)`, with faster code for its value and gradient on the CPU.

    Higher derivatives, derivatives in the data and other platforms go through `plain`. The
    shortcuts must still be differentiable, as JAX drops custom rules at second order in a loop.
    """
    plain_value_and_gradient = jax.value_and_grad(plain)

    @jax.custom_jvp
    def first_order(parameters: Parameters, data: Any) -> tuple[Array, Array]:
        return by_platform(
            parameters, data, cpu=value_and_gradient, default=plain_value_and_gradient
        )

    @first_order.defjvp
    def first_order_rule(primals: Any, tangents: Any) -> Any:
        return jax.jvp(plain_value_and_gradient, primals, tangents)

    @jax.custom_jvp
    def function(parameters: Parameters, data: Any) -> Array:
        return by_platform(parameters, data, cpu=value, default=plain)

    def function_rule(primals: Any, tangents: Any) -> Any:
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
            result, gradient = first_order(*primals)
            return result, jnp.sum(gradient * tangents[0])
        return jax.jvp(plain, primals, jax.tree.map(_instantiate, primals, tangents))

    function.defjvp(function_rule, symbolic_zeros=True)
    return function


def without_derivatives(compute: Callable[[], Result]) -> Result:
    """Run `compute` as a constant, even if it closes over values being differentiated.

    Reverse mode would otherwise refuse a `while_loop` inside it, needed or not.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    outputs = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _instantiate(primal: Array, tangent: Any) -> Any:
    return zero_from_primal(primal) if isinstance(tangent, SymbolicZero) else tangent


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_forward_mode(
    function: Callable[[Parameters, Any], Array], x: Parameters, data: Any
) -> Array:
    """`function(x, data)`, which reverse mode can take in `x` even if it has a `while_loop`."""
    return function(x, data)


@by_forward_mode.defjvp
def _by_forward_mode_rule(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    jacobian = by_forward_mode(jax.jacfwd(function), *primals)
    return by_forward_mode(function, *primals), jnp.matmul(
        jacobian, tangents[0], precision="highest"
    )
