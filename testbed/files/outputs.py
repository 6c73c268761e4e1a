"""The rule for every file that a user names for output: a command replaces only a file that it has written itself."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from testbed.errors import InputError

ENDS_BYTES = 16 << 10  # every format that we write keeps its metadata this near to its start or its end


def mark(command: str) -> str:
    """Return the words that a command puts into the metadata of its files."""
    return f"Written by testbed {command}"


def check_output(
    path: Path,
    option: str,
    command: str,
    inputs: Iterable[Path] = (),
    is_ours: Callable[[Path], bool] | None = None,
) -> None:
    """Refuse, before any work is done, to write where no file can be, or over one that is not the command's own.

    is_ours: recognises the command's files in a format that cannot hold its mark.
    """
    try:
        if path.is_dir():
            raise InputError(f"{option}: {path} is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise InputError(f"{option}: the folder {path.parent} does not exist. Create it first.")
        if not os.path.lexists(path):
            return
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(
                f"{option}: {path} is the input, which is never overwritten. Choose another name."
            )
        if not (path.is_file() and (is_ours(path) if is_ours else _has_mark(path, command))):
            raise InputError(
                f"{option}: {path} is not from `testbed {command}`, and is not overwritten. "
                "Choose another name, or move it away."
            )
    except OSError as error:
        raise InputError(f"{option}: {path} cannot be used: {error.strerror}. Choose another name.") from None


def begins_with(*starts: bytes) -> Callable[[Path], bool]:
    """Return an `is_ours` for text with a fixed beginning."""
    return lambda path: _ends(path)[0].startswith(starts)


def _has_mark(path: Path, command: str) -> bool:
    head, tail = _ends(path)
    # A paper that includes one of our figures can carry its metadata too, but has no header like Matplotlib's.
    if head.startswith(b"%PDF") and not head.startswith(b"%PDF-1.4\n%\xac\xdc"):
        return False
    return any(mark(command).encode() in end for end in (head, tail))


def _ends(path: Path) -> tuple[bytes, bytes]:
    with path.open("rb") as stream:
        head = stream.read(ENDS_BYTES)
        stream.seek(max(path.stat().st_size - ENDS_BYTES, 0))
        return head, stream.read()
