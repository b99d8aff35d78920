"""A user's function as a pytree, so that `jit` and custom derivatives see all that it uses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .._runtime.sharding import without_mesh


@dataclass(frozen=True)
class _Program:
    """Equal to another if it computes the same thing, so a fresh lambda does not recompile."""

    text: tuple[str, str]
    result: Any
    jaxpr: Any = field(compare=False)


class Closure(eqx.Module):
    """A function traced for one shape of arguments. Its leaves are the arrays it closed over."""

    constants: list[Array]
    _program: _Program = eqx.field(static=True, repr=False)

    @without_mesh()
    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        # Without any placement, which the real arguments need not share.
        examples = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
        # A new lambda, since JAX would reuse an old trace although a global has changed.
        traced, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        self.constants = [jnp.asarray(x) for x in traced.consts]
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype),
            (self.constants, *jax.tree.leaves(examples)),
        )
        # The first text shows derivative rules, and the second shows every inner constant.
        lowered = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr)).lower(*shapes)
        text = (str(traced.jaxpr), lowered.as_text())
        self._program = _Program(text, jax.tree.structure(result), traced.jaxpr)

    def reads(self) -> list[bool]:
        """For each leaf of the arguments, whether the result depends on it."""
        jaxpr = self._program.jaxpr
        used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
        return used[len(used) - len(jaxpr.invars) :]

    def __call__(self, *arguments: Any) -> Any:
        program = self._program
        outputs = jax.core.eval_jaxpr(program.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(program.result, outputs)
