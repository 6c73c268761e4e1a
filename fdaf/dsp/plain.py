"""The work on every frame's samples and symbols, stated in NumPy. `compiled` has the same functions, much faster."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fdaf.arrays import Array, dagger, identity
from fdaf.dsp.canceller import Canceller
from fdaf.dsp.grid import ResourceGrid, guarded, spread
from fdaf.dsp.grid import despread as despread
from fdaf.dsp.phase import phasor, track_phase
from fdaf.dsp.spectrum import window_of

SEGMENT = 32  # samples that share one delay; at 50 ppm that errs by −67 dB
TAPS, STEPS = 12, 2048
BEFORE = TAPS // 2 - 1  # taps ahead of the sample that an output follows
_PASSBAND = 0.275  # cycles per sample
SHORT_FFT, SPAN = 32, 16  # the samples of one look at the empty spectrum, and the looks of a span
PEAKS = 5.0  # our own distortion peaks with the signal, so one look counts for no more than this in a span
CLEAR = 6.0  # standard deviations
MISSING = 0.3  # of the known symbols in a stretch, from which on it is broken
OWN_SHARE = 1e-3  # the least of a delay's effect that counts as unlike a phase's
LOADING = 1e-5
UNSENT = 1e-4  # a direction with less than this share of the power is hardly corrected


@cache
def interpolators() -> Array:
    """Return the least-squares filters (STEPS + 1, TAPS) for even fractions of a sample."""
    places = np.arange(TAPS) - BEFORE
    gram = np.sinc(2 * _PASSBAND * (places[:, None] - places))
    wanted = np.sinc(2 * _PASSBAND * (places[:, None] - np.linspace(0, 1, STEPS + 1)))
    return np.ascontiguousarray(np.linalg.solve(gram, wanted).T, np.float32)


@cache
def high_passes() -> Array:
    """Return the filters (SHORT_FFT, 4) near half the sample rate. Together they pass white noise at its power."""
    frequencies = np.arange(13, 20, 2) / SHORT_FFT
    turns = np.exp(-2j * np.pi * np.outer(np.arange(SHORT_FFT), frequencies))
    return (window_of(SHORT_FFT)[:, None] * turns / 2).astype(np.complex64)


def levels(samples: Array) -> tuple[Array, Array, float]:
    """Return each row's mean and its power about that, and the largest I or Q of all, which may be NaN."""
    peak = np.abs(np.ascontiguousarray(samples).view(np.float32)).max()
    return samples.mean(axis=1), samples.var(axis=1).astype(float), float(peak)


def cancel(canceller: Canceller, sent: Array, received: Array) -> tuple[Array, float, float]:
    """Return received (M, n) less the own signal; that signal's energy; and the energy that is left along it.

    sent: (N, n + taps − 1), beginning with what the last tap weighs first.
    """
    first, taps = canceller.structure.first_tap, canceller.structure.taps
    own = canceller.predict(sent, cyclic=False)[:, first + taps - 1 :][:, : received.shape[1]]
    left = received - own
    return left, float(np.vdot(own, own).real), float(np.vdot(own, left).real)


def empty_band(samples: Array, floor: float) -> tuple[float, float, float, float, float]:
    """Return the power outside the signal's band, plus a floor, as white noise would have it.

    That is: its mean; the lower quartile of its spans; its loudest span, without peaks and with them; its loudest look.
    """
    count = samples.shape[1] // (SHORT_FFT * SPAN) * SPAN
    first = (samples.shape[1] - count * SHORT_FFT) // 2
    # Two more lie at the very ends, where a burst may reach into the frame by a few samples.
    pieces = np.hstack(
        [samples[:, first : first + count * SHORT_FFT], samples[:, :SHORT_FFT], samples[:, -SHORT_FFT:]]
    )
    passed = pieces.reshape(len(samples), -1, SHORT_FFT) @ high_passes()
    every = np.vecdot(passed, passed).real.mean(axis=0, dtype=float) + floor
    looks = every[:count].reshape(-1, SPAN)
    spans = np.sort(looks.mean(axis=1))
    usual = spans[len(spans) // 4]
    return spans.mean(), usual, np.minimum(looks, PEAKS * usual).mean(axis=1).max(), spans[-1], every.max()


def bins(grid: ResourceGrid, window: Array, start: float, step: float, mean: Array, phases: Array) -> Array:
    """Return the bins (K, M, m) of (window − mean) at the times start + u·step, turned back by a phase.

    mean: (M,). phases: [rad] at every SEGMENT samples from the first to after the last; it is linear in between.
    """
    if step == 1 and start == int(start):
        body = window[:, int(start) : int(start) + grid.samples] - mean[:, None]
    else:
        body = _resampled(window - mean[:, None], start, step, len(phases) - 1)
    if phases.any():
        body *= phasor(-phases[:-1, None] - np.diff(phases)[:, None] * (np.arange(SEGMENT) / SEGMENT)).ravel()
    spectrum = fft.fft(body, norm="forward", overwrite_x=True)
    return np.ascontiguousarray(spectrum[:, grid.bins].swapaxes(0, 1) / grid.weights)


def _resampled(window: Array, start: float, step: float, segments: int) -> Array:
    middle = (SEGMENT - 1) / 2
    places = start + (SEGMENT * np.arange(segments) + middle) * step - middle
    whole = np.floor(places).astype(int)
    taps = interpolators()[np.rint((places - whole) * STEPS).astype(int)]
    pieces = sliding_window_view(window, SEGMENT + TAPS - 1, axis=1)[:, whole - BEFORE]
    body = np.sum([taps[:, tap, None] * pieces[..., tap : tap + SEGMENT] for tap in range(TAPS)], axis=0)
    return body.reshape(len(window), -1)


def block(grid: ResourceGrid, symbols: Array) -> tuple[Array, Array, Array]:
    """Return a frame's samples (rows, period) with its guards, and each row's peak power and E|x|⁴ / E|x|²."""
    body = np.zeros((symbols.shape[1], grid.frame.samples), np.complex64)
    body[:, grid.bins] = (spread(symbols) * grid.weights).swapaxes(0, 1)
    body = fft.ifft(body, norm="forward", overwrite_x=True)
    power = np.abs(body).astype(float) ** 2
    return guarded(body), power.max(axis=1), np.vecdot(power, power) / (power.sum(axis=1) + 1e-300)


def appended(first: Array, sequence: Array, places: Array) -> Array:
    """Return symbols (K, rows, n), continued by those of a sequence at places (K, rows, count)."""
    return np.concatenate([first, sequence.take(places)], axis=-1)


def forwarded(grid: ResourceGrid, G: Array, heard: Array, sends: Array, known: Array) -> tuple[Array, Array]:
    """Return the symbols (K, N, m) of the frame that forwards another, and its payload's power on each antenna.

    The known symbols pass through `sends`, at the payload's power, so that the frame loads the amplifier evenly.
    """
    payload = G @ heard.take(grid.at_payload(heard.shape[1]))
    power = np.vecdot(payload, payload).real.mean(axis=0, dtype=float) / payload.shape[-1]
    share = power.sum() * len(sends) / (float(np.vdot(sends, sends).real) or np.inf)
    return grid.assemble(np.float32(share**0.5) * sends @ known, payload), power


class Fit(NamedTuple):
    """A frame's known symbols against their expected values.

    phase_noise: the phase at each burst. phase: at each symbol's time.
    errors: (K, M, known), in the phase of the sounding.
    weights: the inverse of their covariance, in each group of sub-bands.
    explained: the energy of the known symbols, over the noise of one. broken: whether some are missing.
    late [samples], turn [cycles per sample]: the errors of timing and carrier. late_z: in standard deviations.
    """

    phase_noise: Array
    phase: Array
    errors: Array
    weights: Array
    explained: float
    broken: bool
    late: float
    late_z: float
    turn: float


def fit(
    grid: ResourceGrid,
    symbols: Array,
    channel: Array,
    known: Array,
    slope: Array,
    weights: Array,
    step: float,
    whitened: bool,
) -> Fit:
    """Fit one gain, and a phase that wanders by `step` from burst to burst; or with a step below 0, no phase.

    symbols: (K, M, m). channel: (K, M, streams). known: (K, streams, count), and slope: that of their preamble.
    weights: (groups, M, M), for the interference. whitened: whether they are the inverse of its covariance.
    """
    K, M, _ = symbols.shape
    received, expected, each = (
        symbols.take(grid.at_known(M)),
        channel @ known,
        weights.repeat(K // len(weights), axis=0),
    )
    matched = (each @ expected).conj()
    correlations = (matched * received).sum(axis=1).take(grid.bursts).sum(axis=1, dtype=complex)
    energy = (matched * expected).real.sum(axis=1).take(grid.bursts).sum(axis=1, dtype=float) + 1e-30

    # A change of phase leaves the magnitudes alone, so their scatter tells if the noise has risen.
    gain = np.abs(correlations).sum() / energy.sum() + 1e-30
    scatter = max(np.sum((np.abs(correlations) - gain * energy) ** 2 / energy), whitened * len(energy) / 2)
    variance = scatter / (gain**2 * energy.sum()) + 1e-14
    phase_noise = track_phase(correlations, variance, step) if step >= 0 else np.zeros(len(energy))
    along = correlations * np.exp(-1j * phase_noise)
    gain = max(float(along.real.sum() / energy.sum()), 1e-15)

    phase = np.interp(grid.times, grid.burst_times, phase_noise)
    errors = received * phasor(-phase).take(grid.known)[:, None] - np.float32(gain) * expected
    covariance = (errors @ dagger(errors)).reshape(len(weights), -1, M, M).sum(axis=1, dtype=complex)
    covariance *= len(weights) / grid.known.size
    noise = float((weights * covariance.mT).real.sum()) / (M * len(weights) * gain**2) + 1e-30
    level = covariance.trace(0, -2, -1).real.mean() + 1e-30
    inverse = np.linalg.inv(covariance + LOADING * level * identity(M)).astype(np.complex64)

    slope = channel @ slope
    information = float(np.vdot(each @ slope, slope).real) + 1e-30
    if step >= 0:  # what a delay has in common with a phase has been taken out as one
        first = matched[..., : grid.preamble]
        common = float((first * slope).sum().imag) ** 2 / (
            float((first * expected[..., : grid.preamble]).sum().real) + 1e-30
        )
        information = max(information - common, OWN_SHARE * information)
    late = float(np.vdot(each @ slope, errors[..., : grid.preamble]).real) / (gain * information)
    turn = float(grid.line @ (phase_noise + along.imag / (gain * energy.mean())))
    broken = is_broken(along.real / gain, energy, noise)
    late_z = abs(late) * (2 * information / noise) ** 0.5
    return Fit(phase_noise, phase, errors, inverse, energy.sum() / noise, broken, late, late_z, turn)


def is_broken(found: Array, energy: Array, noise: float) -> bool:
    """Tell whether known symbols are missing at either end of a frame, or in one stretch of it.

    found, energy: in the order of time, each stretch's correlation and its expected value. noise: of one symbol.
    """
    missing, total = energy - found, np.cumsum(energy)
    lost = np.cumsum(missing)
    missing = np.concatenate([missing, lost, lost[-1] - lost[:-1]])
    expected = np.concatenate([energy, total, total[-1] - total[:-1]])
    return bool(np.any((missing > MISSING * expected) & (missing**2 > CLEAR**2 * noise / 2 * expected)))


def turned(symbols: Array, phase: Array) -> Array:
    """Return symbols (K, M, m) turned back by a phase (m,). They may be overwritten."""
    return symbols * phasor(-phase)


def correction(errors: Array, phase: Array, own: Array, places: Array, shapes: Array, taps: Array) -> Array:
    """Return the filter (M, N, taps) that best explains some errors by the own signal, as a sum of a few shapes.

    errors: (runs, M, count), to be turned by the phase at their `places` (runs, count) in `own` (runs, N, m).
    shapes: (runs, terms), the response of each of `taps` (terms, taps) in each run of frequencies.
    """
    errors = errors * phasor(phase).take(places)[:, None]
    own, N = np.take_along_axis(own, places[:, None], axis=-1), own.shape[1]
    cross = np.einsum("rp,rmn->pnm", shapes.conj(), errors @ dagger(own)).reshape(len(taps) * N, -1)
    gram = np.einsum("rp,rq,rln->pnql", shapes.conj(), shapes, own @ dagger(own)).reshape(len(cross), -1)
    ridge = UNSENT * gram.trace().real / len(taps) + 1e-300
    change = np.linalg.solve(gram + ridge * identity(len(gram)), cross)
    return (change.reshape(len(taps), N, -1).T @ taps).astype(np.complex64)
