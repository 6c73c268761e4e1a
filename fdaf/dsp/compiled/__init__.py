"""The functions of `plain`, compiled by Numba and with FFTW's transforms.

Numba keeps the machine code on disk, so only the first import is slow. A frame has so few symbols that
NumPy's calls cost more than their arithmetic. Each function here is thus one loop.
"""

from fdaf.dsp.compiled.cancelling import cancel, correction
from fdaf.dsp.compiled.pilots import appended, fit, forwarded, turned
from fdaf.dsp.compiled.samples import bins, block, despread, empty_band, levels

__all__ = [
    "appended",
    "bins",
    "block",
    "cancel",
    "correction",
    "despread",
    "empty_band",
    "fit",
    "forwarded",
    "levels",
    "turned",
]
