"""The progress bar of a long call."""

from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(verb: str, unit: str, done: int, total: int, wanted: bool | None) -> Any:
    """By default it shows only in a terminal or a notebook, once the call has proved slow."""
    from tqdm.auto import tqdm

    return tqdm(
        desc=verb,
        unit=unit,
        unit_scale=total > 10_000,
        initial=done,
        total=total,
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else _QUIET_SECONDS,
    )
