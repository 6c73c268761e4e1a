"""Fourier transforms by FFTW, between buffers that are made once. At these sizes SciPy takes twice as long."""

import threading
from functools import lru_cache

import numpy as np
import pyfftw

from fdaf.arrays import Array

FORWARD, BACKWARD = "FFTW_FORWARD", "FFTW_BACKWARD"
_own = threading.local()


def planned(shape: tuple[int, ...], direction: str) -> pyfftw.FFTW:
    """Return this thread's unscaled transform along the last axis. Its next use overwrites both of its arrays."""
    if not hasattr(_own, "plan"):
        _own.plan = lru_cache(maxsize=16)(_plan)
    return _own.plan(shape, direction)


def _plan(shape: tuple[int, ...], direction: str) -> pyfftw.FFTW:
    # A plan that is chosen by timing would round differently from run to run, and a replay must not.
    arrays = (pyfftw.empty_aligned(shape, np.complex64) for _ in range(2))
    return pyfftw.FFTW(*arrays, direction=direction, flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"), threads=1)


def transformed(values: Array, direction: str) -> Array:
    """Return the unscaled transform, which is valid until the next of its shape."""
    plan = planned(values.shape, direction)
    plan.input_array[...] = values
    plan.execute()
    return plan.output_array
