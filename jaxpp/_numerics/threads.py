"""Run independent compiled calls on every core: XLA gives one loop only one."""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax

Job = TypeVar("Job")
Result = TypeVar("Result")


# On the CPU, XLA compiles a loop into one kernel only while its state is this narrow.
LANES = 8
_CACHED_NUMBERS, _ACCELERATOR_NUMBERS = 2**17, 2**26
# For the outermost `jit` of a verb. XLA otherwise leaves half of a 512-bit register unused.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# When threads already fill the cores, XLA's own splitting of each kernel only adds waiting.
ONE_CORE = WIDE_VECTORS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


# Every setting that JAX lets a `with` block change.
_SETTINGS: list[Any] = [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]


class Program(NamedTuple):
    """The outermost `jit` of a verb, for a call that runs `alone` and for one among `threads`."""

    alone: Any
    threads: Any

    @classmethod
    def of(cls, function: Callable[..., Any], static_argnums: tuple[int, ...]) -> "Program":
        compile_with = partial(jax.jit, function, static_argnums=static_argnums)
        return cls(*(compile_with(compiler_options=x) for x in (WIDE_VECTORS, ONE_CORE)))


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chunk_size(numbers_each: int) -> int:
    """How many items one call should take: on a CPU, about what a core's cache holds."""
    fitting = max(1, (_CACHED_NUMBERS if on_cpu() else _ACCELERATOR_NUMBERS) // numbers_each)
    return 1 << (fitting.bit_length() - 1)


def map_rows(function: Callable[[Any], Result], rows: Any) -> Result:
    """`vmap`, but one row after another on the CPU, where each then stays in cache."""
    return jax.lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


def map_paths(function: Callable[[Any], Result], rows: Any, is_long_walk: bool) -> Result:
    """`vmap`, but a few rows at a time on the CPU if the work is a long and tight loop."""
    if not (is_long_walk and on_cpu()):
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=min(len(rows), LANES))


def in_parallel(
    work: Callable[[Job], Result], jobs: Sequence[Job]
) -> Generator[Result, None, None]:
    """`map(work, jobs)`. Closing the iterator abandons the jobs not yet begun."""
    # Two to a core, since each spends part of its time in Python or waiting for a result.
    workers = min(2 * core_count(), len(jobs)) if on_cpu() else 1
    if workers <= 1:
        yield from map(work, jobs)
        return

    # JAX's settings belong to a thread.
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def work_with_settings(job: Job) -> Result:
        with ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return work(job)

    # Only a few jobs run ahead of the caller, so that a long run takes constant memory.
    with ThreadPoolExecutor(workers) as pool:
        begun: deque[Future[Result]] = deque()
        try:
            for job in jobs:
                begun.append(pool.submit(work_with_settings, job))
                if len(begun) > 4 * workers:
                    yield begun.popleft().result()
            while begun:
                yield begun.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
