"""The folder in which compiled programs are kept between runs."""

from ._runtime.store import clear, directory

__all__ = ["clear", "directory"]
