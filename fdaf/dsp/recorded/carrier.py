"""Follows the carrier through a whole pass: its offset, its wander, and where the signal is lost."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fdaf.dsp.canceller import Structure
from fdaf.dsp.phase import UNWRAP_BELOW, track_phase
from fdaf.dsp.recorded.alignment import Alignment
from fdaf.dsp.recorded.fitting import Model, Stretch
from fdaf.dsp.recorded.holdout import Holdout
from fdaf.dsp.recorded.signals import CHUNK, Link, chunks, power

_LOST = 0.4  # of the expected amplitude


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a pass that are not scored and in which something was sent.

    index: each one's place on the grid of cells. times: its centre of energy.
    correlation: of the received with the expected samples. energy: of the expected ones. heard: of the received.
    """

    index: np.ndarray
    times: np.ndarray
    correlation: np.ndarray
    energy: np.ndarray
    heard: np.ndarray

    @classmethod
    def of(
        cls, link: Link, alignment: Alignment, structure: Structure, model: Model, holdout: Holdout
    ) -> "Cells":
        """Compare the whole pass with the model."""
        cell, sums = holdout.cell, []
        for start, stop in chunks(alignment.start, alignment.stop, -(-CHUNK // cell) * cell):
            stretch = Stretch.read(link, alignment, structure, start, stop)
            time = np.arange(start, stop)
            expected, received = model.pair(stretch, ~holdout.is_scored(time))
            energy = power(expected).sum(axis=0)
            products = (
                (expected.conj() * received).sum(axis=0),
                energy,
                energy * time,
                power(received).sum(axis=0),
            )
            sums.append([np.add.reduceat(product, time[::cell] - start) for product in products])
        correlation, energy, moment, heard = (np.concatenate(part) for part in zip(*sums, strict=True))
        is_seen = ~holdout.is_scored(alignment.start + cell * np.arange(len(energy)))
        index = np.flatnonzero(is_seen & (energy > 0.1 * energy[is_seen].mean()))
        return cls(index, moment[index] / energy[index], correlation[index], energy[index], heard[index])

    def where(self, kept: np.ndarray | slice) -> "Cells":
        """Return some of the cells."""
        return Cells(
            self.index[kept], self.times[kept], self.correlation[kept], self.energy[kept], self.heard[kept]
        )

    def log_gains(self) -> np.ndarray:
        """Return the natural logarithm of each cell's amplitude against the model."""
        return np.log(np.abs(self.correlation) / self.energy + 1e-9, dtype=float)

    def residual_share(self) -> float:
        """Return what a typical cell leaves with a gain of its own, over what that explains."""
        return max(float(np.median(self.heard * self.energy / (power(self.correlation) + 1e-30))) - 1, 0.0)

    def without_glitches(self) -> "Cells":
        """Leave out the cells whose amplitude is so far off that their phase means nothing."""
        amplitude = np.abs(self.correlation) / self.energy
        error = np.abs(amplitude - (usual := np.median(amplitude)))
        return self.where(error <= max(0.5 * usual, 9 * np.median(error)))

    def turned(self, rate: float) -> "Cells":
        """Return the cells with a phase slope [rad per sample] taken out."""
        return replace(self, correlation=self.correlation * np.exp(-1j * rate * self.times))

    def merged(self, variance: float) -> "Cells":
        """Join neighbours until the phase of each group has this variance, or a few groups are left."""
        count = len(self.index)
        size = int(np.clip(np.ceil(self.variance() / variance), 1, max(count // 4, 1)))
        edges = np.arange(0, count - size + 1, size)
        correlation, energy, moment, heard = (
            np.add.reduceat(values, edges)
            for values in (self.correlation, self.energy, self.energy * self.times, self.heard)
        )
        return Cells(self.index[edges], moment / energy, correlation, energy, heard)

    def variance(self) -> float:
        """Return the variance [rad²] that noise, of any spectrum, gives a cell's phase."""
        gains = self.correlation / self.energy
        level = np.mean(np.abs(gains)) + 1e-30
        # Noise moves the amplitude as much as the phase, and wander does not.
        along = np.mean(np.diff(np.abs(gains)) ** 2) / 2 / level**2
        # Distortion may turn the phase alone. What it adds in one step it takes back in the next.
        steps = np.angle(gains[1:] * gains[:-1].conj())
        return float(max(along, -np.mean(steps[1:] * steps[:-1]), 1e-14))


def follow_carrier(alignment: Alignment, cells: Cells, holdout: Holdout, *, track: bool) -> Alignment:
    """Return the alignment with the offset that `cells` show and, if `track`, with the wander.

    If no wander is found, the offset rests on the fitted samples alone, so that all the others can be scored.
    """
    if np.sum(cells.times < holdout.split) < 4:
        return alignment
    cells = cells.without_glitches()
    rate = _steady_rate(cells, holdout.cell)
    groups = cells.turned(rate).merged(UNWRAP_BELOW / 3)
    if track and len(groups.index) >= 16:
        phase = track_phase(groups.correlation / groups.energy, groups.variance())
        if np.ptp(phase):
            time = groups.times - groups.times.mean()
            trend = float(time @ phase / (time @ time))
            wander = groups.times, phase - phase.mean() - trend * time
            return replace(alignment, offset=alignment.offset + (rate + trend) / (2 * np.pi), wander=wander)
    fitted = cells.where(cells.times < holdout.split)
    rate = _steady_rate(fitted, holdout.cell) if len(fitted.index) > 1 else 0.0
    return replace(alignment, offset=alignment.offset + rate / (2 * np.pi), wander=None)


def _steady_rate(cells: Cells, cell: int) -> float:
    """Return the phase slope [rad per sample] at which the cells add up best."""
    grid = np.zeros(fft.next_fast_len(8 * (int(cells.index[-1]) + 1)), complex)
    grid[cells.index] = cells.correlation
    rate = 2 * np.pi * float(fft.fftfreq(len(grid), cell)[power(fft.fft(grid)).argmax()])
    time = cells.times - np.average(cells.times, weights=cells.energy)
    for _ in range(4):
        turned = cells.turned(rate).correlation
        total = turned.sum()
        level = max(abs(total), 0.5 * np.abs(turned).sum(), 1e-30) / cells.energy.sum()
        rate += float(time @ (turned * np.exp(-1j * np.angle(total))).imag / (level * cells.energy @ time**2))
    return rate


def held_range(alignment: Alignment, cells: Cells, cell: int) -> tuple[int, int]:
    """Return the start and stop of the longest part of the pass in which the signal is never lost."""
    if len(cells.index) < 32:
        return alignment.start, alignment.stop
    groups = cells.turned(_steady_rate(cells, cell)).merged(0.003)
    amplitude = np.abs(groups.correlation) / groups.energy
    # Where only the gain is lower, the signal still explains most of what is received.
    coherence = np.abs(groups.correlation) / np.sqrt(groups.energy * groups.heard + 1e-30)
    lost = np.flatnonzero(
        (amplitude < _LOST * np.quantile(amplitude, 0.9)) & (coherence < 0.6 * np.quantile(coherence, 0.9))
    )
    if not len(lost):
        return alignment.start, alignment.stop
    # The groups on either side of a lost one may be partly lost too. Chance can hide a few more.
    edges = np.append(alignment.start + cell * groups.index, alignment.stop)
    starts = np.append(alignment.start, edges[np.minimum(lost + 4, len(edges) - 1)])
    stops = np.append(edges[np.maximum(lost - 3, 0)], alignment.stop)
    longest = np.argmax(stops - starts)
    return int(starts[longest]), int(stops[longest])
