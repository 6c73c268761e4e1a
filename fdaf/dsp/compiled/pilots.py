"""The work on a frame's symbols: what its known ones show, and the frame that forwards it."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from fdaf.arrays import Array
from fdaf.dsp.compiled.basics import kernel, solve
from fdaf.dsp.grid import ResourceGrid
from fdaf.dsp.phase import EVIDENCE, UNWRAP_BELOW, walk_tables
from fdaf.dsp.plain import CLEAR, LOADING, MISSING, OWN_SHARE, Fit

_STACK = "c8[:, :, ::1]"


@kernel(f"{_STACK}({_STACK}, {_STACK})")
def _product(matrices: Array, columns: Array) -> Array:
    """Return matrices @ columns. Where the matrices are fewer, neighbouring sub-bands share one."""
    result = np.zeros((len(columns), matrices.shape[1], columns.shape[2]), np.complex64)
    for band in range(len(columns)):
        matrix = matrices[band * len(matrices) // len(columns)]
        for row in range(matrix.shape[0]):
            for inner in range(matrix.shape[1]):
                factor, out, column = matrix[row, inner], result[band, row], columns[band, inner]
                for index in range(len(out)):
                    out[index] += factor * column[index]
    return result


@kernel("c8[::1](f8[::1])")
def _back(phase: Array) -> Array:
    turns = np.empty(len(phase), np.complex64)
    for index in range(len(phase)):
        turns[index] = complex(math.cos(np.float32(phase[index])), -math.sin(np.float32(phase[index])))
    return turns


@kernel(f"{_STACK}({_STACK}, f8[::1])")
def turned(symbols: Array, phase: Array) -> Array:
    turns = _back(phase)
    for band in range(len(symbols)):
        for row in range(symbols.shape[1]):
            own = symbols[band, row]
            for index in range(min(len(own), len(turns))):
                own[index] *= turns[index]
    return symbols


@kernel(f"{_STACK}({_STACK}, c8[::1], u4[:, :, ::1])")
def appended(first: Array, sequence: Array, places: Array) -> Array:
    K, rows, count = first.shape
    symbols = np.empty((K, rows, count + places.shape[2]), np.complex64)
    for band in range(K):
        for row in range(rows):
            for index in range(count):
                symbols[band, row, index] = first[band, row, index]
            rest, at = symbols[band, row, count:], places[band, row]
            for index in range(len(at)):
                rest[index] = sequence[at[index]]
    return symbols


def forwarded(grid: ResourceGrid, G: Array, heard: Array, sends: Array, known: Array) -> tuple[Array, Array]:
    K, M, m = heard.shape
    if (K, m) != grid.bins.shape or G.shape != (K, sends.shape[1], M) or known.shape[:2] != sends.shape[::2]:
        raise IndexError("the design does not fit this frame")
    return _forwarded(G, heard, sends, known, _tables(grid)[0])


@kernel(f"Tuple(({_STACK}, f8[::1]))({_STACK}, {_STACK}, {_STACK}, {_STACK}, u4[:, ::1])")
def _forwarded(G: Array, heard: Array, sends: Array, known: Array, at_known: Array) -> tuple[Array, Array]:
    symbols, pilots = _product(G, heard), _product(sends, known)
    (K, N, m), power, staged = symbols.shape, np.zeros(symbols.shape[1]), 0.0
    for band in range(K):
        for row in range(N):
            own, energy = symbols[band, row], np.float32(0)
            for index in range(at_known.shape[1]):
                own[at_known[band, index]] = 0
            parts = own.view(np.float32)
            for index in range(len(parts)):
                energy += parts[index] * parts[index]
            power[row] += energy / (K * m - at_known.size)
            for weight in sends[band, row]:
                staged += (weight.real**2 + weight.imag**2) / K
    scale = np.float32(math.sqrt(power.sum() / staged) if staged else 0)
    for band in range(K):
        for row in range(N):
            for index in range(at_known.shape[1]):
                symbols[band, row, at_known[band, index]] = scale * pilots[band, row, index]
    return symbols, power


@lru_cache(maxsize=8)
def _tables(grid: ResourceGrid) -> tuple[Array, ...]:
    """Return what `_fit` needs of a frame's layout. Unsigned indices save a test of their sign."""
    bursts = len(grid.bursts)
    burst_of = np.full(grid.known.size, bursts)
    burst_of[grid.bursts] = np.arange(bursts)[:, None]
    # The last burst at or before each symbol's time, and how far that lies towards the next
    earlier = np.clip(np.searchsorted(grid.burst_times, grid.times, "right") - 1, 0, bursts - 1)
    later = np.minimum(earlier + 1, bursts - 1)
    between = (grid.times - grid.burst_times[earlier]) / np.maximum(
        grid.burst_times[later] - grid.burst_times[earlier], 1
    )
    places = earlier + np.clip(between, 0, 1) * (later > earlier)
    cosines = np.ascontiguousarray(fft.dct(np.eye(bursts), norm="ortho", axis=0)[1:])
    indices = (one.reshape(grid.known.shape).astype(np.uint32) for one in (grid.known, burst_of))
    return *indices, places, grid.line, cosines, *walk_tables(bursts)


def fit(
    grid: ResourceGrid,
    symbols: Array,
    channel: Array,
    known: Array,
    slope: Array,
    weights: Array,
    step: float,
    whitened: bool,
) -> Fit:
    K, M, m = symbols.shape
    if (K, m) != grid.bins.shape or channel.shape != (K, M, known.shape[1]) or weights.shape[1:] != (M, M):
        raise IndexError("the channel does not fit this frame")
    return Fit(*_fit(symbols, channel, known, slope, weights, step, whitened, *_tables(grid)))


@kernel("f8[::1](c16[::1], f8, f8, f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[::1])")
def _track_phase(
    correlations: Array,
    variance: float,
    known_step: float,
    cosines: Array,
    walk: Array,
    steps: Array,
    shares: Array,
    prices: Array,
) -> Array:
    """As `fdaf.dsp.phase.track_phase`."""
    count, total = len(correlations), correlations.sum()
    common = math.atan2(total.imag, total.real)
    back, phases, result = (
        complex(math.cos(common), -math.sin(common)),
        np.empty(count),
        np.full(count, common),
    )
    if not abs(total) > 0:
        return result
    for index in range(count):
        centred = correlations[index] * back
        phases[index] = centred.imag * count / abs(total)
        if variance < UNWRAP_BELOW:
            phases[index] = math.atan2(centred.imag, centred.real)
            if index:
                phases[index] -= 2 * math.pi * round((phases[index] - phases[index - 1]) / (2 * math.pi))
    coefficients, likelihoods = np.zeros(count - 1), np.empty(len(steps))
    for order in range(count - 1):
        for index in range(count):
            coefficients[order] += cosines[order, index] * phases[index]
    variances = np.empty(len(steps))
    for choice in range(len(steps)):
        weighed = 0.0
        for order in range(count - 1):
            weighed += coefficients[order] ** 2 * shares[choice, order]
        own = max(weighed / (count - 1), variance)
        stated = -((count - 1) * math.log(variance) + weighed / variance) / 2
        free = -((count - 1) * math.log(own) + weighed / own) / 2 - EVIDENCE
        variances[choice] = own if free > stated else variance
        likelihoods[choice] = max(free, stated) - prices[choice] / 2
    best = int(likelihoods.argmax())
    if likelihoods[best] - likelihoods[0] < EVIDENCE:
        best = 0
    step = max(steps[best], known_step / variances[best])
    if step == 0:
        return result
    result[:] = common + phases.sum() / count
    for order in range(count - 1):
        kept = coefficients[order] * (1 - 1 / (1 + step * walk[order]))
        for index in range(count):
            result[index] += kept * cosines[order, index]
    return result


@kernel("b1(c16[::1], f8, f8[::1], f8)")
def _is_broken(along: Array, gain: float, energy: Array, noise: float) -> bool:
    """As `plain.is_broken`."""
    total, lost, so_far = energy.sum(), 0.0, 0.0
    all_lost = total - along.sum().real / gain
    for index in range(len(energy)):
        own = energy[index] - along[index].real / gain
        lost, so_far = lost + own, so_far + energy[index]
        rest = (all_lost - lost, total - so_far) if index < len(energy) - 1 else (0.0, 0.0)
        for missing, expected in ((own, energy[index]), (lost, so_far), rest):
            if missing > MISSING * expected and missing**2 > CLEAR**2 * noise / 2 * expected:
                return True
    return False


@kernel(f"Tuple(({_STACK}, f8))({_STACK}, {_STACK})")
def _reweighed(errors: Array, weights: Array) -> tuple[Array, float]:
    """Return the inverse of the errors' covariance in each group, and their power on an antenna after `weights`."""
    (K, M, count), groups = errors.shape, len(weights)
    covariance, noise, level = np.zeros((groups, M, M), np.complex128), 0.0, 1e-30
    for band in range(K):
        for row in range(M):
            for column in range(M):
                product, group = np.complex64(0), band * groups // K
                for index in range(count):
                    product += errors[band, row, index] * errors[band, column, index].conjugate()
                covariance[group, row, column] += product * (groups / (K * count))
                noise += (weights[group, column, row] * product).real / (K * count * M)
                level += product.real / (K * count) * (row == column)
    inverses = np.empty_like(weights)
    for group in range(groups):
        inverse = np.zeros((M, M), np.complex128)
        for row in range(M):
            inverse[row, row] = 1
            covariance[group, row, row] += LOADING * level
        solve(covariance[group], inverse)
        for row in range(M):
            for column in range(M):
                inverses[group, row, column] = inverse[row, column]
    return inverses, noise


@kernel(
    f"Tuple((f8[::1], f8[::1], {_STACK}, {_STACK}, f8, b1, f8, f8, f8))"
    f"({_STACK}, {_STACK}, {_STACK}, {_STACK}, {_STACK}, f8, b1, "
    "u4[:, ::1], u4[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[::1])"
)
def _fit(
    symbols: Array, channel: Array, known: Array, slope: Array, weights: Array, step: float, whitened: bool,
    at_known: Array, burst_of: Array, places: Array, line: Array,
    cosines: Array, walk: Array, steps: Array, shares: Array, prices: Array,
) -> tuple:  # fmt: skip
    errors, bursts = _product(channel, known), len(line)
    matched, (K, M, count) = _product(weights, errors), errors.shape
    along, energy = np.zeros(bursts + 1, np.complex128), np.full(bursts + 1, 1e-30)
    for band in range(K):
        for index in range(count):
            correlation, expected = np.complex64(0), np.float32(0)
            for row in range(M):
                correlation += (
                    matched[band, row, index].conjugate() * symbols[band, row, at_known[band, index]]
                )
                expected += (matched[band, row, index].conjugate() * errors[band, row, index]).real
            along[burst_of[band, index]] += correlation
            energy[burst_of[band, index]] += expected
    along, energy = along[:bursts], energy[:bursts]

    total, gain, scatter = energy.sum(), 1e-30, 0.0
    for burst in range(bursts):
        gain += abs(along[burst]) / total
    for burst in range(bursts):
        scatter += (abs(along[burst]) - gain * energy[burst]) ** 2 / energy[burst]
    variance = max(scatter, whitened * bursts / 2) / (gain**2 * total) + 1e-14
    phase_noise = (
        _track_phase(along, variance, step, cosines, walk, steps, shares, prices)
        if step >= 0
        else np.zeros(bursts)
    )
    for burst in range(bursts):
        along[burst] *= complex(math.cos(phase_noise[burst]), -math.sin(phase_noise[burst]))
    gain, turn, phase = max(along.sum().real / total, 1e-15), 0.0, np.empty(len(places))
    for burst in range(bursts):
        turn += line[burst] * (phase_noise[burst] + along[burst].imag * bursts / (gain * total))
    for index in range(len(places)):
        burst = int(places[index])
        phase[index] = phase_noise[burst] + (places[index] - burst) * (
            phase_noise[min(burst + 1, bursts - 1)] - phase_noise[burst]
        )

    turns, moved = _back(phase), _product(channel, slope)
    weighed, information, late = _product(weights, moved), 1e-30, 0.0
    across, level, first = 0.0, 1e-30, np.ascontiguousarray(errors[:, :, : moved.shape[2]])
    matched_first = _product(weights, first)
    for band in range(K):
        for row in range(M):
            for index in range(moved.shape[2]):
                across += (matched_first[band, row, index].conjugate() * moved[band, row, index]).imag
                level += (matched_first[band, row, index].conjugate() * first[band, row, index]).real
            for index in range(count):
                place = at_known[band, index]
                errors[band, row, index] = (
                    symbols[band, row, place] * turns[place] - np.float32(gain) * errors[band, row, index]
                )
            for index in range(moved.shape[2]):
                information += (weighed[band, row, index].conjugate() * moved[band, row, index]).real
                late += (weighed[band, row, index].conjugate() * errors[band, row, index]).real
    if step >= 0:
        information = max(information - across**2 / level, OWN_SHARE * information)
    inverses, noise = _reweighed(errors, weights)
    noise, late = noise / gain**2 + 1e-30, late / (gain * information)
    broken, late_z = _is_broken(along, gain, energy, noise), abs(late) * math.sqrt(2 * information / noise)
    return phase_noise, phase, errors, inverses, total / noise, broken, late, late_z, turn
