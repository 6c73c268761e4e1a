"""A design problem from an .npz or MATLAB file."""

import logging
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from fdaf.errors import ProblemError
from fdaf.problem import Problem
from testbed.errors import InputError
from testbed.files.arrays import read_arrays

MAX_ANTENNAS = 128
MAX_ENTRIES = 1 << 21  # of one covariance over all sub-bands; no method takes a problem with more
_MATRICES = ("H_", "Crx_", "Ctx_")


def read_problem(path: Path | str) -> Problem:
    """Return the checked problem. Other keys are ignored, with a warning if one looks misspelt."""
    arrays = _with_subbands(read_arrays(path))
    for key, array in arrays.items():
        # A long row unpacks to little, but the problem would hold a square matrix of its length.
        if key in Problem.KEYS and max(array.shape[array.ndim == 3 :], default=1) > MAX_ANTENNAS:
            raise InputError(
                f"{path}: {key}: has shape {array.shape}, over the limit of {MAX_ANTENNAS} antennas. "
                "Design for a subset of them. Sub-bands lie along the first of three axes."
            )
        if meant := _meant_key(key, arrays):
            logging.getLogger(__name__).warning("%s: `%s` is ignored. Did you mean `%s`?", path, key, meant)
    _check_size(path, arrays)
    try:
        return Problem.from_arrays(arrays)
    except ProblemError as error:
        raise InputError(f"{path}: {error}.") from None


def _with_subbands(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """MATLAB saves a stack of columns, (K, rows, 1), as (K, rows). Another stack or the key `subbands` tells K."""
    matrices = {
        key: array for key, array in arrays.items() if key in Problem.KEYS and key.startswith(_MATRICES)
    }
    counts = [len(array) for array in matrices.values() if array.ndim == 3]
    if not counts and "subbands" in arrays and arrays["subbands"].dtype.kind in "iuf":
        counts = arrays["subbands"].ravel().tolist()
    if not counts or counts[0] == 1:
        return arrays
    return arrays | {key: restored(array, counts[0]) for key, array in matrices.items()}


def restored(array: np.ndarray, subbands: int) -> np.ndarray:
    """Return a stack with the last axis back that MATLAB drops when its length is 1."""
    return array[..., None] if subbands > 1 and array.ndim == 2 and len(array) == subbands else array


def _check_size(path: Path | str, arrays: dict[str, np.ndarray]) -> None:
    for key in ("H_sr", "H_rd"):
        if key in arrays and (H := arrays[key]).ndim == 3 and len(H) * max(H.shape[1:]) ** 2 > MAX_ENTRIES:
            raise InputError(
                f"{path}: {key}: has shape {H.shape}, which is too large. Use fewer sub-bands or antennas."
            )


def _meant_key(key: str, present: Collection[str]) -> str | None:
    """Return the problem's key that `key` resembles without being it."""
    # `kappa_s_db` beside `kappa_s` is a note, not a slip.
    if key in Problem.KEYS or any(key.startswith(f"{own}_") and own in present for own in Problem.KEYS):
        return None
    spellings = {_letters(own): own for own in Problem.KEYS}
    close = [spellings[match] for match in get_close_matches(_letters(key), spellings, n=8, cutoff=0.8)]
    return min(close, key=lambda own: own in present, default=None)


def _letters(key: str) -> str:
    return key[:100].lower().replace("_", "")
