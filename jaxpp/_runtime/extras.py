"""Say what to install when an optional dependency is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(package: str, extra: str, feature: str | None = None) -> Iterator[None]:
    """Within this, failing to import `package` gives an error that names the `extra` needed.

    `feature` is the public name that needs it, if that is not the extra's.
    """
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"`jaxpp.{feature or extra}` needs {package}. Install it with `pip install {package}`, "
            f"or install jaxpp's `{extra}` extra with `pip install '.[{extra}]'` in a clone.",
            name=package,
        ) from error
