"""The window of a process in time."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import replaced
from .._numerics.extended import Extended, to_working_precision
from .._runtime.modules import Module
from .._runtime.tracing import is_traced
from .columns import as_numbers
from .status import PrecisionWarning

Timed = TypeVar("Timed", bound="Interval")


class Interval(Module):
    """The closed window [start, end] in time.

    Args:
        start: a number. Python and NumPy numbers keep every digit in float32 mode too.
        end: a number no less than `start`. Arrays of ends make a batch of windows, for `vmap`.

    Examples:
        >>> float(pp.Interval(1.7e9, 1.7e9 + 0.25).measure)
        0.25
    """

    _start: Extended
    _end: Extended

    def __init__(self, start: Any, end: Any) -> None:
        ends = [_as_end(start, "start"), _as_end(end, "end")]
        shape = np.broadcast_shapes(ends[0].shape, ends[1].shape)
        self._start, self._end = (
            value if value.shape == shape else value.map(lambda word: jnp.broadcast_to(word, shape))
            for value in ends
        )
        if not is_traced(ends):
            check_interval(self)
            if any(getattr(x, "dtype", None) == np.float32 for x in (start, end)):
                self._warn_if_coarse()

    @property
    def start(self) -> Float[Array, "*batch"]:
        """The start, rounded to the working type."""
        return self._start.high

    @property
    def end(self) -> Float[Array, "*batch"]:
        """The end, rounded to the working type."""
        return self._end.high

    @property
    def exact_start(self) -> Extended:
        """`start` with every digit, as the methods of `jaxpp.extend` take times."""
        return self._start

    @property
    def exact_end(self) -> Extended:
        """`end` with every digit."""
        return self._end

    @property
    def measure(self) -> Float[Array, "*batch"]:
        """The length, end − start."""
        window = to_working_precision(self)
        return window.exact_end - window.exact_start

    def to_numpy(self) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch"]]:
        """Return the start and the end in float64, with every digit."""
        return self._start.to_numpy(), self._end.to_numpy()

    def indicator(self, t: Extended) -> Bool[Array, "*times"]:
        """Return whether each of the exact times `t` is in the window, its ends included."""
        return (t - self._start >= 0) & (self._end - t >= 0)

    def is_valid(self) -> Bool[Array, "*batch"]:
        """Return whether the length is finite and not negative, as under `jit` it need not be."""
        return jnp.isfinite(self.measure) & (self.measure >= 0)

    def _warn_if_coarse(self) -> None:
        start, end = self.to_numpy()
        resolution = np.spacing(np.maximum(abs(start), abs(end)).astype(np.float32))
        if np.any(np.where(end > start, end - start, 1000) < 1000 * resolution):
            warnings.warn(
                f"The window has lost precision: float32 ends resolve only {resolution.max():.3g}. "
                "Pass float64 numbers, such as those of `window.to_numpy()`.",
                PrecisionWarning,
                stacklevel=4,
            )

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.start):
            return f"Interval({self.start}, {self.end})"
        return "Interval({}, {})".format(*self.to_numpy())


def during(window: Timed, start: Extended, end: Extended) -> Timed:
    """The window with other ends, unchecked, and with any region that it has."""
    return replaced(window, _start=start, _end=end)


def in_any(intervals: Sequence[Interval], t: Extended) -> Bool[Array, "..."]:
    return functools.reduce(jnp.logical_or, (x.indicator(t) for x in intervals))


def as_interval(window: Any, name: str = "window") -> Interval:
    """One window, from an `Interval` or a pair of numbers."""
    if isinstance(window, tuple | list) and any(isinstance(x, eqx.Module) for x in window):
        raise TypeError(
            f"`{name}` must be one Interval(start, end), but is a {type(window).__name__} of "
            f"{type(window[0]).__name__}s. Make a call for each, or use one that spans them "
            "and then `events.scored_in`."
        )
    if isinstance(window, tuple | list) and len(window) == 2:
        window = Interval(*window)
    if not isinstance(window, Interval):
        raise TypeError(f"`{name}` must be an Interval(start, end); got {window!r}.")
    if window.start.shape:
        raise ValueError(
            f"`{name}` is a batch of intervals of shape {window.start.shape}, but one is needed. "
            "Use `jax.vmap` over `model.sample`, or loop and join the results with `stack`."
        )
    return window


def _as_end(value: Any, name: str) -> Extended:
    if isinstance(value, Extended):
        return value
    return Extended.of(value if is_traced(value) else as_numbers(value, f"The window's {name}"))


def exact_length(window: Interval) -> Extended:
    """The length, with every digit."""
    return window.exact_end + -window.exact_start


def time_resolution(window: Interval) -> Float[Array, "*batch"]:
    """The shortest step that is sure to separate two sampled times in the window."""
    furthest = jnp.maximum(jnp.abs(window.start), jnp.abs(window.end))
    return lax.stop_gradient(_resolution_from(window, furthest, window.measure))


def host_time_resolution(window: Interval) -> float:
    """`time_resolution`, without a call to the device."""
    return _resolution_from(window, np.abs(window.to_numpy()).max(), np.ptp(window.to_numpy()))


def _resolution_from(window: Interval, furthest: Any, length: Any) -> Any:
    return furthest * 2.0**-50 + length * (2.0**-44 if window.exact_start.low else 0)


def check_interval(window: Interval) -> None:
    start, end = window.to_numpy()
    if not (np.isfinite(start).all() and np.isfinite(end).all()):
        raise ValueError(f"A window's start and end must be finite; got [{start}, {end}].")
    if (end < start).any():
        raise ValueError(f"The window [{start}, {end}] ends before it starts. Swap its ends.")
