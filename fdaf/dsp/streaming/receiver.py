"""Receives a frame whose place is known from the last one, and finds it anew after a gap.

Only the known symbols are looked at. The preamble gives the timing, and the bursts of pilots give the phase.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from fdaf.arrays import Array, dagger, identity
from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.detect import whitener
from fdaf.dsp.faults import Gap, NoFrame
from fdaf.dsp.phase import phasor, track_phase
from fdaf.dsp.streaming.cells import GUARD, Cells
from fdaf.dsp.streaming.numbering import numbering_of
from fdaf.dsp.streaming.window import REACH, Place, Window
from fdaf.dsp.symbols import Sender
from fdaf.dsp.waveform import OVERSAMPLING

PASSES = 5
# The standard deviations by which a frame must be late to be demodulated again: while tracking, and at first.
OUT_OF_PLACE, OUT_OF_PLACE_AT_FIRST = 5.0, 2.0
CLEAR = 6.0  # standard deviations
# Turning each sub-band's symbols by themselves errs at its edges: by this times the phase's variance, over its bins.
EDGE_ERROR = 5.0
NOTABLE = 0.02  # of the noise
_LOADING = 1e-5


@dataclass(frozen=True, eq=False)
class Heard:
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


@dataclass(frozen=True, eq=False)
class _Fit:
    """The known symbols against their expected values, with the interference whitened.

    found, energy: for each burst, the correlation along its phase, and what that would be at a gain of 1.
    noise: the errors' power on a whitened antenna. late: the timing error, and late_z: in standard deviations.
    """

    wander: Array
    phase: Array
    errors: Array
    covariance: Array
    found: Array
    energy: Array
    gain: float
    noise: float
    late: float
    late_z: float
    turn: float


class Receiver:
    """Hears one sender under one design.

    channel: (K, M, streams), by which its known symbols should arrive, up to a common gain and phase.
    """

    def __init__(self, cells: Cells, sender: Sender, channel: Array, options: SyncOptions) -> None:
        self.cells, self.sender, self._options = cells, sender, options
        self._channel = channel.astype(np.complex64)
        K, M, streams = channel.shape
        self._numbering = numbering_of(cells, sender, streams)
        self._slope = self._channel @ self._numbering.slope
        # Neighbouring sub-bands share the covariance of their interference, so that enough pilots stand behind it.
        self._groups = min(K, 1 << max(0, (cells.known.size // (32 * M)).bit_length() - 1))
        self._weights: Array | None = None
        times = cells.burst_times - cells.burst_times.mean()
        self._line = times / (2 * np.pi * (times @ times))

    @property
    def fresh(self) -> bool:
        """Whether it has heard no frame yet."""
        return self._weights is None

    def receive(self, window: Window, place: Place, number: int) -> Heard:
        """Return the frame with this number, or raise NoFrame or Gap."""
        cells, expected, near = self.cells, self._channel @ self._numbering.symbols(number), place.start
        weights, needed = self._weights, OUT_OF_PLACE_AT_FIRST if self.fresh else OUT_OF_PLACE
        for attempt in range(PASSES):
            symbols = cells.despread(window.spectrum(cells, place))
            known = symbols.take(cells.at_known(symbols.shape[1]))
            if self.fresh:
                weights = self._inverse(self._fit(known, expected, weights).covariance)
            fit = self._fit(known, expected, weights)
            late = float(np.clip(fit.late, -1, 1)) if self._options.timing else round(fit.late)
            if (
                fit.late_z < needed
                or not late
                or attempt == PASSES - 1
                or abs(place.start + late - near) > REACH
            ):
                break
            place, needed = replace(place, start=place.start + late), OUT_OF_PLACE_AT_FIRST
        self._check(fit)
        self._weights = self._inverse(fit.covariance)
        snr = fit.gain**2 * fit.energy.sum() / cells.bursts.size / fit.noise
        if cells.subbands > 1 and EDGE_ERROR * fit.wander.var() / cells.length * snr > NOTABLE:
            symbols = cells.despread(window.spectrum(cells, place, fit.wander))
        else:
            symbols *= phasor(-fit.phase)
        return Heard(symbols, fit.errors, place, fit.phase, late, fit.turn)

    def _fit(self, known: Array, expected: Array, weights: Array | None) -> _Fit:
        cells, (K, M, _) = self.cells, known.shape
        if not (whitened := weights is not None):
            weights = identity(M).astype(np.complex64)[None] / (
                np.abs(expected).max() ** 2 + np.float32(1e-30)
            )
        assert weights is not None
        each = weights.repeat(K // len(weights), axis=0)
        matched = (each @ expected).conj()
        correlations = (matched * known).sum(axis=1).take(cells.bursts).sum(axis=1).astype(complex)
        energy = (matched * expected).real.sum(axis=1).take(cells.bursts).sum(axis=1, dtype=float) + 1e-30
        wander = self._wander(correlations, energy, whitened)
        along = correlations * np.exp(-1j * wander)
        gain = float(along.real.sum() / energy.sum())
        phase = np.interp(cells.times, cells.burst_times, wander)
        errors = known * phasor(-phase).take(cells.known)[:, None] - np.float32(gain) * expected
        covariance = (errors @ dagger(errors)).reshape(self._groups, -1, M, M).sum(axis=1)
        covariance *= np.float32(self._groups / cells.known.size)
        noise = float((weights * covariance.mT).real.sum()) / (M * self._groups) + 1e-30

        moved = each @ self._slope
        information = gain**2 * float(np.vdot(moved, self._slope).real) + 1e-30
        late = gain * float(np.vdot(moved, errors[..., : cells.preamble]).real) / information
        turn = float(self._line @ (wander + along.imag / (abs(gain) * energy.mean() + 1e-30)))
        late_z = abs(late) * (2 * information / noise) ** 0.5
        return _Fit(wander, phase, errors, covariance, along.real, energy, gain, noise, late, late_z, turn)

    def _wander(self, correlations: Array, energy: Array, whitened: bool) -> Array:
        """A change of phase leaves the magnitudes alone, so their scatter tells if the noise has risen."""
        if not self._options.phase:
            return np.zeros(len(energy))
        magnitudes = np.abs(correlations)
        gain = magnitudes.sum() / energy.sum() + 1e-30
        scatter = magnitudes - gain * energy
        noise = max(float(scatter @ (scatter / energy)), whitened * len(energy) / 2)
        return track_phase(correlations, noise / (gain**2 * energy.sum()) + 1e-14, self._options.phase_step)

    @staticmethod
    def _inverse(covariance: Array) -> Array:
        level = covariance.trace(0, -2, -1).real.mean() + 1e-30
        return np.linalg.inv(
            covariance + (_LOADING * level * identity(covariance.shape[-1])).astype(np.float32)
        )

    def _check(self, fit: _Fit) -> None:
        """Raise unless the pilots are this frame's, from one end to the other."""
        # A phase that is followed also explains noise, as much as it has parameters.
        chance = len(fit.energy) if fit.wander[0] != fit.wander[-1] else 1
        if not (fit.gain > 0 and fit.gain**2 * fit.energy.sum() / fit.noise > chance + CLEAR**2):
            raise NoFrame(f"the {self.sender}'s pilots are not where they should be")
        check_unbroken(fit.found / fit.gain, fit.energy, fit.noise / fit.gain**2, self.sender)

    @cached_property
    def _preamble(self) -> tuple[int, Array]:
        """The length of the search's transform, and the conjugate spectrum of the preamble as it should arrive."""
        cells, length = self.cells, OVERSAMPLING * self.cells.frame.preamble
        block = cells.block(self._numbering.alone(self._channel @ self._numbering.preamble))
        size = fft.next_fast_len(cells.period + length)
        return size, fft.fft(block[:, GUARD : GUARD + length], size).conj()

    def search(self, window: Window, like: Place, near: int) -> tuple[Place, int] | None:
        """Return the place and the number of a frame that starts in the first period of a window of two; or None.

        like: gives the clock and the carrier. near: a guess of the number.
        """
        cells, (size, preamble), rate = self.cells, self._preamble, self._options.false_alarm_rate
        margin = -Place(0).span(cells)[0]
        samples = window.samples[:, margin : margin + size] - window.mean[:, None]
        if not (level := np.abs(samples).max()):
            return None
        samples = samples * (phasor(-2 * np.pi * like.offset * np.arange(size)) / level)
        whitening = whitener(samples @ dagger(samples))
        inverse = (dagger(whitening) @ whitening).astype(np.complex64)
        power = (
            np.abs(fft.ifft((fft.fft(inverse @ samples) * preamble).sum(axis=0))[: cells.period]).astype(
                float
            )
            ** 2
        )
        if not power.max() > power.mean() * np.log(cells.period / rate):
            return None
        place = replace(like, start=float(window.first + margin + power.argmax()))
        if place.span(cells)[1] > window.first + window.samples.shape[1]:
            return None
        symbols = cells.despread(window.spectrum(cells, place))
        estimates = dagger(self._channel) @ (inverse @ symbols.take(cells.at_known(len(samples))))
        number = self._numbering.identify(estimates / (np.abs(estimates).max() + 1e-30), near, rate)
        return None if number is None else (place, number)


def check_unbroken(found: Array, energy: Array, noise: float, sender: str) -> None:
    """Raise Gap if known symbols are missing at either end of a frame, or in one stretch of it.

    found, energy: in the order of time, each stretch's correlation and its expected value. noise: of one symbol.
    """
    missing, total = energy - found, np.cumsum(energy)
    lost = np.cumsum(missing)
    missing = np.concatenate([missing, lost, lost[-1] - lost[:-1]])
    expected = np.concatenate([energy, total, total[-1] - total[:-1]])
    if np.any((missing > 0.3 * expected) & (missing**2 > CLEAR**2 * noise / 2 * expected)):
        raise Gap(f"the {sender}'s pilots break off inside the frame: samples were lost")
