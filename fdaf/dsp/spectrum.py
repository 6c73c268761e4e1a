"""A capture's spectrum as a spectrum analyser would show it, and how busy the signal's band is."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fdaf.dsp.waveform import EDGE, OVERSAMPLING

BINS = 256
HELD = 8  # windows that are averaged before the peak is held, so that noise alone stays near its mean
# The band's power is taken from short windows, as the median of a few. It is busy at this many times its quietest.
SHORT, HOP, MEDIAN, BUSY = 128, 32, 9, 3.0


@cache
def window_of(length: int) -> np.ndarray:
    """Blackman and Harris's, scaled so that the spectrum's mean is the power of white noise."""
    turn = 2 * np.pi * (np.arange(length) + 0.5) / length
    window = 0.35875 - 0.48829 * np.cos(turn) + 0.14128 * np.cos(2 * turn) - 0.01168 * np.cos(3 * turn)
    return (window / np.linalg.norm(window)).astype(np.float32)


def _densities(capture: np.ndarray, length: int, hop: int) -> np.ndarray:
    """Return the power (windows, bins) over time and frequency, as the antennas' mean."""
    bins = fft.fft(
        sliding_window_view(capture, length, axis=1)[:, ::hop] * window_of(length), overwrite_x=True
    )
    return (bins.real**2 + bins.imag**2).mean(0, dtype=float)


def spectrum(capture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the peak over time of the power in each bin, from the lowest frequency to the highest.

    capture: (M, n), with n at least 1,152. The powers are the antennas' mean, and the mean's bins sum to its power.
    """
    power = fft.fftshift(_densities(capture, BINS, BINS // 2), axes=-1) / BINS
    spans = power[: len(power) // HELD * HELD].reshape(-1, HELD, BINS).mean(1)
    return spans.mean(0), spans.max(0)


def _band_power(capture: np.ndarray) -> np.ndarray:
    densities = _densities(capture - capture.mean(axis=1, keepdims=True), SHORT, HOP)
    power = densities[:, np.abs(fft.fftfreq(SHORT)) < EDGE].mean(1) / OVERSAMPLING
    return np.median(sliding_window_view(power, MEDIAN), axis=1)


def occupancy(captures: Iterable[np.ndarray]) -> tuple[float, float, float]:
    """Return the share of the time in which the signal's band is busy, and its power then and otherwise."""
    levels = np.concatenate([_band_power(capture) for capture in captures]) + 1e-20
    busy = levels > BUSY * np.quantile(levels, 0.02)
    return (
        float(busy.mean()),
        float(np.median(levels[busy])) if busy.any() else 0.0,
        float(np.median(levels[~busy])),
    )
