"""Write a file whole, or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is on the disk. A link is followed."""
    target = Path(os.path.realpath(path))
    unfinished = target.parent / f".jaxpp-{uuid.uuid4().hex}.tmp"
    _check_replaceable(target)
    try:
        # Not `tempfile`, whose files only their owner can read, whatever the umask.
        with open(unfinished, "xb") as file:
            # Some file systems have no permissions, and there may be no old file.
            with contextlib.suppress(OSError):
                shutil.copymode(target, unfinished)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    # This makes the new name last too, on systems where a folder can be opened.
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, folder := os.open(target.parent, os.O_RDONLY))
        os.fsync(folder)


def _check_replaceable(target: Path) -> None:
    """Renaming would get past a write protection, and would destroy a pipe or a device."""
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Make this folder first", str(target.parent))
    if target.exists() and not target.is_file():
        code = errno.EISDIR if target.is_dir() else errno.EINVAL
        raise OSError(code, "Give the path of an ordinary file, which this is not", str(target))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "This file is read-only", str(target))
