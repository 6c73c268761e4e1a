"""What the compiled functions share."""

from collections.abc import Callable
from typing import Any

import numba

from fdaf.arrays import Array

# Sums may be taken in any order. NaN and infinity keep their meaning.
_LIBERTIES = {"reassoc", "contract", "nsz", "arcp"}


def kernel(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile now, so that no frame has to wait for it. A kernel checks no index."""
    return numba.njit(signature, nogil=True, fastmath=_LIBERTIES, cache=True, error_model="numpy")


@kernel("void(c16[:, ::1], c16[:, ::1])")
def solve(matrix: Array, sides: Array) -> None:
    """Overwrite `sides` with matrix⁻¹ sides. The matrix is positive definite, and is spoilt."""
    size = len(matrix)
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot].real
        for column in range(size):
            matrix[pivot, column] *= scale
        for column in range(sides.shape[1]):
            sides[pivot, column] *= scale
        for row in range(size):
            factor = matrix[row, pivot] if row != pivot else 0j
            for column in range(size):
                matrix[row, column] -= factor * matrix[pivot, column]
            for column in range(sides.shape[1]):
                sides[row, column] -= factor * sides[pivot, column]
