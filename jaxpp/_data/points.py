"""A realisation in space, padded to a fixed capacity."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._numerics.arrays import float_dtype, standard_size, take
from .._numerics.extended import Extended, to_working_precision
from .._numerics.sorting import argsort
from .columns import as_marks, as_numbers, reject_rows
from .events import Events
from .interval import Interval
from .listing import as_capacity
from .realisation import AbstractRealisation
from .regions.base import AbstractRegion
from .regions.box import Box
from .status import PrecisionWarning, Status
from .tabulating import spread
from .windows import as_part_of, as_window

# Rounding may move a point by this share of the window's width without a warning.
_HARMLESS_ROUNDING = 1e-5


@final
class Points(eqx.Module, AbstractRealisation):
    """Points in a window in space, in no order, or a batch of such patterns along a leading axis.

    Attributes:
        coords: `[capacity, dimension]`. The first `count` rows are points, and may repeat. The rest
            are finite padding on which no result depends.
        mask, marks, ok, status: as for `Events`.
        types, labels, history: all zero, `None` and `None`, so that code can take either class.
    """

    coords: Float[Array, "*batch capacity dimension"]
    count: Int[Array, "*batch"]
    window: AbstractRegion
    status: Int[Array, "*batch"]
    marks: PyTree | None = None

    history: ClassVar[None] = None
    labels: ClassVar[None] = None
    _types: ClassVar[None] = None

    @classmethod
    def from_coords(
        cls, coords: ArrayLike, window: AbstractRegion, *, marks: Any = None, capacity: Any = None
    ) -> Self:
        """From a row for each point. One that is NaN or outside the window is an error."""
        if not isinstance(window, AbstractRegion):
            raise TypeError(
                f"`window` must be a Box, a Ball or a Polygon; got {window!r:.80}. For an "
                "Interval, use `Events.from_times`."
            )
        window, given = to_working_precision(window), as_numbers(coords, "`coords`").astype(float)
        dimension = as_window(window).dimension  # pyright: ignore
        if given.ndim == 1 and (dimension == 1 or not given.size):
            given = given.reshape(-1, dimension)
        if given.shape[1:] != (dimension,):
            raise ValueError(
                f"`coords` must have a row of {dimension} for each point; got shape {given.shape}."
            )
        count = len(given)
        capacity = standard_size(count) if capacity is None else as_capacity(capacity)
        if capacity < count:
            raise ValueError(
                f"`capacity` is {capacity}, but there are {count} points. Raise it or omit it."
            )
        reject_rows(~np.isfinite(given), given, "`coords`", "NaN or infinite", "Drop those rows.")
        marks = None if marks is None else as_marks(marks, count, "`marks`")
        stored, marks = jax.tree.map(
            lambda x: np.pad(x, [(0, capacity - count)] + [(0, 0)] * (x.ndim - 1)),
            (given.astype(float_dtype()), marks),
        )
        outside = ~np.asarray(window.contains(stored))[:count]
        reject_rows(outside, given, "`coords`", "outside the window", "Widen it, or drop them.")
        _warn_if_rounded(np.abs(stored[:count] - given), window)
        stored[count:] = _anchor(window)
        fields = jax.device_put((stored, np.int32(count), window, np.int32(Status.OK), marks))
        return cls(*fields)

    @property
    def types(self) -> Int[Array, "*batch capacity"]:
        return jnp.zeros(self.coords.shape[:-1], jnp.int32)

    @property
    def capacity(self) -> int:
        return self.coords.shape[-2]

    @property
    def dimension(self) -> int:
        return self.coords.shape[-1]

    def to_numpy(self) -> Any:
        """The coordinates in float64 without padding: an array, or a list for a batch."""
        return self._unpadded(np.asarray(self.coords, np.float64))

    def count_in(self, region: AbstractRegion) -> Int[Array, "*batch"]:
        """The number of points in a closed region."""
        inside = as_part_of(region, self.window).contains(self.coords)  # pyright: ignore
        return jnp.sum(inside & self.mask, axis=-1, dtype=jnp.int32)

    def __repr__(self) -> str:
        return self._summary()

    @property
    def _places(self) -> Float[Array, "capacity dimension"]:
        return self.coords

    def _table(self) -> dict[str, Any]:
        coords = self._rows(self.coords)
        if self.dimension > 3:
            return spread("x", coords)
        return dict(zip("xyz", coords.T, strict=False))

    def _columns(self) -> PyTree:
        return self.coords, None, self.marks

    def _with_columns(self, columns: PyTree, **changes: Any) -> Self:
        return replace(self, coords=columns[0], marks=columns[2], **changes)

    def _with_clean_padding(self) -> Self:
        coords = self._filled(self.coords, self.window._anchor[None])
        return replace(self, coords=coords, marks=self._filled(self.marks))


def as_box(window: Interval) -> Box:
    """In the time since the window's start."""
    return Box(jnp.zeros(1, float_dtype()), window.measure[None])


def as_points(events: Events) -> Points:
    offsets = (events._times - events.window._start)[:, None]
    return Points(offsets, events.count, as_box(events.window), events.status, events.marks)


def as_events(points: Points, window: Interval) -> Events:
    """The inverse of that."""
    offsets = Extended.of(points.coords[:, 0])
    offsets, marks = take(
        (offsets, points.marks), argsort(jax.lax.stop_gradient(offsets), points.count)
    )
    times = (window._start + offsets).clip(window._start, window._end)
    return Events(times, points.count, window, points.status, None, marks)


@jax.jit
def _anchor(window: AbstractRegion) -> Array:
    return window._anchor


def _warn_if_rounded(errors: np.ndarray, window: AbstractRegion) -> None:
    lower, upper = map(np.asarray, window.bounds)
    if np.any(errors > _HARMLESS_ROUNDING * (upper - lower)):
        warnings.warn(
            f"The coordinates have lost precision: float32 moves them by up to {errors.max():.3g}. "
            "Measure them from near the window, or enable JAX's 64-bit mode.",
            PrecisionWarning,
            stacklevel=3,
        )
