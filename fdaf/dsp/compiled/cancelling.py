"""The canceller's filter, and its correction."""

import math

import numpy as np

from fdaf.arrays import Array
from fdaf.dsp import plain
from fdaf.dsp.canceller import Canceller
from fdaf.dsp.compiled.basics import kernel, solve
from fdaf.dsp.plain import UNSENT

_TILE = 512  # samples, so that the filter's inputs and sums stay in the first-level cache
_UNROLLED = 8
_LONGEST = 64  # taps; a longer filter is faster by overlap-save


def cancel(canceller: Canceller, sent: Array, received: Array) -> tuple[Array, float, float]:
    structure, weights = canceller.structure, np.ascontiguousarray(canceller.weights, np.complex64)
    if structure.taps > _LONGEST:
        return plain.cancel(canceller, sent, received)
    if weights.shape != (
        len(received),
        len(structure.terms) * len(sent),
        sent.shape[1] - received.shape[1] + 1,
    ):
        raise IndexError("the canceller does not fit these signals")
    real = _on_parts(weights, len(sent), structure.conjugate)
    return _cancel(np.ascontiguousarray(sent), np.ascontiguousarray(received), real, canceller.scale**-2)


@kernel("f4[:, :, :, ::1](c8[:, :, ::1], i8, b1)")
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


@kernel("Tuple((c8[:, ::1], f8, f8))(c8[:, ::1], c8[:, ::1], f4[:, :, :, ::1], f4)")
def _cancel(sent: Array, received: Array, real: Array, per_power: float) -> tuple[Array, float, float]:
    antennas, (outputs, inputs, _, taps) = len(sent), real.shape
    left, energy, along = np.empty_like(received), 0.0, 0.0
    parts = np.zeros((inputs, _TILE + taps), np.float32)
    first, second = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    for start in range(0, left.shape[1], _TILE):
        count, length = min(_TILE + taps, sent.shape[1] - start), min(_TILE, left.shape[1] - start)
        for row in range(0, 2 * antennas, 2):
            piece, i, q = sent[row // 2, start:], parts[row], parts[row + 1]
            for sample in range(count):
                i[sample], q[sample] = piece[sample].real, piece[sample].imag
        for row in range(2 * antennas, inputs):
            plain_row = row % (2 * antennas) // 2 * 2
            i, q, lower, term = parts[plain_row], parts[plain_row + 1], parts[row - 2 * antennas], parts[row]
            for sample in range(count):
                term[sample] = lower[sample] * ((i[sample] * i[sample] + q[sample] * q[sample]) * per_power)
        for output in range(outputs):
            first[:], second[:] = 0, 0
            for row in range(inputs):
                for tap in range(0, taps, _UNROLLED):
                    a, b, x = real[output, row, 0, tap:], real[output, row, 1, tap:], parts[row, tap:]
                    for sample in range(length):
                        i_sum, q_sum = first[sample], second[sample]
                        for index in range(_UNROLLED):
                            i_sum += a[index] * x[sample + index]
                            q_sum += b[index] * x[sample + index]
                        first[sample], second[sample] = i_sum, q_sum
            heard, out = received[output, start:].view(np.float32), left[output, start:].view(np.float32)
            own = shared = np.float32(0)
            for sample in range(length):
                i_left, q_left = heard[2 * sample] - first[sample], heard[2 * sample + 1] - second[sample]
                out[2 * sample], out[2 * sample + 1] = i_left, q_left
                own += first[sample] * first[sample] + second[sample] * second[sample]
                shared += first[sample] * i_left + second[sample] * q_left
            energy, along = energy + float(own), along + float(shared)
    return left, energy, along


@kernel("c8[:, :, ::1](c8[:, :, ::1], f8[::1], c8[:, :, ::1], i8[:, ::1], c16[:, ::1], c16[:, ::1])")
def correction(errors: Array, phase: Array, own: Array, places: Array, shapes: Array, taps: Array) -> Array:
    (runs, M, count), N, terms = errors.shape, own.shape[1], len(taps)
    turns, both = np.empty(len(phase), np.complex64), np.empty((M + N, count), np.complex64)
    gram, cross = np.zeros((terms * N, terms * N), np.complex128), np.zeros((terms * N, M), np.complex128)
    for index in range(len(phase)):
        turns[index] = complex(math.cos(np.float32(phase[index])), math.sin(np.float32(phase[index])))
    for run in range(runs):
        for index in range(count):
            for row in range(M):
                both[row, index] = errors[run, row, index] * turns[places[run, index]]
            for row in range(N):
                both[M + row, index] = own[run, row, places[run, index]]
        for row in range(M + N):
            for antenna in range(N):
                product = np.complex64(0)
                for index in range(count):
                    product += both[row, index] * both[M + antenna, index].conjugate()
                for term in range(terms):
                    weighted = shapes[run, term].conjugate() * product
                    if row < M:
                        cross[term * N + antenna, row] += weighted
                    for other in range(terms if row >= M else 0):
                        gram[term * N + antenna, other * N + row - M] += weighted * shapes[run, other]
    ridge = 1e-300
    for row in range(len(gram)):
        ridge += UNSENT * gram[row, row].real / terms
    for row in range(len(gram)):
        gram[row, row] += ridge
    solve(gram, cross)
    change = np.zeros((M, N, taps.shape[1]), np.complex64)
    for row in range(len(cross)):
        for output in range(M):
            for tap in range(taps.shape[1]):
                change[output, row % N, tap] += cross[row, output] * taps[row // N, tap]
    return change
