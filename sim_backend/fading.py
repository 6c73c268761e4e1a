"""The part of a path that people move: Clarke's model, as a sum of scatterers."""

import math
from functools import lru_cache

import numpy as np

from sim_backend.multipath import SKIRT, filter_of
from sim_backend.randomness import gaussian

SCATTERERS = 64
LONGEST_DELAY = 12  # times the delay spread
KNOT_TURN = 0.1  # [rad] between the moments at which the taps are exact; a straight line then errs by −60 dB


class Fading:
    """Each scatterer has a Gaussian gain on each pair of antennas, a delay, and the Doppler shift of its direction.

    share: of the path's power. power: that of the whole path, on one pair of antennas.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        shape: tuple[int, int],
        *,
        share: float,
        power: float,
        doppler_hz: float,
        spread_s: float,
    ) -> None:
        self.share, self._doppler_hz = share, doppler_hz
        self._gains = gaussian(rng, SCATTERERS, *shape) * np.float32((share * power / SCATTERERS) ** 0.5)
        self._shifts_hz = doppler_hz * np.cos(np.pi * (np.arange(SCATTERERS) + rng.random()) / SCATTERERS)
        self._delays_s = spread_s * np.minimum(rng.exponential(size=SCATTERERS), LONGEST_DELAY)
        self._filters = lru_cache(maxsize=2)(self._make_filters)

    def _make_filters(self, rate_hz: float) -> tuple[np.ndarray, int]:
        if not self._delays_s.any():
            return np.ones((1, SCATTERERS), np.complex64), 0
        taps = filter_of(
            lambda offsets_hz: np.exp(-2j * np.pi * np.outer(offsets_hz, self._delays_s)) - 1,
            rate_hz,
            SKIRT,
            SKIRT + math.ceil(self._delays_s.max() * rate_hz),
        )
        taps[SKIRT] += 1
        return taps, SKIRT

    def reach(self, rate_hz: float) -> tuple[int, int]:
        """Return how many taps its filter has before and after the first path."""
        taps, first = self._filters(rate_hz)
        return first, len(taps) - first - 1

    def taps(self, time_s: float, rate_hz: float) -> np.ndarray:
        """Return the impulse response (taps, receive, transmit) at one moment."""
        turns = np.exp(2j * np.pi * self._shifts_hz * time_s).astype(np.complex64)
        return np.tensordot(self._filters(rate_hz)[0] * turns, self._gains, 1)

    def knots(self, duration_s: float) -> int:
        """Return at how many even moments the taps are needed over this time, its two ends included."""
        return 2 + int(2 * np.pi * self._doppler_hz * duration_s / KNOT_TURN)
