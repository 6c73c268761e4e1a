"""The samples around one frame, and where in them it lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdaf.arrays import Array
from fdaf.dsp.streaming.cells import Cells
from fdaf.dsp.streaming.filters import filters
from fdaf.dsp.streaming.plain import SEGMENT

REACH = 8  # samples by which a frame may lie from its expected place, and still be demodulated from the same window


@dataclass(frozen=True)
class Place:
    """Sample u of the frame, counted from the end of its first guard, arrives at the time start + u·step.

    offset: of its carrier [cycles per sample].
    """

    start: float
    step: float = 1.0
    offset: float = 0.0

    def span(self, cells: Cells) -> tuple[int, int]:
        """Return the time of the first sample of its window, and that after the last."""
        margin = REACH + SEGMENT // 2
        return int(self.start // 1) - margin, int(
            (self.start + cells.frame.samples * self.step) // 1
        ) + margin


@dataclass(frozen=True, eq=False)
class Window:
    """samples: (M, n), from the time `first` on. dc: whether to take their mean off."""

    samples: Array
    first: int
    dc: bool = True

    @cached_property
    def mean(self) -> Array:
        """(M,)"""
        return self.samples.mean(axis=1) * np.float32(self.dc)

    def spectrum(self, cells: Cells, place: Place, wander: Array | None = None) -> Array:
        """Return the frame's bins. wander: a phase to take out, at each burst of pilots."""
        knots = np.arange(0, cells.frame.samples + 1, SEGMENT)
        phases = 2 * np.pi * place.offset * place.step * knots
        if wander is not None:
            phases += np.interp(knots, cells.burst_times, wander)
        return cells.spectrum(
            filters().resample(self.samples, place.start - self.first, place.step, self.mean, phases)
        )
