"""Numbers of events in consecutive bins."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import replaced, take
from .._numerics.extended import Extended
from .._runtime.modules import Module
from .._runtime.tracing import is_traced, require_untraced
from .columns import Labels, as_labels, as_numbers, reject_rows
from .events import Events
from .interval import Interval
from .io.dates import holds_dates, holds_durations, in_seconds, seconds_in
from .io.series import Column, narwhals
from .io.tabulating import Library, frame_from, named
from .io.timing import Timing
from .metadata import (
    HasMetadata,
    Metadata,
    in_own_unit,
    metadata_of,
    stacked_metadata,
    with_metadata,
)
from .realisation import require_ok, type_codes
from .status import PrecisionWarning
from .stretches import pairs_of, stretches_of

# Widths that differ by this share count as equal. Rounding may excuse up to the second share.
_EVEN, _COARSEST = 1e-4, 0.05
_IF_SEVERAL = "For several sequences, make one `Counts` for each and join them with `stack`."
_IF_MISSING = (
    "Put 0 where a bin had no events. Where it was not observed, cut the sequence there, and give "
    "`fit` a list of the pieces."
)


@final
class Counts(HasMetadata, Module):
    """How many events fell in each of a row of bins, when their times are not known.

    `fit` and `fit_each` take it. The constructor makes one sequence, so a second axis is always
    over types. For a batch, use `stack` or `from_events`.

    Args:
        counts: whole numbers, `[bins]` or `[bins, types]`, as a list, an array or a column. A frame
            or a dictionary has a column for each type, and its names become the labels.
        edges: the `bins + 1` increasing times at which the bins start and end. Python and NumPy
            numbers keep every digit in float32 mode too. Dates become the time since the first.
        labels: a name for each type. For a frame, they choose its columns and their order.
        unit: the unit of time for dates and durations, such as `"days"`; by default seconds.

    Attributes:
        counts: `[bins]` or `[bins, types]`. A batch has a leading axis, and pads its shorter
            sequences with empty bins of no width.
        labels: the names of the types, or `None`.

    Examples:
        >>> counts = pp.Counts([3, 0, 5], edges=[0.0, 1.0, 2.0, 4.0])
        >>> counts
        Counts(8 events in 3 uneven bins from 0.0 to 4.0)
        >>> round(float(pp.fit(pp.Poisson(1.0), counts).model.rate), 6)
        2.0
    """

    counts: Int[Array, "..."]
    _edges: Extended
    labels: Labels | None = eqx.field(static=True)

    def __init__(
        self, counts: Any, edges: Any, *, labels: Sequence[Any] | None = None, unit: Any = None
    ) -> None:
        require_untraced("Counts", (counts, edges), "`Counts` that were built outside")
        table, self.labels = _as_table(counts, None if labels is None else as_labels(labels))
        times = _as_edges(edges, unit)
        if len(times) != len(table) + 1:
            hint = " The bins go along the first axis." * (table.shape[1:] == (len(times) - 1,))
            raise ValueError(
                f"Mismatched lengths: `counts` has {len(table)} bins and there are {len(times)} "
                f"`edges`. Give one more edge than bins, so that the last bin has an end.{hint}"
            )
        self.counts, self._edges = jax.device_put(table), Extended.of(times)

    @classmethod
    def from_events(
        cls, events: Events, edges: Any, *, labels: Sequence[Any] | None = None
    ) -> Self:
        """Count events in bins. Each bin holds its start, and the last one its end too.

        Args:
            events: one sequence or a batch. Marks, history and events outside the edges are left
                out.
            edges: increasing times or dates, which all the sequences of a batch share. They must be
                within the window, and within one of its stretches if it has gaps.
            labels: a name for each type, if the events have only numbered them. Without any, there
                is a column for each number up to the highest that occurs.

        Returns:
            `Counts`, which is a batch with the same `ids` if `events` is one.

        Examples:
            >>> events = pp.Events.from_times([0.5, 1.0, 1.5, 3.0], pp.Interval(0, 3))
            >>> pp.Counts.from_events(events, [0, 1, 2, 3]).counts.tolist()
            [1, 2, 1]
        """
        require_untraced("Counts.from_events", (events, edges), "`Counts` that were built outside")
        if not isinstance(events, Events) or events.ndim > 1:
            raise TypeError(
                "`events` must be `Events`: one sequence, or a batch with one axis from `stack`; "
                f"got {events!r:.80}."
            )
        require_ok(events)
        times = _as_edges(in_own_unit(events, edges, "edges"))
        _check_observed(times, events)
        stamps = np.atleast_2d(events.exact_times.to_numpy())
        live = np.arange(events.capacity) < np.reshape(np.asarray(events.count), (-1, 1))
        codes = np.atleast_2d(np.asarray(events.types))
        labels = _labels_for(events, labels, highest := codes.max(where=live, initial=0))
        rows, slots = np.nonzero(live & (stamps >= times[0]) & (stamps <= times[-1]))
        bins = np.searchsorted(times[1:-1], stamps[rows, slots], side="right")
        table = np.zeros((len(live), len(times) - 1, len(labels or ()) or highest + 1), np.int32)
        np.add.at(table, (rows, bins, codes[rows, slots]), 1)
        table = table[..., 0] if type_codes(events) is None and labels is None else table
        first = cls(table[0], times, labels=labels)
        counts = _holding(first, table, np.tile(times, (len(table), 1))) if events.ndim else first
        metadata = metadata_of(events)
        return with_metadata(counts, metadata and Metadata(metadata.rows, metadata.ids, None))

    @property
    def edges(self) -> Float[np.ndarray, "*batch bins+1"]:
        """The edges in NumPy's float64, with every digit. Under `jit`, use `exact_edges`."""
        require_untraced("Counts.edges", self, "`exact_edges`")
        return self._edges.to_numpy()

    @property
    def exact_edges(self) -> Extended:
        """`edges` as the methods of `jaxpp.extend` take times."""
        return self._edges

    @property
    def window(self) -> Interval:
        """The interval from the first edge to the last."""
        return Interval(self._edges[..., 0], self._edges[..., -1])

    @property
    def ndim(self) -> int:
        """The number of batch axes: 0 for one sequence, whatever its types, and 1 for a batch."""
        return len(self._edges.shape) - 1

    def to_frame(self, library: Library | None = None) -> Any:
        """Make a table with a row for each bin and type.

        Args:
            library: as for `Events.to_frame`.

        Returns:
            A frame with the columns `start`, `end` and `count`. Types add a column `type`, and a
            batch a column `sequence` and any `id`.
        """
        table, edges = tables_of(self)
        rows, bins, types = np.nonzero(np.broadcast_to(np.diff(edges)[..., None] > 0, table.shape))
        columns: dict[str, Any] = {"sequence": rows} if self.ndim else {}
        columns |= {"id": named(rows, self.ids)} if self.ndim and self.ids else {}
        columns |= {"start": edges[rows, bins], "end": edges[rows, bins + 1]}
        if self.counts.ndim > self.ndim + 1:
            columns["type"] = named(types, self.labels)
        return frame_from(columns | {"count": table[rows, bins, types]}, library)

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("Only a batch has a length. The number of bins is `len(x.counts)`.")
        return len(self.counts)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        """One sequence of a batch without its padding, or a smaller batch."""
        if not self.ndim:
            raise TypeError("Only a batch can be indexed. For single bins, use `.counts`.")
        table, edges = (
            np.asarray(self.counts)[index],
            take(jax.device_get(self._edges), index),
        )
        times = edges.to_numpy()
        if times.ndim == 1:
            bins = np.count_nonzero(np.diff(times))
            table, times = table[:bins], times[: bins + 1]
        metadata = metadata_of(self)
        return with_metadata(_holding(self, table, times), metadata and metadata.taken(index))

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.counts) or self.counts.dtype.kind != "i":
            return eqx.tree_pformat(self)
        table, edges = tables_of(self)
        total, bins = table.sum(), np.count_nonzero(np.diff(edges))
        if self.ndim:
            facts = [f"batch of {len(table)}", f"{total} events in {bins} bins"]
        else:
            width = even_width(edges[0])
            kind = "uneven bins" if width is None else f"bins of width {width:.6g}"
            facts = [f"{total} events in {bins} {kind} from {edges[0, 0]} to {edges[0, -1]}"]
        facts += [f"{table.shape[2]} types"] * (table.shape[2] > 1 and not self.labels)
        return f"Counts({', '.join(facts + [f'labels={self.labels}'] * bool(self.labels))})"


def tables_of(
    counts: Counts,
) -> tuple[Int[np.ndarray, "sequences bins types"], Float[np.ndarray, "sequences bins+1"]]:
    """The counts and the edges on the host, with an axis for sequences and for types."""
    edges = counts.edges.reshape(-1, counts.exact_edges.shape[-1])
    return np.asarray(counts.counts, np.int64).reshape(len(edges), edges.shape[1] - 1, -1), edges


def holds_counts(data: Any) -> bool:
    """Whether it is `Counts`, or a list that has any."""
    return any(isinstance(x, Counts) for x in (data if isinstance(data, list | tuple) else [data]))


def stack_counts(items: Sequence[Any]) -> Counts:
    """Join single `Counts` into a batch."""
    first = items[0]
    for index, item in enumerate(items):
        if not isinstance(item, Counts) or item.ndim:
            raise TypeError(
                f"Item {index} is not a single `Counts`. Bin any events with `Counts.from_events`, "
                "and unpack a batch with `*batch`."
            )
        if (item.counts.shape[1:], item.labels) != (first.counts.shape[1:], first.labels):
            raise ValueError(
                f"Sequence {index} has counts of shape {item.counts.shape} and the labels "
                f"{item.labels}, but sequence 0 has {first.counts.shape} and {first.labels}. Give "
                "every sequence the same types, in the same order."
            )
    bins = max(len(x.counts) for x in items)
    table = np.zeros((len(items), bins, *first.counts.shape[1:]), np.int32)
    for row, item in zip(table, items, strict=True):
        row[: len(item.counts)] = item.counts
    edges = [np.pad(x.edges, (0, bins - len(x.counts)), "edge") for x in items]
    metadata = stacked_metadata([metadata_of(x) for x in items])
    return with_metadata(_holding(first, table, np.stack(edges)), metadata)


def even_width(edges: Float[np.ndarray, " bins+1"]) -> float | None:
    """The width that the bins share, up to the rounding of their edges, or else `None`."""
    width = (edges[-1] - edges[0]) / (len(edges) - 1)
    return float(width) if np.abs(np.diff(edges) - width).max() <= _slack(edges, width) else None


def _slack(edges: np.ndarray, width: float) -> float:
    """How far rounding may have moved the edge of a bin of this width."""
    return max(_EVEN * width, min(4 * _resolution(edges), _COARSEST * width))


def _resolution(edges: np.ndarray) -> float:
    """The spacing of floats at the furthest edge: of float32 ones, if those hold every edge."""
    with np.errstate(over="ignore"):
        single = edges.astype(np.float32)
    return float(np.spacing(np.abs(single if np.all(single == edges) else edges).max()))


def _holding(like: Any, table: np.ndarray, edges: np.ndarray) -> Any:
    return replaced(like, counts=jax.device_put(table), _edges=Extended.of(edges))


def _as_table(counts: Any, labels: Labels | None) -> tuple[np.ndarray, Labels | None]:
    if (columns := _columns_of(counts)) is not None:
        labels = as_labels(list(columns)) if labels is None else labels
        if lacking := [x for x in labels if x not in columns]:
            raise ValueError(
                f"`counts` has no column {lacking[0]!r}. Choose `labels` among {list(columns)}."
            )
        parts = [as_numbers(columns[x], f"Column {x!r}") for x in labels]
        table = as_numbers(parts, "`counts`", "Give each type a count for every bin.").T
    else:
        table = as_numbers(counts, "`counts`", _IF_SEVERAL)
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(
            f"`counts` must be `[bins]` or `[bins, types]`, and not empty; got shape "
            f"{table.shape}. {_IF_SEVERAL}"
        )
    if labels is not None and len(labels) != (types := table.size // len(table)):
        raise ValueError(f"`counts` has {types} type(s), so give as many `labels`; got {labels}.")
    values = table.astype(np.float64)
    problems = {
        "missing, NaN or infinite": (~np.isfinite(values), _IF_MISSING),
        "negative": (values < 0, "Give the number of events in each bin, not a change or a code."),
        "fractional": (
            values != np.floor(values),
            "Give whole numbers of events, not rates or averages.",
        ),
        "too large": (values >= 2**31, "Use narrower bins, of fewer than 2³¹ events."),
    }
    for problem, (is_bad, remedy) in problems.items():
        reject_rows(is_bad, table, "`counts`", problem, remedy)
    return values.astype(np.int32).reshape(
        table.shape if labels is None else (len(table), -1)
    ), labels


def _columns_of(counts: Any) -> Mapping[Any, Any] | None:
    if isinstance(counts, Mapping):
        return counts
    if isinstance(counts, list | tuple | np.ndarray | jax.Array):
        return None
    frame = narwhals().from_native(counts, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals().LazyFrame) else frame
    return frame.to_dict() if isinstance(frame, narwhals().DataFrame) else None


def _as_edges(edges: Any, unit: Any = None) -> Float[np.ndarray, " bins+1"]:
    values = (column := Column.of(edges, "`edges`")).values
    if holds_dates(values) and values.ndim == 1:
        # An instant as the window gives the time since it. Any zone is the column's own.
        first = np.datetime_as_string(values[0], timezone="UTC") if column.zone else values[0]
        values = Timing([(first, first)], unit).convert(column)[0]
    elif holds_durations(values):
        values = in_seconds(values) / seconds_in(unit)
    given = as_numbers(values, "`edges`")
    if given.ndim != 1 or len(given) < 2:
        raise ValueError(
            f"`edges` must be a row of at least two times; got shape {given.shape}. For even bins, "
            "use `np.linspace(start, end, bins + 1)`."
        )
    times = given.astype(np.float64)
    reject_rows(~np.isfinite(times), times, "`edges`", "infinite", "Give each bin finite ends.")
    resolution = _resolution(times) if given.dtype == np.float32 else 0.0
    is_coarse = resolution > _COARSEST * np.median(np.abs(np.diff(times)))
    cure = "Pass them as a NumPy float64 array, never having been a JAX float32 array."
    remedy = (
        f"They have lost precision. {cure}" if is_coarse else "Sort the bins, and drop repeats."
    )
    is_early = np.append(False, np.diff(times) <= 0)
    reject_rows(is_early, times, "`edges`", "not strictly increasing", remedy)
    if is_coarse:
        message = f"`edges` has lost precision: float32 resolves only {resolution:.3g}. {cure}"
        warnings.warn(message, PrecisionWarning, stacklevel=4)
    return times


def _check_observed(edges: np.ndarray, events: Events) -> None:
    start, end = events.window.to_numpy()
    before, after = (_slack(edges, width) for width in np.diff(edges)[[0, -1]])
    if edges[0] < start.max() - before or edges[-1] > end.min() + after:
        raise ValueError(
            f"The edges run from {edges[0]} to {edges[-1]}, outside the window [{start.max()}, "
            f"{end.min()}] in which the events were observed. Keep the edges within it, and bin "
            "sequences with different windows one by one."
        )
    if stretches_of(events) is None:
        return
    for pairs in (x for own in (events if events.ndim else [events]) for x in pairs_of(own)):
        if np.sum(np.diff(pairs.clip(edges[0], edges[-1]))) < np.ptp(edges) - before - after:
            raise ValueError(
                f"The edges run from {edges[0]} to {edges[-1]}, over time that is not scored. "
                "Bin each stretch on its own, and give `fit` their list."
            )


def _labels_for(events: Events, labels: Sequence[Any] | None, highest: int) -> Labels | None:
    if labels is None:
        return events.labels
    if events.labels not in (None, named_types := as_labels(labels)) or len(labels) <= highest:
        raise ValueError(
            f"`labels` must name each of the events' types, {events.labels or range(highest + 1)}, "
            f"in order; got {named_types}. Leave it out for events that have labels."
        )
    return named_types
