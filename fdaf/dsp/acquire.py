"""Acquisition in a capture of a repeated block: is a transmitter's frame in it, and roughly where?

It finds the frame to a sample, and the carrier frequency offset (CFO) to a small part of a cycle in the frame.
The synchroniser does the rest.
"""

import numpy as np
from scipy import fft

from fdaf.arrays import Array, dagger
from fdaf.dsp.detect import Detection, offset_grid, search, whitener
from fdaf.dsp.faults import NoFrame
from fdaf.dsp.phase import phasor
from fdaf.dsp.sync import MAX_DRIFT, SIGNIFICANT, SyncOptions
from fdaf.dsp.waveform import SLOT_SAMPLES
from fdaf.dsp.window import Place

WEAK_STREAMS = 4  # the strongest streams, which the search for a weak frame combines
WEAK_BINS = 4  # how far, in bins of the frame, that search looks from the expected carrier
ECHO_SAMPLES = 64  # how far to either side of a detection the frame's true start may lie
BORDER = 2 * ECHO_SAMPLES  # samples that a capture holds on either side of any frame that is found
CARRIER_STEPS = 16  # in a bin of the frame


def capture_length(samples: int, period: int) -> int:
    """Return how long a capture must be to hold a whole frame of these samples, which comes once in every period."""
    return round((period + samples) * (1 + MAX_DRIFT)) + 2 * BORDER


def acquire(
    capture: Array,
    known: Array,
    mark: slice,
    period: int,
    options: SyncOptions,
    last: Place | None,
    *,
    arriving: bool = False,
) -> Place:
    """Return the place of a whole frame, or raise NoFrame.

    known: (rows, n), the samples of what is known of the frame: as they are sent or, if `arriving`, as they should
        arrive at each antenna. mark: a short stretch of them that no other frame of the period has.
    last: where this transmitter's last frame lay. Without it, the whole range of CFOs is searched.

    The mark on the strongest stream is tried first, because that is cheap. A frame too weak for it is sought with
    all that is known, near the expected carrier. Each gets half the false-alarm rate.
    """
    like, streams = last or Place(0.0), _uncorrelated(known) if arriving else known
    rate, length = options.false_alarm_rate / 2, mark.stop - mark.start
    widest = options.widest_offset if last is None and options.carrier else 0.0
    lags, first = round(period * (1 + MAX_DRIFT)), BORDER + mark.start
    piece = capture[:, first : first + fft.next_fast_len(lags + length)]
    offsets = like.offset + offset_grid(length, widest)
    found = search(piece, streams[:1, mark], offsets, false_alarm_rate=rate, lags=lags)
    offset = found.offset if widest else like.offset
    if not found.found:
        found = _weak_frame(
            capture[:, BORDER : BORDER + period], streams[:WEAK_STREAMS], like.offset, options
        )
        offset, mark = found.offset, slice(0, known.shape[1])
    start = BORDER + found.lag
    if arriving:
        start += _matched_lag(capture[:, start + mark.start - ECHO_SAMPLES :], known[:, mark], offset)
    if options.carrier:
        offset += _carrier_error(capture[:, start:], known if arriving else streams, offset, arriving)
    return Place(float(start), like.step, offset)


def _weak_frame(period: Array, streams: Array, centre: float, options: SyncOptions) -> Detection:
    """Search one period cyclically."""
    count, rate = streams.shape[1], options.false_alarm_rate / 4
    near = np.arange(-WEAK_BINS, WEAK_BINS + 1) / count if options.carrier else np.zeros(1)
    best = Detection(0, centre, 0.0, np.inf)
    for shift in (centre, centre + 0.5 / count):  # `search` steps by whole bins, which would lose up to 4 dB
        fine = search(_turned_back(period, shift), streams, near, false_alarm_rate=rate)
        if fine.score > best.score:
            best = Detection(fine.lag, shift + fine.offset, fine.score, fine.threshold)
    if not best.found:
        raise NoFrame(f"best score {best.score:.0f}, threshold {best.threshold:.0f}")
    return best


def _turned_back(samples: Array, offset: float) -> Array:
    return samples * phasor(-2 * np.pi * offset * np.arange(samples.shape[1])) if offset else samples


def _whitened(samples: Array) -> tuple[Array, Array]:
    whitening = whitener(samples @ dagger(samples)).astype(np.complex64)
    return whitening @ samples, whitening


def _matched_lag(samples: Array, arriving: Array, offset: float) -> int:
    """Return by how much a frame lies after sample ECHO_SAMPLES, as all antennas show it together.

    The search leaves the channel free, so it can take an echo on another antenna for the frame itself.
    """
    count = arriving.shape[1] + 2 * ECHO_SAMPLES
    (heard, whitening), size = _whitened(_turned_back(samples[:, :count], offset)), fft.next_fast_len(count)
    cross = (fft.fft(heard, size) * fft.fft(whitening @ arriving, size).conj()).sum(axis=0)
    return int(np.abs(fft.ifft(cross)[: 2 * ECHO_SAMPLES + 1]).argmax()) - ECHO_SAMPLES


def _carrier_error(samples: Array, known: Array, offset: float, arriving: bool) -> float:
    """Return the CFO beyond `offset` of a frame at the samples' start, from its phase in each slot; or 0 if unclear."""
    heard, whitening = _whitened(_turned_back(samples[:, : known.shape[1]], offset))
    slots = heard.reshape(len(heard), -1, SLOT_SAMPLES)
    if arriving:
        gains = np.vecdot((whitening @ known).reshape(slots.shape), slots).sum(axis=0, keepdims=True)
    else:
        gains = np.vecdot(known.reshape(len(known), 1, -1, SLOT_SAMPLES), slots).reshape(-1, slots.shape[1])
    length = CARRIER_STEPS * slots.shape[1]
    power = (np.abs(fft.fft(gains, length)).astype(float) ** 2).sum(axis=0)
    clear = power.max() - power[0] > SIGNIFICANT**2 * np.median(power) / len(gains) ** 0.5
    return float(fft.fftfreq(length, SLOT_SAMPLES)[power.argmax()]) if clear else 0.0


def _uncorrelated(arriving: Array) -> Array:
    """Return the strong principal components of the antennas' signals, the strongest first."""
    powers, directions = np.linalg.eigh(arriving.astype(complex) @ dagger(arriving))
    strong = directions[:, ::-1][:, : max(1, np.count_nonzero(powers > 0.01 * powers[-1]))]
    return (dagger(strong) @ arriving).astype(np.complex64)
