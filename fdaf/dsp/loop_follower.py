"""Keeps the canceller up with a self-interference channel that moves while the relay is at work.

The correction is fitted at the source's pilots. What the source sends is known there, so only noise disturbs the fit.
"""

import numpy as np
from scipy import fft

from fdaf.dsp.canceller import stretch
from fdaf.dsp.self_interference import delayed
from fdaf.dsp.sync import Reception
from fdaf.dsp.waveform import EDGE, Frame

UNSENT = 1e-3  # a direction with less than this of the strongest's amplitude is not corrected


class LoopFollower:
    """Adds a polynomial of `terms` terms over the band to the canceller's response."""

    def __init__(self, antennas: int, terms: int) -> None:
        self.terms = terms
        self._weights = np.zeros((antennas, terms * antennas), np.complex64)

    def inputs(self, sent: np.ndarray, lag: float, count: int) -> np.ndarray:
        """Return what the correction weighs, (terms × N, count), for a repeated block that arrives at this lag."""
        block = delayed(sent, lag)
        if self.terms > 1:
            band = np.clip(fft.fftfreq(block.shape[1]) / EDGE, -1, 1)
            shapes = np.polynomial.legendre.legvander(band, self.terms - 1).T.astype(np.float32)
            block = fft.ifft(shapes[:, None] * fft.fft(block)).reshape(-1, block.shape[1])
        return stretch(block, 0, count, cyclic=True)

    def corrected(self, left: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return what the canceller left, less the correction so far."""
        return left - self._weights @ inputs

    def learn(
        self, left: np.ndarray, inputs: np.ndarray, frame: Frame, reception: Reception, pilots: np.ndarray
    ) -> None:
        """Update the correction from a capture that `corrected` gave.

        reception: where the source's frame lies in it. pilots: (rows, known positions), which span that frame's.
        """
        lock, known = reception.lock, frame.known
        both = frame.demodulate(np.vstack([left, inputs]), lock.lag, lock.offset, lock.drift, reception.start)
        heard, own = np.split(both[:, known].T.astype(complex), [len(left)], axis=1)
        if not (size := np.linalg.norm(own)):
            return
        source = pilots.T / (np.linalg.norm(pilots, axis=1) + 1e-300)
        weights = np.linalg.lstsq(np.hstack([own / size, source]), heard, rcond=UNSENT)[0]
        self._weights += weights[: len(inputs)].T / size
