"""Takes the relay's own signal out of a capture that starts anywhere in its repeating block.

A radio's converters share a clock. So the loop's delay has a fraction of a sample, found in training, and
mostly only its whole number of samples changes from one capture to the next. A radio that restarts its
decimator with each stream can change the fraction too, so each capture is checked for that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from fdaf.dsp.canceller import Canceller, stretch
from fdaf.dsp.phase import phasor, track_phase
from fdaf.dsp.sync import SIGNIFICANT, SLOT_SAMPLES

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


@dataclass(frozen=True)
class RepeatedSelfInterference:
    """A canceller, which was fitted with the `fraction` of the loop's delay taken out.

    noisy_phase: whether the phase may change within a capture. Chance suggests that in one of a hundred, and
    tracking it then takes part of the wanted signal out.
    """

    canceller: Canceller
    fraction: float
    noisy_phase: bool = True

    def cancel(
        self, capture: np.ndarray, sent: np.ndarray, *, follow_phase: bool
    ) -> tuple[np.ndarray, float]:
        """Return what is left of capture (M, n or more), and the lag at which sent (N, n) lay in it."""
        length = sent.shape[1]
        expected = delayed(self.canceller.predict(sent, cyclic=True), self.fraction)
        spectra = fft.fft(capture[:, :length]), fft.fft(expected)
        match = fft.ifft((spectra[0] * spectra[1].conj()).sum(axis=0))
        lag = int(np.argmax(match.real**2 + match.imag**2))
        if slip := _slip(*spectra, lag):
            expected = delayed(expected, slip)
        expected = stretch(expected, -lag, capture.shape[1] - lag, cyclic=True)
        left = capture - expected
        if follow_phase and (phase := _phase(expected, left, self.noisy_phase)) is not None:
            expected = expected * phasor(phase)
            left = capture - expected
            if self.canceller.structure.conjugate:
                # The receiver's IQ image turns against the signal, so its weight is found anew.
                image = expected.conj()
                left -= image * (np.vecdot(image, left) / np.vecdot(image, image))[:, None]
        return left, lag + self.fraction + slip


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
