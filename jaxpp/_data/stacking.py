"""Join sequences of different lengths into a batch, and resize batches, on the host."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from .._numerics.arrays import replaced
from .._numerics.extended import to_working_precision
from .._runtime.tracing import require_untraced
from .columns import Labels
from .counts import Counts, stack_counts
from .events import Events
from .interval import during
from .io.periods import as_columns
from .located import coords_of
from .metadata import metadata_of, stacked_metadata, with_metadata
from .points import Points, in_equal_window
from .realisation import columns_of, type_codes, with_columns
from .stretches import ScoredStretches, stretches_of
from .windows import as_alike

Data = TypeVar("Data", Events, Points, Counts)


def stack(sequences: Iterable[Data]) -> Data:
    """Join sequences or patterns into a batch. They may differ in length, capacity and window.

    Args:
        sequences: single `Events` or single `Points`, all with the same columns. Types with labels
            are matched by label, so a sequence need not contain every type. Or single `Counts`.

    Returns:
        A batch with a row for each, at the largest of their capacities.

    Examples:
        >>> each = [pp.Events.from_times(x, pp.Interval(0, 3)) for x in ([1.0], [0.5, 2.0])]
        >>> pp.stack(each).count.tolist()
        [1, 2]
    """
    items: Any = list(sequences)
    require_untraced("stack", items, "`jax.vmap` over `model.sample`, which gives a batch")
    if not items:
        raise ValueError("`stack` needs at least one sequence.")
    if isinstance(items[0], Counts):
        return stack_counts(items)  # pyright: ignore
    kind = Points if isinstance(items[0], Points) else Events
    for index, item in enumerate(items):
        if not isinstance(item, kind) or item.count.ndim:
            raise TypeError(
                f"Item {index} is not a single `{kind.__name__}`. Build each with "
                "`Events.from_times` or `Points.from_coords`, and unpack a batch with `*batch`."
            )
    metadata = stacked_metadata([metadata_of(x) for x in items])
    items = jax.device_get(to_working_precision(items))
    _check_alike(items)
    labels = _common_labels(items)
    if kind is Points:
        return jax.device_put(_stack_patterns([_relabelled(item, labels) for item in items]))
    items = _in_alike_regions(items)
    batch = replace(_stack(items, labels), _stretches=_stacked_stretches(items, labels))
    return with_metadata(jax.device_put(batch), metadata)


def resized(events: Any, capacity: int) -> Any:
    """Cut or extend the padding of events on the host. Every event must fit."""
    axis = events.count.ndim
    spare = capacity - events.capacity

    def resize(column: Any, filler: Any = 0) -> np.ndarray:
        if spare <= 0:
            return column[(slice(None),) * axis + (slice(capacity),)]
        shape = (*column.shape[:axis], spare, *column.shape[axis + 1 :])
        return np.concatenate([column, np.full(shape, filler, column.dtype)], axis)

    places, *others = columns_of(events)[:3]
    if isinstance(events, Points):
        coords = places.map(lambda word: resize(word, word[..., -1:, :]))
        return with_columns(events, (coords, *jax.tree.map(resize, others)))
    times = jax.tree.map(
        lambda word, end: resize(word, end[..., None]), events.exact_times, events.window.exact_end
    )
    coords = jax.tree.map(lambda word: resize(word, word[..., -1:, :]), columns_of(events)[3:])
    return with_columns(events, (times, *jax.tree.map(resize, others), *coords))


def _stack_patterns(items: list[Points]) -> Points:
    if not (windows := as_alike([item.window for item in items])):
        raise ValueError(
            "The patterns must have windows of one kind and dimension, and polygons as many "
            "corners and pieces."
        )
    capacity = max(item.capacity for item in items)
    alike = [in_equal_window(resized(x, capacity), y) for x, y in zip(items, windows, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *alike)


def _in_alike_regions(items: list[Any]) -> list[Events]:
    if coords_of(items[0]) is None:
        return items
    if not (regions := as_alike([x.window.region for x in items])):
        raise ValueError(
            "The sequences must have regions of one kind, and polygons as many corners and pieces."
        )

    def moved(events: Any, region: Any) -> Any:
        history = events.history and moved(events.history, region)
        return replace(events, window=replaced(events.window, region=region), history=history)

    return [moved(*x) for x in zip(items, regions, strict=True)]


def _stack(items: list[Events], labels: Labels | None) -> Events:
    capacity = max(item.capacity for item in items)
    history = None
    if any(item.history for item in items):
        history = _stack([item.history or _empty_history(item) for item in items], labels)
    alike = [resized(_relabelled(item, labels), capacity) for item in items]
    alike = [replace(item, history=None, _stretches=None) for item in alike]
    return replace(jax.tree.map(lambda *leaves: np.stack(leaves), *alike), history=history)


def _stacked_stretches(items: list[Events], labels: Labels | None) -> ScoredStretches | None:
    if all(stretches_of(item) is None for item in items):
        return None
    each = [item.stretches for item in items]
    by_type = [x if isinstance(x, dict) else {None: x} for x in each]
    needed = max(map(len, by_type))
    return ScoredStretches.of([as_columns(x, labels, needed, "stretches") for x in by_type])


def _empty_history(events: Events) -> Events:
    start = events.window.exact_start
    return replace(
        events, count=np.zeros_like(events.count), window=during(events.window, start, start)
    )


def _common_labels(items: list[Events]) -> Labels | None:
    distinct = list(dict.fromkeys(item.labels for item in items if item.labels is not None))
    if not distinct:
        return None
    union = {label for labels in distinct for label in labels}
    # Keep an order that the user chose, if one covers every type.
    covering = [labels for labels in distinct if len(labels) == len(union)]
    return covering[0] if covering else tuple(sorted(union, key=lambda x: (type(x).__name__, x)))


def _relabelled(events: Any, labels: Labels | None) -> Any:
    if labels is None or events.labels == labels:
        return events
    codes = np.array([*map(labels.index, events.labels or ()), 0], np.int32)
    return with_columns(
        events,
        (columns_of(events)[0], codes.take(events.types, mode="clip"), events.marks),
        labels=labels,
    )


def _check_alike(items: list[Events]) -> None:
    def describe(events: Events) -> str:
        marks = jax.tree.map(lambda column: list(column.shape[1:]), events.marks)
        types = "no types" if type_codes(events) is None else "types"
        types += ", places" * (coords_of(events) is not None)
        return f"{types} and " + ("no marks" if marks is None else f"marks of shape {marks}")

    first = describe(items[0])
    labelled = any(item.labels is not None for item in items)
    for index, item in enumerate(items):
        if describe(item) != first:
            raise ValueError(
                f"Sequence {index} has {describe(item)}, but sequence 0 has {first}. Give every "
                "sequence the same columns."
            )
        if (
            labelled
            and item.labels is None
            and (item.count or (item.history and item.history.count))
        ):
            raise ValueError(
                f"Sequence {index} has numbered types, but others have labels. Pass the same "
                "`labels` when building each."
            )
