"""What every process in time and space has: a region, a background, and an intensity at places."""

import abc
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._algorithms.space_time.background import Background
from ..._data.checks import as_query
from ..._data.events import Events
from ..._data.located import require_coords
from ..._data.queries import restore_digits
from ..._data.regions.base import contains_exactly, padding_place
from ..._data.regions.coordinates import is_resolved
from ..._data.space_time import SpaceTime
from ..._numerics.arrays import replaced
from ..._numerics.extended import Extended
from ..._numerics.failure import or_nan
from ..._parts.parameters import Domain
from ..._parts.rates.spatial import AbstractSpatialRate, in_space
from ..._runtime.programs import program
from ..base import AbstractIntensityProcess
from ..validity import is_usable, scorable

# A background is divided by its integral, so its level is no parameter. Nor is a map's every cell,
# or the width of a smoothing, which a likelihood would shrink to nothing.
BACKGROUND = Domain.REAL.holding("intercept", "values", "displacement")


class AbstractSpaceTimeProcess(AbstractIntensityProcess):
    """A process with an intensity λ(t, x) on a region of the plane.

    Its `intensity` and `compensator` are those of the times alone, ∫ λ(t, x) dx over the region. In
    `log_likelihood_terms`, the log density of an event's place is part of its mark's.
    """

    background: eqx.AbstractVar[AbstractSpatialRate | None]

    @final
    def intensity_at(self, t: ArrayLike, coords: ArrayLike, events: Events) -> Float[Array, "..."]:
        """The conditional intensity λ(t, x) for each unit of time and of area.

        Args:
            t: times or dates. The events strictly before each one count.
            coords: places, with x and y along a last axis. Its other axes broadcast with `t`.
            events: one sequence, with places.

        Returns:
            An array of the broadcast shape, with a last axis over the types if the model has them.
            It is 0 outside the events' region.
        """
        (times, is_rounded), places = as_query(t, events), Extended.of(coords)
        if places.shape[-1:] != (2,):
            raise ValueError(f"`coords` must have a last axis of 2; got shape {places.shape}.")
        shape = np.broadcast_shapes(times.shape, places.shape[:-1])
        return self._compute(self._compiled_intensity, events, times, places, is_rounded, shape)

    @abc.abstractmethod
    def _intensity_at(
        self, t: Extended, places: Extended, events: Events
    ) -> Float[Array, "sites types"]: ...

    def check_window(self, window: Any) -> None:
        if not isinstance(window, SpaceTime):
            raise TypeError(
                f"{type(self).__name__} runs in time and space, so its window is a "
                f"`SpaceTime(interval, region)`; got {type(window).__name__}."
            )

    def check_data(self, events: Events) -> None:
        if isinstance(events, Events):
            require_coords(events, type(self).__name__)
        super().check_data(events)

    @property
    def _has_places(self) -> bool:
        return True

    def _background_in(self, window: Any) -> Background:
        return Background.of(self.background, window.region)

    def _is_resolved(self, window: Any) -> Bool[Array, ""] | bool:
        in_time = eqx.tree_flatten_one_level(replaced(self, background=None))[0]
        return is_resolved(window, in_time) & is_resolved(window.region, self.background)

    # A `program` is not bound to its instance, so the caller passes it its model.
    @program("is_rounded", "shape")
    def _compiled_intensity(
        self, events: Any, t: Extended, places: Extended, is_rounded: bool, shape: tuple[int, ...]
    ) -> Array:
        t = t.map(lambda word: jnp.broadcast_to(word, shape).ravel())
        places = places.map(lambda word: jnp.broadcast_to(word, (*shape, 2)).reshape(-1, 2))
        usable = is_usable(self, events) & ~jnp.isnan(t.high) & ~jnp.isnan(places.high).any(1)
        inside, t = (
            contains_exactly(events.window.region, places)[:, None],
            restore_digits(t, events) if is_rounded else t,
        )
        places = places.where(inside, padding_place(events.window.region)[None])
        values = jnp.where(inside, self._intensity_at(t, places, scorable(events)), 0)
        return or_nan(usable[:, None], values).reshape(*shape, *self.type_shape)


def as_background(background: Any) -> AbstractSpatialRate | None:
    if background is None:
        return None
    if not isinstance(background, AbstractSpatialRate):
        raise TypeError(
            f"`background` must be `None` or a rate in space, from `rates`; got {background!r:.60}."
            " To smooth it from the events, use `spacetime.fit_background`."
        )
    in_space(background, 2)
    return background
