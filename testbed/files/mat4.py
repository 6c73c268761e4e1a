"""The numeric arrays of a MATLAB file of version 4. SciPy reads each, once its header has been checked."""

import io
import struct
from typing import IO, NamedTuple

import numpy as np

from testbed.files.budget import Budget

_HEADER = 20
_SIZES = (8, 4, 4, 2, 2, 1)  # bytes of a number, by the type's third digit
_TEXT, _SPARSE = 1, 2


class _Header(NamedTuple):
    kind: int
    size: int
    parts: int
    item_bytes: int
    name_bytes: int


def _header(data: bytes) -> _Header | None:
    """The type has four decimal digits: the byte order, 0, the numbers' type and the kind of matrix."""
    for machine, order in enumerate("<>" if len(data) == _HEADER else ""):
        code, rows, columns, imaginary, name_bytes = struct.unpack(order + "5i", data)
        number, kind = divmod(code - 1000 * machine, 10)
        known = 0 <= number < len(_SIZES) and kind <= _SPARSE and imaginary in (0, 1)
        if known and min(rows, columns) >= 0 and 0 < name_bytes <= 4096:
            return _Header(
                kind, rows * columns, 1 + (imaginary and kind != _SPARSE), _SIZES[number], name_bytes
            )
    return None


def is_mat4(head: bytes) -> bool:
    """The format has no mark, so the first header must make sense."""
    return _header(head[:_HEADER]) is not None


def read_mat4(stream: IO[bytes], budget: Budget) -> dict[str, np.ndarray]:
    """Return the numeric variables, in MATLAB's shapes."""
    from scipy.io import loadmat

    arrays, end = {}, stream.seek(0, 2)
    stream.seek(0)
    while head := stream.read(_HEADER):
        if not (header := _header(head)):
            raise ValueError("a variable's header makes no sense")
        name_bytes, size = stream.read(header.name_bytes), header.size * header.parts * header.item_bytes
        name, following = name_bytes.strip(b"\0").decode("latin-1"), stream.tell() + size
        if following > end:
            raise ValueError(f"`{name[:40]}` ends too soon")
        if budget.wants(name):
            if not header.kind:
                budget.spend(name, header.size * (16 if header.parts == 2 else header.item_bytes))
                with np.errstate(all="ignore"):
                    [arrays[name]] = loadmat(io.BytesIO(head + name_bytes + stream.read(size))).values()
            elif header.kind == _SPARSE or budget.only:
                budget.skip(name, "text" if header.kind == _TEXT else "a sparse matrix")
        stream.seek(following)
    return arrays
