"""NumPy's .npy and .npz files. No pickle is loaded."""

import io
import math
from pathlib import Path
from typing import IO

import numpy as np

from testbed.errors import InputError
from testbed.files.archive import open_zip
from testbed.files.budget import Budget
from testbed.files.opening import open_bytes, refusing_damage

_MAX_INDEX_BYTES = 1 << 20
_MAX_HEADER_BYTES = 1 << 14


def map_npy(path: Path) -> np.ndarray:
    """Return the array of an .npy file, which stays on the disk."""
    with open_bytes(path) as stream, refusing_damage(path, "a NumPy array"):
        if _read_header(stream)[1].hasobject:
            raise InputError(f"{path} holds Python objects, which are never loaded. Save a complex array.")
        return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(stream: IO[bytes], budget: Budget) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file. `np.load` would stop short of the checksum if a shape is damaged."""
    arrays = {}
    with open_zip(stream, _MAX_INDEX_BYTES) as archive:
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            if not budget.wants(name) or name == entry.filename:
                continue
            if name in arrays:
                raise ValueError(f"it holds `{name}` twice")
            with archive.open(entry) as member:
                shape, dtype = _read_header(member)
            if dtype.hasobject:
                budget.skip(name, "a pickle of Python objects")
                continue
            budget.spend(name, math.prod(shape) * max(dtype.itemsize, 1))
            with archive.open(entry) as member:
                arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):
                    raise ValueError("an array is not as long as its header says")
    return arrays


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return an array's shape and type. NumPy gets only the first bytes, or it would read any stated length."""
    head = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    major, _ = np.lib.format.read_magic(head)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(head)
    if min(shape, default=0) < 0:
        raise ValueError("an array has a negative size")
    return shape, dtype
