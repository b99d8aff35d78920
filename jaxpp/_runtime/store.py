"""A bounded folder of checksummed files, in which any failure is only a miss."""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

from .settings import bytes_from_environment

_DEFAULT_BYTES = 2**30
_ENTRY, _UNFINISHED = ".program", ".unfinished"
_CHECKSUM_BYTES = 32
# An unfinished file of this many seconds was left by a writer that died.
_ABANDONED = 600


def directory() -> Path | None:
    """Find the folder in which compiled programs are kept.

    It is `programs` under `JAXPP_CACHE_DIR` if that is set, and otherwise under the user's cache
    folder for jaxpp, such as `~/.cache/jaxpp`. `JAXPP_CACHE_BYTES=0` switches the cache off.

    Returns:
        Its path, or `None` if the cache is switched off.
    """
    return _folder() if _limit() else None


def clear() -> None:
    """Delete every stored program. Other files in the folder are left alone."""
    for path in _files(_folder()):
        path.unlink(missing_ok=True)


def read(name: str) -> bytes | None:
    """The payload stored under this name, or `None` if it is missing or damaged."""
    if (folder := directory()) is None:
        return None
    path = folder / (name + _ENTRY)
    try:
        if not _is_private(folder):
            return None
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(name, payload):
        return None
    # The time of last change orders the entries for eviction.
    with contextlib.suppress(OSError):
        os.utime(path)
    return payload


def write(name: str, payload: bytes) -> None:
    """Store a payload. It is renamed into place, so readers see all of it or none."""
    if (folder := directory()) is None or len(payload) + _CHECKSUM_BYTES > _limit():
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
        handle, unfinished = tempfile.mkstemp(_UNFINISHED, dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, payload) + payload)
            os.replace(unfinished, folder / (name + _ENTRY))
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _evict(folder)


def _evict(folder: Path) -> None:
    """Drop the least recently used entries beyond the limit."""
    found = []
    for path in _files(folder):
        # Another process may be evicting too.
        with contextlib.suppress(FileNotFoundError):
            details = path.stat()
            found.append((details.st_mtime, details.st_size, path))
    room = _limit()
    for changed, size, path in sorted(found, reverse=True):
        room -= size
        if room < 0 if path.suffix == _ENTRY else changed < time.time() - _ABANDONED:
            path.unlink(missing_ok=True)


def _folder() -> Path:
    from platformdirs import user_cache_path

    chosen = os.environ.get("JAXPP_CACHE_DIR")
    root = os.path.expanduser(chosen) if chosen else user_cache_path("jaxpp", appauthor=False)
    return Path(root) / "programs"


def _limit() -> int:
    return bytes_from_environment("JAXPP_CACHE_BYTES", _DEFAULT_BYTES)


def _files(folder: Path) -> list[Path]:
    return [path for suffix in (_ENTRY, _UNFINISHED) for path in folder.glob(f"*{suffix}")]


def _is_private(folder: Path) -> bool:
    """Whether only this user can write to the folder, which matters as entries are machine code."""
    if not hasattr(os, "geteuid"):
        return True
    details = folder.stat()
    return details.st_uid == os.geteuid() and not details.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, payload: bytes) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(payload)
    return digest.digest()
