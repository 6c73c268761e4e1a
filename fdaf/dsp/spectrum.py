"""A capture's spectrum, as a spectrum analyser would show it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fdaf.dsp.screen import window_of

BINS = 256
HELD = 8  # windows that are averaged before the peak is held, so that noise alone stays near its mean


def spectrum(capture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the peak over time of the power in each bin, from the lowest frequency to the highest.

    capture: (M, n), with n at least 1,152. The powers are the antennas' mean, and the mean's bins sum to its power.
    """
    windows = sliding_window_view(capture, BINS, axis=1)[:, :: BINS // 2] * window_of(BINS)
    bins = fft.fftshift(fft.fft(windows, overwrite_x=True), axes=-1)
    power = (bins.real**2 + bins.imag**2).mean(0, dtype=float) / BINS
    spans = power[: len(power) // HELD * HELD].reshape(-1, HELD, BINS).mean(1)
    return spans.mean(0), spans.max(0)
