"""Group sequences of similar length, so that a minibatch is not mostly padding."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from .._numerics import limits
from .._numerics.arrays import take
from .._numerics.extended import to_working_precision
from .._numerics.limits import whole_number
from .._numerics.variates import generator_from, require_key
from .._runtime.devices import to_host
from .._runtime.tracing import require_untraced
from .checks import require_events
from .events import Events
from .interval import during
from .realisation import require_ok
from .stacking import resized, stack

Rows = Int[np.ndarray, " rows"]

# A further bucket is another program to compile, so it must save this share of all the slots.
_WORTH_A_BUCKET = 0.1
_MOST_BUCKETS, _SCORING_BUCKETS = 6, 2


class Bucket(NamedTuple):
    """Sequences at one capacity, on the host. The last row is empty, and fills any spare places."""

    sequences: Events

    @property
    def size(self) -> int:
        return len(self.sequences) - 1

    @property
    def slots(self) -> int:
        """The capacity of a sequence together with its history."""
        return (self.sequences.history or self.sequences).capacity

    def take(self, rows: Rows) -> Events:
        return take(self.sequences, rows)

    def in_order(self, most: int, multiple: int = 1) -> Int[np.ndarray, "batches rows"]:
        """Every row once, in batches of equal size: at most `most`, rounded up to a `multiple`."""
        return self._cut(np.arange(self.size), most, multiple)

    def shuffled(
        self, random: np.random.Generator, most: int, multiple: int = 1
    ) -> Int[np.ndarray, "batches rows"]:
        """`in_order`, but at random."""
        return self._cut(random.permutation(self.size), most, multiple)

    def _cut(self, rows: Rows, most: int, multiple: int) -> Int[np.ndarray, "batches rows"]:
        batches = -(-self.size // most)
        filled = np.pad(rows, (0, -self.size % batches), constant_values=self.size)
        dealt = filled.reshape(-1, batches).T
        return np.pad(dealt, ((0, 0), (0, -dealt.shape[1] % multiple)), constant_values=self.size)


def bucketed(batch: Events, most: int = _MOST_BUCKETS) -> list[Bucket]:
    """Sort a batch on the host into at most `most` buckets."""
    lengths = np.asarray(batch.count + (batch.history.count if batch.history else 0))
    capacities = _capacities(lengths, most)
    homes = np.searchsorted(capacities, lengths)
    return [
        _bucket(take(batch, homes == index), capacity) for index, capacity in enumerate(capacities)
    ]


def scoring_batches(batch: Events, slots: int, multiple: int = 1) -> list[Events]:
    """Every sequence once, in batches of about so many slots, with a `multiple` of rows."""
    return [
        bucket.take(rows)
        for bucket in bucketed(batch, _SCORING_BUCKETS)
        for rows in bucket.in_order(max(1, slots // bucket.slots), multiple)
    ]


def shuffled_epoch(
    random: np.random.Generator, buckets: list[Bucket], size: int, multiple: int = 1
) -> list[tuple[int, Rows]]:
    """The minibatches of one pass through the data, each as its bucket and its rows there."""
    each = [x.shuffled(random, size, multiple) for x in buckets]
    batches = [(index, rows) for index, own in enumerate(each) for rows in own]
    return [batches[k] for k in random.permutation(len(batches))]


def minibatches(
    key: PRNGKeyArray, events: Events | Sequence[Events], batch_size: int
) -> Iterator[Events]:
    """Go once through ragged sequences at random, in minibatches of similar length.

    The sequences are sorted into at most six buckets by length, each with a capacity of its own. A
    minibatch comes from one bucket, so a function under `jit` compiles once for each bucket.

    To keep that one shape, some minibatches end in an empty sequence on a window of no length,
    whose log-likelihood is 0. So divide a loss by a constant or by the number of events.

    Args:
        key: a JAX random key, which sets the order. Use a new one for each epoch.
        events: a batch, or a list of sequences.
        batch_size: the most sequences in a minibatch.

    Returns:
        An iterator of batches, in which every sequence comes exactly once.

    Examples:
        >>> each = [pp.Events.from_times(np.arange(n), (0, n)) for n in (3, 5, 900, 1000)]
        >>> sorted(x.times.shape for x in pp.minibatches(jax.random.key(0), each, 2))
        [(2, 16), (2, 1024)]
    """
    require_untraced("minibatches", (key, events), "it outside the step that you compile")
    random = generator_from(require_key(key))
    size = whole_number(batch_size, "batch_size", limits.PATHS)
    batch = stack(events) if isinstance(events, list | tuple) else events
    batch = to_host(to_working_precision(require_events(batch)))
    if batch.ndim != 1 or not len(batch):
        raise ValueError(
            f"`minibatches` takes a batch with one axis that is not empty; got shape {batch.shape}."
        )
    require_ok(batch)
    buckets = bucketed(batch)
    epoch = shuffled_epoch(random, buckets, size)
    return (jax.device_put(buckets[index].take(rows)) for index, rows in epoch)


def _capacities(lengths: Int[np.ndarray, " sequences"], most: int) -> tuple[int, ...]:
    """The capacities, among 16, 24, 32, 48, ..., that leave the least padding."""
    sizes = np.ravel([(2 << k, 3 << k) for k in range(3, 31)])
    needed, counts = np.unique(sizes[np.searchsorted(sizes, lengths)], return_counts=True)

    def slots(capacities: tuple[int, ...]) -> int:
        return int(np.array(capacities)[np.searchsorted(capacities, needed)] @ counts)

    *smaller, largest = needed.tolist()
    best = (largest,)
    for others in range(1, min(most, len(needed))):
        found = min(((*x, largest) for x in itertools.combinations(smaller, others)), key=slots)
        if slots(found) > (1 - _WORTH_A_BUCKET) * slots(best):
            break
        best = found
    return best


def _bucket(batch: Events, capacity: int) -> Bucket:
    batch = take(batch, np.append(np.arange(len(batch)), 0))
    is_real = np.arange(len(batch)) < len(batch) - 1
    end = batch.window.exact_end

    def fitted(part: Events) -> Events:
        ends = (
            x.map(lambda own, other: np.where(is_real, own, other), end)
            for x in (part.window.exact_start, part.window.exact_end)
        )
        window = during(part.window, *ends)
        return resized(replace(part, count=part.count * is_real, window=window), capacity)

    return Bucket(replace(fitted(batch), history=batch.history and fitted(batch.history)))
