"""Save a file so that it is whole, old or new, whenever the process or the disk gives out."""

import contextlib
import errno
import io
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import TestbedError

_REMEDIES = {
    errno.ENOSPC: "The disk is full: free some space. Earlier files are whole.",
    errno.EDQUOT: "The disk quota is used up: free some space. Earlier files are whole.",
    errno.ENOENT: "Create its folder first.",
}


def write_atomic(path: Path | str, data: bytes) -> None:
    """Replace `path` by `data`. On a failure the old file is untouched, and TestbedError says why."""
    path = Path(path)
    temporary = path.parent / f".{secrets.token_hex(6)}.tmp"
    try:
        with temporary.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose a place that can be written to.")
        raise TestbedError(f"cannot write {path}: {error.strerror or error}. {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    # This makes the rename outlast a power cut. Windows and some network file systems cannot do it.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_arrays(path: Path | str, arrays: Mapping[str, Any], comment: str = "") -> None:
    """Save arrays as an .npz file, like `write_atomic`. Equal arrays give equal bytes."""
    np.savez(buffer := io.BytesIO(), **arrays)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = comment.encode()
    write_atomic(path, buffer.getvalue())
