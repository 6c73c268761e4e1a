"""Finds another system's bursts in every frame, from the empty spectrum near half the sample rate.

It is `fdaf.dsp.screen` cut down for speed. Like that, it cannot see the error that is scored.
"""

from fdaf.arrays import Array
from fdaf.dsp.screen import LEAKAGE, SPIKE, SPIKE_SHARE
from fdaf.dsp.streaming.kernels import kernels
from fdaf.dsp.waveform import OVERSAMPLING

CONTRAST = 2.4  # of the loudest span against the lower quartile
LOUDER = 3.0  # than the last clean frame allows, for a burst that fills a whole frame
STEADY_FRAMES = 32  # after this many, what is louder is no burst


class Watch:
    """The interference detector for streamed frames. It remembers the last clean one."""

    def __init__(self) -> None:
        self._clean: tuple[float, float] | None = None
        self._louder = 0

    def burst(self, samples: Array, signal: float, wanted: float) -> float | None:
        """Return a burst's power on one antenna within the signal's band, or None if the frame has none.

        samples: (M, n), less the relay's own signal. signal: the power on one antenna, with it.
        wanted: the power of what the frame is there for.
        """
        powers = kernels().empty_band(samples, LEAKAGE * signal + 1e-35)
        level, usual, steady, loudest, peak = (float(power) / OVERSAMPLING for power in powers)
        if steady > CONTRAST * usual:
            return loudest - usual
        if peak > max(SPIKE * usual, SPIKE_SHARE * wanted):
            return peak - usual
        if self._clean and self._louder < STEADY_FRAMES:
            floor, before = self._clean
            if level > LOUDER * floor * max(1, signal / (before + 1e-35)):
                self._louder += 1
                return level - floor
        self._clean, self._louder = (level, signal), 0
        return None
