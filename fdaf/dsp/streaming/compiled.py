"""The filters of `plain`, compiled by Numba. It keeps the machine code on disk, so only the first import is slow."""

import math

import numba
import numpy as np

from fdaf.arrays import Array
from fdaf.dsp.canceller import Canceller
from fdaf.dsp.streaming import plain
from fdaf.dsp.streaming.plain import BEFORE, SEGMENT, STEPS, TAPS

_TILE = 512  # samples, so that a filter's inputs and sums stay in the first-level cache
_UNROLLED = 4
_LONGEST = 64  # taps; a longer filter is faster by FFT
_OPTIONS = {"nogil": True, "fastmath": True, "cache": True}


def resample(window: Array, start: float, step: float, mean: Array, phases: Array) -> Array:
    """As `plain.resample`."""
    count = SEGMENT * (len(phases) - 1)
    # The compiled loop checks no index.
    if start < TAPS or start + count * step + TAPS > window.shape[1]:
        raise IndexError("the period does not lie inside the window")
    body = np.empty((len(window), count), np.complex64)
    parts = np.ascontiguousarray(window).view(np.float32)
    _resample(parts, start, step, mean, phases, plain.interpolators(), body.view(np.float32))
    return body


@numba.njit("void(f4[:, ::1], f8, f8, c8[::1], f8[::1], f4[:, ::1], f4[:, ::1])", **_OPTIONS)
def _resample(
    window: Array, start: float, step: float, mean: Array, phases: Array, filters: Array, body: Array
) -> None:
    """The samples are I and Q in turn, which the real filter treats alike."""
    middle = (SEGMENT - 1) / 2
    sums, turns = np.empty(2 * SEGMENT, np.float32), np.empty(SEGMENT, np.complex64)
    for segment in range(len(phases) - 1):
        place = start + (SEGMENT * segment + middle) * step - middle
        whole = math.floor(place)
        taps = filters[round((place - whole) * STEPS)]
        slope = (phases[segment + 1] - phases[segment]) / SEGMENT
        turn = complex(math.cos(phases[segment]), -math.sin(phases[segment]))
        further = complex(math.cos(slope), -math.sin(slope))
        for sample in range(SEGMENT):
            turns[sample] = turn
            turn *= further
        for row in range(len(window)):
            piece, out = window[row, 2 * (whole - BEFORE) :], body[row, 2 * SEGMENT * segment :]
            for part in range(2 * SEGMENT):
                total = np.float32(0)
                for tap in range(TAPS):
                    total += taps[tap] * piece[part + 2 * tap]
                sums[part] = total
            level = mean[row] * taps.sum()
            for sample in range(SEGMENT):
                real, imag = sums[2 * sample] - level.real, sums[2 * sample + 1] - level.imag
                out[2 * sample] = real * turns[sample].real - imag * turns[sample].imag
                out[2 * sample + 1] = real * turns[sample].imag + imag * turns[sample].real


def predict(canceller: Canceller, sent: Array) -> Array:
    """As `plain.predict`."""
    structure = canceller.structure
    if structure.taps > _LONGEST:
        return plain.predict(canceller, sent)
    arriving = np.empty((len(canceller.weights), sent.shape[1] - structure.taps + 1), np.complex64)
    weights = np.ascontiguousarray(canceller.weights, np.complex64)
    _predict(np.ascontiguousarray(sent), weights, structure.conjugate, canceller.scale**-2, arriving)
    return arriving


@numba.njit("f4[:, :, :, ::1](c8[:, :, ::1], i8, b1)", **_OPTIONS)
def _on_parts(weights: Array, antennas: int, conjugate: bool) -> Array:
    """Return the real weights (M, inputs, 2, taps) from the inputs' I and Q to the output's, the last tap first.

    The conjugate then costs nothing: it joins the linear term.
    """
    outputs, inputs, taps = weights.shape
    skipped = antennas if conjugate else 0
    real = np.zeros((outputs, 2 * (inputs - skipped), 2, -(-taps // _UNROLLED) * _UNROLLED), np.float32)
    for output in range(outputs):
        for source in range(inputs):
            row = 2 * (source if source < antennas else source - skipped)
            sign = -1 if antennas <= source < antennas + skipped else 1
            for tap in range(taps):
                weight = weights[output, source, taps - 1 - tap]
                real[output, row, 0, tap] += weight.real
                real[output, row, 1, tap] += weight.imag
                real[output, row + 1, 0, tap] -= sign * weight.imag
                real[output, row + 1, 1, tap] += sign * weight.real
    return real


@numba.njit("void(c8[:, ::1], c8[:, :, ::1], b1, f4, c8[:, ::1])", **_OPTIONS)
def _predict(sent: Array, weights: Array, conjugate: bool, per_power: float, arriving: Array) -> None:
    antennas, real = len(sent), _on_parts(weights, len(sent), conjugate)
    outputs, inputs, _, taps = real.shape
    parts = np.zeros((inputs, _TILE + taps), np.float32)
    first, second = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    for start in range(0, arriving.shape[1], _TILE):
        count = min(_TILE + taps, sent.shape[1] - start)
        for row in range(0, inputs, 2):
            piece, i, q = sent[row // 2 % antennas, start:], parts[row], parts[row + 1]
            if row < 2 * antennas:
                for sample in range(count):
                    i[sample], q[sample] = piece[sample].real, piece[sample].imag
                continue
            lower_i, lower_q = parts[row - 2 * antennas], parts[row + 1 - 2 * antennas]
            for sample in range(count):
                value = piece[sample]
                envelope = (value.real * value.real + value.imag * value.imag) * per_power
                i[sample], q[sample] = lower_i[sample] * envelope, lower_q[sample] * envelope
        for output in range(outputs):
            first[:], second[:] = 0, 0
            for row in range(inputs):
                for tap in range(0, taps, _UNROLLED):
                    a, b, x = real[output, row, 0, tap:], real[output, row, 1, tap:], parts[row, tap:]
                    a0, a1, a2, a3, b0, b1, b2, b3 = a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]
                    for sample in range(_TILE):
                        x0, x1, x2, x3 = x[sample], x[sample + 1], x[sample + 2], x[sample + 3]
                        first[sample] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                        second[sample] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
            out = arriving[output, start:]
            for sample in range(min(_TILE, len(out))):
                out[sample] = complex(first[sample], second[sample])
