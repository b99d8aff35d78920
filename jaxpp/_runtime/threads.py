"""Run independent compiled calls on every core: XLA gives one loop only one."""

import functools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

from jaxtyping import Int

from .cpu import on_cpu
from .settings import with_present_settings

Job = TypeVar("Job")
Result = TypeVar("Result")


_WORKER = "jaxpp-worker"
# In seconds.
_WORTH_A_THREAD = 1e-3


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    work: Callable[[Job], Result], jobs: Sequence[Job]
) -> Generator[Result, None, None]:
    """`map(work, jobs)`. Closing the iterator abandons the jobs not yet begun."""
    # Two to a core, since each spends part of its time in Python or waiting for a result.
    workers = min(2 * core_count(), len(jobs)) if on_cpu() else 1
    if workers <= 1 or threading.current_thread().name.startswith(_WORKER):
        yield from map(work, jobs)
        return
    work = with_present_settings(work)
    # Only a few jobs run ahead of the caller, so that a long run takes constant memory.
    pool = _pool(os.getpid(), 2 * core_count())
    begun: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            begun.append(pool.submit(work, job))
            if len(begun) > 4 * workers:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        wait([x for x in begun if not x.cancel()])


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin on another core, if there is one. Returns a function that waits for the result."""
    if not on_cpu() or core_count() == 1 or threading.current_thread().name.startswith(_WORKER):
        return work
    return _pool(os.getpid(), 2 * core_count()).submit(with_present_settings(work)).result


class Pace:
    """Runs jobs on threads only while they are slow enough for that to pay."""

    def __init__(self) -> None:
        self._is_slow = False

    def map(
        self, work: Callable[[Job], Result], jobs: Sequence[Job], is_slow: bool
    ) -> list[Result]:
        """`map(work, jobs)` as a list, on threads if the jobs are slow.

        Unless the caller says so with `is_slow`, it is judged by the last call or the first job.
        """
        begun = time.perf_counter()
        if is_slow or self._is_slow:
            results = list(in_parallel(work, jobs))
            self._is_slow = time.perf_counter() - begun > _WORTH_A_THREAD * len(jobs)
            return results
        first = work(jobs[0])
        self._is_slow = time.perf_counter() - begun > _WORTH_A_THREAD
        return [first, *(in_parallel if self._is_slow else map)(work, jobs[1:])]


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """A pool for each process, kept since starting threads takes longer than a small job."""
    return ThreadPoolExecutor(workers, _WORKER)


class Shard(NamedTuple):
    """One `part` of a sum that is cut into `parts`, one for each core."""

    part: Int[Any, "*batch"]
    parts: Int[Any, "*batch"]

    def of(self, size: Any) -> tuple[Any, Any]:
        """The start and stop of this part, in a sum of `size` terms."""
        return size * self.part // self.parts, size * (self.part + 1) // self.parts
