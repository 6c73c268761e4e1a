"""Receives a frame whose place is known from the last one, and finds it anew after a gap.

Only the known symbols are looked at. The preamble gives the timing, and the bursts of pilots give the phase.
"""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from fdaf.arrays import Array, dagger, identity
from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.detect import whitener
from fdaf.dsp.faults import Gap, NoFrame
from fdaf.dsp.phase import phasor
from fdaf.dsp.streaming.grid import GUARD, ResourceGrid
from fdaf.dsp.streaming.kernels import kernels
from fdaf.dsp.streaming.numbering import numbering_of
from fdaf.dsp.streaming.plain import CLEAR, Fit
from fdaf.dsp.streaming.window import MARGIN, REACH, Place, Window
from fdaf.dsp.symbols import Sender
from fdaf.dsp.waveform import OVERSAMPLING

PASSES = 5
# The standard deviations by which a frame must be late to be demodulated again: while tracking, and at first.
OUT_OF_PLACE, OUT_OF_PLACE_AT_FIRST = 5.0, 2.0
# A phase moves power across the edges of the sub-bands: this many times its variance, over the bins of one.
EDGE_ERROR = 5.0
NOTABLE = 0.02  # of the noise


class Heard(NamedTuple):
    """One frame, in the phase and the timing of its sounding.

    symbols: (K, M, m). errors: (K, M, known), what the known symbols leave unexplained.
    place: where it was demodulated. phase: (m,), what was then taken out of the symbols.
    late [samples], turn [cycles per sample]: by how much its place and its carrier were still off.
    """

    symbols: Array
    errors: Array
    place: Place
    phase: Array
    late: float
    turn: float


class Receiver:
    """Hears one sender under one design.

    channel: (K, M, streams), by which its known symbols should arrive, up to a common gain and phase.
    """

    def __init__(self, grid: ResourceGrid, sender: Sender, channel: Array, options: SyncOptions) -> None:
        self.grid, self.sender, self._options = grid, sender, options
        self._channel = np.ascontiguousarray(channel, np.complex64)
        K, M, streams = channel.shape
        self._numbering = numbering_of(grid, sender, streams)
        # Neighbouring sub-bands share the covariance of their interference, so that enough pilots stand behind it.
        groups = min(K, 1 << max(0, (grid.known.size // (32 * M)).bit_length() - 1))
        level = np.abs(self._channel).max() ** 2 + 1e-30
        self._weights = np.tile(identity(M) / level, (groups, 1, 1)).astype(np.complex64)
        self.fresh = True
        """Whether it has heard no frame yet."""

    def receive(self, window: Window, place: Place, number: int) -> Heard:
        """Return the frame with this number, or raise NoFrame or Gap."""
        grid, options, near, work = self.grid, self._options, place.start, kernels()
        expected = self._channel, self._numbering.symbols(number), self._numbering.slope
        weights, step = self._weights, options.phase_step if options.phase else -1.0
        needed = OUT_OF_PLACE_AT_FIRST if self.fresh else OUT_OF_PLACE
        for attempt in range(1, PASSES + 1):
            symbols = window.symbols(grid, place)
            if self.fresh:
                weights = work.fit(grid, symbols, *expected, self._weights, step, False).weights
            fit: Fit = work.fit(grid, symbols, *expected, weights, step, True)
            late = min(max(fit.late, -1.0), 1.0) if options.timing else round(fit.late)
            if fit.late_z < needed or not late or attempt == PASSES or abs(place.start + late - near) > REACH:
                break
            place, needed = place._replace(start=place.start + late), OUT_OF_PLACE_AT_FIRST
        # A phase that is followed also explains noise, as much as it has parameters.
        noisy_phase = bool(fit.phase_noise[0] != fit.phase_noise[-1])
        if not fit.explained > len(fit.phase_noise) * noisy_phase + CLEAR**2:
            raise NoFrame(f"the {self.sender}'s pilots are not where they should be")
        if fit.broken:
            raise Gap(f"the {self.sender}'s pilots break off inside the frame: samples were lost")
        self._weights, self.fresh = fit.weights, False
        if noisy_phase and grid.subbands > 1 and self._edge_error(fit) > NOTABLE:
            symbols = window.symbols(grid, place, fit.phase_noise)
        else:
            symbols = work.turned(symbols, fit.phase)
        return Heard(symbols, fit.errors, place, fit.phase, late, fit.turn)

    def _edge_error(self, fit: Fit) -> float:
        """Return the error of turning each sub-band's symbols by themselves, over the noise."""
        phase_noise = fit.phase_noise - fit.phase_noise.sum() / len(fit.phase_noise)
        return (
            EDGE_ERROR
            * (phase_noise @ phase_noise)
            / len(phase_noise)
            / self.grid.length
            * fit.explained
            / self.grid.bursts.size
        )

    @cached_property
    def _preamble(self) -> tuple[int, Array]:
        """The length of the search's transform, and the conjugate spectrum of the preamble as it should arrive."""
        grid, length = self.grid, OVERSAMPLING * self.grid.frame.preamble
        block = kernels().block(grid, self._numbering.alone(self._channel @ self._numbering.preamble))[0]
        size = fft.next_fast_len(grid.period + length)
        return size, fft.fft(block[:, GUARD : GUARD + length], size).conj()

    def search(self, window: Window, like: Place, near: int) -> tuple[Place, int] | None:
        """Return the place and the number of a frame that starts in the first period of a window of two; or None.

        like: gives the clock and the carrier. near: a guess of the number.
        """
        grid, (size, preamble), rate = self.grid, self._preamble, self._options.false_alarm_rate
        samples = window.samples[:, MARGIN : MARGIN + size] - window.mean[:, None]
        if not (level := np.abs(samples).max()):
            return None
        samples = samples * (phasor(-2 * np.pi * like.offset * np.arange(size)) / level)
        whitening = whitener(samples @ dagger(samples))
        inverse = (dagger(whitening) @ whitening).astype(np.complex64)
        power = (
            np.abs(fft.ifft((fft.fft(inverse @ samples) * preamble).sum(axis=0))[: grid.period]).astype(float)
            ** 2
        )
        if not power.max() > power.mean() * np.log(grid.period / rate):
            return None
        place = like._replace(start=float(window.first + MARGIN + power.argmax()))
        if place.span(grid)[1] > window.first + window.samples.shape[1] + 1:
            return None
        symbols = window.symbols(grid, place)
        estimates = dagger(self._channel) @ (inverse @ symbols.take(grid.at_known(len(samples))))
        number = self._numbering.identify(estimates / (np.abs(estimates).max() + 1e-30), near, rate)
        # A frame with a gap in it can show the pilots of another number, so the whole of it must pass.
        with contextlib.suppress(NoFrame, Gap):
            if number is not None:
                heard = self.receive(window, place, number)
                return place._replace(start=heard.place.start + heard.late), number
        return None
