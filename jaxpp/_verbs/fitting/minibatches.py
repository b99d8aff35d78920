"""Lay out the data, and choose the minibatches, for an optimiser's steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int, PyTree

from ..._data.datasets import Datasets, queued
from ..._numerics.arrays import take


class DeviceData(NamedTuple):
    """A pool's sequences as the devices hold them, or else a row of sequences for each search."""

    sequences: PyTree
    # The dataset of each search. Some are repeated, so that each device has as many.
    rows: Int[np.ndarray, " searches"]
    events: Float[np.ndarray, " searches"]

    @classmethod
    def of(cls, data: Datasets, counts: Int[np.ndarray, " datasets"]) -> Self:
        if data.count == 1:
            pool = take(data.sequences, None) if data.is_lone else data.sequences
            return cls(data.devices.joined(pool), np.zeros(1, int), counts.astype(float))
        rows = np.resize(np.arange(data.count), data.count + -data.count % data.devices.count)
        sequences = data.devices.put(take(data.grouped(data.sequences), rows))
        return cls(sequences, rows, counts[rows].astype(float))


class Minibatches(NamedTuple):
    """For each step, the rows that each device takes of its own, and what they count for."""

    slots: Int[Any, "steps devices*width"]
    weights: Float[Any, "steps devices*width"]


def minibatches(data: Datasets, size: int | None, steps: int) -> Iterator[Minibatches]:
    """Yield the minibatches of `steps` steps at a time. The devices do not change them."""
    total, random, order = data.sequences_each, np.random.default_rng(0), np.zeros(0, int)
    while size is None or size >= total:
        yield _by_device(data, np.arange(total)[None])
    while True:
        while len(order) < steps * size:
            order = np.append(order, random.permutation(total))
        taken, order = np.split(order, [steps * size])
        yield _by_device(data, taken.reshape(-1, size))


def _by_device(data: Datasets, members: Int[np.ndarray, "steps size"]) -> Minibatches:
    steps, size = members.shape
    weight, devices = data.sequences_each / size, data.devices.count
    if data.count > 1 or devices == 1:
        return Minibatches(members, np.full(members.shape, weight))
    owners, slots = data.places(members)
    queues = [queued(x, devices) for x in owners]
    width = max(x.shape[1] for x in queues)
    # Shuffles differ in their fullest device, and each new width is compiled.
    width = width if steps == 1 else min(size, 1 << (width - 1).bit_length())
    tasks = np.stack(
        [np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=-1).ravel() for x in queues]
    )
    return Minibatches(np.take_along_axis(slots, tasks, 1), np.where(tasks < 0, 0.0, weight))
