"""JSON for dataclasses that hold small arrays, as the run folder and calibrations keep them."""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from testbed.errors import InputError
from testbed.files.atomic import write_atomic
from testbed.files.opening import read_text

T = TypeVar("T")
MAX_BYTES = 16 << 20
CHECKSUM = "crc32"


class NewerFormat(InputError):
    """A file is whole, but comes from a later release."""


def _checksum(tree: dict[str, Any]) -> int:
    """Of the content, so that another layout or other line endings leave it as it is."""
    return zlib.crc32(json.dumps(tree, sort_keys=True).encode())


def _from_array(value: Any) -> Any:
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be saved")


def _to_array(_: type, value: Any) -> np.ndarray:
    if isinstance(value, dict) and set(value) == {"real", "imag"}:
        array = np.array(value["real"], float) + 1j * np.array(value["imag"], float)
    else:
        array = np.array(value, float)
    if not np.isfinite(array).all():
        raise ValueError("an array holds a value that is not a finite number")
    return array


def plain(value: Any) -> Any:
    """Return `value` as dictionaries, lists and numbers."""
    return msgspec.to_builtins(value, enc_hook=_from_array)


def write_json(path: Path, value: Any, *, indent: int = 2, checksum: bool = False) -> None:
    """Save `value` so that the file is whole, old or new, at every moment. checksum: let `read_json` verify it."""
    text = msgspec.json.encode(plain(value))
    if checksum:
        tree = msgspec.json.decode(text)
        text = msgspec.json.encode(tree | {CHECKSUM: _checksum(tree)})
    write_atomic(path, msgspec.json.format(text, indent=indent) + b"\n")


def read_json(
    path: Path, kind: type[T], newest_format: int | None = None, upgrade: Callable[[dict], dict] = dict
) -> T:
    """Return a file's content, checked against `kind`. A `format` past the newest is refused as such.

    upgrade: brings what an earlier release wrote up to `kind`.
    """
    text = read_text(path, MAX_BYTES)
    try:
        tree = msgspec.json.decode(text)
        found = tree.get("format") if isinstance(tree, dict) else None
        if newest_format and isinstance(found, int) and found > newest_format:
            raise NewerFormat(
                f"{path} has format {found}, and this release reads up to {newest_format}; upgrade fdaf-testbed"
            )
        if isinstance(tree, dict) and CHECKSUM in tree and tree.pop(CHECKSUM) != _checksum(tree):
            raise msgspec.DecodeError(
                f"it does not match its {CHECKSUM}; remove that key if you have edited it"
            )
        return msgspec.convert(upgrade(tree) if isinstance(tree, dict) else tree, kind, dec_hook=_to_array)
    except (msgspec.MsgspecError, RecursionError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged, or is not what it should be: {error}. Restore it from a copy, or move it away "
            "and measure again"
        ) from None
