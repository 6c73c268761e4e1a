"""Small helpers for stacks of matrices, which fill the last two axes."""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def dagger(matrix: Array) -> Array:
    """Return the conjugate transpose."""
    return matrix.conj().mT


def product(left: Array, right: Array) -> Array:
    """Return left @ right. On two small matrices `dot` is about twice as fast."""
    return left.dot(right) if left.ndim == 2 == right.ndim else left @ right


def row_power(matrix: Array) -> Array:
    """Return each row's sum of squared magnitudes."""
    return np.vecdot(matrix, matrix).real


def diagonal(matrix: Array) -> Array:
    """Return the real diagonal of a Hermitian matrix."""
    return matrix.diagonal(0, -2, -1).real


@cache
def identity(size: int) -> Array:
    """Return a shared, read-only identity matrix."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def each_antenna(count: int) -> Array:
    """Return the matrices (count, count, count) that each pick one antenna's power out of a covariance."""
    return identity(count)[:, :, None] * identity(count).astype(complex)


@lru_cache(maxsize=8)
def hermitian_basis(size: int) -> Array:
    """Return an orthonormal basis (size², size, size) of the Hermitian matrices. It begins with `each_antenna`."""
    rows, columns = np.triu_indices(size, 1)
    upper = identity(size)[rows, :, None] * identity(size)[columns, None, :] * np.sqrt(0.5)
    basis = np.concatenate([each_antenna(size), upper + upper.mT, 1j * (upper - upper.mT)])
    basis.flags.writeable = False
    return basis


def band_mean(values: Array, axes: int) -> Array:
    """Return the mean over a leading axis of sub-bands. Values with no more than `axes` axes are flat already."""
    return values.sum(0) / len(values) if values.ndim > axes else values


def blocks(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these lengths."""
    if len(sizes) == 1:
        return [slice(0, sizes[0])]
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@lru_cache(maxsize=32)
def skew_basis(sizes: tuple[int, ...]) -> Array:
    """Return a basis of the skew-Hermitian matrices with diagonal blocks of these sizes: small rotations."""
    unit = identity(sum(sizes))
    pairs = [(i, j) for own in blocks(sizes) for i in np.r_[own] for j in np.r_[own]]
    halves = np.array([np.outer(unit[i], unit[j]) * (1 if i < j else 1j) for i, j in pairs])
    return halves - dagger(halves)


def square_root(covariance: Array) -> Array:
    """Return the Hermitian square root of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ dagger(vectors)


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Draw independent CN(0, 1) entries."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def real_matrix(matrix: Array) -> Array:
    """Return the same linear map as a matrix on interleaved real and imaginary parts."""
    rows = np.stack([matrix.conj(), 1j * matrix.conj()], axis=-2)
    return np.ascontiguousarray(rows).view(float).reshape(*matrix.shape[:-2], 2 * matrix.shape[-2], -1)
