"""The frame that a sender repeats: its layout in symbols, and the way to samples and back.

A radio repeats its block, so the signal is periodic and needs no cyclic prefix or pulse filter. The n
symbols of a frame are spread by a DFT over n of the block's 2n frequency bins, half on each side of a gap
at DC. The map is unitary, exactly band-limited, and keeps each symbol at its place in time.

A frame is a row of 64-symbol slots. The first four are the preamble; each other one starts with 16 pilots.

With K sub-bands, each of K groups of adjacent bins has a DFT of its own, over n/K symbols that last K times as long.
The frame's positions are dealt out among the groups, so that all get the same number of pilots, and the pilots
keep their places in time. The bins of a repeated block stay orthogonal at any delay between two transmitters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from fdaf.dsp.phase import phasor
from fdaf.streams import check_subbands

OVERSAMPLING = 2
SLOT = 64
BURST = 16
PREAMBLE = 256
SEAM = BURST * OVERSAMPLING  # samples over which the two ends of a period are cross-faded
GAP = 1 / 128  # no frequency in use is this near to DC [cycles per sample]
EDGE = 33 / 128  # the highest frequency in use [cycles per sample]
SPARE = 1024  # samples captured beyond one period, so that every capture holds a whole preamble


@dataclass(frozen=True)
class Frame:
    """The layout of a frame of `symbols` symbols, a multiple of 64, on `subbands` sub-bands."""

    symbols: int
    subbands: int = 1

    def __post_init__(self) -> None:
        check_subbands(self.subbands, self.symbols)

    @classmethod
    def holding(cls, payload: int, at_least: int) -> "Frame":
        """Return the shortest frame of `at_least` symbols or more with room for `payload` symbols."""
        slots = PREAMBLE // SLOT + -(-payload // (SLOT - BURST))
        return frame_of(at_least if slots * SLOT <= at_least else fft.next_fast_len(slots, real=True) * SLOT)

    @property
    def samples(self) -> int:
        return self.symbols * OVERSAMPLING

    @property
    def capture_length(self) -> int:
        return self.samples + SPARE

    @property
    def preamble(self) -> int:
        """Its length in symbols: four in each sub-band at least."""
        return max(PREAMBLE, 4 * self.subbands)

    @cached_property
    def known(self) -> np.ndarray:
        """Positions of the preamble and the pilots."""
        position = np.arange(self.symbols)
        return np.flatnonzero((position < self.preamble) | (position % SLOT < BURST))

    @cached_property
    def payload(self) -> np.ndarray:
        """Positions of the payload; with several sub-bands a row for each."""
        return self._by_subband(np.setdiff1d(np.arange(self.symbols), self.known))

    @cached_property
    def subband(self) -> np.ndarray:
        """The sub-band of each position. Where a burst of pilots cannot reach all, they take turns."""
        position, K = np.arange(self.symbols), self.subbands
        turns, column = max(1, min(K, SLOT) // BURST), position % K
        rank = column // SLOT * BURST + column % BURST
        return turns * rank + (position % SLOT // BURST + position // max(K, SLOT)) % turns

    @cached_property
    def middles(self) -> np.ndarray:
        """For each position, the middle of its symbol in time [symbols of the whole band]."""
        return np.arange(self.symbols) // self.subbands * self.subbands + self.subbands // 2

    def _by_subband(self, positions: np.ndarray) -> np.ndarray:
        if self.subbands == 1:
            return positions
        return positions[np.argsort(self.subband[positions], kind="stable")].reshape(self.subbands, -1)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sub-band's positions, and the weights that centre its symbols on theirs and share the power."""
        count = self.symbols // self.subbands
        weights = np.exp(-1j * np.pi * np.arange(count) / count) / np.sqrt(self.subbands)
        return self._by_subband(np.arange(self.symbols)), weights.astype(np.complex64)

    @cached_property
    def bins(self) -> np.ndarray:
        """The signed frequency bin that carries each DFT coefficient of the symbols."""
        upper = self.symbols // 64 + 1 + np.arange(self.symbols // 2)
        return np.concatenate([upper, -upper[::-1]])

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies in use, rising [cycles per sample]. Equal runs of them are the sub-bands."""
        return np.sort(self.bins) / self.samples

    def spread(self, symbols: np.ndarray) -> np.ndarray:
        """Return what each of `bins` carries, (rows, n), for symbols (rows, n)."""
        if self.subbands == 1:
            return fft.fft(symbols, norm="forward")
        cells, weights = self.cells
        rising = (fft.fft(symbols[:, cells], norm="forward") * weights).reshape(symbols.shape)
        return np.roll(rising, self.symbols // 2, axis=1)

    def despread(self, spectrum: np.ndarray) -> np.ndarray:
        """Undo `spread`."""
        if self.subbands == 1:
            return fft.ifft(spectrum, norm="forward")
        (cells, weights), symbols = self.cells, np.empty_like(spectrum)
        rising = np.roll(spectrum, self.symbols // 2, axis=1).reshape(len(spectrum), *cells.shape)
        symbols[:, cells] = fft.ifft(rising / weights, norm="forward")
        return symbols

    def turned(self, symbols: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Return the symbols after the signal is turned by this phase at each of n even steps in time."""
        if self.subbands == 1:
            return symbols * phasor(phase)
        return self.despread(fft.fft(fft.ifft(self.spread(symbols)) * phasor(phase)))

    def precoded(self, precoder: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the known symbols (streams, positions) after each one's sub-band's precoder."""
        if self.subbands == 1:
            return precoder @ known
        return np.einsum("pij,jp->ip", precoder[self.subband[self.known]], known)

    def payload_of(self, symbols: np.ndarray) -> np.ndarray:
        """Return the payload (..., rows, count) of a frame's symbols, with the sub-bands in front."""
        return symbols[:, self.payload].swapaxes(0, -2)

    def assemble(self, known: np.ndarray, payload: np.ndarray | float) -> np.ndarray:
        """Interleave the known and the payload symbols, row by row."""
        symbols = np.empty((len(known), self.symbols), np.complex64)
        symbols[:, self.known] = known
        symbols[:, self.payload] = payload.swapaxes(0, -2) if isinstance(payload, np.ndarray) else payload
        return symbols

    def modulate(self, symbols: np.ndarray) -> np.ndarray:
        """Return the block (rows, samples) for symbols (rows, n), at the same mean power."""
        spectrum = np.zeros((len(symbols), self.samples), np.complex64)
        spectrum[:, self.bins] = self.spread(symbols.astype(np.complex64, copy=False))
        return fft.ifft(spectrum, norm="forward", overwrite_x=True)

    def power(self, capture: np.ndarray) -> np.ndarray:
        """Return each row's power within the frame's band, over the first period."""
        spectrum = fft.fft(capture[:, : self.samples], norm="forward")[:, self.bins]
        return np.vecdot(spectrum, spectrum).real.astype(float)

    def delay_slope(self, symbols: np.ndarray) -> np.ndarray:
        """Return the change of the demodulated symbols per sample of delay."""
        turn = (-2j * np.pi * self.bins / self.samples).astype(np.complex64)
        there, back = (fft.fft, fft.ifft) if self.subbands == 1 else (self.spread, self.despread)
        return back(there(symbols) * turn)

    def demodulate(
        self, capture: np.ndarray, lag: float = 0.0, offset: float = 0.0, drift: float = 0.0, start: int = 0
    ) -> np.ndarray:
        """Return the symbols (M, n) of one period, taken from sample `start` on.

        The model is capture[m] = exp(j2π·offset·m) · block((m − lag)·(1 + drift)). The period is then
        not a whole number of samples, so its two ends are cross-faded instead of cut.
        """
        period = self.samples / (1 + drift)
        window = _window(period)
        time = start + np.arange(len(window))
        piece = capture[:, start : start + len(window)] * (
            window * phasor(-2 * np.pi * offset * time) if offset else window
        )
        if drift:
            edge = int(self.bins.max())
            spectrum = _zoom(len(window), edge, period)(piece)[:, self.bins + edge]
        else:
            piece[:, :SEAM] += piece[:, self.samples :]
            spectrum = fft.fft(piece[:, : self.samples])[:, self.bins]
        spectrum *= phasor(2 * np.pi * self.bins * ((lag - start) / period)) / np.float32(period)
        return self.despread(spectrum.astype(np.complex64, copy=False))


frame_of = lru_cache(maxsize=8)(Frame)
"""Returns a shared frame, whose tables are worked out once."""


@lru_cache(maxsize=8)
def _window(period: float) -> np.ndarray:
    """Return a window whose copies, one period apart, sum to 1."""
    time = np.arange(int(np.ceil(period)) + SEAM) + 0.5
    rise, fall = (np.sin(np.pi / 2 * np.clip((time - edge) / SEAM, 0, 1)) ** 2 for edge in (0, period))
    return (rise - fall).astype(np.float32)


@lru_cache(maxsize=8)
def _zoom(length: int, edge: int, period: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the Fourier transform at the harmonics −edge…edge of a fractional period."""
    from scipy.signal import ZoomFFT  # slow to import, and needless for radios that share a clock

    return ZoomFFT(length, [-edge / period, (edge + 1) / period], 2 * edge + 1, fs=1)
