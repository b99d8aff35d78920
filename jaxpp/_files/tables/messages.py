"""Errors, warnings and log records about a file that is being read."""

import contextlib
import inspect
import logging
import re
import warnings
from collections.abc import Iterator, Sequence

logger = logging.getLogger("jaxpp")


def warn(file: str, message: str) -> None:
    """Issue a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{file}: {message}", stacklevel=level)


@contextlib.contextmanager
def errors_naming(file: str) -> Iterator[None]:
    """Start the message of any error about bad input with the file's name."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{file}: {error}").with_traceback(error.__traceback__) from None


@contextlib.contextmanager
def errors_at(lines: Sequence[int]) -> Iterator[None]:
    """Replace "at row i", which checks on columns report, by that row's line in the file."""
    try:
        yield
    except ValueError as error:
        if row := re.search(r" at row (\d+)", str(error)):
            error.args = (str(error).replace(row[0], f" at line {lines[int(row[1])]}", 1),)
        raise
