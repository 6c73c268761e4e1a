"""Coarse synchronisation: is the sender's frame in the capture, and roughly where?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fdaf.dsp.detect import Detection, offset_grid, search, whitener
from fdaf.dsp.faults import NoFrame
from fdaf.dsp.phase import phasor
from fdaf.dsp.symbols import Pilots
from fdaf.dsp.waveform import OVERSAMPLING, Frame

WEAK_STREAMS = 4  # the strongest streams, which the search for a weak frame combines
WEAK_BINS = 4  # how far, in bins of the frame, that search looks from the expected carrier
ECHO_SAMPLES = 64  # how far to either side of a detection the frame's true start may lie


@dataclass(frozen=True)
class SyncOptions:
    """How a receiver synchronises. Each correction can be turned off, to see what it buys."""

    widest_offset: float = 0.06
    """Largest carrier offset searched [cycles per sample]."""
    false_alarm_rate: float = 1e-6
    """For each capture."""
    carrier: bool = True
    timing: bool = True
    clock: bool = True
    phase: bool = True
    dc: bool = True
    phase_step: float = 0.0
    """The variance [rad²] of the phase's step from one burst of pilots to the next, if it is known."""

    def __post_init__(self) -> None:
        if not (0 <= self.widest_offset <= 0.5 and 0 < self.false_alarm_rate < 1 and self.phase_step >= 0):
            raise ValueError(f"no receiver can synchronise with {self}")


def acquire(
    capture: np.ndarray,
    pilots: Pilots,
    options: SyncOptions,
    expected: float | None,
    template: np.ndarray | None = None,
) -> Detection:
    """Find the frame to a sample, and its carrier to a fraction of the slot rate; or raise NoFrame.

    expected: the carrier offset of the last frame [cycles per sample], or None to search the whole range.
    template: (M, known positions), the known symbols as they should arrive, if no matrix gives that.

    The preamble of the strongest stream is tried first, because that is cheap. A frame too weak for it is
    sought with all the known symbols, near the expected carrier. Each gets half the false-alarm rate.
    """
    frame, streams = pilots.frame, pilots.symbols if template is None else _uncorrelated(template)
    rate = options.false_alarm_rate / 2
    centre = expected or 0.0
    widest = options.widest_offset if expected is None and options.carrier else 0.0

    length = frame.preamble * OVERSAMPLING
    preamble = frame.modulate(frame.assemble(streams[:1], 0))[:, :length]
    offsets = centre + offset_grid(length, widest)
    coarse = search(capture, preamble, offsets, false_alarm_rate=rate, lags=frame.samples)
    if coarse.found:
        coarse = coarse if widest else replace(coarse, offset=centre)
        return coarse if template is None else _matched(coarse, capture, frame, template, length)

    references = frame.modulate(frame.assemble(streams[:WEAK_STREAMS], 0))
    period = capture[:, : frame.samples]
    turn = np.arange(frame.samples) * (-2j * np.pi)
    best = Detection(0, centre, 0.0, np.inf)
    for half in (0.0, 0.5 / frame.samples):  # `search` steps by whole bins, which would lose up to 4 dB
        near = np.arange(-WEAK_BINS, WEAK_BINS + 1) / frame.samples if options.carrier else np.zeros(1)
        fine = search(period * np.exp(turn * (centre + half)), references, near, false_alarm_rate=rate / 2)
        if fine.score > best.score:
            best = Detection(fine.lag, centre + half + fine.offset, fine.score, fine.threshold)
    if not best.found:
        raise NoFrame(
            f"no frame from the {pilots.sender}: best score {best.score:.0f}, threshold {best.threshold:.0f}"
        )
    return best if template is None else _matched(best, capture, frame, template, frame.samples)


def _matched(
    found: Detection, capture: np.ndarray, frame: Frame, template: np.ndarray, length: int
) -> Detection:
    """Move to the nearby lag at which the first `length` samples match the template on all antennas together.

    The search leaves the channel free, so it can take an echo on another antenna for the frame itself.
    """
    period = capture[:, : frame.samples] * phasor(-2 * np.pi * found.offset * np.arange(frame.samples))
    heard = fft.fft(period)[:, frame.bins]
    expected = fft.fft(frame.modulate(frame.assemble(template, 0))[:, :length], frame.samples)[:, frame.bins]
    whitening, cross = whitener(heard @ heard.conj().T), np.zeros(frame.samples, complex)
    cross[frame.bins] = np.vecdot((whitening @ expected).T, (whitening @ heard).T)
    lags = (found.lag + np.arange(-ECHO_SAMPLES, ECHO_SAMPLES + 1)) % frame.samples
    return replace(found, lag=int(lags[np.abs(fft.ifft(cross)[lags]).argmax()]))


def _uncorrelated(template: np.ndarray) -> np.ndarray:
    """Return the template's strong principal components, the strongest first."""
    _, gains, rows = np.linalg.svd(template, full_matrices=False)
    return rows[: max(1, np.count_nonzero(gains > 0.1 * gains[0]))]
