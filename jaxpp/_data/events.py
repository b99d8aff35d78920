"""A realisation in time, padded to a fixed capacity."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._numerics.extended import Extended, to_working_precision
from .._numerics.failure import or_nan
from .._runtime.memory import standard_size
from .._runtime.modules import Module
from .._runtime.tracing import is_traced, require_untraced
from .columns import Labels
from .interval import Interval
from .io.frames import read_frame
from .io.listing import Listing
from .io.records import read_records
from .io.series import Column, declared_labels
from .io.stamps import Timing
from .io.tabulating import named
from .padded import from_padded
from .queries import count_within, gaps_of, is_rounded, split_at, warn_if_ambiguous
from .realisation import AbstractRealisation, live_rows, require_ok
from .status import Status
from .union import Union

_PURE = "`model.sample` to draw events there. Events built outside can be passed in"


@final
class Events(Module, AbstractRealisation):
    """Sorted event times in a window, or a batch of such sequences along a leading axis.

    Get one from `from_times`, `from_streams`, `from_frame` or `from_records`, or a model.

    Attributes:
        times: `[capacity]`, rounded to the working type. The first `count` are events, and the
            rest are finite padding on which no result depends.
        gaps: the time since the previous event or the window's start, free of that rounding.
        mask: which slots hold events.
        types: each event's type, numbered from 0. `labels` names them, if the data did.
        marks: an array or a dictionary of arrays with a row for each slot, or `None`.
        history: after `split`, the earlier events, which excite but are not scored.
        ok, status: whether the realisation is complete, and the `Status` that says why not.
    """

    _times: Extended
    count: Int[Array, "*batch"]
    window: Interval
    status: Int[Array, "*batch"]
    _types: Int[Array, "*batch capacity"] | None = None
    marks: PyTree | None = None
    # A history has room for the events that follow it, so the two join without a new shape.
    history: "Events | None" = None
    labels: Labels | None = eqx.field(static=True, default=None)

    @classmethod
    def from_times(
        cls,
        times: ArrayLike | Sequence[float],
        window: Any,
        *,
        unit: Any = None,
        types: Any = None,
        marks: Any = None,
        capacity: int | None = None,
        labels: Sequence[Any] | None = None,
    ) -> Self:
        """Build one sequence from an array of times, which need not be sorted.

        Args:
            times: numbers, dates or durations. Dates and durations are read as by `from_frame`.
            window: the `Interval`, or the pair of numbers or dates, in which they were observed.
            unit: the unit of time for dates and durations, such as `"days"`; by default seconds.
            types: each event's type. Whole numbers are used as they are, and text is numbered in
                sorted order.
            marks: an array with a row for each event, or a dictionary of such arrays.
            capacity: the number of slots. By default the count is rounded up to a standard size.
            labels: the types in the order that you want. Any other value is then an error.

        Returns:
            The events in order of time, with `types` and `marks` still aligned.

        Examples:
            >>> events = pp.Events.from_times([2.0, 0.5], pp.Interval(0, 3), types=["sell", "buy"])
            >>> events.to_numpy(), events.labels
            (array([0.5, 2. ]), ('buy', 'sell'))
        """
        require_untraced("Events.from_times", (), _PURE)
        numbers, interval = Timing(window, unit).read(Column.of(times, "`times`"))
        labels = declared_labels(types) if labels is None else labels
        listing = Listing.from_columns(numbers, interval, types, marks, labels)
        return cls._from_listing(listing, capacity)

    @classmethod
    def from_streams(
        cls,
        streams: Sequence[Any] | Mapping[Any, Any],
        window: Any,
        *,
        unit: Any = None,
        capacity: int | None = None,
    ) -> Self:
        """Build one sequence from an array of times for each type.

        Args:
            streams: a list of arrays, or a dictionary whose keys become the labels.
            window: as for `from_times`.
            unit: as for `from_times`.
            capacity: the number of slots. By default the count is rounded up to a standard size.

        Returns:
            The events of all the types, merged in order of time.
        """
        require_untraced("Events.from_streams", (), _PURE)
        return cls._from_listing(Listing.from_streams(streams, Timing(window, unit)), capacity)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: str,
        window: Any,
        unit: Any = None,
        types: str | None = None,
        marks: str | Sequence[str] | None = None,
        capacity: int | None = None,
        labels: Sequence[Any] | None = None,
        date_format: str | None = None,
    ) -> Self:
        """Build one sequence from the named columns of a table.

        Numbers in an `Interval` are taken as they are. Datetimes and dates as text need a `window`
        that is a pair of dates, and become the time since its start. Numbers in such a window are
        Unix times, in whichever of `unit`, s, ms, µs and ns first puts them inside it.

        Args:
            frame: a pandas, polars or Arrow frame, a dictionary of columns, or a list of rows.
            time: the name of the column of times.
            window: an `Interval`, or a pair of numbers or dates. A date that has no time zone is
                read in the column's.
            unit: the unit of time for dates, such as `"days"` or a `timedelta`. By default it is
                seconds.
            types: the name of the column of types.
            marks: the name of one column, or a list of names, which gives a dictionary of marks.
            capacity: the number of slots. By default the count is rounded up to a standard size.
            labels: as for `from_times`.
            date_format: as for `strptime`, for text that does not show its own order of day, month
                and year.

        Returns:
            The events in order of time.

        Examples:
            >>> frame = {"when": ["2020-01-02", "2020-01-04 12:00"], "size": [3.1, 4.2]}
            >>> window = ("2020-01-01", "2020-02-01")
            >>> pp.Events.from_frame(frame, time="when", window=window, unit="days").to_numpy()
            array([1. , 3.5])
        """
        require_untraced("Events.from_frame", (), _PURE)
        listing = read_frame(frame, time, Timing(window, unit, date_format), types, marks, labels)
        return cls._from_listing(listing, capacity)

    @classmethod
    def from_records(
        cls,
        records: Any,
        window: Any,
        *,
        capacity: int | None = None,
        labels: Sequence[Any] | None = None,
    ) -> Self:
        """Build a batch from EasyTPP's layouts.

        Args:
            records: a list of records, or a frame with a row for each. A record is a dictionary of
                lists, or a list with a dictionary for each event. Its times are in
                `"time_since_start"`, or else are the sums of `"time_since_last_event"`, and any
                types are in `"type_event"`.
            window: an `Interval` that all share, or a list with one for each record.
            capacity: the number of slots. By default the count is rounded up to a standard size.
            labels: as for `from_times`.

        Returns:
            A batch with a row for each record.
        """
        require_untraced("Events.from_records", (), _PURE)
        listings = read_records(records, window, labels)
        room = standard_size(max(len(x.times) for x in listings)) if capacity is None else capacity
        times, types, _ = jax.tree.map(lambda *x: np.stack(x), *(x.padded(room) for x in listings))
        counts = np.array([len(x.times) for x in listings], np.int32)
        windows = Interval(*np.transpose([x.window.to_numpy() for x in listings]))
        counts, status, types = jax.device_put((counts, np.zeros_like(counts), types))
        return cls(Extended.of(times), counts, windows, status, types, labels=listings[0].labels)

    @classmethod
    def from_padded(
        cls,
        times: ArrayLike | Extended,
        count: ArrayLike,
        window: Interval,
        *,
        types: ArrayLike | None = None,
        marks: PyTree | None = None,
    ) -> Self:
        """Wrap arrays that are already sorted and padded. This is a pure function, for `jit`.

        Args:
            times: `[capacity]`, or `[batch, capacity]`. The padding may hold anything.
            count: the number of events, or one number for each row.
            window: an `Interval`, with ends that all rows share or with a pair for each.
            types: whole numbers from 0, shaped like `times`.
            marks: an array, or a dictionary of arrays, whose shape begins with that of `times`.

        Returns:
            The events. A row has the status `OVERFLOW` if its count exceeds the capacity, and
            `INVALID_DATA` if its events are unsorted, outside the window or not finite.

        Examples:
            >>> pp.Events.from_padded(jnp.array([0.5, 1.5, 0.0]), 2, pp.Interval(0, 2)).to_numpy()
            array([0.5, 1.5])
        """
        return from_padded(cls, times, count, window, types, marks)

    @property
    def times(self) -> Float[Array, "*batch capacity"]:
        return self._times.high

    @property
    def exact_times(self) -> Extended:
        """`times` with every digit, as the methods of `jaxpp.extend` take them."""
        return self._times

    @property
    def gaps(self) -> Float[Array, "*batch capacity"]:
        return gaps_of(to_working_precision(self))

    @property
    def types(self) -> Int[Array, "*batch capacity"]:
        return jnp.zeros(self.times.shape, jnp.int32) if self._types is None else self._types

    @property
    def capacity(self) -> int:
        return self.times.shape[-1]

    def to_numpy(self) -> Any:
        """Return the times in float64, without padding or history.

        Returns:
            An array, or a list of arrays for a batch.

        Raises:
            ValueError: if a sequence is not `ok`.
        """
        return self._unpadded(self._times.to_numpy())

    def count_in(self, region: Interval | Sequence[Interval]) -> Int[Array, "*batch"]:
        """Count the events in part of the window.

        Args:
            region: an `Interval`, whose ends are inside it, or a list of them for their union.

        Returns:
            The count for each sequence, or −1 for one that is not `ok`.
        """
        return count_within(to_working_precision(self), Union.of(region, self.window))

    def time_to_next(self) -> Float[Array, "*batch"]:
        """Measure the wait from the window's start to the first event.

        Returns:
            The wait for each sequence. It is infinite if there is no event, and NaN if the sequence
            is not `ok`.
        """
        return or_nan(self.ok, jnp.where(self.count > 0, self.gaps[..., 0], jnp.inf))

    def count_quantiles(
        self, probability: ArrayLike, t: ArrayLike | None = None
    ) -> Int[np.ndarray, "..."]:
        """Quantiles of the cumulative count over a batch of paths, as for the band of a forecast.

        Args:
            probability: the levels, between 0 and 1.
            t: the times up to which events are counted. By default the whole window is.

        Returns:
            Counts, with the axes of `probability` and then those of `t`. They are over the batch's
            last axis, and any axis before that comes first.
        """
        if not self.count.ndim:
            raise ValueError("Quantiles need a batch of paths, from `forecast` or `simulate`.")
        if self.count.ndim > 1:
            return np.stack([paths.count_quantiles(probability, t) for paths in self])
        upto = np.asarray(np.inf if t is None else t, np.float64)
        counts = [np.searchsorted(times, upto, side="right") for times in self.to_numpy()]
        return np.quantile(
            counts, np.asarray(probability, np.float64), axis=0, method="inverted_cdf"
        )

    def split(self, t: Any) -> tuple["Events", "Events"]:
        """Cut the window in two, as for training and testing.

        Args:
            t: the time of the cut. A batch takes one for all, or one for each sequence.

        Returns:
            The events up to and including `t`, and the later ones with the rest as their history.
            The two log-likelihoods add up to that of the whole.

        Examples:
            >>> past, future = pp.Events.from_times([1.0, 2.0, 4.0], pp.Interval(0, 5)).split(3.0)
            >>> past.to_numpy(), future.to_numpy(), int(future.history.count)
            (array([1., 2.]), array([4.]), 2)
        """
        events = to_working_precision(self)
        if not is_traced(t) and np.asarray(t).dtype.kind not in "iuf":
            raise TypeError(
                f"`t` must be a number; got {t!r}. Events read from dates are timed from the "
                "window's start, in their `unit`, so give the time since then."
            )
        if np.shape(t) not in ((), self.count.shape):
            raise ValueError(
                f"`t` has shape {np.shape(t)}. Give one time, or one for each sequence."
            )
        warn_if_ambiguous(t, events)
        past, future = split_at(events, Extended.of(t), is_rounded(t))
        if not is_traced(past) and np.any(np.asarray(past.status)[np.asarray(self.status) == 0]):
            raise ValueError(f"Cannot split at {t}, which is outside the window, {self.window}.")
        return past, future

    def spread_ties(self, resolution: float) -> Self:
        """Spread each group of equal times evenly over the cell to which they were rounded.

        A pair ends up `resolution / 2` apart. At an end of the window, a group spreads over the
        part of that cell which is inside.

        Args:
            resolution: the width of the cell, which is centred on the rounded time.

        Returns:
            The same events with no ties. Those that were not tied have not moved.
        """
        require_untraced("spread_ties", self, "events that were spread before")
        require_ok(self)
        if self.count.ndim:
            spread = [events.spread_ties(resolution) for events in self]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *spread)
        events = self._from_listing(self._listing().spread_ties(resolution), self.capacity)
        return replace(events, history=self.history and self.history.spread_ties(resolution))

    def __repr__(self) -> str:
        return self._summary()

    @classmethod
    def _from_listing(cls, listing: Listing, capacity: int | None) -> Self:
        count = len(listing.times)
        times, types, marks = listing.padded(capacity)
        rest = (np.int32(count), np.int32(Status.OK), types, marks)
        count, status, types, marks = jax.device_put(rest)
        window = to_working_precision(listing.window)
        return cls(Extended.of(times), count, window, status, types, marks, None, listing.labels)

    def _listing(self) -> Listing:
        types, marks = jax.tree.map(
            lambda x: np.asarray(x)[: int(self.count)], (self._types, self.marks)
        )
        return Listing(self.to_numpy(), self.window, types, marks, self.labels)

    def _table(self) -> dict[str, Any]:
        columns = {"time": live_rows(self, self._times.to_numpy())}
        if self._types is None:
            return columns
        return columns | {"type": named(live_rows(self, self._types), self.labels)}

    def _columns(self) -> PyTree:
        """Everything that has a slot for each event."""
        return self._times, self._types, self.marks

    def _with_columns(self, columns: PyTree, **changes: Any) -> Self:
        times, types, marks = columns
        return replace(self, _times=times, _types=types, marks=marks, **changes)

    def _with_clean_padding(self) -> Self:
        """Put one sequence's unused slots at the window's end, with types and marks of zero."""
        times = self._times.where(self.mask, self.window.exact_end)
        return self._with_columns((times, *self._filled((self._types, self.marks))))

    def _emptied_unless(self, valid: Bool[Array, ""]) -> Self:
        """If not `valid`, no events in no time, which every model can score without a NaN."""

        def emptied(part: Events) -> Any:
            ends = (
                x.where(valid, self.window.exact_end)
                for x in (part.window.exact_start, part.window.exact_end)
            )
            return replace(part, count=jnp.where(valid, part.count, 0), window=Interval(*ends))

        return replace(emptied(self), history=self.history and emptied(self.history))


def counts_by_type(events: Events, types: int) -> Int[Array, " types"]:
    """The number of events of each type in one sequence. With `types=1` it is the total."""
    if types == 1:
        return events.count[None]
    return (
        jnp.zeros(types, jnp.int32).at[events.types].add(events.mask.astype(jnp.int32), mode="drop")
    )
