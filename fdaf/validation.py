"""Turn what a caller or a file gave into checked numbers. Every error names the key."""

from typing import Any

import numpy as np

from fdaf.arrays import Array, dagger, identity
from fdaf.errors import ProblemError

# Covariances that were computed or stored in single precision must pass.
_ROUNDING = 1e-5


def _numbers(key: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise ProblemError(f"{key}: must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise ProblemError(f"{key}: must be numeric, not {found}")
    if not np.isfinite(array).all():
        raise ProblemError(f"{key}: contains NaN or infinity")
    return array


def matrix(key: str, value: Any, shape: tuple[int, ...] | None = None, meaning: str = "") -> Array:
    """Return a read-only complex copy: a matrix, or one for each of two or more sub-bands.

    A single number counts as a 1×1 matrix, and a stack of one matrix as that matrix.
    """
    array = _numbers(key, value)
    if array.size == 1 and array.ndim < 2:
        array = array.reshape(1, 1)
    elif array.ndim == 3 and len(array) == 1:
        array = array[0]
    if shape is not None and array.shape != shape:
        if len(shape) == 3:
            meaning = f"{meaning}, for each of H_sr's {shape[0]} sub-bands"
        elif array.ndim == 3:
            meaning = f"{meaning}, for the one sub-band that H_sr has"
        raise ProblemError(f"{key}: has shape {array.shape}, but must be {shape}, that is {meaning}")
    if array.ndim not in (2, 3) or array.size == 0:
        raise ProblemError(
            f"{key}: has shape {array.shape}, but must be a matrix, receive by transmit antennas, "
            "or one for each sub-band along the first axis"
        )
    array = np.array(array, dtype=complex, order="C")
    array.flags.writeable = False
    return array


def covariance(key: str, value: Any, shape: tuple[int, ...], meaning: str) -> Array:
    """Return read-only Hermitian positive semidefinite matrices, with rounding errors removed."""
    array = matrix(key, value, shape, meaning)
    scale, mirrored = np.abs(array).max((-2, -1)), dagger(array)
    if (np.abs(array - mirrored) > _ROUNDING * scale[..., None, None]).any():
        raise ProblemError(f"{key}: a covariance must be Hermitian")
    array = (array + mirrored) / 2
    try:
        np.linalg.cholesky(array)  # settles the usual case much faster than the eigenvalues would
    except np.linalg.LinAlgError:
        array = _semidefinite(key, array, scale)
    array.flags.writeable = False
    return array


def multiple_of_identity(value: float, shape: tuple[int, ...]) -> Array:
    """Return what `covariance` would for this value on every diagonal."""
    array = np.zeros(shape, complex) + value * identity(shape[-1])
    array.flags.writeable = False
    return array


def _semidefinite(key: str, array: Array, scale: Array) -> Array:
    lowest = np.linalg.eigvalsh(array)[..., 0]
    if (lowest < -_ROUNDING * scale).any():
        raise ProblemError(
            f"{key}: a covariance must be positive semidefinite, but has eigenvalue {lowest.min():.3g}"
        )
    if (negative := lowest < -1e-13 * scale).any():
        array = array - (lowest * negative)[..., None, None] * identity(array.shape[-1])
    return array


def reals(key: str, value: Any, *, positive: bool) -> tuple[float, ...]:
    """Return a number, row or column as a tuple of non-negative, or positive, floats."""
    if isinstance(value, float) and (0 < value < np.inf or (value == 0 and not positive)):
        return (float(value),)
    array = _numbers(key, value)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise ProblemError(f"{key}: has shape {array.shape}, but must be a number")
    if array.imag.any():
        raise ProblemError(f"{key}: must be real")
    values = tuple(array.real.astype(float).ravel().tolist())
    if min(values) < 0 or (positive and min(values) == 0):
        bound = "above 0" if positive else "0 or more"
        raise ProblemError(f"{key}: must be {bound}, not {min(values):g} (values are linear, not in dB)")
    return values


def real(key: str, value: Any, *, positive: bool) -> float:
    """Return one non-negative, or positive, float."""
    values = reals(key, value, positive=positive)
    if len(values) != 1:
        raise ProblemError(f"{key}: must be one number, not {len(values)}")
    return values[0]


def counts(key: str, value: Any) -> tuple[int, ...]:
    """Return whole numbers of 1 or more. MATLAB stores them as floats."""
    array = _numbers(key, value)
    if (array.real < 1).any() or (array.real % 1).any():
        raise ProblemError(f"{key}: must be whole and at least 1, not {array.squeeze().tolist()}")
    return tuple(map(int, reals(key, array, positive=True)))
