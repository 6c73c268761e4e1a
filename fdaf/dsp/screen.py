"""Finds another system's bursts in a capture, from the part of the spectrum that our frames leave empty.

Nothing inside the signal's band can make a capture suspect, so the screen cannot pick those with a small error.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fdaf.dsp.waveform import EDGE, OVERSAMPLING

WINDOW, HOP = 128, 32
SKIRT = 4 / WINDOW  # how far the window spreads a frequency
WIDEST_OFFSET = (
    0.44 - EDGE - SKIRT
)  # with a larger carrier offset, too little of the spectrum is sure to be empty
LEAKAGE = 1e-8  # of the signal's power, through the window's side lobes
# For a median over this many windows: by what factor its highest value may exceed its lowest.
SHORT, SHORT_CONTRAST = 9, 3.0
LONG, LONG_CONTRAST = 33, 1.7
# A burst shorter than those must be this loud against the rest, and against the signal in the same window.
SPIKE, SPIKE_SHARE = 10.0, 0.03


@dataclass(frozen=True)
class Look:
    """The powers on one antenna, each as it would count within the signal's band.

    empty, signal: the means outside the band and inside it. loudest, quietest: outside it, over a short time.
    uneven: whether the power outside the band changes more than noise would.
    """

    empty: float
    signal: float
    loudest: float
    quietest: float
    uneven: bool


@cache
def window_of(length: int) -> np.ndarray:
    """Blackman and Harris's, scaled so that the spectrum's mean is the power of white noise."""
    turn = 2 * np.pi * (np.arange(length) + 0.5) / length
    window = 0.35875 - 0.48829 * np.cos(turn) + 0.14128 * np.cos(2 * turn) - 0.01168 * np.cos(3 * turn)
    return (window / np.linalg.norm(window)).astype(np.float32)


def powers(capture: np.ndarray, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each antenna's power over time (M, windows), outside the band and inside it.

    offset: how far the signal may lie from the carrier [cycles per sample]; at most WIDEST_OFFSET.
    """
    capture = capture - capture.mean(axis=1, keepdims=True)
    spectra = fft.fft(
        sliding_window_view(capture, WINDOW, axis=1)[:, ::HOP] * window_of(WINDOW), overwrite_x=True
    )
    density, frequencies = (spectra.real**2 + spectra.imag**2) / OVERSAMPLING, np.abs(fft.fftfreq(WINDOW))
    masks = np.array([frequencies > EDGE + SKIRT + offset, frequencies < EDGE], np.float32)
    empty, signal = np.moveaxis(density @ (masks.T / masks.sum(1)), -1, 0).astype(float)
    return empty + LEAKAGE * signal.mean() + 1e-20, signal


def _median(values: np.ndarray, length: int) -> np.ndarray:
    """Return the running median, which passes over the peaks of our own distortion."""
    return np.partition(sliding_window_view(values, length), length // 2, axis=1)[:, length // 2]


def look(capture: np.ndarray, offset: float) -> Look:
    """Return what the empty spectrum shows of a capture (M, n)."""
    empty, signal = powers(capture, offset)
    relative = np.mean(empty / np.quantile(empty, 0.25, axis=1, keepdims=True), axis=0)
    short, long = _median(relative, SHORT), _median(relative, LONG)
    # One window at either end is enough, since a burst may overlap the capture by a few samples.
    highest = max(short.max(), relative[0], relative[-1])
    uneven = highest > SHORT_CONTRAST * short.min() or long.max() > LONG_CONTRAST * long.min()
    level = empty.mean(0)
    spikes = (relative > SPIKE) & (level > SPIKE_SHARE * signal.mean(0))
    smooth = _median(level, SHORT)
    loudest = max(np.median(smooth[smooth > smooth.max() / 2]), level.mean())
    return Look(level.mean(), signal.mean(), float(loudest), smooth.min(), bool(uneven or spikes.any()))


def occupancy(captures: Iterable[np.ndarray]) -> tuple[float, float, float]:
    """Return the share of the time in which the signal's band is busy, and its power then and otherwise."""
    levels = np.concatenate([_median(powers(capture, 0.0)[1].mean(0), SHORT) for capture in captures]) + 1e-20
    busy = levels > SHORT_CONTRAST * np.quantile(levels, 0.02)
    return (
        float(busy.mean()),
        float(np.median(levels[busy])) if busy.any() else 0.0,
        float(np.median(levels[~busy])),
    )


@dataclass(frozen=True)
class Bursts:
    """At one receiver: the captures that were screened, those that were hit, and their bursts' mean power."""

    captures: int
    hit: int
    power: float

    def __add__(self, other: "Bursts") -> "Bursts":
        hit, energy = self.hit + other.hit, self.hit * self.power + other.hit * other.power
        return Bursts(self.captures + other.captures, hit, energy / max(hit, 1))
