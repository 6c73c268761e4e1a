"""The numeric arrays of a MATLAB file of version 4 to 7.

SciPy loads version 4, once each header has been checked: `whosmat` never returns from a negative size.
It cannot be given the later versions. `loadmat` crashes Python on an unknown type code, unpacks any stated
length and rounds some complex doubles to single precision; `whosmat` fails on a file with a MATLAB object.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import IO

import numpy as np

from testbed.files.budget import Budget

# Version 4 has no mark. A variable begins with a type, whose decimal digits are the byte order, 0, the kind of
# number and the kind of matrix.
MAT4_TYPES = {
    struct.pack(order + "I", 1000 * machine + 10 * number + kind): (order, item_bytes, what)
    for machine, order in enumerate("<>")
    for number, item_bytes in enumerate((8, 4, 4, 2, 2, 1))
    for kind, what in enumerate(("numbers", "text", "a sparse matrix"))
}
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_OTHER_CLASSES = {1: "a cell array", 2: "a struct", 4: "text", 5: "a sparse matrix"}
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _OPAQUE_CLASS, _COMPLEX_FLAG = 14, 15, 17, 0x800
_MAX_HEADER_BYTES = 4096


def read_mat4(stream: IO[bytes], budget: Budget) -> dict[str, np.ndarray]:
    """Return the numeric variables of version 4, in MATLAB's shapes."""
    from scipy.io import loadmat  # slow to import

    arrays, end = {}, stream.seek(0, 2)
    stream.seek(0)
    while head := stream.read(20):
        if head[:4] not in MAT4_TYPES:
            raise ValueError("a variable has an unknown type")
        order, item_bytes, what = MAT4_TYPES[head[:4]]
        _, rows, columns, is_complex, name_bytes = struct.unpack(order + "5I", head)
        if is_complex > 1 or not 0 < name_bytes <= _MAX_HEADER_BYTES:
            raise ValueError("a variable's header makes no sense")
        head += stream.read(name_bytes)
        name = head[20:].strip(b"\0").decode("latin-1")
        size = rows * columns * item_bytes * (2 if is_complex and what != "a sparse matrix" else 1)
        if (following := stream.tell() + size) > end:
            raise ValueError(f"`{name[:40]}` ends too soon")
        if budget.wants(name):
            if what == "numbers":
                budget.spend(name, rows * columns * (16 if is_complex else item_bytes))
                [arrays[name]] = loadmat(io.BytesIO(head + stream.read(size))).values()
            else:
                budget.skip(name, what)
        stream.seek(following)
    return arrays


def read_mat5(stream: IO[bytes], budget: Budget) -> dict[str, np.ndarray]:
    """Return the numeric variables of versions 5 to 7, in MATLAB's shapes."""
    arrays, order = {}, "<" if stream.read(128).endswith(b"IM") else ">"
    while tag := stream.read(8):
        start, (_, size) = stream.tell(), struct.unpack(order + "II", tag)
        head, _ = _unpack(stream, tag, order, _MAX_HEADER_BYTES)
        name, shape, kind, is_complex = _describe(head, order)
        if budget.wants(name) and name:  # MATLAB keeps its own data in a variable without a name
            if kind in _CLASSES:
                dtype = (
                    np.result_type(_CLASSES[kind], np.complex64) if is_complex else np.dtype(_CLASSES[kind])
                )
                budget.spend(name, math.prod(shape) * dtype.itemsize)
                stream.seek(start)
                arrays[name] = _read_array(stream, tag, order, shape, dtype)
            else:
                budget.skip(name, _OTHER_CLASSES.get(kind, "an object"))
        stream.seek(start + size)
    return arrays


def _unpack(stream: IO[bytes], tag: bytes, order: str, max_bytes: int) -> tuple[bytes, bool]:
    """Return up to `max_bytes` of the variable whose tag was just read, and whether that is all of it."""
    code, size = struct.unpack(order + "II", tag)
    if code != _COMPRESSED:
        stream.seek(-len(tag), io.SEEK_CUR)
        return stream.read(len(tag) + min(size, max_bytes)), size <= max_bytes
    inflater = zlib.decompressobj()  # its end comes after the checksum
    return inflater.decompress(stream.read(min(size, 2 * max_bytes)), max_bytes), inflater.eof


def _elements(variable: bytes, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and content of what follows a variable's flags: its shape, name and numbers."""
    place = 24
    while True:
        code, size = struct.unpack_from(order + "II", variable, place)
        start = place + 8
        if code >> 16:  # up to four bytes sit in the tag itself
            code, size, start = code & 0xFFFF, code >> 16, place + 4
        if start + size > len(variable) or (start % 8 and size > 4):
            raise ValueError("a part of a variable is longer than its place")
        yield code, memoryview(variable)[start : start + size]
        place = (start + size + 7) // 8 * 8


def _describe(head: bytes, order: str) -> tuple[str, list[int], int, bool]:
    """Return a variable's name, shape and class, and whether it is complex."""
    code, _, _, flag_bytes, flags = struct.unpack_from(order + "5I", head)
    if (code, flag_bytes) != (_MATRIX, 8):
        raise ValueError("it holds something other than variables")
    kind, elements = flags & 0xFF, _elements(head, order)
    shape = [] if kind == _OPAQUE_CLASS else np.frombuffer(next(elements)[1], order + "u4").tolist()
    return str(next(elements)[1], "utf-8", "replace"), shape, kind, bool(flags & _COMPLEX_FLAG)


def _read_array(stream: IO[bytes], tag: bytes, order: str, shape: list[int], dtype: np.dtype) -> np.ndarray:
    """The stored type may differ from `dtype`: MATLAB keeps whole numbers in the narrowest that holds them."""
    parts = 2 if dtype.kind == "c" else 1
    variable, is_whole = _unpack(stream, tag, order, _MAX_HEADER_BYTES + 8 * parts * math.prod(shape))
    if not is_whole:
        raise ValueError("an array ends too soon, or is longer than its header says")
    array = np.empty(shape, dtype, order="F")
    for part, (code, content) in enumerate(islice(_elements(variable, order), 2, 2 + parts)):
        if code not in _STORED:
            raise ValueError(f"an array has the unknown type {code}")
        numbers = np.frombuffer(content, order + _STORED[code]).reshape(shape, order="F")
        (array.imag if part else array.real)[...] = numbers
    return array
