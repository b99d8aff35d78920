"""A window in time or in space."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import float_dtype, replaced
from .._runtime.programs import program
from .._runtime.tracing import is_traced
from .interval import Interval, as_interval
from .regions.area import geometry_of
from .regions.base import AbstractRegion, checked_region, host_bounds, is_far_from_origin
from .regions.coordinates import has_low_words, with_low_words
from .regions.polygon import Polygon, as_region, is_region
from .regions.shape import AbstractShape
from .status import PrecisionWarning
from .stretches import stretches_of

Window = Interval | AbstractRegion

# As a share of the window's width.
_HARMLESS_ROUNDING = 1e-3


def corner_and_widths(window: Window) -> tuple[Array, Array]:
    """The lower corner and the widths of the window's bounds. In time they are scalars."""
    if isinstance(window, Interval):
        return window.start, window.measure
    return geometry_of(window).bounds[0], geometry_of(window).widths


def has_rounded_places(window: Any) -> bool:
    """Whether one float32 is too coarse for a place in it, as far as can be seen."""
    if float_dtype() == np.float64 or is_traced(window):
        return False
    widths, spacing = _widths_and_spacing(window)
    return bool(np.any((widths > 0) & (spacing > _HARMLESS_ROUNDING * widths)))


def has_fine_places(window: Window) -> Bool[Array, ""]:
    """The opposite of `has_rounded_places`, for a window that may be traced."""
    corner, widths = lax.stop_gradient(corner_and_widths(window))
    spacing = jnp.spacing(jnp.maximum(jnp.abs(corner), jnp.abs(corner + widths)))
    return jnp.all((widths == 0) | (spacing <= _HARMLESS_ROUNDING * widths))


def warn_if_places_are_rounded(
    window: Any, subject: str = "Your function gets places", stacklevel: int = 4
) -> None:
    if has_rounded_places(window):
        warnings.warn(
            f"{subject} in float32, which resolves only {_widths_and_spacing(window)[1].max():.3g} "
            "in this window. Measure them from near the window, or enable JAX's 64-bit mode.",
            PrecisionWarning,
            stacklevel=stacklevel,
        )


def _widths_and_spacing(window: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = window.to_numpy() if isinstance(window, Interval) else host_bounds(window)
    return upper - lower, np.spacing(np.maximum(abs(lower), abs(upper)).astype(np.float32))


def as_window(window: Any, name: str = "window") -> Window:
    """One checked window, from an `Interval`, a pair of times or a region."""
    if not is_region(window):
        if not isinstance(window, Interval | tuple | list):
            raise TypeError(
                f"`{name}` must be an Interval, a Box, a Ball or a Polygon, or another "
                f"`AbstractRegion`; got {window!r}."
            )
        return as_interval(window, name)
    window = checked_region(as_region(window, name))
    if geometry_of(window).is_batch:
        raise ValueError(f"`{name}` is a batch of windows, but one is needed. Use `jax.vmap`.")
    if not isinstance(window, AbstractShape):
        return window
    # One that was stored by 0.1.0, or built from tracers, has no room for its points' digits.
    lacks_room = not has_low_words(window) and not is_traced(window) and is_far_from_origin(window)
    return _with_low_words(window) if lacks_room and float_dtype() == np.float32 else window


@program
def _with_low_words(window: AbstractRegion) -> AbstractRegion:
    return with_low_words(window)


def as_part_of(region: Any, window: Window, name: str = "region") -> Window:
    """A region of the same kind as the window."""
    region = as_window(region, name)
    if hasattr(region, "region") and isinstance(region, Interval):
        raise TypeError(f"`{name}` is a `SpaceTime`, which is only for events with places.")
    own, wanted = (getattr(x, "dimension", "time") for x in (region, window))
    if own != wanted:
        kind = "an Interval" if wanted == "time" else f"a window in {wanted} dimension(s)"
        raise TypeError(f"`{name}` must be {kind}, like the window; got {region!r:.80}.")
    return region


def as_alike(windows: list[Any]) -> list[Any] | None:
    """The windows as pytrees of one structure and shape, if they can be."""
    if all(isinstance(x, Polygon) for x in windows):
        most = tuple(map(max, zip(*(geometry_of(x).crossings for x in windows), strict=True)))
        windows = [replaced(x, _crossings=most) for x in windows]
    if any(map(has_low_words, windows)):
        windows = [with_low_words(x) if isinstance(x, AbstractShape) else x for x in windows]
    structures = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in windows}
    return windows if len(structures) == 1 else None


def host_measure(window: Window) -> Float[np.ndarray, "*batch"]:
    """The length, area or volume in float64, on the host."""
    if isinstance(window, Interval):
        start, end = window.to_numpy()
        return end - start
    return geometry_of(window).host_measure()


def host_measures(data: Any) -> Float[np.ndarray, "*batch"]:
    """That of each window of a batch, as far as it is scored and on average over the types."""
    if (stretches := stretches_of(data)) is not None:
        return stretches.lengths(data.window).mean(-1)
    # A region with no fields has no batch axis of its own.
    return np.broadcast_to(host_measure(data.window), data.shape)
