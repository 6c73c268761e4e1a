"""Hard decisions on square QAM, and their errors. Each axis carries its own bits, in the reflected Gray code."""

from dataclasses import dataclass

import numpy as np

from fdaf.dsp.symbols import QAM_SIDE, levels

BLOCK_BITS = 1024


@dataclass(frozen=True)
class Errors:
    """Counts over all streams. blocks: the whole ones of BLOCK_BITS bits. block_errors: those with a wrong bit."""

    bits: int
    bit_errors: int
    symbols: int
    symbol_errors: int
    blocks: int = 0
    block_errors: int = 0

    @property
    def block_error_rate(self) -> float | None:
        return self.block_errors / self.blocks if self.blocks else None

    @property
    def good_bits(self) -> int:
        """Those of the whole blocks that have no error."""
        return BLOCK_BITS * (self.blocks - self.block_errors)


def bits_per_symbol(modulation: str) -> int:
    return 2 * (QAM_SIDE[modulation].bit_length() - 1)


def thresholds(modulation: str) -> np.ndarray:
    """Return the midpoints between the levels."""
    amplitudes = levels(modulation)
    return (amplitudes[1:] + amplitudes[:-1]) / 2


def wrong_bits(sent: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """Return in how many bits the labels of two levels differ, given their places in `levels`."""
    return np.bitwise_count(_gray(sent ^ decided))


def _gray(places: np.ndarray) -> np.ndarray:
    return places ^ (places >> 1)


def count_errors(sent: np.ndarray, estimates: np.ndarray, modulation: str) -> Errors:
    """Decide each unbiased estimate for the nearest point, and compare it with the symbol that was sent.

    sent, estimates: (d, n), or (K, d, n). The bits are cut into blocks stream by stream, within a stream sub-band by
    sub-band, and within a symbol I before Q. What is left over at the end belongs to no block.
    """

    def bits(symbols: np.ndarray) -> np.ndarray:
        in_order = np.moveaxis(np.atleast_2d(symbols), -2, 0).ravel()
        labels = _gray(
            np.searchsorted(thresholds(modulation), np.stack([in_order.real, in_order.imag], axis=-1))
        )
        return (labels[..., None] >> np.arange(bits_per_symbol(modulation) // 2)[::-1] & 1).reshape(
            sent.size, -1
        )

    wrong = bits(sent) != bits(estimates)
    blocks = wrong.ravel()[: wrong.size - wrong.size % BLOCK_BITS].reshape(-1, BLOCK_BITS)
    return Errors(
        bits=wrong.size,
        bit_errors=int(wrong.sum()),
        symbols=sent.size,
        symbol_errors=int(wrong.any(axis=1).sum()),
        blocks=len(blocks),
        block_errors=int(blocks.any(axis=1).sum()),
    )


def rate_or_bound(errors: int, count: int) -> float:
    """Return the error rate; or without any error, the rate at which that would happen one time in twenty."""
    return errors / count if errors else 1 - 0.05 ** (1 / count)
