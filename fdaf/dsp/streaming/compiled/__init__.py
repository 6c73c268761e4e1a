"""The functions of `plain`, compiled by Numba. It keeps the machine code on disk, so only the first import is slow.

A frame has so few symbols that NumPy's calls cost more than their arithmetic. Each function here is thus one loop.
"""

from fdaf.dsp.streaming.compiled.cancelling import cancel, correction
from fdaf.dsp.streaming.compiled.pilots import fit, forwarded, turned
from fdaf.dsp.streaming.compiled.samples import bins, block, empty_band, levels

__all__ = ["bins", "block", "cancel", "correction", "empty_band", "fit", "forwarded", "levels", "turned"]
