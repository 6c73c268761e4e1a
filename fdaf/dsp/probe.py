"""Test frames, of which the receiver knows every symbol. They serve level setting, sounding and the sweep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdaf.dsp.grid import grid_of
from fdaf.dsp.numbering import numbering_of
from fdaf.dsp.symbols import (
    SENDER_SEED,
    Modulation,
    Sender,
    gaussian_pilots,
    orthogonal_pilots,
    random_symbols,
)
from fdaf.dsp.waveform import Frame

FILL = 1024  # payload-like symbols beside the sounding pilots, from which the canceller learns the amplifier


@dataclass(frozen=True)
class Probe:
    """What both ends need to make the same test frame.

    power: over all antennas, in the sender's unit.
    antenna: the one that sends; None shares the power evenly among all.
    pilot_symbols: L, the orthogonal pilots that open the payload. Their amplitudes are Gaussian, like a payload's.
    beam: all antennas send one stream, turned by this column of the DFT matrix.
    """

    sender: Sender
    sequence: int
    antennas: int
    power: float
    frame_symbols: int
    modulation: Modulation = "gaussian"
    antenna: int | None = None
    pilot_symbols: int = 0
    beam: int | None = None

    def __post_init__(self) -> None:
        if self.sequence < 0 or not 0 < self.power < np.inf or not 1 <= self.antennas <= 64:
            raise ValueError("a probe needs a sequence of 0 or more, a positive power and 1 to 64 antennas")
        if not 0 <= (self.antenna or 0) < self.antennas:
            raise ValueError(f"a probe cannot use antenna {self.antenna} of {self.antennas}")
        if self.beam is not None and (self.antenna is not None or not 0 <= self.beam < self.antennas):
            raise ValueError(f"a probe on {len(self.active)} antennas cannot use beam {self.beam}")
        if not (0 <= self.pilot_symbols <= 1 << 16 and self.frame_symbols in range(1024, 1 + (1 << 16), 64)):
            raise ValueError("a probe holds up to 65,536 pilots, in a frame of 1,024 to 65,536 symbols")

    @property
    def active(self) -> list[int]:
        """The antennas that send."""
        return list(range(self.antennas)) if self.antenna is None else [self.antenna]

    @cached_property
    def frame(self) -> Frame:
        return Frame.holding(self.pilot_symbols and self.pilot_symbols + FILL, self.frame_symbols)

    @property
    def sounding(self) -> np.ndarray:
        """Positions of the orthogonal pilots."""
        return self.frame.payload[: self.pilot_symbols]

    @property
    def streams(self) -> int:
        return len(self.active) if self.beam is None else 1

    @property
    def amplitude(self) -> float:
        """Of each stream."""
        return (self.power / self.streams) ** 0.5

    @cached_property
    def symbols(self) -> np.ndarray:
        """(streams, n), at the probe's power."""
        rng, rows = np.random.default_rng([SENDER_SEED[self.sender], 2, self.sequence]), self.streams
        (known,) = numbering_of(grid_of(self.frame.symbols, 1), self.sender, rows).symbols(self.sequence)
        payload = random_symbols(rng, self.modulation, rows, len(self.frame.payload))
        if self.pilot_symbols:
            make = gaussian_pilots if self.pilot_symbols >= rows else orthogonal_pilots
            payload[:, : self.pilot_symbols] = make(rng, rows, self.pilot_symbols)
        return self.frame.assemble(known, payload) * np.float32(self.amplitude)

    @cached_property
    def block(self) -> np.ndarray:
        """(antennas, samples)"""
        block = np.zeros((self.antennas, self.frame.samples), np.complex64)
        block[self.active] = self.frame.modulate(self.symbols)
        if self.beam is not None:
            turns = np.arange(self.antennas)[:, None] * self.beam / self.antennas
            block *= np.exp(2j * np.pi * turns) / self.antennas**0.5
        return block
