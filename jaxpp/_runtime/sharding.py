"""Let a function that knows nothing of devices run on values whose types say how they are sharded.

Inside `jax.shard_map`, JAX types each value by the mesh axes along which it varies, and refuses a
loop that starts from a constant and then varies. On explicit mesh axes it refuses much else.
Nothing in the core communicates, so it can forget those types on the way in and restore them on the
way out.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .tracing import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


def shardable(function: Function) -> Function:
    """Let a function take arrays whose types carry a sharding. Other arrays are unaffected."""

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        def call(arguments: Any) -> Any:
            return function(*arguments[0], **arguments[1])

        arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)]
        if is_in_shard_map() and (axes := frozenset().union(*map(_varying, arrays))):
            return _unvarying(call, (args, kwargs), axes)
        if meshes := [mesh for x in arrays if (mesh := _explicit_mesh(x)) is not None]:
            return _on_automatic_axes(call, (args, kwargs), meshes[0])
        return function(*args, **kwargs)

    return cast(Function, wrapped)


def _unvarying(call: Callable[[Any], Any], arguments: Any, axes: frozenset[str]) -> Any:
    def forget(x: Any) -> Any:
        if not is_traced(x):
            return x
        # The cast's transpose sums a shared parameter's gradient over the devices.
        x = jax.lax.pcast(x, tuple(axes - _varying(x)), to="varying")
        return _retype.bind(x, axes=frozenset())

    def restore(x: Any) -> Any:
        return _retype.bind(x, axes=axes | _varying(x)) if eqx.is_array(x) else x

    return jax.tree.map(restore, call(jax.tree.map(forget, arguments)))


def _on_automatic_axes(call: Callable[[Any], Any], arguments: Any, mesh: Any) -> Any:
    arrays, rest = eqx.partition(arguments, lambda x: isinstance(x, jax.Array))
    with jax.sharding.use_abstract_mesh(mesh):
        inner = jax.sharding.auto_axes(lambda x: call(eqx.combine(x, rest)), out_sharding=jax.P())
        return inner(arrays) if is_traced(arrays) else jax.jit(inner)(arrays)


def _explicit_mesh(x: Any) -> Any:
    """The mesh of an array that is sharded on explicit axes, or else `None`.

    A whole copy on each device needs no care, unless a `vmap` may be hiding its batch axis.
    """
    sharding = jax.typeof(x).sharding
    return (
        sharding.mesh
        if sharding.mesh.explicit_axes and (is_traced(x) or any(sharding.spec))
        else None
    )


@contextmanager
def without_mesh() -> Iterator[None]:
    """A context for tracing what may later run on other devices than those of `jax.set_mesh`."""
    none = jax.sharding.AbstractMesh((), ())
    with nullcontext() if is_in_shard_map() else jax.sharding.use_abstract_mesh(none):
        yield


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(x: Any) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying if is_traced(x) else frozenset()


def _retyped(aval: Any, *, axes: frozenset[str]) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    kind = aval.manual_axis_type.update(varying=axes)
    return aval.update(sharding=sharding, manual_axis_type=kind)


def _transpose(cotangent: Array, x: Any, *, axes: frozenset[str]) -> list[Array]:
    return [_retype.bind(cotangent, axes=x.aval.manual_axis_type.varying)]


# The identity, with another type.
_retype = Primitive("retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, x, axes: [x])
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)
