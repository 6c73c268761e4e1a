"""Acquires the relay's self-interference in samples that start anywhere in its repeated block.

A radio's converters share a clock. So the loop's delay has a fraction of a sample, found in training, and
mostly only its whole number of samples changes from one capture to the next. A radio that restarts its
decimator with each stream can change the fraction too, so each capture is checked for that.
"""

from typing import Literal

import numpy as np
from scipy import fft

from fdaf.dsp.canceller import Canceller, stretch
from fdaf.dsp.phase import phasor, track_phase
from fdaf.dsp.sync import SIGNIFICANT
from fdaf.dsp.waveform import SLOT_SAMPLES

Phase = Literal["fixed", "steady", "noisy"]
SLIP_STEPS = 4
SLIP_SCORE = 6.0  # standard deviations
LEAST_SLIP = 1e-3  # samples; it leaves -61 dB of the own signal
NOTABLE_PHASE_NOISE = 0.05  # of what the canceller leaves


def delayed(block: np.ndarray, samples: float) -> np.ndarray:
    """Return one period of a repeating block, delayed by any number of samples."""
    whole = round(samples)
    if samples != whole:
        turn = phasor(-2 * np.pi * fft.fftfreq(block.shape[1]) * (samples - whole))
        block = fft.ifft(fft.fft(block) * turn, overwrite_x=True)
    return np.roll(block, whole, axis=1)


class RepeatedSelfInterference:
    """Where a repeated block (N, n) lies in some samples (M, n or more), and at what phase.

    canceller: fitted with the `fraction` of the loop's delay taken out.
    phase: "fixed" as it was trained, "steady" within these samples, or "noisy". Chance suggests the last in one
        capture of a hundred, and tracking it then takes part of the wanted signal out.
    lag: the sample at which the block begins, with its fraction.
    """

    def __init__(
        self, samples: np.ndarray, sent: np.ndarray, canceller: Canceller, fraction: float, phase: Phase
    ) -> None:
        self._samples, self._sent = samples, sent
        expected = delayed(canceller.predict(sent, cyclic=True), fraction)
        spectra = fft.fft(samples[:, : sent.shape[1]]), fft.fft(expected)
        match = fft.ifft((spectra[0] * spectra[1].conj()).sum(axis=0))
        whole = int(np.argmax(match.real**2 + match.imag**2))
        slip = _slip(*spectra, whole)
        self.lag, self._turn = whole + fraction + slip, None
        expected = stretch(delayed(expected, whole + slip), 0, samples.shape[1], cyclic=True)
        if phase != "fixed" and (found := _phase(expected, samples - expected, phase == "noisy")) is not None:
            self._turn = phasor(found)
        self._expected = {canceller: self._turned(expected)}

    def _turned(self, signal: np.ndarray) -> np.ndarray:
        return signal if self._turn is None else signal * self._turn

    def arriving(self, period: np.ndarray) -> np.ndarray:
        """Return one period of a signal of the relay's as it lies in the samples."""
        return self._turned(stretch(delayed(period, self.lag), 0, self._samples.shape[1], cyclic=True))

    def cancelled(self, canceller: Canceller) -> np.ndarray:
        """Return what a canceller leaves of the samples."""
        if (expected := self._expected.get(canceller)) is None:
            expected = self.arriving(canceller.predict(self._sent, cyclic=True))
        left = self._samples - expected
        if self._turn is not None and canceller.structure.conjugate:
            # The receiver's IQ image turns against the signal, so its weight is found anew.
            image = expected.conj()
            left -= image * (np.vecdot(image, left) / np.vecdot(image, image))[:, None]
        return left


def _slip(heard: np.ndarray, own: np.ndarray, lag: int) -> float:
    """Return by how many samples the own signal lies later than `lag`, or 0 if it has not clearly moved.

    heard, own: the spectra (M, n) of one period of the capture and of the own signal.
    """
    turn = 2 * np.pi * fft.fftfreq(own.shape[1])
    power = (own.real**2 + own.imag**2).sum(axis=0)
    if not (spread := float(power @ turn**2)):
        return 0.0
    cross = (heard * own.conj()).sum(axis=0) * phasor(turn * lag)
    slip = 0.0
    for _ in range(SLIP_STEPS):  # Gauss-Newton, with a free complex gain
        aligned = cross * phasor(turn * slip) if slip else cross
        if not (gain := aligned.sum() / power.sum()):
            return 0.0
        errors = turn * (aligned / gain).imag
        step = -errors.sum() / spread
        if not slip and abs(step) < max(LEAST_SLIP, SLIP_SCORE * np.linalg.norm(errors) / spread):
            return 0.0
        slip = float(np.clip(slip + step, -1, 1))
    return slip


def has_phase_noise(expected: np.ndarray, left: np.ndarray) -> bool:
    """Tell whether the own signal's phase moves by enough to matter, in a period that holds no other signal."""
    phase = _phase(expected, left, True)
    added = 0.0 if phase is None else np.var(phase) * np.vdot(expected, expected).real
    return bool(added > NOTABLE_PHASE_NOISE * np.vdot(left, left).real)


def _phase(expected: np.ndarray, left: np.ndarray, noisy_phase: bool) -> np.ndarray | None:
    """Return the own signal's phase at each sample, or None if it has not clearly moved since training."""
    slots = expected.shape[1] // SLOT_SAMPLES
    own, rest = (x[:, : slots * SLOT_SAMPLES].reshape(len(x), slots, SLOT_SAMPLES) for x in (expected, left))
    energy = np.vecdot(own, own).real.sum(axis=0).astype(float)
    if not energy.all():
        return None
    correlation = 1 + np.vecdot(own, rest).sum(axis=0) / energy
    # A change of phase leaves the magnitudes alone, so their scatter tells the noise.
    variance = float(np.var(np.abs(correlation))) + 1e-14
    phase = track_phase(correlation, variance) if noisy_phase else np.full(slots, np.angle(correlation.sum()))
    if not np.ptp(phase) and phase[0] ** 2 * slots < SIGNIFICANT**2 * variance:
        return None
    return np.interp(np.arange(expected.shape[1]), SLOT_SAMPLES * (np.arange(slots) + 0.5), phase)
