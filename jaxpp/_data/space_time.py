"""The window of a process in time and space."""

from typing import Any, final

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._runtime.tracing import is_traced
from .interval import Interval, as_interval, during
from .regions.base import AbstractRegion, host_bounds
from .windows import as_window


@final
class SpaceTime(Interval):
    """A region of the plane, watched throughout an interval of time.

    It is an `Interval` that also has a `region`, so `start`, `end` and `measure` are those of the
    time alone.

    Args:
        interval: an `Interval`, or a pair of numbers.
        region: a `Box`, a `Ball`, a `Polygon` or another region, in two dimensions.

    Examples:
        >>> window = pp.SpaceTime((0, 10), pp.Box([0, 0], [3, 2]))
        >>> float(window.interval.measure), float(window.region.measure)
        (10.0, 6.0)
    """

    region: AbstractRegion

    def __init__(self, interval: Interval | tuple[Any, Any], region: Any) -> None:
        if isinstance(interval, AbstractRegion):
            raise TypeError("`SpaceTime` takes the interval first, and then the region.")
        interval = as_interval(interval, "interval")
        self._start, self._end = interval.exact_start, interval.exact_end
        self.region = as_planar_region(region)

    @property
    def interval(self) -> Interval:
        """The time alone."""
        return during(object.__new__(Interval), self._start, self._end)

    def is_valid(self) -> Bool[Array, "*batch"]:
        """Return whether the interval and the region are both usable."""
        return super().is_valid() & self.region.is_valid()

    def __repr__(self) -> str:
        name = type(self.region).__name__
        if not is_traced(self) and np.shape(self.start) == ():
            name += " {} to {}".format(*np.round(host_bounds(self.region), 6))
        return f"SpaceTime({self.interval}, {name})"


def as_planar_region(region: Any) -> Any:
    if isinstance(region, Interval | tuple | list):
        raise TypeError(
            f"`region` must be a Box, a Ball, a Polygon or another region; got {region!r:.80}."
        )
    region = as_window(region, "region")
    if region.dimension != 2:
        raise ValueError(
            f"Events have places in the plane, but `region` has {region.dimension} dimension(s)."
        )
    return region


def refuse_places(window: Any, subject: str) -> None:
    if isinstance(window, SpaceTime):
        raise TypeError(
            f"{subject} cannot be used for events that have both a time and a place. Use their "
            "times alone, in `window.interval`, or their places alone, from `spacetime.places`."
        )


def in_region(interval: Interval, region: AbstractRegion) -> SpaceTime:
    """On the host, an interval or a batch of them with a checked region for each."""
    shape = interval.start.shape
    window = during(object.__new__(SpaceTime), interval.exact_start, interval.exact_end)
    each = jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *np.shape(x))), region)
    vars(window).update(region=jax.device_put(each))
    return window
