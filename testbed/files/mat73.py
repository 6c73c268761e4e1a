"""The numeric arrays of a MATLAB file of version 7.3, which is HDF5."""

import math
from typing import IO

import h5py
import numpy as np

from testbed.files.budget import Budget

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def read_mat73(stream: IO[bytes], budget: Budget) -> dict[str, np.ndarray]:
    """Return the numeric variables, in MATLAB's shapes."""
    arrays = {}
    with h5py.File(stream, "r") as file:
        for name in file:
            if not isinstance(name, str) or not budget.wants(name) or name.startswith("#"):
                continue
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                budget.skip(name, "a link")
                continue
            item = file[name]
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
            if not isinstance(item, h5py.Dataset):
                budget.skip(name, "a struct or a sparse matrix")
            elif item.external or item.is_virtual:
                budget.skip(name, "stored in another file")
            elif kind in _NUMERIC and (item.dtype.kind in "biufc" or _is_complex(item.dtype)):
                arrays[name] = _read_array(item, name, budget)
            else:
                budget.skip(name, "text" if kind == "char" else "a cell array or an object")
    return arrays


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.names == ("real", "imag") and all(dtype[part].kind in "iuf" for part in (0, 1))


def _read_array(item: h5py.Dataset, name: str, budget: Budget) -> np.ndarray:
    if item.attrs.get("MATLAB_empty") or item.shape is None:
        return np.empty((0, 0))
    # A chunk is unpacked whole, and each costs HDF5 some kilobytes of bookkeeping.
    chunk = math.prod(item.chunks or (1,))
    size = max(math.prod(item.shape), chunk)
    budget.spend(name, size * item.dtype.itemsize + (size // chunk * 4096 if item.chunks else 0))
    stored = np.asarray(item[()])
    if not _is_complex(stored.dtype):
        return stored.T
    array = stored["real"].astype(np.result_type(stored["real"], np.complex64))
    array.imag = stored["imag"]
    return array.T
