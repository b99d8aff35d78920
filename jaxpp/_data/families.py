"""A realisation together with its family trees."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .._numerics.arrays import take
from .events import Events
from .io.tabulating import Library
from .realisation import frame_with

# What stands for a parent that is not among the events.
IMMIGRANT, BEFORE_WINDOW = -1, -2
# What stands for NaN among parents.
UNKNOWN = -3


@final
class Families(eqx.Module):
    """Events with their descent. The arrays have a slot for each of the events' own.

    Attributes:
        parent: the parent's slot, −1 for an immigrant or for padding, or −2 if the parent came
            before the window.
        generation: 0 for an immigrant, 1 for its children, and so on.
        family: the slot of the family's first event in the window, or −1 for padding.
    """

    events: Events
    parent: Int[Array, "*batch capacity"]
    generation: Int[Array, "*batch capacity"]
    family: Int[Array, "*batch capacity"]

    def to_frame(self, library: Library | None = None) -> Any:
        """Make the table of `events.to_frame`, with the parent, generation and family as columns.

        Args:
            library: as for `Events.to_frame`.

        Returns:
            A frame, in which a slot is the number of a row within its own sequence.
        """
        descent = {"parent": self.parent, "generation": self.generation, "family": self.family}
        return frame_with(self.events, descent, library)

    def __len__(self) -> int:
        return len(self.events)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Families":
        """One realisation of a batch, or a smaller batch."""
        rows = np.asarray(index) if isinstance(index, list) else index
        return Families(
            self.events[index], *take((self.parent, self.generation, self.family), rows)
        )
