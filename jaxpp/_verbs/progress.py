"""The progress bar of a long call."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_QUIET_SECONDS = 2.0


@contextmanager
def step_counter(verb: str, wanted: bool | None) -> Iterator[Callable[[], None]]:
    """A bar for an unknown number of steps. Yields a function to call at each step.

    A quick call never builds the bar.
    """
    due, steps, bar = time.monotonic() + (0 if wanted else _QUIET_SECONDS), 0, None

    def count() -> None:
        nonlocal steps, bar
        if bar is None and wanted is not False and time.monotonic() >= due:
            bar = stack.enter_context(progress_bar(verb, "step", steps, None, wanted))
        if bar is not None:
            bar.update()
        steps += 1

    with ExitStack() as stack:
        yield count


def progress_bar(verb: str, unit: str, done: int, total: int | None, wanted: bool | None) -> Any:
    """A tqdm bar. By default it shows only in a terminal or a notebook, once the call is slow."""
    from tqdm.auto import tqdm

    return tqdm(
        desc=verb,
        unit=unit,
        unit_scale=(total or 0) > 10_000,
        initial=done,
        total=total,
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else _QUIET_SECONDS,
    )
