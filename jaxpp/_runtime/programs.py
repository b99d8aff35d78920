"""`jit` for the library's own functions, with executables that outlive the process."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar, overload

import jax
import jax.core
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state

from .executables import Executable, described
from .memory import chunk_bytes
from .options import Tuning, compiler_options

Result = TypeVar("Result")

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()
# With any of these, only `jit` itself behaves as the user asked.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")
_ARRAYS = (jax.Array, np.ndarray, np.generic, bool, int, float, complex)
_MOST_IN_MEMORY = 2048


class Program(Generic[Result]):
    """Under a transformation this is `jax.jit`. Called directly, it runs an `Executable`."""

    def __init__(
        self, function: Callable[..., Result], static: tuple[str, ...], tuning: Tuning
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static, self.tuning = function, static, tuning
        names = list(inspect.signature(function).parameters)
        self._static_places = {*static, *(names.index(x) for x in static if x in names)}

    # Made when needed, as a hundred of these would slow the import.
    @functools.cached_property
    def _nested(self) -> Any:
        return jax.jit(self.function, static_argnames=self.static)

    @functools.cache  # noqa: B019, since programs live as long as their modules
    def tuned(self, tuning: Tuning) -> "Program[Result]":
        """The same function, compiled for another way of being run."""
        return self if tuning is self.tuning else Program(self.function, self.static, tuning)

    def __call__(self, *args: Any, **kwargs: Any) -> Result:
        if is_transformed():
            return self._nested(*args, **kwargs)
        if found := self._find(args, kwargs):
            return found[0](found[1])
        return _outermost(self, *compiler_options(self.tuning).items())(*args, **kwargs)

    def eval_shape(self, *args: Any, **kwargs: Any) -> Result:
        found = self._find(args, kwargs)
        return found[0].shapes(found[1]) if found else self._nested.eval_shape(*args, **kwargs)

    def compile_ahead(self, *args: Any, **kwargs: Any) -> None:
        """Begin compiling for such arguments on another core, while the caller goes on."""
        if (found := self._find(args, kwargs)) and not found[0].is_ready:
            found[0].prepare(found[1])

    def _find(self, args: Any, kwargs: Any) -> tuple[Executable, list[Any]] | None:
        """The executable for these arguments and their leaves, or `None` if `jit` must be used."""
        settings = jax.config.values
        if any(settings[name] for name in _DEBUGGING) or not _is_on_own_devices():
            return None
        given = [*enumerate(args), *sorted(kwargs.items())]
        static = tuple(x for x in given if x[0] in self._static_places)
        dynamic = {str(place): x for place, x in given if place not in self._static_places}
        leaves, structure = jax.tree.flatten(dynamic)
        if not all(isinstance(x, _ARRAYS) and not isinstance(x, jax.core.Tracer) for x in leaves):
            return None
        signature = (static, structure, described(leaves))
        mode = [repr(x) if type(x) is dict else x for x in settings.values()]
        with _finding:
            return _executable(self, signature, (chunk_bytes(), *mode)), leaves


_finding = threading.Lock()


@functools.lru_cache(_MOST_IN_MEMORY)
def _executable(program: Program, signature: tuple[Any, ...], settings: Any) -> Executable:
    static, structure, _ = signature

    def call(*leaves: Any) -> Any:
        given = structure.unflatten(leaves) | {str(place): x for place, x in static}
        args = [given.pop(str(place)) for place in range(sum(map(str.isdigit, given)))]
        return program.function(*args, **given)

    identity = (program.function, signature)
    return Executable(call, program.function.__name__, identity, program.tuning)


register_backend_cache(_executable, "jaxpp's executables")


@functools.cache
def _outermost(program: Program, *options: tuple[str, Any]) -> Any:
    return jax.jit(program.function, static_argnames=program.static, compiler_options=dict(options))


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def _is_on_own_devices() -> bool:
    """Whether there is no mesh in the context and no other process, which no cache key covers."""
    return jax.sharding.get_abstract_mesh().empty and not jax.distributed.is_initialized()


@overload
def program(function: Callable[..., Result], /) -> Program[Result]: ...
@overload
def program(
    *static: str, tuning: Tuning = ...
) -> Callable[[Callable[..., Result]], Program[Result]]: ...
def program(*static: Any, tuning: Tuning = Tuning.ALONE) -> Any:
    """Use in place of `jax.jit`, bare or with the names of the static arguments."""
    if static and callable(static[0]):
        return Program(static[0], (), tuning)
    return lambda function: Program(function, static, tuning)
