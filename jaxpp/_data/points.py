"""A realisation in space, padded to a fixed capacity."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._numerics.arrays import float_dtype, take
from .._numerics.extended import Extended, to_working_precision
from .._numerics.sorting import argsort
from .._runtime.memory import standard_size
from .._runtime.modules import Module
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.tracing import require_untraced
from .columns import as_marks, as_numbers, reject_rows
from .events import Events
from .interval import Interval
from .io.listing import as_capacity
from .io.tabulating import spread
from .realisation import AbstractRealisation, live_rows
from .regions.base import (
    AbstractRegion,
    contains_exactly,
    interior_point,
    is_far_from_origin,
    local_origin,
)
from .regions.box import Box
from .regions.coordinates import AbstractCoordinates, LowWords, localised, moved_back
from .status import PrecisionWarning, Status
from .windows import as_part_of, as_window


@final
class Points(Module, AbstractRealisation, AbstractCoordinates):
    """Points in a window in space, in no order, or a batch of such patterns along a leading axis.

    Attributes:
        coords: `[capacity, dimension]`. The first `count` rows are points, and may repeat. The rest
            are finite padding on which no result depends. They are rounded to the working type;
            `to_numpy()` has the digits that this loses far from the origin.
        mask, marks, ok, status: as for `Events`.
        types, labels, history: all zero, `None` and `None`, so that code can take either class.
    """

    coords: Float[Array, "*batch capacity dimension"]
    count: Int[Array, "*batch"]
    window: AbstractRegion
    status: Int[Array, "*batch"]
    marks: PyTree | None = None
    _low: LowWords = ()
    _coordinates: ClassVar[tuple[str, ...]] = ("coords",)

    history: ClassVar[None] = None
    labels: ClassVar[None] = None
    _types: ClassVar[None] = None

    @classmethod
    def from_coords(
        cls, coords: ArrayLike, window: AbstractRegion, *, marks: Any = None, capacity: Any = None
    ) -> Self:
        """From a row for each point. One that is NaN or outside the window is an error."""
        require_untraced("Points.from_coords", (), "`model.sample` to draw points there")
        if not isinstance(window, AbstractRegion):
            raise TypeError(
                f"`window` must be a Box, a Ball or a Polygon; got {window!r:.80}. For an "
                "Interval, use `Events.from_times`."
            )
        region: Any = as_window(window)
        numbers = as_numbers(coords, "`coords`")
        given, dimension = numbers.astype(float), region.dimension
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
        padded, marks = jax.tree.map(
            lambda x: np.pad(x, [(0, capacity - count)] + [(0, 0)] * (x.ndim - 1)), (given, marks)
        )
        padded[count:] = _anchor(region).to_numpy()
        is_rounded = numbers.dtype == np.float32
        outside = ~np.asarray(region.contains(padded.astype(np.float32) if is_rounded else padded))
        remedy = "Widen it, or drop them."
        reject_rows(outside[:count], given, "`coords`", "outside the window", remedy)
        if is_rounded and is_far_from_origin(region):
            _warn_of_rounding(np.abs(np.spacing(numbers)).max(initial=0))
        stored = Extended.of(padded)
        low = (stored.low,) * bool(region._low)
        return cls(
            *jax.device_put((stored.high, np.int32(count), region, np.int32(Status.OK), marks, low))
        )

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
        return self._unpadded(self._exact()[0].to_numpy())

    def count_in(self, region: AbstractRegion) -> Int[Array, "*batch"]:
        """The number of points in a closed region, or −1 if the pattern is not `ok`."""
        return _count_in(to_working_precision(self), as_part_of(region, self.window))

    def __repr__(self) -> str:
        return self._summary()

    @property
    def _places(self) -> Float[Array, "capacity dimension"]:
        return self.coords

    def _table(self) -> dict[str, Any]:
        coords = live_rows(self, self._exact()[0].to_numpy() if self._low else self.coords)
        if self.dimension > 3:
            return spread("x", coords)
        return dict(zip("xyz", coords.T, strict=False))

    def _columns(self) -> PyTree:
        return self._exact()[0], None, self.marks

    def _with_columns(self, columns: PyTree, **changes: Any) -> Self:
        coords, _, marks = columns
        low = (coords.low,) * bool(coords.low)
        return replace(self, coords=coords.high, marks=marks, _low=low, **changes)

    def _with_clean_padding(self) -> Self:
        anchor = _anchor(self.window)
        anchor = anchor.widened() if self._low else Extended(anchor.high, ())
        coords = self._exact()[0].where(self.mask[:, None], anchor[None])
        return self._with_columns((coords, None, self._filled(self.marks)))

    def _is_far(self) -> bool:
        return bool(self.window._low) or is_far_from_origin(self.window)

    def _relative_to(self, origin: Extended) -> Self:
        return replace(super()._relative_to(origin), window=self.window._relative_to(origin))

    def _in_window(self, window: AbstractRegion) -> Self:
        """In an equal window, and with as many words as that has."""
        return replace(self._with_exact(self._exact(), bool(window._low)), window=window)


def restored(sample: Any, window: Any) -> Any:
    """A sample that was drawn in a `localised` window, put back in the window itself."""
    if not isinstance(sample, Points):
        return sample
    return replace(moved_back(sample, local_origin(window)), window=window)


def as_box(window: Interval) -> Box:
    """In the time since the window's start."""
    return Box(jnp.zeros(1, float_dtype()), window.measure[None])


def as_points(events: Events) -> Points:
    offsets = (events.exact_times - events.window.exact_start)[:, None]
    return Points(offsets, events.count, as_box(events.window), events.status, events.marks)


def as_events(points: Points, window: Interval) -> Events:
    """The inverse of that."""
    offsets = Extended.of(points.coords[:, 0])
    offsets, marks = take(
        (offsets, points.marks), argsort(jax.lax.stop_gradient(offsets), points.count)
    )
    times = (window.exact_start + offsets).clip(window.exact_start, window.exact_end)
    return Events(times, points.count, window, points.status, None, marks)


@program
def _anchor(window: AbstractRegion) -> Extended:
    return Extended(interior_point(localised(window, window)), ()) + local_origin(window)


@shardable
@program
def _count_in(points: Points, region: Any) -> Array:
    inside = contains_exactly(region, points._exact()[0])
    count = jnp.sum(inside & points.mask, axis=-1, dtype=jnp.int32)
    return jnp.where(points.ok & region.is_valid(), count, -1)


def _warn_of_rounding(spacing: float) -> None:
    warnings.warn(
        f"The coordinates have lost precision: this far from the origin, float32 resolves only "
        f"{spacing:.3g}. Pass them as a NumPy float64 array, such as that of `to_numpy()`.",
        PrecisionWarning,
        stacklevel=3,
    )


def in_equal_window(points: Points, window: AbstractRegion) -> Points:
    return points._in_window(window)
