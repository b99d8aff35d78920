"""A Monte Carlo mean in rounds, between which it can report, grow its buffers and be stopped."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from ..._data.status import Status
from ..._runtime.options import Tuning
from ..._runtime.threads import core_count, in_parallel
from ..paths import GROWTH, MAX_EVENTS
from ..progress import progress_bar
from .estimate import Estimate, Interrupted, estimate_from
from .estimator import Plan, Task, moments_between, pooled

_MOST_CHUNKS = 32
_moments_between = moments_between.tuned(Tuning.AMONG_THREADS)


class _RunningMoments(NamedTuple):
    """The mean and variance over some number of `paths`, on the host in float64."""

    paths: int
    mean: PyTree = None
    variance: PyTree = None
    status: int = Status.OK

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        mean, error = jax.tree.map(_in_double_precision, tuple(estimate))
        n = int(estimate.n)
        return cls(n, mean, jax.tree.map(lambda x: x**2 * (n - 1), error))

    def merged_with(self, later: "_RunningMoments") -> "_RunningMoments":
        if not self.paths:
            return later
        own, other = (x[1:3] for x in (self, later))
        if str(jax.tree.map(np.shape, own)) != str(jax.tree.map(np.shape, other)):
            raise ValueError("`resume` is an estimate of another statistic: their shapes differ.")
        paths = self.paths + later.paths
        both = jax.tree.map(lambda *x: np.stack(x), own, other)
        fractions = np.array([self.paths, later.paths]) / paths
        mean, variance = pooled(fractions, *both)
        return _RunningMoments(paths, mean, variance, later.status)

    def estimate(self) -> Estimate:
        mean, variance, status = jax.device_put((self.mean, self.variance, np.int32(self.status)))
        return estimate_from(mean, variance, status, self.paths)


def estimate_in_rounds(
    plan: Plan,
    task_for: Callable[[int], Task],
    may_grow: bool,
    resume: Estimate | None,
    progress: bool | None,
) -> Estimate:
    """Draw the plan's paths, or those after `resume`, and return their mean.

    If a round overflows and the capacity `may_grow`, it is run again with `task_for(capacity)`.
    """
    total = _RunningMoments(0) if resume is None else _RunningMoments.of(resume)
    try:
        with progress_bar("expectation", "path", total.paths, plan.paths, progress) as bar:
            while total.paths < plan.paths and not total.status:
                with closing(_rounds(plan, task_for(plan.capacity), total.paths)) as rounds:
                    for part in rounds:
                        overflowed = part.status == Status.OVERFLOW
                        if overflowed and may_grow and plan.capacity < MAX_EVENTS:
                            plan = plan._replace(capacity=GROWTH * plan.capacity)
                            break
                        total = total.merged_with(part)
                        bar.update(part.paths)
                        if total.status:
                            break
    except KeyboardInterrupt as interrupt:
        raise Interrupted(total.estimate() if total.paths > 1 else None) from interrupt
    return total._replace(paths=plan.paths).estimate()


def _rounds(plan: Plan, task: Task, start: int) -> Generator[_RunningMoments, None, None]:
    """The moments of each round in order, from path `start` on."""
    devices, width = plan.devices, plan.chunk * plan.devices.count
    # A short run is still cut finely enough to keep every core busy.
    size = width * int(np.clip(plan.paths // (4 * core_count() * width), 1, _MOST_CHUNKS))

    def run(first: int) -> _RunningMoments:
        end = min(first + size, plan.paths)
        ends = np.array([first, end - 1], np.uint32)
        mean, variance, status = _moments_between(plan.chunk, plan.capacity, devices, task, ends)
        mean, variance = jax.tree.map(_in_double_precision, (mean, variance))
        return _RunningMoments(end - first, mean, variance, int(status))

    firsts = range(start, plan.paths, size)
    # Programs that communicate must start in the same order on every device.
    return in_parallel(run, firsts) if devices.count == 1 else (run(x) for x in firsts)


def _in_double_precision(x: Any) -> np.ndarray:
    return np.asarray(x).astype(np.result_type(x.dtype, np.float64))
