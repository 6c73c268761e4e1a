"""Timing: the drift between the two sample clocks, and the delay to a fraction of a sample."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import fft

from fdaf.dsp.canceller import Structure
from fdaf.dsp.canceller_equations import Equations
from fdaf.dsp.recorded.alignment import REACH, Alignment, interpolator
from fdaf.dsp.recorded.fitting import Model, Stretch, turned
from fdaf.dsp.recorded.passes import MAX_DRIFT
from fdaf.dsp.recorded.search import LONG
from fdaf.dsp.recorded.signals import Link, power

SIGNIFICANT = 4.5  # standard deviations
_PLAUSIBLE = 2.0
_BLOCKS = 24
_FEWEST_BLOCKS = 8
_SHORTEST_BLOCK = 32
DELAY_RANGE = 8  # samples to each side of the whole-sample lag


def compare(expected: np.ndarray, received: np.ndarray) -> tuple[complex, float, float]:
    """Return the gain and the lateness [samples] of `received`, and the weight of that lateness."""
    slope = fft.ifft(fft.fft(expected) * (2j * np.pi * fft.fftfreq(expected.shape[1])))
    energy = power(expected).sum() + 1e-30
    slope -= expected * (np.vdot(expected, slope) / energy)
    gain = complex(np.vdot(expected, received) / energy)
    weight = float(power(gain * slope).sum()) + 1e-30
    return gain, float(-np.vdot(gain * slope, received).real / weight), weight


@dataclass(frozen=True, eq=False)
class Survey:
    """Short blocks spread over a span, and one model for them all that the carrier's phase cannot blur.

    times, turns, lateness, weights: for each block that holds the signal.
    """

    model: Model
    length: int
    times: np.ndarray
    turns: np.ndarray
    lateness: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, link: Link, alignment: Alignment, structure: Structure, start: int, stop: int) -> "Survey":
        """Survey the times from `start` to `stop`, where the most was sent."""
        times, length = _place_blocks(link, start, stop)
        blocks = [Stretch.read(link, alignment, structure, time, time + length) for time in times]
        # The first model is one tap for each sender, on the block at which the signal was found.
        senders = list(range(link.sent.channels))
        middle = slice(-structure.first_tap, 1 - structure.first_tap)
        model = Model(
            blocks[np.abs(times + length / 2 - alignment.anchor).argmin()].equations(), senders, middle
        )
        for is_last in (False, True):
            found = [compare(*model.pair(block)) for block in blocks]
            gains, lateness, weights = map(np.array, zip(*found, strict=True))
            held = np.flatnonzero(np.abs(gains) >= 0.4 * np.quantile(np.abs(gains), 0.9))
            turns = np.exp(-1j * np.angle(gains))
            if not is_last:
                equations = [turned(blocks[i].equations(), turns[i]) for i in held]
                model = Model(reduce(add, map(turned, equations, _agreeing_turns(equations))))
        return cls(model, length, times[held], turns[held], lateness[held], weights[held])

    def drift(self) -> tuple[float, float]:
        """Return the slope of the blocks' lateness, and its standard deviation."""
        if len(self.times) < _FEWEST_BLOCKS:
            return 0.0, np.inf
        time = self.times - np.average(self.times, weights=self.weights)
        information = self.weights @ time**2
        slope = self.weights @ (time * self.lateness) / information
        scatter = self.lateness - np.average(self.lateness, weights=self.weights) - slope * time
        return float(slope), float(np.sqrt(self.weights @ scatter**2 / (len(time) - 2) / information))


def _place_blocks(link: Link, start: int, stop: int) -> tuple[np.ndarray, int]:
    """Return the blocks' starts and their length, which is shorter if the signal comes in a few bursts."""
    length = min((stop - start) // 16, 2 * link.unit, 8192)
    if length < _SHORTEST_BLOCK:
        return np.array([start]), stop - start
    middles = link.sent.share_out(start, stop, (np.arange(_BLOCKS) + 0.5) / _BLOCKS)
    while True:
        places = np.unique(np.minimum((middles - start) // length, (stop - start) // length - 1))
        if len(places) >= _BLOCKS // 2 or length < max(2 * _SHORTEST_BLOCK, link.unit // 4):
            return start + length * places, length
        length //= 2


def _agreeing_turns(blocks: list[Equations]) -> np.ndarray:
    """Return the turn of each block at which one filter explains the most of them all.

    If the signal hops in frequency, a block's own phase holds that of the channel, which must stay in it.
    """
    total = reduce(add, blocks)
    cross = np.concatenate([block.cross for block in blocks], axis=2)
    weights = replace(total, cross=cross, energy=np.zeros(cross.shape[2])).solve().weights
    # explained[a, b]: what the filter fitted to block b alone explains of block a.
    explained = cross.transpose(2, 0, 1).reshape(len(blocks), -1).conj() @ weights.reshape(len(blocks), -1).T
    # A turn costs as much as the residual of a few samples, so noise cannot drive one that is free.
    cost = max(total.energy.sum() - explained.sum().real, 1e-8 * total.energy.sum()) / total.count * 30
    phases = np.zeros(len(blocks))
    for _ in range(8):
        pairs = explained * np.exp(1j * (phases - phases[:, None]))
        curvature = np.diag(pairs.real.sum(axis=1)) - pairs.real
        values, vectors = np.linalg.eigh(curvature)
        step = vectors @ (vectors.T @ (pairs.imag.sum(axis=1) - cost * phases) / (np.abs(values) + cost))
        phases += step / max(1, 2 * np.abs(step).max())
    return np.exp(1j * phases)


def follow_clock(link: Link, alignment: Alignment, structure: Structure, stop: int) -> Alignment:
    """Return the alignment with its drift, which in the end rests on the times before `stop` alone.

    The span grows outwards from the anchor, so that the drift known so far keeps each new block in step.
    """
    reach = LONG * link.unit // 2
    while alignment.anchor - reach > alignment.start or alignment.anchor + reach < stop:
        span = max(alignment.anchor - reach, alignment.start), min(alignment.anchor + reach, alignment.stop)
        alignment = refine_drift(link, alignment, structure, *span, needed=_PLAUSIBLE)
        reach *= 4
    return refine_drift(link, alignment, structure, alignment.start, stop)


def refine_drift(
    link: Link, alignment: Alignment, structure: Structure, start: int, stop: int, needed: float = SIGNIFICANT
) -> Alignment:
    """Take Newton steps in the drift. One that is not `needed` deviations from zero is taken as none."""
    moved = before = 0.0
    for _ in range(6):
        seen, deviation = Survey.of(link, alignment, structure, start, stop).drift()
        if deviation == np.inf:
            return alignment
        # The model takes up part of the drift if the signal hops in frequency. The last step shows how much.
        visible = float(np.clip((before - seen) / moved, 0.1, 1)) if abs(moved) > 3 * deviation else 1.0
        step = moved = seen / visible
        before = seen
        drift = float(np.clip(alignment.drift + step, -MAX_DRIFT, MAX_DRIFT))
        if abs(drift) <= _PLAUSIBLE * deviation or abs(drift) * (stop - start) < 1e-4:
            return replace(alignment, drift=0.0)
        alignment = replace(alignment, drift=drift)
        if abs(step) < deviation or abs(step) * (stop - start) < (1e-4 if needed == SIGNIFICANT else 0.1):
            break
    # Judged last, because a drift that is not yet corrected inflates the deviation.
    return alignment if abs(alignment.drift) > needed * deviation else replace(alignment, drift=0.0)


def measure_delay(
    link: Link, alignment: Alignment, survey: Survey, taps: int, within: float = DELAY_RANGE
) -> tuple[float, int]:
    """Return the delay of the correlation's peak, and the first of the `taps` that explain the most.

    Both are counted from the alignment's lag. within: how far from that the peak is sought.
    """
    half = DELAY_RANGE + max(REACH, taps)
    wide = Structure(2 * half + 1, -half)
    equations: Equations = reduce(
        add,
        (
            turned(Stretch.read(link, alignment, wide, time, time + survey.length).equations(), turn)
            for time, turn in zip(survey.times, survey.turns, strict=True)
        ),
    )
    delay = 0.0
    for step, count in ((0.1, int(10 * min(within, DELAY_RANGE))), (0.001, 100)):
        delays = delay + step * np.arange(-count, count + 1)
        kernels = interpolator(np.arange(-half, half + 1) - delays[:, None])
        explained = sum(
            power(kernels @ equations.cross[row]).sum(axis=1)
            / (np.vecdot(kernels, kernels @ equations.gram[row, :, row].real) + 1e-30)
            for row in range(link.sent.channels)
        )
        delay = float(delays[np.argmax(explained)])

    # The taps lie evenly about the peak, unless echoes on one side make that clearly worse.
    even = round(delay) - taps // 2
    if equations.count < 50 * taps * link.sent.channels:
        return delay, even
    left = {
        first: Model(equations, taps=slice(first + half, first + half + taps)).residual
        for first in range(round(delay) - taps + 1, round(delay) + 1)
    }
    best = min(left, key=left.__getitem__)
    return delay, best if left[best] < 0.95 * left[even] else even
