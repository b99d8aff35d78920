"""Tell concrete values from those that `jit`, `vmap` or `grad` is tracing."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp

from .programs import is_transformed

Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether even constants would be traced, as they are under `jit`."""
    return is_transformed() and is_traced(jnp.zeros(()))


def eagerly() -> AbstractContextManager[Any]:
    """Within this, work on concrete values is done at once, even under `jit`."""
    return jax.ensure_compile_time_eval() if is_transformed() else nullcontext()


def concrete(tree: Tree) -> Tree | None:
    """The tree's values, which `grad` leaves in sight, or `None` if `jit` or `vmap` hides any."""
    with eagerly():
        tree = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
    return None if is_traced(tree) else tree


def require_untraced(verb: str, arguments: Any, instead: str) -> None:
    """Refuse to run a verb under a transformation: verbs choose shapes and raise exceptions."""
    if is_traced(arguments) or is_tracing():
        raise TypeError(
            f"`{verb}` cannot run under jit, vmap or grad, even on constants: it chooses shapes "
            f"and raises errors, so it does not trace. Call it outside, or use {instead}."
        )
