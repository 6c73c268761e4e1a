"""From samples to bins and back.

The even and the odd samples are transformed apart, since SciPy is much faster on four rows than on two.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from fdaf.arrays import Array
from fdaf.dsp.streaming import plain
from fdaf.dsp.streaming.cells import GUARD, RISE, TAPER, Cells
from fdaf.dsp.streaming.compiled.basics import kernel
from fdaf.dsp.streaming.plain import BEFORE, GLIMPSE, PEAKS, SEGMENT, SPAN, STEPS, TAPS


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
    count = parts.shape[1] // (2 * GLIMPSE * SPAN)
    first = (parts.shape[1] // 2 - count * SPAN * GLIMPSE) // 2
    looks, spans = np.full(count * SPAN + 2, floor), np.zeros(count)
    for look in range(len(looks)):
        start = (
            first + look * GLIMPSE
            if look < count * SPAN
            else (look - count * SPAN) * (parts.shape[1] // 2 - GLIMPSE)
        )
        for row in range(len(parts)):
            piece = parts[row, 2 * start :]
            for band in range(0, len(filters), 4):
                a = b = c = d = np.float32(0)
                for index in range(2 * GLIMPSE):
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
def _tables(cells: Cells) -> tuple[Array, Array, Array]:
    """Return each bin's place in a half's transform, and the factors (K, m, 2) of the two halves: in, and out."""
    turns = np.exp(2j * np.pi * cells.frequencies[..., None] * np.arange(2))
    out = turns * cells.weights[:, None]
    inward = 1 / (out * cells.frame.samples)
    return (
        (cells.bins % cells.frame.symbols).astype(np.uint32),
        inward.astype(np.complex64),
        out.astype(np.complex64),
    )


def bins(cells: Cells, window: Array, start: float, step: float, mean: Array, phases: Array) -> Array:
    count = cells.frame.samples
    if start < TAPS or start + count * step + TAPS > window.shape[1] or len(phases) != count // SEGMENT + 1:
        raise IndexError("the period does not lie inside the window")
    places, factors, _ = _tables(cells)
    halves = _resampled(
        np.ascontiguousarray(window).view(np.float32), start, step, mean, phases, plain.interpolators()
    )
    return _gathered(fft.fft(halves, overwrite_x=True), places, factors)


@kernel("c8[:, :, ::1](f4[:, ::1], f8, f8, c8[::1], f8[::1], f4[:, ::1])")
def _resampled(parts: Array, start: float, step: float, mean: Array, phases: Array, filters: Array) -> Array:
    """The samples are I and Q in turn, which the real filter treats alike."""
    middle, half = (SEGMENT - 1) / 2, SEGMENT // 2
    halves = np.empty((len(parts), 2, half * (len(phases) - 1)), np.complex64)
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
    return halves


@kernel("c8[:, :, ::1](c8[:, :, ::1], u4[:, ::1], c8[:, :, ::1])")
def _gathered(halves: Array, places: Array, factors: Array) -> Array:
    spectrum = np.empty((len(places), len(halves), places.shape[1]), np.complex64)
    for band in range(len(places)):
        for row in range(len(halves)):
            for index in range(places.shape[1]):
                place = places[band, index]
                even, odd = halves[row, 0, place], halves[row, 1, place]
                spectrum[band, row, index] = even * factors[band, index, 0] + odd * factors[band, index, 1]
    return spectrum


def block(cells: Cells, spectrum: Array) -> tuple[Array, Array, Array]:
    places, _, factors = _tables(cells)
    if spectrum.shape[::2] != places.shape:
        raise IndexError("the spectrum is another frame's")
    halves = _scattered(np.ascontiguousarray(spectrum), places, factors)
    return _joined(fft.ifft(halves, norm="forward", overwrite_x=True), RISE)


@kernel("c8[:, :, ::1](c8[:, :, ::1], u4[:, ::1], c8[:, :, ::1])")
def _scattered(spectrum: Array, places: Array, factors: Array) -> Array:
    halves = np.zeros((spectrum.shape[1], 2, places.size), np.complex64)
    for band in range(len(places)):
        for row in range(len(halves)):
            for index in range(places.shape[1]):
                place, value = places[band, index], spectrum[band, row, index]
                halves[row, 0, place] += value * factors[band, index, 0]
                halves[row, 1, place] += value * factors[band, index, 1]
    return halves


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
