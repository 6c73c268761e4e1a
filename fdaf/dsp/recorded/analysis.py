"""The whole analysis of a pair of recordings."""

from dataclasses import dataclass, replace

import numpy as np

from fdaf.dsp.canceller import Structure
from fdaf.dsp.recorded.alignment import Alignment
from fdaf.dsp.recorded.bursts import pool
from fdaf.dsp.recorded.chirps import on_settled_lag, settled, sweep_rate
from fdaf.dsp.recorded.clock import measure_delay
from fdaf.dsp.recorded.gain import Step
from fdaf.dsp.recorded.holdout import Holdout
from fdaf.dsp.recorded.passes import locate
from fdaf.dsp.recorded.residuals import Residuals, score
from fdaf.dsp.recorded.search import find
from fdaf.dsp.recorded.signals import Link, Samples
from fdaf.dsp.recorded.steady import TooShort, synchronise
from fdaf.dsp.recorded.taps import USUAL, Shortfall, most_taps, widened
from fdaf.dsp.recorded.tones import find_tones, lines_of

ORDER = 7  # the highest that is chosen


@dataclass(frozen=True)
class Ambiguity:
    """Other delays fit as well: at every `beat` samples; or all, if the offset grows by `sweep_rate` with each."""

    beat: float = 0.0
    sweep_rate: float = 0.0


@dataclass(frozen=True, eq=False)
class Analysis:
    """delay [samples]: how much later the signal is in the received recording; of a frame, its first start.

    offset: of the received carrier [cycles per sample]. drift: the growth of the delay per sample.
    wander: the RMS of the phase [rad] that was tracked out.
    span: the received samples of the first pass that were used. lost: those in which it lost the signal.
    passes: where each unbroken pass begins in the received recording. pooled: how many of them were used.
    received_rms, received_dc: without DC, and of the DC, in the recording's units.
    steps: of the gain, at received samples. wobble_db: the RMS by which it moves otherwise, if that matters.
    """

    delay: float
    offset: float
    drift: float
    wander: float
    repeated: bool
    span: tuple[int, int]
    lost: int
    passes: list[int]
    pooled: int
    taps: int
    first_tap: int
    received_rms: float
    received_dc: float
    residuals: Residuals
    ambiguity: Ambiguity | None
    shortfall: Shortfall | None
    steps: list[Step]
    wobble_db: float


def analyze(
    sent: Samples,
    received: Samples,
    *,
    taps: int | None = None,
    order: int | None = None,
    widest_offset: float = 0.0,
    track_phase: bool = True,
    near: float | None = None,
) -> Analysis:
    """Synchronise `received` (M, n) to `sent` (N, m) and score the cancellers, or raise a CaptureFault.

    taps, order: None, to choose them. near: the delay that is taken if several fit equally well.
    """
    if min(sent.shape[1], received.shape[1]) < 8:
        raise TooShort(f"TX has {sent.shape[1]} samples and RX has {received.shape[1]}")
    link = Link(sent, received)
    passes, within, ambiguity = _passes(link, widest_offset, near)
    most = taps or most_taps(link.sent.channels, order or ORDER)
    fewest, echoes = min(taps or USUAL, most), range(0)
    # An echo that the synchronisation does not know of counts as noise there, so the two are found in turn.
    for _ in range(3):
        steady = synchronise(link, passes[0], fewest, echoes, track_phase)
        alignment = steady.alignment
        fraction, first_tap = measure_delay(link, alignment, steady.survey, fewest, within)
        structure, shortfall = widened(
            link,
            alignment,
            Holdout.of(link, alignment).split,
            Structure(fewest, first_tap, True, order or ORDER),
            most,
        )
        echoes, known = structure.lags, steady.structure.lags
        if structure.taps == fewest or (echoes[0] in known and echoes[-1] in known):
            break

    delay, whole = _first_delay(link, alignment, passes[0], fraction), round(fraction)
    alignment = replace(alignment, lag=alignment.lag + whole)
    others = [replace(other, lag=other.lag + whole) for other in passes[1:]]
    holdout = Holdout.of(link, alignment)
    pooled = pool(
        link, alignment, others, steady.structure, holdout if alignment.wander else holdout.without_pilots()
    )
    start, stop = np.rint(alignment.position(np.array([alignment.start, alignment.stop])))
    return Analysis(
        delay=round(delay, 3),
        offset=(alignment.offset + 0.5) % 1 - 0.5,
        drift=alignment.drift,
        wander=float(alignment.wander[1].std()) if alignment.wander else 0.0,
        repeated=alignment.cyclic,
        span=(int(start), int(stop)),
        lost=steady.lost,
        passes=[max(each.lag + each.start, 0) for each in passes],
        pooled=len(pooled),
        taps=structure.taps,
        first_tap=structure.first_tap - whole,
        received_rms=link.received.rms,
        received_dc=float(np.sqrt(np.mean(np.abs(link.received.mean) ** 2))),
        residuals=score(
            link, pooled, replace(structure, first_tap=structure.first_tap - whole), all_orders=bool(order)
        ),
        ambiguity=ambiguity,
        shortfall=shortfall
        and replace(shortfall, first=shortfall.first - whole, last=shortfall.last - whole),
        steps=[
            replace(step, time=round(float(alignment.position(np.array(step.time))))) for step in steady.steps
        ],
        wobble_db=steady.wobble_db,
    )


def _passes(
    link: Link, widest_offset: float, near: float | None
) -> tuple[list[Alignment], float, Ambiguity | None]:
    """Return the passes, how far from their lag the exact delay may lie, and what leaves that delay open."""
    if len(lines := lines_of(link)):
        tones = find_tones(link, lines, near or 0.0)
        return [tones.alignment], 0.45 * tones.beat, None if tones.marked else Ambiguity(beat=tones.beat)
    match = find(link, widest_offset)
    if not (rate := sweep_rate(link)):
        return locate(link, match, near or 0.0), np.inf, None
    match, unsure = settled(link, match, rate, near)
    passes = [on_settled_lag(link, one, match) for one in locate(link, match, match.lag)]
    return passes, np.inf, Ambiguity(sweep_rate=rate) if unsure else None


def _first_delay(link: Link, alignment: Alignment, whole_pass: Alignment, fraction: float) -> float:
    """Return the delay at the first shared sample or, if the frame repeats, at the first start of one."""
    if not alignment.cyclic:
        return float(alignment.position(np.array(whole_pass.start))) - whole_pass.start + fraction
    first, second = alignment.position(np.array([0, link.sent.length])) + fraction
    return float(first if first > -0.5 else (first + 0.5) % (second - first) - 0.5)
