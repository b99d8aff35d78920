"""A quantity that a user gives for every event: a test function, or a probability of keeping."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._data.checks import type_count
from .._data.interval import Interval
from .._data.regions.sections import Coords
from .._numerics.extended import Extended
from .functions import UserFunction
from .rates.base import AbstractRate, guarded
from .rates.spatial import AnyRate, in_space, in_time


class Profile(NamedTuple):
    """A number, one for each type, a `rates` object, or a function of a place (and a mark)."""

    source: Array | AnyRate | UserFunction

    @property
    def varies(self) -> bool:
        return isinstance(self.source, AnyRate | UserFunction)

    @property
    def reads_marks(self) -> bool:
        return isinstance(self.source, UserFunction) and self.source.reads_marks

    @property
    def jumps(self) -> Extended:
        if isinstance(self.source, AbstractRate):
            return self.source.jump_times()
        return Extended.of(np.zeros(0))

    def at(self, places: Extended | Coords, marks: Any) -> Inexact[Array, "places #types"]:
        source, size = self.source, places.shape[0]
        if isinstance(source, UserFunction):
            plain = places.high if isinstance(places, Extended) else places
            return source.each(plain, marks).reshape(size, -1)
        if not isinstance(source, AnyRate):
            return jnp.broadcast_to(source.ravel(), (size, source.size))
        if isinstance(places, Extended):
            return guarded(in_time(source)).value_at(places)[:, None]
        return in_space(source, places.shape[1]).value_at_points(places)[:, None]

    def check(self, name: str, model: Any, window: Any = None) -> None:
        """Raise if it does not suit the model. A function's shape is checked given a window."""
        if self.reads_marks and not model.has_marks:
            raise TypeError(
                f"`{name}` takes a place and a mark, but the model has no marks. Give it one "
                "argument, or use `Marked`."
            )
        source, shape = self.source, () if self.varies else np.shape(self.source)  # pyright: ignore
        if isinstance(source, UserFunction) and window is not None:
            place = () if isinstance(window, Interval) else (window.dimension,)
            shape = jax.eval_shape(lambda f, *x: f(*x), source, *source.example(place)).shape
        if shape not in ((), (1,), model.type_shape):
            raise ValueError(
                f"`{name}` must give one number for an event, or one for each of the model's "
                f"{type_count(model)} type(s); got shape {shape}."
            )
