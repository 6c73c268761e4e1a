"""The two filters that touch every sample, in NumPy. `compiled` has the same, several times faster."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdaf.arrays import Array
from fdaf.dsp.canceller import Canceller
from fdaf.dsp.phase import phasor

SEGMENT = 32  # samples that share one delay; at 50 ppm that errs by −67 dB
TAPS, STEPS = 12, 2048
BEFORE = TAPS // 2 - 1  # taps ahead of the sample that an output follows
_PASSBAND = 0.275  # cycles per sample


@cache
def interpolators() -> Array:
    """Return the least-squares filters (STEPS + 1, TAPS) for even fractions of a sample. They err by −75 dB."""
    places = np.arange(TAPS) - BEFORE
    gram = np.sinc(2 * _PASSBAND * (places[:, None] - places))
    wanted = np.sinc(2 * _PASSBAND * (places[:, None] - np.linspace(0, 1, STEPS + 1)))
    return np.ascontiguousarray(np.linalg.solve(gram, wanted).T, np.float32)


def resample(window: Array, start: float, step: float, mean: Array, phases: Array) -> Array:
    """Return (window − mean) at the times start + u·step, turned back by a phase: (M, SEGMENT × segments).

    mean: (M,). phases: (segments + 1,) [rad], at the ends of the segments; it is linear in between.
    """
    segments, middle = len(phases) - 1, (SEGMENT - 1) / 2
    places = start + (SEGMENT * np.arange(segments) + middle) * step - middle
    whole = np.floor(places).astype(int)
    taps = interpolators()[np.rint((places - whole) * STEPS).astype(int)]
    pieces = sliding_window_view(window - mean[:, None], SEGMENT + TAPS - 1, axis=1)[:, whole - BEFORE]
    body = sum(taps[:, tap, None] * pieces[..., tap : tap + SEGMENT] for tap in range(TAPS))
    turn = phases[:-1, None] + np.diff(phases)[:, None] * (np.arange(SEGMENT) / SEGMENT)
    return (body * phasor(-turn)).reshape(len(window), -1)


def predict(canceller: Canceller, sent: Array) -> Array:
    """Return what arrives (M, n) of sent (N, n + taps − 1), which begins with what the last tap weighs first."""
    structure = canceller.structure
    last = structure.first_tap + structure.taps - 1
    return canceller.predict(sent, cyclic=False)[:, last : sent.shape[1] + structure.first_tap]
