"""Open a user's file, as bytes or as text in UTF-8, UTF-16 or UTF-32."""

import io
import json
import lzma
import struct
import tarfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from testbed.errors import InputError

UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
# What NumPy, SciPy, h5py and the modules for archives raise between them for a damaged file.
_DAMAGE = (
    ValueError, EOFError, OSError, KeyError, TypeError, OverflowError, RuntimeError, MemoryError, SyntaxError,
    tokenize.TokenError, struct.error, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError,
)  # fmt: skip


@contextmanager
def open_bytes(path: Path | str) -> Iterator[BinaryIO]:
    """Open a file for reading; what the system refuses, now or during the reading, is an InputError."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is no file name.")
    try:
        with Path(path).open("rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the working folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the name of a file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


@contextmanager
def refusing_damage(path: Path | str, what: str) -> Iterator[None]:
    """Turn what a library raises while it reads a file as `what` into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):  # such as NumPy's about headers from Python 2
            yield
    except _DAMAGE as error:
        cause = "it needs too much memory" if isinstance(error, MemoryError) else str(error)[:200]
        raise InputError(
            f"{path} cannot be read as {what} ({cause}). If it is damaged or cut short, save or copy it again."
        ) from None


def decode(data: bytes) -> str:
    """Return the text. A legacy code page cannot be told, so its special characters become UNDECODABLE."""
    return data.decode(json.detect_encoding(data), errors="replace")


@contextmanager
def open_text(path: Path | str) -> Iterator[TextIO]:
    """Open a text that may be too long to hold, decoded as by `decode`, with any kind of line ending."""
    with open_bytes(path) as stream:
        encoding = json.detect_encoding(stream.read(4))
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield text


def read_text(path: Path | str, max_bytes: int) -> str:
    """Return a whole text file, or refuse one that is over `max_bytes` without reading on."""
    with open_bytes(path) as stream:
        data = stream.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes >> 10} KiB. Is it the right file?")
    return decode(data)
