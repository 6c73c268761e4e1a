"""Follows the clock and the carrier through a pass, and keeps the longest part in which the link stays the same."""

from dataclasses import dataclass, replace

import numpy as np

from fdaf.dsp.canceller import Structure
from fdaf.dsp.faults import CaptureFault
from fdaf.dsp.recorded.alignment import REACH, Alignment
from fdaf.dsp.recorded.carrier import Cells, follow_carrier, held_range
from fdaf.dsp.recorded.clock import Survey, follow_clock, refine_drift
from fdaf.dsp.recorded.gain import Step, steady_range, wobble_db
from fdaf.dsp.recorded.holdout import Holdout
from fdaf.dsp.recorded.signals import Link

FEWEST_SAMPLES = 32
_SYNC_TAPS = 13
_SAMPLES_PER_TAP = 40  # the fewest at which the model has distortion
_SETTLED = 3e-3  # [rad] over one block


class TooShort(CaptureFault):
    """The recordings share too few samples for a fit and a score."""

    kind = "too_short"


@dataclass(frozen=True)
class Steady:
    """structure, survey: of the model that it was followed against. lost: samples in which the signal was lost."""

    alignment: Alignment
    structure: Structure
    survey: Survey
    lost: int
    steps: list[Step]
    wobble_db: float


def synchronise(link: Link, found: Alignment, taps: int, echoes: range, track_phase: bool) -> Steady:
    """Return the steady part of a pass, or raise TooShort. taps: of the cancellers. echoes: the lags known so far."""
    margin = max(taps, _SYNC_TAPS) // 2
    alignment = _usable(link, found, margin, echoes)
    count = alignment.stop - alignment.start
    # The model spans the canceller's taps wherever those may lie.
    reach = int(np.clip(count // (200 * link.sent.channels), _SYNC_TAPS // 2, min(max(taps, _SYNC_TAPS), 32)))
    first, end = min(-reach, echoes.start), max(reach + 1, echoes.stop)
    structure = Structure(end - first, first)
    alignment = _on_clock(link, alignment, structure)
    if count > _SAMPLES_PER_TAP * structure.taps * link.sent.channels:
        # Distortion that the model lacks hides drift and wander, or passes for them.
        structure = replace(structure, polynomial_order=5)
        alignment = _on_clock(link, alignment, structure, again=True)

    def look() -> tuple[Cells, Holdout]:
        holdout = Holdout.of(link, alignment)
        survey = Survey.of(link, alignment, structure, alignment.start, holdout.split)
        return Cells.of(link, alignment, structure, survey.model, holdout), holdout

    def within(span: tuple[int, int]) -> Alignment:
        part = _cut(alignment, *span)
        return refine_drift(link, part, structure, part.start, Holdout.of(link, part).split)

    cells, holdout = look()
    if (held := held_range(alignment, cells, holdout.cell)) != (alignment.start, alignment.stop):
        alignment = within(held)
        cells, holdout = look()
    lost = count - (alignment.stop - alignment.start)
    steps: list[Step] = []
    for _ in range(3):  # a large step hides a small one
        span, more = steady_range(alignment, cells, holdout.cell)
        if not more or span[1] - span[0] < FEWEST_SAMPLES:
            break
        alignment, steps = within(span), sorted([*steps, *more], key=lambda step: step.time)
        cells, holdout = look()
    # The model takes up part of an offset that turns the phase within its blocks, so the two are found in turn.
    for _ in range(5):
        steady = follow_carrier(alignment, cells, holdout, track=False)
        if 2 * np.pi * abs(steady.offset - alignment.offset) * min(count, 2 * link.unit) < _SETTLED:
            break
        alignment = steady
        cells, holdout = look()
    alignment = follow_carrier(alignment, cells, holdout, track=track_phase)
    survey = Survey.of(link, alignment, structure, alignment.start, holdout.split)
    return Steady(alignment, structure, survey, lost, steps, wobble_db(cells))


def _usable(link: Link, alignment: Alignment, margin: int, echoes: range) -> Alignment:
    """Leave out silence at either end, and samples that depend on what was sent before or after."""
    if alignment.stop - alignment.start > 100 * margin:
        margin = 2 * margin + REACH
    start, stop = link.sent.share_out(alignment.start, alignment.stop, [1e-4, 1 - 1e-4]).tolist()
    before, after = max(margin, echoes.stop), max(margin, -echoes.start)
    return _cut(alignment, max(start, alignment.start + before), min(stop, alignment.stop - after))


def _cut(alignment: Alignment, start: int, stop: int) -> Alignment:
    if stop - start < FEWEST_SAMPLES:
        raise TooShort(f"only {max(stop - start, 0)} samples of TX can be followed in RX")
    return replace(alignment, start=start, stop=stop)


def _on_clock(link: Link, alignment: Alignment, structure: Structure, *, again: bool = False) -> Alignment:
    split = Holdout.of(link, alignment).split
    if again:
        alignment = refine_drift(link, alignment, structure, alignment.start, split)
    else:
        alignment = follow_clock(link, alignment, structure, split)
    if not alignment.drift:
        return alignment
    # With drift, the end of the recording comes at another time than the lag alone says.
    ends = (
        np.array([REACH, link.received.length - REACH]) - alignment.lag + alignment.drift * alignment.anchor
    )
    first, last = (ends / (1 + alignment.drift)).astype(int).tolist()
    return _cut(alignment, max(alignment.start, first), min(alignment.stop, last))
