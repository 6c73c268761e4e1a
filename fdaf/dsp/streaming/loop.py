"""The canceller of a relay that streams. Each sounding trains it, and every frame in between corrects it."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.linalg import cho_factor, cho_solve

from fdaf.arrays import Array, dagger, identity
from fdaf.dsp import canceller
from fdaf.dsp.canceller import Canceller, Structure
from fdaf.dsp.canceller_equations import RIDGE
from fdaf.dsp.phase import phasor
from fdaf.dsp.streaming.cells import Cells
from fdaf.dsp.streaming.receiver import Heard
from fdaf.dsp.waveform import EDGE

FEWEST_TAPS = 16  # the filter also takes the fraction of a sample in the loop's delay
RUNS = 32  # of bins, inside which a correction counts as flat
UNSENT = 1e-4  # a direction with less than this share of the power is hardly corrected


def widened(structure: Structure) -> Structure:
    """Return a structure that needs the loop's delay only to the nearest sample."""
    if structure.taps >= FEWEST_TAPS:
        return structure
    return replace(structure, taps=FEWEST_TAPS, first_tap=-(3 * FEWEST_TAPS // 8))


class Trainer:
    """Fits a canceller to one period of the same block, (N, n), again and again."""

    def __init__(self, block: Array, structure: Structure) -> None:
        self.blank = canceller.fit(block, block[:1], structure, cyclic=True)
        """Has the structure, the scale and the number of parameters that every fit will have."""
        inputs = fft.fft(structure.inputs(block.astype(complex), self.blank.scale))
        taps, count = np.arange(structure.taps), block.shape[1]
        self._inputs, self._lags = inputs.conj(), (structure.first_tap + taps) % count
        gram = fft.ifft(self._inputs[:, None] * inputs)[..., (taps[:, None] - taps) % count]
        gram = gram.swapaxes(1, 2).reshape(len(inputs) * len(taps), -1)
        self._factor = cho_factor(gram + RIDGE * np.diag(gram.diagonal().real))

    def fit(self, received: Array) -> Canceller:
        """received: (M, n), aligned with the block to a sample."""
        products = fft.fft(received.astype(complex))[:, None] * self._inputs
        cross = fft.ifft(products, overwrite_x=True)[..., self._lags]
        weights = cho_solve(self._factor, cross.reshape(len(received), -1).T, check_finite=False)
        return replace(self.blank, weights=np.ascontiguousarray(weights.T.reshape(cross.shape), np.complex64))


class Corrector:
    """Adds a polynomial of `terms` terms over the band to a canceller's linear response.

    It is fitted to what the source's known symbols leave unexplained, so only noise disturbs it.
    fraction: of a sample, in the loop's delay.
    """

    def __init__(self, cells: Cells, structure: Structure, terms: int) -> None:
        self._cells, self._runs = cells, max(RUNS // cells.subbands, 1)
        self._angles = 2 * np.pi * cells.frequencies.reshape(cells.subbands * self._runs, -1).mean(axis=1)
        lags, grid = structure.first_tap + np.arange(structure.taps), np.linspace(-1, 1, 4 * structure.taps)
        self._grid = 2 * np.pi * EDGE * grid
        self._polynomials = np.polynomial.legendre.legvander(grid, min(terms, structure.taps // 2 - 2) - 1)
        self._to_taps = np.linalg.pinv(np.exp(-1j * np.outer(self._grid, lags)), rcond=1e-4)
        self._to_runs = np.exp(-1j * np.outer(self._angles, lags))
        self.centre_on(0.0)

    def centre_on(self, fraction: float) -> None:
        """Let the first term have the delay of the loop's main path."""
        self._taps = self._to_taps @ (np.exp(-1j * fraction * self._grid)[:, None] * self._polynomials)
        self._shapes = self._to_runs @ self._taps
        self._pairs = (
            (self._shapes[:, :, None] * self._shapes.conj()[:, None]).reshape(len(self._shapes), -1).T
        )

    def corrected(self, old: Canceller, heard: Heard, own: Array, own_start: float) -> Canceller:
        """own: (K, N, m), the bins of the frame that the relay sent meanwhile. own_start: when that arrived."""
        cells, place, (K, N, _), M = self._cells, heard.place, own.shape, heard.errors.shape[1]
        # The relay's own signal has none of the source's carrier offset and phase, so those are put back.
        back = phasor(heard.phase + 2 * np.pi * place.offset * cells.times).take(cells.known)
        errors = np.zeros((K, M, cells.length), np.complex64)
        errors.reshape(-1)[cells.at_known(M)] = heard.errors * back[:, None]
        both = (
            np.concatenate([cells.spread(errors), own], axis=1)
            .reshape(K, M + N, self._runs, -1)
            .swapaxes(1, 2)
        )
        products = (both @ dagger(both[:, :, M:])).reshape(-1, M + N, N).astype(complex)

        later = own_start - place.start + (1 - place.step) * cells.frame.samples / 2
        shapes = self._shapes.conj().T * np.exp(1j * later * self._angles)
        terms, share = len(shapes), cells.known.size / cells.frame.symbols
        cross = (
            (shapes @ products[:, :M].reshape(-1, M * N)).reshape(terms, M, N).swapaxes(0, 1).reshape(M, -1)
        )
        gram = (self._pairs @ products[:, M:].reshape(-1, N * N)).reshape(terms, terms, N, N)
        gram = share * gram.swapaxes(1, 2).reshape(terms * N, -1)
        if not (power := gram.trace().real) > 0:
            return old
        change = np.linalg.solve((gram + UNSENT * power / terms * identity(terms * N)).T, cross.T)
        weights = old.weights.copy()
        weights[:, :N] += change.reshape(terms, N, M).T @ self._taps.T
        return replace(old, weights=weights)
