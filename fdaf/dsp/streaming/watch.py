"""Finds another system's bursts in every frame, from the empty spectrum near half the sample rate.

It is `fdaf.dsp.screen` cut down to one product of matrices. Like that, it cannot see the error that is scored.
"""

import numpy as np

from fdaf.arrays import Array
from fdaf.dsp.screen import LEAKAGE, SPIKE, SPIKE_SHARE, window_of
from fdaf.dsp.waveform import OVERSAMPLING

WINDOW = 32
SPAN = 16  # windows
CONTRAST = 2.4  # of the loudest span against the lower quartile
PEAKS = 5.0  # our own distortion peaks with the signal, so one window counts for no more than this
LOUDER = 3.0  # than the last clean frame allows, for a burst that fills a whole frame
STEADY_FRAMES = 32  # after this many, what is louder is no burst
_BINS = np.arange(13, 20) / WINDOW
_FILTERS = (window_of(WINDOW)[:, None] * np.exp(-2j * np.pi * np.outer(np.arange(WINDOW), _BINS))).astype(
    np.complex64
)


class Watch:
    """Lasts for one stream."""

    def __init__(self) -> None:
        self._clean: tuple[float, float] | None = None
        self._louder = 0

    def burst(self, samples: Array, signal: float) -> float | None:
        """Return a burst's power on one antenna within the signal's band, or None if the frame has none.

        samples: (M, n), less the relay's own signal. signal: the power on one antenna, with it.
        """
        count = samples.shape[1] // WINDOW
        bins = (samples[:, : count * WINDOW].reshape(-1, WINDOW) @ _FILTERS).view(np.float32)
        levels = np.einsum("wb,wb->w", bins, bins).reshape(-1, count).mean(axis=0, dtype=float)
        levels = levels / (len(_BINS) * OVERSAMPLING) + LEAKAGE * signal + 1e-35
        spans = levels[count % SPAN :].reshape(-1, SPAN)
        means = np.sort(spans.sum(axis=1)) / SPAN
        usual, level = float(means[len(means) // 4]), float(means.mean())
        if (
            means[-1] > CONTRAST * usual
            and np.minimum(spans, PEAKS * usual).mean(axis=1).max() > CONTRAST * usual
        ):
            return float(means[-1]) - usual
        if (peak := float(levels.max())) > max(SPIKE * usual, SPIKE_SHARE * signal):
            return peak - usual
        if self._clean and self._louder < STEADY_FRAMES:
            floor, before = self._clean
            if level > LOUDER * floor * max(1, signal / (before + 1e-35)):
                self._louder += 1
                return level - floor
        self._clean, self._louder = (level, signal), 0
        return None
