"""A user's functions and modules, held in pytrees of arrays."""

import abc
import contextlib
import inspect
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from .._data.interval import Interval
from .._data.regions.coordinates import AbstractLocated
from .._data.windows import Window, corner_and_widths
from .._numerics.arrays import float_dtype, parts_of, replaced
from .._numerics.closures import Closure
from .._numerics.extended import Extended
from .._numerics.jumps import zero_unless_jumping
from .._runtime.sharding import shardable
from .._runtime.tracing import is_traced
from .kernels.base import AbstractKernel
from .parameters import Domain

_USUAL_SHAPES = ((), (1,), (2,), (3,))
# A function may change by this share of itself between neighbouring numbers, on average.
_LARGEST_CHANGE, _PROBES = 0.1, 256


class AbstractUserModule(eqx.Module):
    """Holds a user's function or module, so that its arrays and floats are the only leaves."""

    arrays: PyTree = eqx.field(metadata={"name": ""})
    # Whatever is not an array stays out of the pytree, so that plain `jax.jit` takes it.
    _static: tuple[Any, ...] = eqx.field(static=True, repr=False)

    @property
    def original(self) -> Any:
        """The function or module as the user gave it."""
        return reassembled(self.arrays, self._static)

    @abc.abstractmethod
    def _probe(self) -> Partial:
        """A function of a time and a positive number that has all of the module's jumps."""


def arrays_and_rest(module: Any) -> tuple[PyTree, tuple[Any, ...]]:
    """Splits a module into a pytree of its arrays and floats, and a tuple of its other leaves."""
    arrays, rest = eqx.partition(module, lambda x: eqx.is_array(x) or isinstance(x, float))
    arrays = jax.tree.map(
        lambda x: jnp.asarray(x, float_dtype() if isinstance(x, float) else None), arrays
    )
    return arrays, tuple(jax.tree.leaves(rest, is_leaf=_is_none))


def reassembled(arrays: PyTree, rest: tuple[Any, ...]) -> Any:
    """The module that `arrays_and_rest` split."""
    return eqx.combine(arrays, jax.tree.unflatten(jax.tree.structure(arrays, _is_none), rest))


class UserFunction(AbstractUserModule, AbstractLocated):
    """A user's function of a place, of a place and a mark, or with `of_marks` of a mark alone.

    A place is a time or a position. Traced values that the function closes over become leaves.
    """

    reads_marks: bool = eqx.field(static=True, repr=False)
    of_marks: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, fn: Callable[..., Any], name: str, *, frozen_for: Any = None, of_marks: bool = False
    ) -> None:
        """Given a window as `frozen_for`, `fn` is traced now, once, in the present precision."""
        if not callable(fn):
            argument = "" if of_marks else " of time or position"
            raise TypeError(f"`{name}` must be a function{argument}; got {fn!r}.")
        self.reads_marks, self.of_marks = takes_marks(fn), of_marks
        if frozen_for is not None:
            fn = Closure(fn, *self.example(_place_shape(frozen_for)))
        elif shapes := [x for x in _USUAL_SHAPES if _closes_over_tracers(fn, self.example(x))]:
            fn = _ByShape({str(x): Closure(fn, *self.example(x)) for x in shapes})
        self.arrays, self._static = arrays_and_rest(fn)

    def example(self, shape: tuple[int, ...] = ()) -> tuple[jax.ShapeDtypeStruct, ...]:
        """Abstract arguments with which to trace it, for places of this shape."""
        shapes = (shape, ())[: 1 + self.reads_marks]
        return tuple(jax.ShapeDtypeStruct(x, float_dtype()) for x in shapes)

    def _probe(self) -> Partial:
        return Partial(_probe_function, self)

    def __call__(self, t: Float[Array, ""], mark: Any = None) -> Array:
        """The function's value, with whole numbers and truth values converted to floats."""
        value = jnp.asarray(self.original(t, mark) if self.reads_marks else self.original(t))
        return value if jnp.iscomplexobj(value) else value.astype(float_dtype())

    def each(self, t: Float[Array, " times"], marks: Any = None) -> Array:
        """The function's value at each place along the first axis."""
        return jax.vmap(lambda *x: self(*x))(t, marks if self.reads_marks else None)

    def _relative_to(self, origin: Extended) -> Self:
        return self if self.of_marks else self.translated(origin, None)

    def translated(self, origin: Extended, image_origin: Extended | None) -> Self:
        """A copy whose argument is measured from `origin`, and its result from `image_origin`."""
        arrays, rest = arrays_and_rest(_Translated(self, origin, image_origin))
        return replaced(self, arrays=arrays, _static=rest)

    def _is_resolved(self, window: Window) -> Bool[Array, ""] | bool:
        """Whether it changes little from one float32 number to the next, within the window."""
        if self.of_marks:
            return True
        places = probed_places(window)
        marks, function = jnp.ones(len(places), places.dtype), lax.stop_gradient(self)
        sides = jnp.stack([places, jnp.nextafter(places, jnp.inf)])
        here, beside = jax.vmap(function.each, (0, None))(sides, marks)
        changes = jnp.abs(beside - here)
        # A wave whose period is near the spacing shows only in its slope, if it has one.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            slopes = jax.grad(lambda x: function.each(x, marks).real.sum())(places)
            steps = jnp.abs(slopes) * (sides[1] - places)
            steps = jnp.where(jnp.isfinite(steps), steps, 0).reshape(len(places), -1).sum(1)
            changes = jnp.maximum(changes.reshape(len(places), -1).sum(1), steps)
        return changes_little(changes, here)


class _Translated(eqx.Module):
    function: UserFunction
    origin: Extended = eqx.field(metadata=Domain.CONSTANT.tag)
    image_origin: Extended | None = eqx.field(metadata=Domain.CONSTANT.tag)

    def __call__(self, x: Array, *mark: Any) -> Array:
        value = self.function((Extended(x, ()) + self.origin).high, *mark)
        if self.image_origin is None or value.size != self.image_origin.high.size:
            return value
        return Extended(value.ravel(), ()) - self.image_origin


def probed_places(window: Window) -> Array:
    """Fixed pseudo-random places in the window's bounds, at which to test a function."""
    shares = np.random.default_rng(0).random((_PROBES, *_place_shape(window))).astype(np.float32)
    lower, widths = corner_and_widths(window)
    return lax.stop_gradient(lower[None] + widths[None] * shares)


def changes_little(changes: Array, values: Array) -> Bool[Array, ""]:
    """Whether the changes are small, on average, beside the values that they are changes in."""
    return ~(jnp.nansum(jnp.abs(changes)) > _LARGEST_CHANGE * jnp.nansum(jnp.abs(values)))


class _ByShape(eqx.Module):
    """A function that closes over traced values, traced for each shape that a place may have."""

    closures: dict[str, Closure]

    def __call__(self, place: Array, *mark: Any) -> Any:
        if str(place.shape) not in self.closures:
            raise TypeError(
                f"A function that closes over traced values cannot take shape {place.shape}. Make "
                "it an Equinox module, with those values as fields."
            )
        return self.closures[str(place.shape)](place, *mark)


def _place_shape(window: Window) -> tuple[int, ...]:
    return () if isinstance(window, Interval) else (window.dimension,)


def _probe_function(function: UserFunction, t: Array, mark: Array) -> Array:
    return function(mark) if function.of_marks else function(t, mark)


def takes_marks(fn: Callable[..., Any]) -> bool:
    """Whether a function needs a second argument, which is then a mark."""
    return required_arguments(fn) > 1


def required_arguments(fn: Callable[..., Any]) -> int:
    """How many positional arguments a function needs, or 0 if its signature is hidden."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return 0
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(x.kind in positional and x.default is x.empty for x in parameters)


def _closes_over_tracers(fn: Callable[..., Any], example: tuple[Any, ...]) -> bool:
    try:
        traced, _, _ = eqx.filter_make_jaxpr(lambda fn, *x: fn(*x))(fn, *example)
    except Exception:
        # Its marks may not be plain numbers. Any real fault comes up again when it is called.
        return False
    return is_traced(traced.consts)


def _is_none(node: Any) -> bool:
    return node is None


@shardable
def zero_unless_any_jumps(tree: PyTree, window: Window, remedy: str) -> Float[Array, ""]:
    """Zero, but differentiating it is an error if a user's function in the tree has a moving jump.

    Each function is searched for jumps at places in the window. `remedy` ends the error's message.
    """
    message = (
        "A function jumps at a place that moves with the parameters being differentiated, so the "
        f"gradient would be biased. {remedy}"
    )
    points = Partial(_scattered_points, window)
    example = tuple(jax.ShapeDtypeStruct(x, float_dtype()) for x in (_place_shape(window), ()))
    parts = parts_of(tree, AbstractUserModule | AbstractKernel)
    probes = [x._probe() for x in parts]  # noqa: SLF001
    zeros = [zero_unless_jumping(x, example, points, message) for x in probes if x is not None]
    return sum(zeros, jnp.zeros((), float_dtype()))


def _scattered_points(window: Window) -> tuple[Array, Array]:
    times, marks = np.random.default_rng(0).random((2, 2048)).astype(float_dtype())
    marks = jnp.asarray(10.0 ** (10 * marks - 4))
    if isinstance(window, Interval):
        return window.start + window.measure * times, marks
    return window.sample(jax.random.key(0), len(marks)), marks
