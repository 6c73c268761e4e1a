"""NumPy's .npy and .npz files, with each header checked before its array is allocated."""

import math
import warnings
import zipfile
from tokenize import TokenError
from typing import IO

import numpy as np

from testbed.files.archive import open_zip
from testbed.files.budget import Budget

_PIECE = 1 << 22


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return an array's shape, whether it is in Fortran order, and its type; or raise ValueError."""
    major, _ = np.lib.format.read_magic(stream)
    if major == 1:
        read = np.lib.format.read_array_header_1_0
    else:
        read = np.lib.format.read_array_header_2_0
        start = stream.tell()
        if int.from_bytes(stream.read(4), "little") > 1 << 16:  # NumPy would read it all, and then object
            raise ValueError("an array's header is too long")
        stream.seek(start)
    try:
        with warnings.catch_warnings(action="ignore"):  # about headers from Python 2, which it does read
            shape, fortran, dtype = read(stream)
    except (SyntaxError, TokenError, TypeError, RecursionError):
        raise ValueError("an array's header makes no sense") from None
    if any(length < 0 for length in shape):
        raise ValueError("an array has a negative size")
    return shape, fortran, dtype


def read_npz(stream: IO[bytes], budget: Budget) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file."""
    arrays = {}
    with open_zip(stream, 1 << 20) as archive:
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            if not budget.wants(name) or name == entry.filename:
                continue
            if name in arrays:
                raise ValueError(f"it holds `{name}` twice")
            if entry.compress_type not in (
                zipfile.ZIP_STORED,
                zipfile.ZIP_DEFLATED,
            ):  # others unpack unbounded
                raise ValueError("it is not compressed as NumPy does it")
            with archive.open(entry) as member:
                shape, fortran, dtype = read_header(member)
                if dtype.hasobject:
                    budget.skip(name, "a pickle of Python objects")
                    continue
                budget.spend(name, math.prod(shape) * max(dtype.itemsize, 1))
                data = _read_exactly(member, math.prod(shape) * dtype.itemsize)
                arrays[name] = np.ndarray(shape, dtype, data, order="F" if fortran else "C")
    return arrays


def _read_exactly(member: IO[bytes], size: int) -> bytearray:
    data = bytearray()
    while len(data) < size and (piece := member.read(min(size - len(data), _PIECE))):
        data += piece
    if len(data) < size or member.read(1):  # reading to the end also verifies the checksum
        raise ValueError("an array is not as long as its header says")
    return data
