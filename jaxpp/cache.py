"""The folder in which compiled programs are kept between runs."""

from ._files.storage.pickling import publish as _publish
from ._runtime.store import clear, directory

__all__ = ["clear", "directory"]

_publish(__name__)
