"""`save` and `load`: a zip archive of one JSON document and its arrays."""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .encoding import Encoder, Unloadable, decode, matching_code
from .replacing import replacing

# Raise it only for a change that an older `load` would misread. It refuses names that it lacks.
_VERSION = 1
_CONTENTS = "jaxpp.json"


def save(path: str | os.PathLike[str], x: Any) -> None:
    """Write models, data or results to a file that `load` opens in this and every later release.

    The file holds arrays and public names. Of your own classes and functions it holds the names and
    the fields, but not the code. If saving fails, any file that was at `path` is left as it was.

    Args:
        path: the file to make or replace. No suffix is added; `.jaxpp` is usual.
        x: a model, a part of one, a window, data or a result; or arrays, numbers and text; or
            lists, tuples and dictionaries of any of these.

    Raises:
        TypeError: if something in `x` cannot be stored, or is traced. The message says where it is.
        OSError: if the file cannot be written.

    Examples:
        >>> import tempfile
        >>> import jaxpp as pp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pp.save(f"{folder}/model.jaxpp", pp.Poisson(2.0))
        ...     print(pp.load(f"{folder}/model.jaxpp").rate)
        2.0
    """
    path, encoder = _as_path(path), Encoder()
    value = encoder.encode(x, "x")
    contents = {"version": _VERSION, "code": encoder.code_names(), "value": value}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_CONTENTS), json.dumps(contents, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read what `save` wrote. It runs no code from the file, and imports none but jaxpp's own.

    Times, and coordinates far from the origin, keep every digit in either of JAX's float modes.
    Other JAX arrays are rounded if they were saved in float64 and are loaded in float32.

    Args:
        path: the file.
        like: needed only if the file holds classes or functions of your own. It is a model built
            as the saved one was, or a list of those classes and functions, or of such models. They
            are matched by name, and lambdas by their order. Every array comes from the file.

    Returns:
        What was saved.

    Raises:
        ValueError: if the file is damaged, was not written by `save`, needs a newer jaxpp or 64-bit
            mode, or needs code that `like` lacks.
        OSError: if the file cannot be opened.

    Examples:
        >>> import tempfile
        >>> import jaxpp as pp
        >>> def ramp(t):
        ...     return 1 + t
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pp.save(f"{folder}/rate.jaxpp", pp.rates.Function(ramp, bound=9.0))
        ...     print(pp.load(f"{folder}/rate.jaxpp", like=[ramp]).bound)
        9.0
    """
    path = _as_path(path)
    with open(path, "rb") as file:
        try:
            return _read(file, like)
        except Unloadable as error:
            raise ValueError(f"Cannot load {str(path)!r}. {error}") from error.__cause__


def _read(file: BinaryIO, like: Any) -> Any:
    if not b"PK".startswith(start := file.read(2)):
        is_pickle = start.startswith(b"\x80")
        hint = "If you trust it, use `pickle.load`." if is_pickle else "Check the path."
        raise Unloadable(f"It was not written by `jaxpp.save`. {hint}")
    with _reporting_damage():
        archive = zipfile.ZipFile(file)
        if _CONTENTS not in archive.namelist():
            raise Unloadable(f"It was not written by `jaxpp.save`, as it has no {_CONTENTS}.")
        contents = json.loads(archive.read(_CONTENTS))
        if contents["version"] > _VERSION:
            raise Unloadable(
                f"It is in version {contents['version']} of the format, and this jaxpp reads up "
                f"to {_VERSION}. Upgrade jaxpp."
            )
        names = [str(x) for x in contents["code"]]

    def array(number: int) -> np.ndarray:
        # Reading all of a member is what tests its checksum.
        return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

    code = matching_code(names, like)
    with _reporting_damage():
        return decode(contents["value"], array, code)


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    """A changed byte can make zipfile, json or NumPy raise nearly anything."""
    try:
        yield
    except (Unloadable, MemoryError, ImportError):
        raise
    except Exception as error:
        raise Unloadable(
            f"It is damaged or cut short ({type(error).__name__}: {error}). Copy it again from "
            "where it came, or save it anew."
        ) from error


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"`path` comes first, and must be a string or a Path; got a {type(path).__name__}."
        )
    return Path(os.path.expanduser(os.fsdecode(path)))
