"""The file that says what a folder is. Nothing else in it can be read without that, so it is kept twice."""

import contextlib
from pathlib import Path
from typing import Any, TypeVar

from testbed.errors import InputError, TestbedError
from testbed.files.codec import NewerFormat, read_json, write_json
from testbed.records.warnings import warn_once

T = TypeVar("T")


def _spare(path: Path) -> Path:
    return path.with_suffix(".spare.json")


def exists(path: Path) -> bool:
    return path.is_file() or _spare(path).is_file()


def write_twice(path: Path, value: Any) -> None:
    """A damaged file is kept, since the damage may be someone's edit."""
    try:
        read_json(path, type(value))
    except InputError:
        with contextlib.suppress(OSError):
            path.replace(path.with_suffix(".damaged.json"))
    write_json(path, value)
    with contextlib.suppress(TestbedError):  # on a full disk, the older spare stays
        write_json(_spare(path), value)


def read_either(path: Path, kind: type[T], newest_format: int) -> T:
    """Return the file's content; or with a warning its spare's, if it is missing or damaged."""
    try:
        return read_json(path, kind, newest_format)
    except NewerFormat:
        raise
    except InputError as error:
        try:
            value = read_json(_spare(path), kind, newest_format)
        except InputError:
            raise error from None
    warn_once(f"{path} is missing or damaged. Its spare copy is read; resuming restores it")
    return value
