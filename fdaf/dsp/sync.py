"""Fine synchronisation: timing, carrier, sample clock and phase, all from the frame's known symbols.

The payload is never looked at, so nothing here can be fitted to what is scored. A correction is applied
only when it stands clear of its own noise: on radios that need none, synchronising costs no accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fdaf.dsp.acquire import SyncOptions, acquire
from fdaf.dsp.detect import whitener
from fdaf.dsp.faults import Gap, NoFrame
from fdaf.dsp.phase import PhaseNoise, track_phase
from fdaf.dsp.symbols import Pilots
from fdaf.dsp.waveform import BURST, OVERSAMPLING, SLOT

SLOT_SAMPLES = SLOT * OVERSAMPLING
PASSES = 8
SIGNIFICANT = 4.0  # standard deviations
MAX_DRIFT = 1e-3


@dataclass(frozen=True)
class Lock:
    """Where a sender's frame lies: capture[m] = exp(j2π·offset·m) · block((m − lag)·(1 + drift))."""

    lag: float
    offset: float
    drift: float


@dataclass(frozen=True)
class Reception:
    """One synchronised frame."""

    symbols: np.ndarray
    """(M, n), in the frame's order, with the phase wander taken out."""
    lock: Lock
    start: int
    """The sample at which the period begins that was used, and found free of gaps."""
    phase_noise: PhaseNoise | None = None
    """If the phase was tracked."""


@dataclass(frozen=True)
class _PilotFit:
    """The least-squares channel of the known symbols, seen after whitening what it leaves."""

    channel: np.ndarray
    whitening: np.ndarray
    correlation: np.ndarray
    """Of each known symbol with its expected value. The mean is `energy`, the noise's variance too."""
    energy: np.ndarray
    residual: np.ndarray


def _fit(received: np.ndarray, sent: np.ndarray) -> _PilotFit:
    received, sent = received.astype(np.complex128), sent.astype(np.complex128)
    return _judged(received, sent, np.linalg.solve(sent @ sent.conj().T, sent @ received.conj().T).conj().T)


def _fit_gain(received: np.ndarray, template: np.ndarray) -> _PilotFit:
    """Fit one complex gain alone. A free matrix could mimic a delay with the template's own echoes."""
    received, template = received.astype(np.complex128), template.astype(np.complex128)
    whitening = unit = np.eye(len(template))
    for _ in range(2):
        white = whitening @ template
        gain = np.vdot(white, whitening @ received) / (np.vdot(white, white).real + 1e-300)
        fit = _judged(received, template, gain * unit)
        whitening = fit.whitening
    return fit


def _judged(received: np.ndarray, sent: np.ndarray, channel: np.ndarray) -> _PilotFit:
    expected = channel @ sent
    error = received - expected
    whitening = whitener(error @ error.conj().T / error.shape[1])
    expected, error = whitening @ expected, whitening @ error
    energy = _inner(expected, expected).real
    return _PilotFit(channel, whitening, energy + _inner(expected, error), energy, error)


def burst_variance(snr: float) -> float:
    """Return the variance [rad²] of the phase that one burst of pilots shows, at this signal-to-noise ratio."""
    return float(1 / (2 * BURST * snr + 1e-30))


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("mn,mn->n", first.conj(), second)


def _line(time: np.ndarray, gradient: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Fit level + slope·(time − centre) to gradient/weight; return centre, both values and their z-scores."""
    centre = float(time @ weight / weight.sum())
    information = np.array([weight.sum(), (time - centre) ** 2 @ weight])
    values = np.array([gradient.sum(), (time - centre) @ gradient]) / information
    return centre, values, np.abs(values) * np.sqrt(2 * information)


class _Synchroniser:
    """The state of one frame's synchronisation."""

    def __init__(
        self,
        capture: np.ndarray,
        pilots: Pilots,
        options: SyncOptions,
        lock: Lock,
        template: np.ndarray | None,
        combiner: np.ndarray | None,
    ) -> None:
        self.capture, self.pilots, self.options = capture, pilots, options
        self.frame = frame = pilots.frame
        self._combiner = None if combiner is None else combiner / (np.abs(combiner).max() + 1e-300)
        self.sent = pilots.symbols if template is None else self._with_combined(template)
        self._fit = _fit if template is None else _fit_gain
        # The period starts on a pilot burst. The cross-fade then spares the payload, and a gap anywhere
        # leaves some pilots out of place.
        self.start = int(lock.lag) % SLOT_SAMPLES
        self.time = (OVERSAMPLING * np.arange(frame.symbols) + int(lock.lag) - self.start) % frame.samples
        self.time += self.start
        self.known_time = self.time[frame.middles[frame.known]]
        in_burst = np.flatnonzero(frame.known % SLOT < BURST).reshape(-1, BURST)
        self.bursts = in_burst[np.argsort(self.known_time[in_burst[:, 0]], kind="stable")]
        self.freedom = 0.0
        """The parameters that the carrier search and the phase tracking have spent."""
        self.move_to(lock)

    def move_to(self, lock: Lock) -> None:
        self.lock = lock
        self.take(self.frame.demodulate(self.capture, lock.lag, lock.offset, lock.drift, self.start))

    def take(self, symbols: np.ndarray) -> None:
        self.symbols = symbols
        self.known = self._with_combined(symbols[:, self.frame.known])
        self.fit = self._fit(self.known, self.sent)

    def _with_combined(self, known: np.ndarray) -> np.ndarray:
        """Append the combiner's outputs as further antennas. Whitening then trusts whichever are cleaner."""
        if self._combiner is None:
            return known
        return np.vstack([known, self.frame.precoded(self._combiner, known)])

    def pull_in_carrier(self) -> None:
        """Find an offset that turns the phase by more than a fraction of a cycle in the frame."""
        whitening, bursts = whitener(self.known @ self.known.conj().T), self.bursts[1:]
        channels = (whitening @ self.known)[:, bursts].transpose(1, 0, 2) @ self.sent.conj().T[bursts]
        if self._fit is _fit_gain:
            # Bursts take turns among the sub-bands, so the matrix changes in a rhythm that looks like an offset.
            channels = np.sum(channels * whitening.conj(), axis=(1, 2), keepdims=True)
        length = 8 * len(self.bursts)
        power = (np.abs(fft.fft(channels, length, axis=0)) ** 2).sum(axis=(1, 2))
        peak = int(np.argmax(power))
        if power[peak] > 1.3 * power[0]:
            self.freedom += 2 * np.log(length)
            self.move_to(
                replace(self.lock, offset=self.lock.offset + fft.fftfreq(length, SLOT_SAMPLES)[peak])
            )

    def refine(self) -> None:
        """Take Gauss-Newton steps in lag, drift and carrier offset until none is significant."""
        frame, options = self.frame, self.options
        slope = frame.delay_slope(frame.assemble(self.sent, 0))[:, frame.known]
        for number in range(PASSES):
            fit, lock = self.fit, self.lock
            if not fit.energy.any():
                return
            moved = fit.whitening @ fit.channel @ slope
            centre, (late, stretch), (late_z, stretch_z) = _line(
                self.known_time, _inner(moved, fit.residual).real, _inner(moved, moved).real
            )
            _, (_, turn), (_, turn_z) = _line(self.known_time, fit.correlation.imag, fit.energy)
            needed = SIGNIFICANT if number == 0 else SIGNIFICANT / 2
            late = late if options.timing and late_z > needed else 0.0
            turn = turn if options.carrier and turn_z > needed else 0.0
            stretch = stretch if options.clock and stretch_z > SIGNIFICANT else 0.0
            if not (late or turn or stretch):
                return
            self.move_to(
                Lock(
                    lag=float(lock.lag + np.clip(late, -1, 1) + stretch * (lock.lag - centre)),
                    offset=float(lock.offset + turn / (2 * np.pi)),
                    drift=float(np.clip(lock.drift - stretch, -MAX_DRIFT, MAX_DRIFT)),
                )
            )

    def follow_phase(self, known_step: float) -> PhaseNoise | None:
        """Take out the wander, and return it. Twice, because at first the wander itself counts as noise."""
        bursts = self.bursts[1:]  # the first one mixes the two ends of the period
        taken = np.zeros(len(bursts))
        for step in (known_step, 0.0):
            phase = track_phase(
                self.fit.correlation[bursts].sum(axis=1), burst_variance(self.fit.energy.mean()), step
            )
            if not np.ptp(phase):
                break
            taken += phase
            self.freedom = max(self.freedom, len(bursts))
            phase_noise = np.interp(self.time, self.known_time[bursts].mean(axis=1), phase)
            self.take(self.frame.turned(self.symbols, -phase_noise))
        if not taken.any():
            return None
        left = np.angle(self.fit.correlation[bursts].sum(axis=1))
        return PhaseNoise.of(taken + left, burst_variance(self.fit.energy.mean()))

    def check(self) -> None:
        """Raise unless the pilots are this frame's, from one end of the period to the other."""
        fit, sender = self.fit, self.pilots.sender
        # Whatever was fitted also explains noise, as much as it has parameters. An earlier block has the right
        # preamble, but its other pilots are such noise.
        parameters = fit.channel.size + self.freedom
        found = fit.correlation[self.frame.preamble :].real.sum()
        if found < 0.5 * fit.energy[self.frame.preamble :].sum() or found < parameters + 5 * np.sqrt(
            parameters
        ):
            raise NoFrame(f"the {sender}'s pilots are not those of this step: a stale or broken capture")
        energy = fit.energy[self.bursts].sum(axis=1)
        missing = energy - fit.correlation[self.bursts].real.sum(axis=1)
        for order in (slice(None), slice(None, None, -1)):
            lost, total = np.cumsum(np.roll(missing[order], order.step is not None)), np.cumsum(energy[order])
            if np.any((lost > 0.3 * total) & (lost > 6 * np.sqrt(total / 2))):
                raise Gap(f"the {sender}'s pilots break off inside the capture: samples were lost")


def receive(
    capture: np.ndarray,
    pilots: Pilots,
    options: SyncOptions,
    previous: Lock | None = None,
    signature: np.ndarray | None = None,
    template: np.ndarray | None = None,
    combiner: np.ndarray | None = None,
) -> Reception:
    """Synchronise to one sender's frame, or raise NoFrame or Gap.

    capture: (M, frame.capture_length), free of DC.
    previous: the lock of this sender's last frame, whose offset and drift are the starting point.
    signature: (M, streams), the pilots' channel as sounded. The symbols are turned to its phase.
    template: (M, known positions), in place of a signature where there are echoes or sub-bands: the known
        symbols as they should arrive. The symbols then also keep the timing of the sounding.
    combiner: (K, outputs, M), with a template: what the receiver applies in each sub-band. It nulls interference
        whose direction changes across the band, which would otherwise pull the timing and the phase.
    """
    found = acquire(capture, pilots, options, previous.offset if previous else None, template)
    lock = Lock(found.lag, found.offset, previous.drift if previous else 0)
    return follow(capture, pilots, options, lock, signature, template, combiner)


def follow(
    capture: np.ndarray,
    pilots: Pilots,
    options: SyncOptions,
    lock: Lock,
    signature: np.ndarray | None = None,
    template: np.ndarray | None = None,
    combiner: np.ndarray | None = None,
) -> Reception:
    """Like `receive`, for a frame whose place is known to within a sample."""
    state = _Synchroniser(capture, pilots, options, lock, template, combiner)
    if options.carrier:
        state.pull_in_carrier()
    state.refine()
    phase_noise = state.follow_phase(options.phase_step) if options.phase else None
    state.check()
    symbols = state.symbols
    if template is not None:
        signature = np.eye(len(state.sent))
    if signature is not None and options.phase:
        turn = np.vdot(state.fit.whitening @ signature, state.fit.whitening @ state.fit.channel)
        symbols = symbols * np.complex64(np.exp(-1j * np.angle(turn)))
    return Reception(symbols, state.lock, state.start, phase_noise)
