"""Why did a measurement leave its interval? Listens to the silence and to each link again, and compares."""

from collections import defaultdict
from dataclasses import replace

from fdaf.estimation.changes import Changes
from fdaf.estimation.distortion import Fit
from fdaf.estimation.hardware import decibels
from fdaf.result import Design
from testbed.controller.bench import Bench
from testbed.controller.power_sweep import listen_to_silence
from testbed.controller.sounding import Channels
from testbed.files.codec import recast
from testbed.net.messages import Inspect
from testbed.records.trial import Cause, Diagnosis, Flag, Flagged
from testbed.settings.root import SENDERS

NOISE_RISE = 1.1  # about ten standard deviations of two silent frames
MASKING = 2.0  # the power ratio from which something hides a frame
MATERIAL = 0.1  # the share of the gap that a cause must be able to explain
# Compression and echoes move the flat channel as well, so they need not outweigh that move.
COMPRESSION_SHARE, ECHO_SHARE = 0.05, 0.25
DECISIVE = 2.0  # the factor by which the strongest cause must lead the next


def diagnose(
    bench: Bench, channels: Channels, fit: Fit, design: Design, failure: Flagged | None, gap: float
) -> Diagnosis:
    """Return the likely cause. gap: measured less predicted MSE. failure: why nothing was measured, if so."""
    wanted = dict.fromkeys(bench.layout.destinations, "source" if design.no_relay else "relay")
    if not design.no_relay:
        wanted["relay"] = "source"
    rises: dict[str, float] = {}
    changes: dict[tuple[str, str], Changes] = {}
    try:
        with bench.muted_afterwards():
            if failure is None or failure.flag is not Flag.CLIPPED:
                rises = {name: rise for name, rise in _noise_rises(bench, fit).items() if name in wanted}
                changes = _inspect(bench, channels, design, wanted)
    except Flagged as again:
        failure = again
    if failure and failure.flag is Flag.CLIPPED:
        return Diagnosis(Cause.CLIPPING, str(failure))
    suspects = _suspects(fit, rises, changes, wanted)
    if failure and failure.flag in (Flag.NO_FRAME, Flag.GAP):
        loudest = max(rises, key=rises.__getitem__, default=None)
        if loudest and rises[loudest] > MASKING:
            return Diagnosis(Cause.INTERFERER, _rise(loudest, rises[loudest]))
        # Locking needs no channel estimate, so a change explains its loss only if it buries the frame.
        if all(weight < MASKING for weight, _ in suspects):
            return Diagnosis(Cause.LOST_LOCK, str(failure))
    if gap < 0:  # of all the causes, only a channel that has moved can make things better
        suspects = [pair for pair in suspects if pair[1].cause == Cause.DRIFT]
    return _weigh(suspects, MATERIAL * (abs(gap) or design.evaluation.mse) / design.F.shape[-1])


def _noise_rises(bench: Bench, fit: Fit) -> dict[str, float]:
    floors = defaultdict(list)
    for point in listen_to_silence(bench):
        floors[point.receiver].append(point.observation.error.diagonal().real.mean())
    return {
        name: float(sum(found) / len(found)) / (fit.value(f"noise.{name}") * (1 + fit.value(f"beta.{name}")))
        for name, found in floors.items()
    }


def _inspect(
    bench: Bench, channels: Channels, design: Design, wanted: dict[str, str]
) -> dict[tuple[str, str], Changes]:
    """wanted: for each receiver that takes part, the transmitter whose signal it is after."""
    changes: dict[tuple[str, str], Changes] = {}
    for sender, power in zip(SENDERS, (design.evaluation.power_s, design.evaluation.power_r), strict=True):
        if sender not in wanted.values():
            continue
        probe = bench.send_probe(sender, share=min(1.0, power / bench.tuned[sender].power_limit))
        receivers = [receiver for receiver in wanted if (sender, receiver) in channels]
        unwanted = [receiver for receiver in receivers if wanted[receiver] != sender]
        found = bench.ask(dict.fromkeys(receivers, Inspect(probe)), may_miss=unwanted)
        changes |= {(sender, receiver): recast(change, Changes) for receiver, change in found.items()}
        bench.mute([sender])
    return changes


def _rise(receiver: str, rise: float) -> str:
    return f"with the senders muted, the {receiver} hears {decibels(rise):.1f} dB more than when it was calibrated"


def _suspects(
    fit: Fit, rises: dict[str, float], changes: dict[tuple[str, str], Changes], wanted: dict[str, str]
) -> list[tuple[float, Diagnosis]]:
    """Return each finding with its power over that of the signal that its receiver wants."""
    signal = {
        receiver: change.signal
        for (sender, receiver), change in changes.items()
        if wanted[receiver] == sender
    }
    suspects = [
        (
            (rise - 1) * fit.value(f"noise.{name}") / signal[name],
            Diagnosis(Cause.INTERFERER, _rise(name, rise)),
        )
        for name, rise in rises.items()
        if rise > NOISE_RISE and name in signal
    ]
    for (sender, receiver), change in changes.items():
        if sender == "source" and wanted[receiver] != sender:
            continue  # the direct link is interference, whatever its shape
        # What the fit has counted as distortion is in the prediction already.
        counted = fit.value(f"kappa.{sender}") * change.signal
        kept = {key: getattr(change, key) for key in ("echoes", "compression", "phase_noise")}
        change = replace(change, **{key: power * (power > counted) for key, power in kept.items()})
        moved = change.flat + change.echoes + change.compression
        if change.compression > COMPRESSION_SHARE * moved:
            cause, what, power = Cause.COMPRESSION, "a cubic term", change.compression
        elif change.echoes > ECHO_SHARE * moved:
            cause, what, power = Cause.MULTIPATH, "echoes", change.echoes
        else:
            cause, what, power = Cause.DRIFT, "a change since sounding", change.flat
        for weight, name, text, shown in (
            (moved, cause, what, power),
            (change.phase_noise, Cause.LOST_LOCK, "untracked phase", change.phase_noise),
        ):
            evidence = f"the link from {sender} to {receiver} shows {text} at {decibels(shown / change.signal):.1f} dB"
            suspects.append((weight / signal[receiver], Diagnosis(name, evidence)))
    return suspects


def _weigh(suspects: list[tuple[float, Diagnosis]], least: float) -> Diagnosis:
    totals: dict[str, float] = defaultdict(float)
    for weight, suspect in suspects:
        totals[suspect.cause] += weight
    first, second, *_ = [*sorted(totals, key=totals.__getitem__, reverse=True), "", ""]
    if totals[first] <= least:
        return Diagnosis(Cause.UNEXPLAINED, "nothing has changed that is large enough to explain it")
    if totals[first] < DECISIVE * totals[second]:
        return Diagnosis(Cause.UNEXPLAINED, f"the evidence does not decide between {first} and {second}")
    return max((pair for pair in suspects if pair[1].cause == first), key=lambda pair: pair[0])[1]
