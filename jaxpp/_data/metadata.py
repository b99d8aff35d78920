"""What events remember beside their arrays: their identifiers, and the dates that they came as.

This is no part of the pytree. As static data it would compile every program again for each new
start date, and as leaves it would change the files that Equinox writes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Int

from .._numerics.arrays import replaced
from .._runtime.tracing import is_traced
from .io.calendar import Calendar, holds_dates_or_durations

Data = TypeVar("Data")


class Metadata(NamedTuple):
    """`rows` is shaped like the batch, and says which id and which origin each sequence has."""

    rows: Int[np.ndarray, "*batch"]
    ids: tuple[Any, ...] | None
    calendar: Calendar | None

    @classmethod
    def of(cls, ids: tuple[Any, ...] | None, calendar: Calendar | None) -> Self | None:
        """For a batch with one axis."""
        if ids is None and calendar is None:
            return None
        return cls(np.arange(len(calendar.seconds if calendar else ids or ())), ids, calendar)

    def taken(self, index: Any) -> Self:
        """For `batch[index]`, and with nothing left of the other sequences."""
        kept, rows = np.unique(self.rows[index], return_inverse=True)
        ids = self.ids and tuple(self.ids[x] for x in kept)
        return type(self)(np.asarray(rows), ids, self.calendar and self.calendar.taken(kept))

    def repeated(self, n: int) -> Self:
        """For `n` paths that continue each sequence."""
        return self._replace(rows=np.broadcast_to(self.rows[..., None], (*self.rows.shape, n)))


class HasMetadata:
    """A base that keeps it in a slot, since Equinox's pytrees depend on the size of `__dict__`."""

    __slots__ = ("_metadata",)

    @property
    def ids(self) -> Any:
        """The identifier of each sequence of a batch, as a tuple, or that of one sequence.

        It is `None` unless the events came from `from_frame` with `by`.
        """
        if (metadata := metadata_of(self)) is None or not (ids := metadata.ids):
            return None
        rows = metadata.rows
        return tuple(ids[x.flat[0]] for x in rows) if rows.ndim else ids[rows]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_metadata": own} if (own := metadata_of(self)) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


def stacked_metadata(each: Sequence[Metadata | None]) -> Metadata | None:
    """What single sequences all have."""
    if len(known := [x for x in each if x is not None]) < len(each):
        return None
    ids, calendars = [x.ids[0] for x in known if x.ids], [x.calendar for x in known if x.calendar]
    return Metadata.of(
        tuple(ids) if len(ids) == len(each) else None,
        Calendar.joined(calendars) if len(calendars) == len(each) else None,
    )


def metadata_of(data: Any) -> Metadata | None:
    return getattr(data, "_metadata", None)


def with_metadata(data: Data, metadata: Metadata | None) -> Data:
    """A copy of the data that has it, as any history does."""
    if metadata is None:
        return data
    history = getattr(data, "history", None)
    copy = replaced(data, history=with_metadata(history, metadata)) if history else replaced(data)
    object.__setattr__(copy, "_metadata", metadata)
    return copy


def ids_of(data: Any) -> list[Any] | None:
    """The identifier of each sequence, in a flat list."""
    if (metadata := metadata_of(data)) is None or not metadata.ids:
        return None
    return [metadata.ids[x] for x in metadata.rows.flat]


def calendar_of(data: Any) -> Calendar | None:
    """With origins that are shaped like the batch."""
    metadata = metadata_of(data)
    return metadata and metadata.calendar and metadata.calendar.taken(metadata.rows)


def require_calendar(events: Any, subject: str) -> Calendar:
    if (calendar := calendar_of(events)) is None:
        raise TypeError(
            f"{subject}, since these events have no dates. They keep them if their `window` was a "
            "pair of dates, but not through `jit` or another function of JAX. If their zero is a "
            "date, work in the time since then."
        )
    return calendar


def in_own_unit(events: Any, t: Any, name: str, *, each: bool = False) -> Any:
    """Dates or durations as numbers on the events' scale. Numbers are left as they are.

    With `each`, `t` has one entry or one for each sequence. Otherwise all must share an origin.
    """
    if is_traced(t) or not holds_dates_or_durations(t):
        return t
    calendar = require_calendar(events, f"`{name}` must be a number")
    if not each and (calendar := calendar.common()) is None:
        raise ValueError(
            f"`{name}` must be a number, since the sequences are timed from different dates. "
            "Take one with `batch[i]`."
        )
    return calendar.numbers(t, name)
