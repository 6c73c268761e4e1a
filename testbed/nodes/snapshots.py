"""What a receiver hears, for people to look at. No measurement rests on it."""

import math
import time

import numpy as np

from fdaf.dsp import spectrum
from fdaf.dsp.faults import Clipped, Gap, check_capture
from testbed.net import messages
from testbed.radios.base import Radio, Tuning

EVERY_S = 0.25
FEWEST_SAMPLES, MOST_SAMPLES = 2048, 8192
LISTENING_SAMPLES, MOST_LISTENING = 1 << 16, 12
FLOOR = 1e-20


def occupancy(radio: Radio, samples: float) -> messages.Occupancy:
    """Listen to about this many samples, with our own transmitters silent."""
    captures = min(math.ceil(samples / LISTENING_SAMPLES), MOST_LISTENING)
    return messages.Occupancy(*spectrum.occupancy(radio.capture(LISTENING_SAMPLES) for _ in range(captures)))


def snapshot_of(samples: np.ndarray, tuning: Tuning) -> messages.SpectrumSnapshot:
    """Describe a capture (M, n) at full scale 1, or raise Gap."""
    try:
        check_capture(samples)
        clipped = False
    except Clipped:
        clipped = True
    mean, peak = (
        np.round(10 * np.log10(powers + FLOOR), 1).tolist() for powers in spectrum.spectrum(samples)
    )
    level = 10 * np.log10(float(np.var(samples, axis=1).max()) + FLOOR)
    largest = float(max(np.abs(samples.real).max(), np.abs(samples.imag).max()))
    return messages.SpectrumSnapshot(
        tuning, mean, peak, float(level), float(-10 * np.log10(largest**2 + FLOOR)), clipped
    )


class Snapshots:
    """Keeps a little of the samples that pass anyway, a few times a second, while a controller watches."""

    def __init__(self) -> None:
        self.wanted, self._due = False, 0.0
        self._kept: tuple[np.ndarray, Tuning] | None = None

    def offer(self, samples: np.ndarray | None, tuning: Tuning) -> None:
        if not self.wanted or samples is None or samples.shape[1] < FEWEST_SAMPLES:
            return
        if (now := time.monotonic()) >= self._due:
            self._due, self._kept = now + EVERY_S, (samples[:, :MOST_SAMPLES].copy(), tuning)

    def take(self) -> messages.SpectrumSnapshot | None:
        """Return the newest, once."""
        kept, self._kept = self._kept, None
        try:
            return snapshot_of(*kept) if kept else None
        except Gap:
            return None
