"""Make a function and its `custom_jvp` rule agree on where `vmap` puts the batch axis.

JAX batches the two separately, and assumes that their results have that axis in the same place. If
they do not, differentiating a traced program fails, or transposes a square result. A rule that gets
its value from its own function is safe. Any other needs `batch_in_front`, and so does its function.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def batch_in_front(function: Function) -> Function:
    """The same function, whose results under `vmap` have their batch axes first."""

    def moved(x: Any) -> Any:
        return _in_front.bind(x) if isinstance(x, jax.core.Tracer) else x

    @wraps(function)
    def wrapped(*args: Any) -> Any:
        return jax.tree.map(moved, function(*args))

    return cast(Function, wrapped)


def _batched(arguments: Any, axes: Any) -> tuple[Array, int]:
    return _in_front.bind(jnp.moveaxis(arguments[0], axes[0], 0)), 0


# The identity, which compiles to nothing.
_in_front = Primitive("batch_in_front")
_in_front.def_impl(lambda x: x)
_in_front.def_abstract_eval(lambda x: x)
mlir.register_lowering(_in_front, lambda _, x: [x])
ad.deflinear2(_in_front, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_in_front] = _batched
