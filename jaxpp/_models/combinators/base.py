"""What the models made of models share."""

import abc
from typing import Any, TypeVar, final

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..._data.checks import require_single
from ..._data.events import Events
from ..._data.points import Points
from ..._data.realisation import with_clean_padding
from ..._data.stretches import require_unbroken
from ..._data.windows import Window
from ..._numerics.extended import to_working_precision
from ..._numerics.variates import Seed
from ..base import AbstractGeneratingProcess, AbstractProcess

Data = TypeVar("Data", Events, Points)

# Tags for seeds, far from those that the samplers use, since one key may draw events and then
# thin or mark them.
THINNING, MARKING, CLUSTERING, FIELD, PART = range(2**20, 2**20 + 5)


class AbstractCombinator(AbstractGeneratingProcess):
    """A model that is sampled by sampling its parts."""

    @abc.abstractmethod
    def draw_latent(self, seed: Seed, window: Window, capacity: int) -> tuple[Any, PyTree]: ...

    @final
    def draw(self, seed: Seed, window: Window, capacity: int) -> Any:
        return self.draw_latent(seed, window, capacity)[0]


class AbstractWrapper(AbstractCombinator):
    """A combinator of a single model, whose types it keeps."""

    model: eqx.AbstractVar[Any]

    @property
    def type_shape(self) -> tuple[int, ...]:
        return self.model.type_shape

    @property
    def has_marks(self) -> bool:
        return self.model.has_marks

    def check_window(self, window: Window) -> None:
        self.model.check_window(window)

    def rough_count(self, window: Window) -> tuple[float, float]:
        return self.model.rough_count(window)

    def mean_offspring(self) -> Float[Array, "types types"]:
        return self.model.mean_offspring()


def require_part(model: Any, name: str) -> Any:
    if not isinstance(model, AbstractProcess):
        raise TypeError(f"`{name}` must be a model, such as `Poisson(1.0)`; got {model!r:.80}.")
    return model


def operand(events: Any, verb: str, *, keeps_stretches: bool = False) -> Any:
    """Checks that an operation got one realisation with no history, and readies it.

    The result has clean padding, and is in the working precision.
    """
    if not keeps_stretches:
        require_unbroken(events, f"`{verb}`")
    if require_single(events).history is not None:
        raise ValueError(
            f"`{verb}` would leave the events' history as it was. Apply it before `split`, or drop "
            "the history with `dataclasses.replace(events, history=None)`."
        )
    return with_clean_padding(to_working_precision(events))
