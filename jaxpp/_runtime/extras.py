"""Say what to install when an optional dependency is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(package: str, extra: str) -> Iterator[None]:
    """Within this, failing to import `package` gives an error that names the `extra` needed."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"`jaxpp.{extra}` needs {package}. Install it with `pip install {package}`, or install "
            f"jaxpp's `{extra}` extra with `pip install '.[{extra}]'` in a clone.",
            name=package,
        ) from error
