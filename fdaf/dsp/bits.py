"""Hard decisions on square QAM, and their errors. Each axis carries its own bits, in the reflected Gray code."""

from dataclasses import dataclass

import numpy as np

from fdaf.dsp.symbols import QAM_SIDE, levels


@dataclass(frozen=True)
class Errors:
    """Counts over all streams."""

    bits: int
    bit_errors: int
    symbols: int
    symbol_errors: int


def bits_per_symbol(modulation: str) -> int:
    return 2 * (QAM_SIDE[modulation].bit_length() - 1)


def thresholds(modulation: str) -> np.ndarray:
    """Return the midpoints between the levels."""
    amplitudes = levels(modulation)
    return (amplitudes[1:] + amplitudes[:-1]) / 2


def wrong_bits(sent: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """Return in how many bits the labels of two levels differ, given their places in `levels`."""
    places = sent ^ decided
    return np.bitwise_count(places ^ (places >> 1))


def count_errors(sent: np.ndarray, estimates: np.ndarray, modulation: str) -> Errors:
    """Decide each unbiased estimate for the nearest point, and compare it with the symbol that was sent."""
    edges = thresholds(modulation)
    wrong = sum(
        wrong_bits(np.searchsorted(edges, axis(sent)), np.searchsorted(edges, axis(estimates)))
        for axis in (np.real, np.imag)
    )
    return Errors(
        sent.size * bits_per_symbol(modulation), int(np.sum(wrong)), sent.size, int(np.count_nonzero(wrong))
    )


def rate_or_bound(errors: int, count: int) -> float:
    """Return the error rate; or without any error, the rate at which that would happen one time in twenty."""
    return errors / count if errors else 1 - 0.05 ** (1 / count)
