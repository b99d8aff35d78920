"""Get the text of a file, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import IO, Any

from .messages import warn

Source = str | os.PathLike[str] | IO[Any]

_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_OTHER_FORMATS = {
    b"PK\3\4": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "in Parquet format",
    b"ARROW1": "in Arrow format",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF": "a PDF document",
}
# UTF-32 is first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_MARKUP = re.compile(r'\s*(\{\s*"|\[\s*[{\[]|<[?!]|<html)', re.IGNORECASE)


def name_of(source: Source) -> str:
    """What to call the file in messages."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if not hasattr(source, "read"):
        raise TypeError(
            f"`path` must be a path or an open file; got {type(source).__name__}. For data in "
            "memory, use `Events.from_frame`, `Events.from_times` or `Points.from_coords`."
        )
    return str(getattr(source, "name", "") or "<open file>")


def read_text(source: Source, encoding: str | None) -> str:
    """The file's text. A file that cannot be a table in plain text is an error."""
    if isinstance(source, str | os.PathLike):
        text = Path(source).expanduser().read_bytes()
    else:
        text = source.read()
    if not isinstance(text, str):
        text = _decode(_decompress(text), encoding, name_of(source))
    if _MARKUP.match(text := text.replace("\ufeff", "")):
        raise _not_a_table("JSON, XML or HTML")
    # DOS programs end a file with Ctrl-Z.
    return text.rstrip("\x1a")


def _decompress(data: bytes) -> bytes:
    for signature, decompress in _DECOMPRESSORS.items():
        if data.startswith(signature):
            try:
                return decompress(data)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"It cannot be decompressed ({error}). Get it again.") from None
    return data


def _decode(data: bytes, encoding: str | None, file: str) -> str:
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise _not_a_table(kind)
    encoding = encoding or _wide_encoding(data)
    try:
        start = data[:4096].decode(encoding or "utf-8", "replace")
    except LookupError:
        raise ValueError(f"Unknown `encoding` {encoding!r}. Use one such as 'cp1252'.") from None
    if len(_CONTROL.findall(start)) > len(start) / 100:
        raise _not_a_table("binary")
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len(re.findall("\r\n?|\n", data[: error.start].decode(encoding or "utf-8"))) + 1
    if encoding:
        raise ValueError(f"Line {line} is not {encoding} text. Give the file's true `encoding`.")
    warn(
        file,
        f"Bytes that are not UTF-8, first on line {line}, are read as Windows-1252. Give "
        "`encoding` to confirm or change that.",
    )
    # Only those bytes, since a file that was edited on two systems holds both encodings.
    return re.sub(
        "[\udc80-\udcff]+",
        lambda x: x[0].encode(errors="surrogateescape").decode("cp1252", "backslashreplace"),
        data.decode(errors="surrogateescape"),
    )


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the many zero bytes show it."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    if data.count(0) > len(data) / 4:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None


def _not_a_table(kind: str) -> ValueError:
    return ValueError(
        f"The file is {kind}, not a table in plain text. Save or unpack it as CSV, or load it "
        "yourself and use `Events.from_frame` or `Points.from_coords`."
    )
