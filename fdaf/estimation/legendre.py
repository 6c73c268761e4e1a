"""The Legendre polynomials over the signal's band."""

import numpy as np
from numpy.polynomial.legendre import legvander

from fdaf.arrays import Array
from fdaf.dsp.waveform import EDGE


def polynomials(frequencies: Array, count: int) -> Array:
    """Return the first polynomials (count, n) at these frequencies [cycles per sample], each of unit mean power."""
    return (legvander(frequencies / EDGE, count - 1) * np.sqrt(2 * np.arange(count) + 1)).T
