"""Decompose small Hermitian matrices. For a single one, NumPy's wrappers take several times as long as the work."""

import numpy as np
from scipy.linalg.lapack import zheev

from fdaf.arrays import Array, dagger, product


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in rising order, and the eigenvectors as columns."""
    if matrix.ndim > 2:
        return np.linalg.eigh(matrix)
    values, vectors, failed = zheev(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def inverse_root(covariance: Array) -> Array:
    """Return the pseudo-inverse of the square root."""
    values, vectors = eigh(covariance)
    listed = values.ravel().tolist()
    least = 1e-12 * max(*listed, 1e-250)
    scales = np.array([value**-0.5 if value > least else 0.0 for value in listed])
    return product(vectors * scales.reshape(*values.shape[:-1], 1, -1), dagger(vectors))
