"""Run independent compiled calls on every core: XLA gives one loop only one."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from .arrays import float_dtype

Job = TypeVar("Job")
Result = TypeVar("Result")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """`map(work, jobs)`. Closing the iterator abandons the jobs not yet begun."""
    workers = min(core_count(), len(jobs)) if on_cpu() else 1
    if workers <= 1:
        yield from map(work, jobs)
        return

    # JAX's settings belong to a thread.
    x64, device = float_dtype() == np.float64, jax.config.values["jax_default_device"]

    def work_with_settings(job: Job) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(job)

    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(work_with_settings, jobs)
