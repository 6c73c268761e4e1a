"""What a radio's converters, mixers, amplifiers and oscillators do to samples."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from sim_backend.randomness import gaussian
from sim_backend.world import Impairments, linear

CONVERTER_NOISE_STEPS = 0.5  # rms, on I and on Q; it dithers the rounding, as in a real converter


def convert(samples: np.ndarray, bits: int) -> np.ndarray:
    """Round I and Q to a signed converter's steps, and clip them to its range."""
    top = 2 ** (bits - 1)
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return (np.clip(np.rint(parts * top), -top, top - 1) / top).view(np.complex64)


def _mix(samples: np.ndarray, image_db: float | None, dc_dbfs: float | None, turns: np.ndarray) -> np.ndarray:
    """Add a mixer's image and DC, with each chain's own phases `turns` (2, antennas, 1)."""
    if image_db is not None:
        samples = samples + linear(image_db) ** 0.5 * turns[0] * samples.conj()
    if dc_dbfs is not None:
        samples = samples + linear(dc_dbfs) ** 0.5 * turns[1]
    return samples


def transmit_chain(block: np.ndarray, effects: Impairments, turns: np.ndarray) -> np.ndarray:
    """Return a block after the converter, the mixer and the amplifier, still at full scale 1."""
    if effects.converter_bits:
        block = convert(block, effects.converter_bits)
    block = _mix(block, effects.iq_image_db, effects.lo_leakage_dbfs, turns)
    if effects.saturation_dbfs is not None:  # Rapp's amplifier, with smoothness 1
        block = block / np.sqrt(1 + np.abs(block) ** 2 / linear(effects.saturation_dbfs))
    return block


def receive_chain(
    samples: np.ndarray, effects: Impairments, turns: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return samples at full scale 1 after the mixer and the converter."""
    samples = _mix(samples, effects.iq_image_db, effects.dc_dbfs, turns)
    if effects.converter_bits:
        noise = CONVERTER_NOISE_STEPS * 2**0.5 / 2 ** (effects.converter_bits - 1)
        samples = convert(samples + noise * gaussian(rng, *samples.shape), effects.converter_bits)
    return samples


def phase_walk(rng: np.random.Generator, linewidth: float, count: int) -> np.ndarray:
    """Return the phase [rad] of an oscillator with this linewidth [cycles per sample]."""
    return np.cumsum(rng.standard_normal(count)) * np.sqrt(2 * np.pi * linewidth)


def faded(excerpt: np.ndarray, edge: int) -> np.ndarray:
    """Return part of a stream as a block that `replay` can take: its ends are faded, so that they join."""
    count = excerpt.shape[1]
    rise = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / edge) ** 2
    block = np.zeros((len(excerpt), fft.next_fast_len(count)), np.complex64)
    block[:, :count] = excerpt
    block[:, :edge] *= rise
    block[:, count - edge : count] *= rise[::-1]
    return block


def replay(block: np.ndarray, start: float, rate: float, count: int) -> np.ndarray:
    """Return a repeating block at the times start + rate·(0…count−1), by exact band-limited interpolation."""
    length = block.shape[1]
    if rate != 1:
        harmonics = np.arange(length) - length // 2
        spectrum = fft.fftshift(fft.fft(block, norm="forward"), axes=1)
        summed = _harmonic_sum(length, rate, count)(
            spectrum * np.exp(2j * np.pi * harmonics * start / length)
        )
        return (summed * _lowest_harmonic(length, rate, count)).astype(np.complex64)
    whole = round(start)
    if start != whole:
        advance = np.exp(2j * np.pi * fft.fftfreq(length) * (start - whole)).astype(np.complex64)
        block = fft.ifft(fft.fft(block) * advance)
    whole %= length
    return np.tile(block, -(-(whole + count) // length))[:, whole : whole + count]


@lru_cache(maxsize=16)
def _harmonic_sum(length: int, rate: float, count: int) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.signal import ZoomFFT  # slow to import, and the ideal profile never needs it

    return ZoomFFT(length, [0, -count * rate / length], count, fs=1)


@lru_cache(maxsize=16)
def _lowest_harmonic(length: int, rate: float, count: int) -> np.ndarray:
    return np.exp(-2j * np.pi * (length // 2) * rate / length * np.arange(count))
