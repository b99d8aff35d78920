"""Places that keep their digits far from the origin.

Models compute in coordinates measured from near the window, so whatever is tied to a place can be
moved by `relative_to`. Results are moved back. In float32, a window that is far from the origin,
and any pattern in it, holds two more words for each coordinate, as a time does.
"""

import abc
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._numerics.arrays import float_dtype, parts_of, replaced
from ..._numerics.extended import AbstractExact, Extended, to_working_precision, with_three_words
from ..._runtime.tracing import is_traced
from .area import AbstractArea, geometry_of

Tree = TypeVar("Tree")
# For each field of coordinates, the words that follow its own. It is empty if none are kept.
LowWords = tuple[tuple[Array, ...], ...]

# A window is far if it is this many of its own widths from the origin. Nearer than that, float32
# resolves 1e-5 of the width.
FAR = 64


class AbstractLocated(abc.ABC):
    """Something that is tied to places."""

    @abc.abstractmethod
    def _relative_to(self, origin: Extended) -> Any:
        """The same thing, in coordinates that are measured from `origin`."""

    def _is_resolved(self, window: Any) -> Bool[Array, ""] | bool:
        """Whether it can do with the digits that float32 has in this window."""
        return True


def relative_to(origin: Extended, tree: Tree) -> Tree:
    """A pytree with everything in it that is tied to places measured from `origin`."""

    def is_located(node: Any) -> bool:
        return isinstance(node, AbstractLocated)

    return jax.tree.map(
        lambda node: node._relative_to(origin) if is_located(node) else node,  # noqa: SLF001
        tree,
        is_leaf=is_located,
    )


def localised(window: Any, tree: Tree) -> Tree:
    """A pytree measured from near a window in space. For a window in time it is unchanged."""
    if not isinstance(window, AbstractArea):
        return tree
    return relative_to(geometry_of(window).origin, tree)


def is_resolved(window: Any, tree: Any) -> Bool[Array, ""]:
    """Whether every user's function in a tree can tell the window's places apart."""
    resolved = jnp.array(True)
    for part in parts_of(tree, AbstractLocated) if float_dtype() == np.float32 else ():
        resolved &= part._is_resolved(window)  # noqa: SLF001
    return resolved


class AbstractCoordinates(AbstractLocated, AbstractExact):
    """For a module whose fields in `_coordinates` are rounded, with the rest in `_low`.

    Its geometry reads the rounded fields alone, so it is used after `relative_to`.
    """

    _coordinates: ClassVar[tuple[str, ...]]
    _low: LowWords

    @abc.abstractmethod
    def _is_far(self) -> bool:
        """Whether it needs `_low` in float32. It must be concrete."""

    def _exact(self) -> list[Extended]:
        low = self._low or ((),) * len(self._coordinates)
        return [Extended(getattr(self, x), y) for x, y in zip(self._coordinates, low, strict=True)]

    def _with_exact(self, values: list[Extended], keep_digits: bool) -> Self:
        fields = {name: x.high for name, x in zip(self._coordinates, values, strict=True)}
        is_kept = keep_digits and values[0].high.dtype == np.float32
        return replaced(
            self, **fields, _low=tuple(with_three_words(x).low for x in values if is_kept)
        )

    def _spread(self, offset: Array) -> list[Array]:
        """A vector, shaped to be added to each field."""
        return [jnp.broadcast_to(offset, x.shape) for x in self._exact()]

    def _offsets(self, offset: Extended) -> list[Extended]:
        words = zip(*map(self._spread, (offset.high, *offset.low)), strict=True)
        return [Extended(high, tuple(low)) for high, *low in words]

    def _relative_to(self, origin: Extended) -> Self:
        pairs = zip(self._exact(), self._offsets(origin), strict=True)
        return self._with_exact([Extended(x - y, ()) for x, y in pairs], False)

    def _moved(self, offset: Extended | None, keep_digits: bool) -> Self:
        """A copy with any `offset` added, and with or without the low words of float32."""
        values = self._exact()
        if offset is not None:
            values = [x + y for x, y in zip(values, self._offsets(offset), strict=True)]
        return self._with_exact(values, keep_digits)

    def _in_working_precision(self) -> Self:
        exact = self._exact()
        if not all(eqx.is_inexact_array(x.high) for x in exact):
            return self
        others = {k: x for k, x in vars(self).items() if k not in (*self._coordinates, "_low")}
        others = to_working_precision(others)
        if exact[0].high.dtype == float_dtype():
            return replaced(self, **others)
        keep_digits = bool(self._low) or is_traced(self) or self._is_far()
        return replaced(self._with_exact(to_working_precision(exact), keep_digits), **others)

    def __getstate__(self) -> dict[str, Any]:
        # JAX would round a float64 array that is unpickled in float32 mode.
        fields = {name: getattr(self, name) for name in self._coordinates}
        wide = {k: x for k, x in fields.items() if getattr(x, "dtype", None) == np.float64}
        return vars(self) | (wide if is_traced(wide) else jax.device_get(wide))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if getattr(state[self._coordinates[0]], "dtype", None) == np.float64 and not is_traced(
            self
        ):
            exact = [Extended.of(x.to_numpy()) for x in self._exact()]
            vars(self).update(vars(self._with_exact(exact, bool(self._low) or self._is_far())))


def is_far(lower: np.ndarray, upper: np.ndarray) -> bool:
    return bool(np.any(np.maximum(np.abs(lower), np.abs(upper)) > FAR * (upper - lower)))


def exact_coordinates(located: AbstractCoordinates) -> list[Extended]:
    """Each field of coordinates, with every digit that is kept."""
    return located._exact()  # noqa: SLF001


def has_low_words(located: Any) -> bool:
    """Whether it keeps more digits than one float32 has. A user's region never does."""
    return isinstance(located, AbstractCoordinates) and bool(exact_coordinates(located)[0].low)


def with_low_words(located: Any, keep: bool = True, offset: Extended | None = None) -> Any:
    """A copy that does or does not `keep` the low words of float32, moved by any `offset`."""
    return located._moved(offset, keep)  # noqa: SLF001


def moved_back(located: Any, origin: Extended) -> Any:
    """The inverse of `relative_to`, with as many words as `origin` has."""
    return with_low_words(located, bool(origin.low), origin)
