"""From samples to bins and symbols, and back.

The even and the odd samples are transformed apart, so that each transform fits the first-level cache.
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fdaf.arrays import Array
from fdaf.dsp import plain
from fdaf.dsp.compiled.basics import kernel
from fdaf.dsp.compiled.fourier import BACKWARD, FORWARD, planned, transformed
from fdaf.dsp.grid import GUARD, RISE, TAPER, ResourceGrid
from fdaf.dsp.plain import BEFORE, PEAKS, SEGMENT, SHORT_FFT, SPAN, STEPS, TAPS


@kernel("f4(f4[::1])")
def _largest(values: Array) -> np.float32:
    """Return the largest magnitude, or NaN. Floats are ordered as their bits are, and integers compare faster."""
    bits, largest = values.view(np.int32), np.int32(0)
    for index in range(len(bits)):
        largest = max(largest, np.int32(bits[index] & 0x7FFFFFFF))
    return np.int32(largest).view(np.float32)


@kernel("Tuple((c8[::1], f8[::1], f8))(c8[:, ::1])")
def levels(samples: Array) -> tuple[Array, Array, float]:
    means, powers = np.empty(len(samples), np.complex64), np.empty(len(samples))
    for row in range(len(samples)):
        parts, count = samples[row].view(np.float32), samples.shape[1]
        real = imag = energy = np.float32(0)
        for index in range(count):
            i, q = parts[2 * index], parts[2 * index + 1]
            real, imag, energy = real + i, imag + q, energy + (i * i + q * q)
        means[row] = complex(real, imag) / count
        powers[row] = max(energy / count - abs(means[row]) ** 2, 0.0)
    return means, powers, _largest(samples.reshape(-1).view(np.float32))


def empty_band(samples: Array, floor: float) -> tuple[float, float, float, float, float]:
    return _empty_band(np.ascontiguousarray(samples).view(np.float32), _real_high_passes(), floor)


@lru_cache(maxsize=1)
def _real_high_passes() -> Array:
    """Rows that give each filter's I and Q from I and Q in turn."""
    filters = plain.high_passes().T.conj()
    return np.ascontiguousarray(np.concatenate([filters, 1j * filters])).view(np.float32)


@kernel("UniTuple(f8, 5)(f4[:, ::1], f4[:, ::1], f8)")
def _empty_band(parts: Array, filters: Array, floor: float) -> tuple[float, float, float, float, float]:
    count = parts.shape[1] // (2 * SHORT_FFT * SPAN)
    first = (parts.shape[1] // 2 - count * SPAN * SHORT_FFT) // 2
    looks, spans = np.full(count * SPAN + 2, floor), np.zeros(count)
    for look in range(len(looks)):
        start = (
            first + look * SHORT_FFT
            if look < count * SPAN
            else (look - count * SPAN) * (parts.shape[1] // 2 - SHORT_FFT)
        )
        for row in range(len(parts)):
            piece = parts[row, 2 * start :]
            for band in range(0, len(filters), 4):
                a = b = c = d = np.float32(0)
                for index in range(2 * SHORT_FFT):
                    a += piece[index] * filters[band, index]
                    b += piece[index] * filters[band + 1, index]
                    c += piece[index] * filters[band + 2, index]
                    d += piece[index] * filters[band + 3, index]
                looks[look] += (a * a + b * b + c * c + d * d) / len(parts)
    for look in range(count * SPAN):
        spans[look // SPAN] += looks[look] / SPAN
    usual = loudest = spans.max()
    for candidate in spans:  # the lowest that has a quarter of the others at or under it
        under = 0
        for other in spans:
            under += other <= candidate
        usual = min(usual, candidate) if under > count // 4 else usual
    steady = 0.0
    for span in range(count):
        total = 0.0
        for look in range(span * SPAN, (span + 1) * SPAN):
            total += min(looks[look], PEAKS * usual) / SPAN
        steady = max(steady, total)
    return spans.sum() / count, usual, steady, loudest, looks.max()


@lru_cache(maxsize=8)
def _tables(grid: ResourceGrid) -> tuple[Array, Array, Array]:
    """Return the runs of neighbouring bins, and the two halves' factors (2, K, m): in, and out.

    A run is its sub-band, its first bin there and the one after its last, and its first place in the transform.
    """
    out = np.exp(2j * np.pi * grid.frequencies * np.arange(2)[:, None, None]) * grid.weights
    runs = []
    for band, places in enumerate(grid.bins % grid.frame.symbols):
        edges = [0, *(np.flatnonzero(np.diff(places) != 1) + 1), grid.length]
        runs += [(band, first, end, places[first]) for first, end in pairwise(edges)]
    inward = 1 / (out * grid.frame.samples)
    return np.array(runs, np.int64), inward.astype(np.complex64), (out / grid.length).astype(np.complex64)


def bins(grid: ResourceGrid, window: Array, start: float, step: float, mean: Array, phases: Array) -> Array:
    count = grid.frame.samples
    if start < TAPS or start + count * step + TAPS > window.shape[1] or len(phases) != count // SEGMENT + 1:
        raise IndexError("the period does not lie inside the window")
    runs, factors, _ = _tables(grid)
    plan, parts = (
        planned((len(window), 2, count // 2), FORWARD),
        np.ascontiguousarray(window).view(np.float32),
    )
    _resample(parts, start, step, mean, phases, plain.interpolators(), plan.input_array)
    plan.execute()
    return _gathered(plan.output_array, runs, factors)


def despread(spectrum: Array) -> Array:
    return transformed(spectrum, BACKWARD).copy()


@kernel("void(f4[:, ::1], f8, f8, c8[::1], f8[::1], f4[:, ::1], c8[:, :, ::1])")
def _resample(
    parts: Array, start: float, step: float, mean: Array, phases: Array, filters: Array, halves: Array
) -> None:
    """The samples are I and Q in turn, which the real filter treats alike."""
    middle, half = (SEGMENT - 1) / 2, SEGMENT // 2
    sums, ramp = np.empty(2 * SEGMENT, np.float32), np.empty(SEGMENT, np.complex64)
    values, turn, across, rise = (
        sums.view(np.complex64),
        complex(math.cos(phases[0]), -math.sin(phases[0])),
        1 + 0j,
        math.inf,
    )
    for segment in range(len(phases) - 1):
        place = start + (SEGMENT * segment + middle) * step - middle
        whole = math.floor(place)
        taps = filters[round((place - whole) * STEPS)]
        if abs(phases[segment + 1] - phases[segment] - rise) > 1e-9:  # mostly it stays the same
            rise, across = phases[segment + 1] - phases[segment], 1 + 0j
            further = complex(math.cos(rise / SEGMENT), -math.sin(rise / SEGMENT))
            for sample in range(SEGMENT):
                ramp[sample] = across
                across *= further
        first, gain = np.complex64(turn), taps.sum()
        for row in range(len(parts)):
            piece = parts[row, 2 * (whole - BEFORE) :]
            for part in range(2 * SEGMENT):
                total = np.float32(0)
                for tap in range(TAPS):
                    total += taps[tap] * piece[part + 2 * tap]
                sums[part] = total
            level = mean[row] * gain
            for sample in range(SEGMENT):
                values[sample] = (values[sample] - level) * ramp[sample] * first
            even, odd = halves[row, 0, half * segment :], halves[row, 1, half * segment :]
            for sample in range(half):
                even[sample], odd[sample] = values[2 * sample], values[2 * sample + 1]
        turn *= across


@kernel("c8[:, :, ::1](c8[:, :, ::1], i8[:, ::1], c8[:, :, ::1])")
def _gathered(halves: Array, runs: Array, factors: Array) -> Array:
    spectrum = np.empty((factors.shape[1], len(halves), factors.shape[2]), np.complex64)
    for run in range(len(runs)):
        band, first, end, place = runs[run]
        of_even, of_odd = factors[0, band, first:], factors[1, band, first:]
        for row in range(len(halves)):
            even, odd, out = halves[row, 0, place:], halves[row, 1, place:], spectrum[band, row, first:]
            for index in range(end - first):
                out[index] = even[index] * of_even[index] + odd[index] * of_odd[index]
    return spectrum


def block(grid: ResourceGrid, symbols: Array) -> tuple[Array, Array, Array]:
    runs, _, factors = _tables(grid)
    if symbols.shape[::2] != grid.bins.shape:
        raise IndexError("the symbols are another frame's")
    plan = planned((symbols.shape[1], 2, grid.frame.symbols), BACKWARD)
    _scatter(transformed(symbols, FORWARD), runs, factors, plan.input_array)
    plan.execute()
    return _joined(plan.output_array, RISE)


@kernel("void(c8[:, :, ::1], i8[:, ::1], c8[:, :, ::1], c8[:, :, ::1])")
def _scatter(spectrum: Array, runs: Array, factors: Array, halves: Array) -> None:
    halves.reshape(-1).view(np.float32)[:] = 0
    for run in range(len(runs)):
        band, first, end, place = runs[run]
        for row in range(len(halves)):
            for half in range(2):
                out, values, own = (
                    halves[row, half, place:],
                    spectrum[band, row, first:],
                    factors[half, band, first:],
                )
                for index in range(end - first):
                    out[index] += values[index] * own[index]


@kernel("Tuple((c8[:, ::1], f8[::1], f8[::1]))(c8[:, :, ::1], f4[::1])")
def _joined(halves: Array, rise: Array) -> tuple[Array, Array, Array]:
    rows, count = len(halves), 2 * halves.shape[2]
    samples, peaks, ratios = np.empty((rows, count + 2 * GUARD), np.complex64), np.empty(rows), np.empty(rows)
    power = np.empty(count, np.float32)
    for row in range(rows):
        out, body = samples[row], samples[row, GUARD:].view(np.int64)
        even, odd = halves[row, 0].view(np.int64), halves[row, 1].view(np.int64)
        for index in range(count // 2):
            body[2 * index], body[2 * index + 1] = even[index], odd[index]
        parts, second, fourth = out[GUARD:].view(np.float32), np.float32(0), np.float32(0)
        for index in range(count):
            power[index] = parts[2 * index] * parts[2 * index] + parts[2 * index + 1] * parts[2 * index + 1]
        peak = _largest(power)
        unit = np.float32(1) / max(peak, np.float32(1e-30))
        for index in range(count):
            share = power[index] * unit
            second, fourth = second + share, fourth + share * share
        for index in range(GUARD):
            taper = rise[index] if index < TAPER else np.float32(1)
            out[index] = out[count + index] * taper
            out[count + 2 * GUARD - 1 - index] = out[2 * GUARD - 1 - index] * taper
        peaks[row], ratios[row] = peak, peak * fourth / (second + 1e-30)
    return samples, peaks, ratios
