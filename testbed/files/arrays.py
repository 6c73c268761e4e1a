"""Named arrays from an .npz or MATLAB file. Sizes are checked before unpacking, and no pickle is loaded."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO

import numpy as np

from testbed.errors import InputError
from testbed.files.budget import Budget
from testbed.files.matlab import MAT4_TYPES, read_mat4, read_mat5
from testbed.files.npy import read_npz
from testbed.files.opening import open_bytes, refusing_damage

MAX_BYTES = 256 << 20
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_arrays(
    path: Path | str, *, only: str | Collection[str] = (), max_bytes: int = MAX_BYTES
) -> dict[str, np.ndarray]:
    """Return the file's arrays, or `only` those named that are there. The content tells the format.

    Pickles, structs and cell arrays are passed over with a warning. MATLAB's scalars stay 1×1.
    """
    with open_bytes(path) as stream, refusing_damage(path, "a file of arrays"):
        read = _reader(stream.read(520), path)
        stream.seek(0)
        return read(stream, Budget(str(path), max_bytes, [only] if isinstance(only, str) else only))


def _reader(head: bytes, path: Path | str) -> Callable[[IO[bytes], Budget], dict[str, np.ndarray]]:
    if head.startswith(b"PK"):
        return read_npz
    if _HDF5 in (head[:8], head[512:]):
        from testbed.files.mat73 import read_mat73  # h5py is slow to import

        return read_mat73
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5
    if head[:4] in MAT4_TYPES:
        return read_mat4
    raise InputError(
        f"{path} is {'neither an .npz file nor a MATLAB file of version 4 to 7.3' if head else 'empty'}. "
        "Save it with numpy.savez, or with `save -v7` in MATLAB or Octave."
    )
