"""A quantity that a user gives for every event: a test function, or a probability of keeping."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._numerics.extended import Extended
from ..._parts.functions import UserFunction
from ..._parts.rates.base import AbstractRate
from ..base import AbstractProcess


class Profile(NamedTuple):
    """A number, one for each type, a `rates` object, or a function of time or of time and mark."""

    source: Array | AbstractRate | UserFunction

    @property
    def varies(self) -> bool:
        return isinstance(self.source, AbstractRate | UserFunction)

    @property
    def reads_marks(self) -> bool:
        return isinstance(self.source, UserFunction) and self.source.reads_marks

    @property
    def jumps(self) -> Extended:
        if isinstance(self.source, AbstractRate):
            return self.source._jumps()
        return Extended.of(np.zeros(0))

    def at(self, t: Extended, marks: Any) -> Inexact[Array, "times #types"]:
        if isinstance(self.source, UserFunction):
            return self.source.each(t.high, marks).reshape(*t.shape, -1)
        if isinstance(self.source, AbstractRate):
            return self.source._at(t)[:, None]
        return jnp.broadcast_to(self.source.ravel(), (*t.shape, self.source.size))

    def check(self, name: str, model: AbstractProcess) -> None:
        if self.reads_marks and not model._has_marks:
            raise TypeError(
                f"`{name}` takes a time and a mark, but the model has no marks. Give it one "
                "argument, or use `Marked`."
            )
        shape = () if isinstance(self.source, AbstractRate) else self._shape()
        if shape not in ((), (1,), model._type_shape):
            raise ValueError(
                f"`{name}` must give one number for an event, or one for each of the model's "
                f"{int(np.prod(model._type_shape))} type(s); got shape {shape}."
            )

    def _shape(self) -> tuple[int, ...]:
        if isinstance(self.source, UserFunction):
            return jax.eval_shape(lambda f, *x: f(*x), self.source, *self.source.example).shape
        return np.shape(self.source)  # pyright: ignore
