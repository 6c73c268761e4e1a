"""Finds whether the room moves, and measures how far each link does over the age of a sounding."""

from collections.abc import Mapping, Sequence

from fdaf.estimation.ageing import Snapshot, has_moved, movement_of, over_time, persistence_of
from fdaf.estimation.distortion import Fit
from fdaf.estimation.fit_error import FitError
from fdaf.estimation.problem import Ends
from testbed.controller.bench import Bench
from testbed.controller.sounding import Channels
from testbed.records.trial import Ageing, LinkMovement
from testbed.settings import Settings

REPEATS = 6


def _snapshots(bench: Bench, channels: Channels, fit: Fit) -> Mapping[Ends, Snapshot]:
    snapshots = {}
    for ends, sounded in channels.links.items():
        error = sounded.error
        if sounded.cancellation and not sounded.response.flat:  # that error is the canceller's
            error = FitError.of_pilots(bench.settings.waveform.frame_symbols, len(sounded.terms))
        snapshots[ends] = Snapshot.of(
            sounded.response, error, bench.tuned[ends[0]].power_limit, fit.link(*ends)
        )
    return snapshots


def room_moves(bench: Bench, first: Channels, second: Channels, fit: Fit) -> bool:
    """Tell whether ageing is to be measured: as set, or if a link differs in two soundings."""
    if (repeats := bench.settings.sounding.repeats) != "auto":
        return repeats > 0
    before, after = (_snapshots(bench, channels, fit) for channels in (first, second))
    return any(has_moved(before[ends], after[ends]) for ends in before.keys() & after.keys())


def repeats_of(settings: Settings) -> int:
    return REPEATS if settings.sounding.repeats == "auto" else settings.sounding.repeats


def ageing_of(
    bench: Bench,
    soundings: Sequence[Channels],
    fit: Fit,
    steps: int,
    ages_s: Mapping[Ends, float] | None = None,
) -> Ageing:
    """Return how the links move. ages_s: the time that counts for each, if that is not the soundings' spacing."""
    snapshots = [_snapshots(bench, channels, fit) for channels in soundings]
    series = {
        ends: [one[ends] for one in snapshots]
        for ends in snapshots[0]
        if all(ends in one for one in snapshots)
    }
    movements = {ends: movement_of(own, 1.0) for ends, own in series.items()}
    clear = [series[ends] for ends, movement in movements.items() if movement.power > movement.noise]
    persistence = persistence_of(clear, 2.0 if ages_s else 1.0)
    spacing_s = (soundings[-1].time_s - soundings[0].time_s) / (len(soundings) - 1)
    links = []
    for ends, own in series.items():
        movement = movement_of(own, persistence)
        movement = over_time(movement, ages_s[ends] / spacing_s, persistence) if ages_s else movement
        links.append(LinkMovement(*ends, movement, float((abs(own[-1].H) ** 2).mean())))
    return Ageing(steps, spacing_s, min(persistence, 1.0), tuple(links))
