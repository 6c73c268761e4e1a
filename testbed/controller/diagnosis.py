"""Why did a measurement leave its interval?

The hypotheses are nested, and each is tested at one false-alarm rate. The first is that the model holds. Only if the
measurement refutes that are the radios asked for evidence of a change.
"""

import math
from collections import defaultdict
from dataclasses import replace

from scipy.special import ndtr, ndtri

from fdaf.estimation.changes import FALSE_ALARM, Changes
from fdaf.estimation.hardware import decibels
from fdaf.estimation.problem import LOOP, Ends
from fdaf.result import Design
from testbed.controller.bench import Bench
from testbed.controller.calibration import Calibrated
from testbed.controller.evidence import Evidence, gather
from testbed.records.trial import Cause, Diagnosis, Flag, Flagged, Result

MASKING = 2.0  # the power ratio from which something hides a frame
MATERIAL = 0.1  # the share of the gap that a cause must be able to explain
# Compression and echoes move the flat channel as well, so they need not outweigh that move.
COMPRESSION_SHARE, ECHO_SHARE = 0.05, 0.25
DECISIVE = 2.0  # the factor by which the strongest cause must lead the next
HIGH_LOOP_GAIN = 0.3

Suspect = tuple[float, Diagnosis]
"""A finding, with its power over that of the signal that its receiver wants."""


def without_a_change(result: Result) -> Diagnosis | None:
    """Return why a measurement is not inside its interval, if the model itself explains that."""
    if not (result.measured and result.low):
        return None
    if result.high is None:
        unstable = "within the error of the fit its loop might be unstable, so the interval has no upper end"
        return Diagnosis(Cause.LOOP_GAIN, unstable) if result.measured.mse >= result.low else None
    middle, half = math.log(result.high * result.low) / 2, math.log(result.high / result.low) / 2
    chance = 2 * ndtr(ndtri(0.025) * abs(math.log(result.measured.mse) - middle) / (half + 1e-12))
    if chance < FALSE_ALARM:
        return None
    return Diagnosis(
        Cause.CHANCE, f"one measurement in {1 / chance:.0f} lies this far out, though nothing is wrong"
    )


def diagnose(
    bench: Bench, found: Calibrated, design: Design, failure: Flagged | None, gap: float
) -> Diagnosis:
    """Return the likely cause. gap: measured less predicted MSE. failure: why nothing was measured, if so."""
    wanted = dict.fromkeys(bench.layout.destinations, "source" if design.no_relay else "relay")
    if not design.no_relay:
        wanted["relay"] = "source"
    evidence, plain = (
        Evidence(),
        {Flag.CLIPPED: Cause.CLIPPING, Flag.BURST: Cause.BURSTS, Flag.BURIED: Cause.LOOP_GAIN},
    )
    try:
        with bench.muted_afterwards():
            if failure is None or failure.flag not in plain:
                gather(bench, found, design, wanted, evidence)
    except Flagged as again:
        failure = again
    if failure and failure.flag in plain:
        return Diagnosis(plain[failure.flag], str(failure))
    suspects = _suspects(found, evidence, wanted)
    if failure and failure.flag in (Flag.NO_FRAME, Flag.GAP):
        loudest = max(evidence.rises, key=evidence.rises.__getitem__, default=None)
        if loudest and evidence.rises[loudest] > MASKING:
            return _louder(loudest, evidence)
        # Locking needs no channel estimate, so a change explains its loss only if it buries the frame.
        if all(weight < MASKING for weight, _ in suspects):
            return Diagnosis(Cause.LOST_LOCK, str(failure))
    if gap < 0:  # of all the causes, only a channel that has moved can make things better
        suspects = [pair for pair in suspects if pair[1].cause in (Cause.DRIFT, Cause.AGEING)]
    diagnosis = _weigh(suspects, MATERIAL * (abs(gap) or design.evaluation.mse) / design.F.shape[-1])
    if failure and failure.flag is Flag.RUNAWAY and diagnosis.cause is Cause.UNEXPLAINED:
        return _runaway(found, design) or diagnosis
    return diagnosis


def _runaway(found: Calibrated, design: Design) -> Diagnosis | None:
    if (gain := design.evaluation.loop_gain) > HIGH_LOOP_GAIN:
        return Diagnosis(
            Cause.LOOP_GAIN,
            f"at a loop gain of {gain:.2f}, the loop multiplies any unfitted distortion by {1 / (1 - gain):.1f}",
        )
    if found.moves:
        return Diagnosis(Cause.AGEING, "the room moves, and G was made for the channel as it was sounded")
    return None


def _louder(receiver: str, evidence: Evidence) -> Diagnosis:
    rise = decibels(evidence.rises[receiver])
    words = f"with the senders muted, the {receiver} hears {rise:.1f} dB more than when it was calibrated"
    if receiver in evidence.coarse:
        return Diagnosis(Cause.CONVERTER_NOISE, f"{words}, and that is less than one step of its converter")
    return Diagnosis(Cause.INTERFERER, words)


def _suspects(found: Calibrated, evidence: Evidence, wanted: dict[str, str]) -> list[Suspect]:
    signal = {
        receiver: change.signal
        for (sender, receiver), change in evidence.changes.items()
        if wanted[receiver] == sender
    }
    noise = {name: found.hardware.fit.value(f"noise.{name}") for name in signal}
    suspects = [
        ((rise - 1) * noise[name] / signal[name], _louder(name, evidence))
        for name, rise in evidence.rises.items()
        if rise > 1 and name in signal
    ]
    if evidence.tx_floor and "relay" in signal:
        words = (
            f"the relay hears a noise floor of its own transmitter that the fit lacks, at "
            f"{decibels(evidence.tx_floor / noise['relay']):+.1f} dB against its own noise"
        )
        suspects.append((evidence.tx_floor / signal["relay"], Diagnosis(Cause.CONVERTER_NOISE, words)))
    for ends, change in evidence.changes.items():
        direct = ends[0] == "source" and wanted[ends[1]] != "source"
        if ends[1] in signal and not direct:  # the direct link is interference, whatever its shape
            followed = ends == LOOP and found.follow_terms
            own = _of_link(
                ends,
                replace(change, flat=0.0) if followed else change,
                found.moves or ends in evidence.moving,
            )
            suspects += [(power / signal[ends[1]], diagnosis) for power, diagnosis in own]
    return suspects


def _of_link(ends: Ends, change: Changes, moving: bool) -> list[tuple[float, Diagnosis]]:
    """Return each finding with its power."""

    def shows(cause: Cause, what: str, power: float) -> Diagnosis:
        level = decibels(power / change.signal)
        return Diagnosis(cause, f"the link from {ends[0]} to {ends[1]} shows {what} at {level:.1f} dB")

    findings = []
    moved = change.flat + change.echoes + change.compression
    if change.compression > COMPRESSION_SHARE * moved:
        findings.append((moved, shows(Cause.COMPRESSION, "a cubic term", change.compression)))
    elif change.echoes > ECHO_SHARE * moved and not moving:
        findings.append((moved, shows(Cause.MULTIPATH, "echoes", change.echoes)))
    elif change.flat and moving:
        findings.append((moved, shows(Cause.AGEING, "a change that goes on", change.flat)))
    elif change.flat:
        findings.append((moved, shows(Cause.DRIFT, "a change since sounding", change.flat)))
    if change.phase_noise:
        findings.append((change.phase_noise, shows(Cause.LOST_LOCK, "untracked phase", change.phase_noise)))
    return findings


def _weigh(suspects: list[Suspect], least: float) -> Diagnosis:
    totals: dict[str, float] = defaultdict(float)
    for weight, suspect in suspects:
        totals[suspect.cause] += weight
    first, second, *_ = [*sorted(totals, key=totals.__getitem__, reverse=True), "", ""]
    if totals[first] <= least:
        return Diagnosis(Cause.UNEXPLAINED, "nothing has changed that is large enough to explain it")
    if totals[first] < DECISIVE * totals[second]:
        return Diagnosis(Cause.UNEXPLAINED, f"the evidence does not decide between {first} and {second}")
    return max((pair for pair in suspects if pair[1].cause == first), key=lambda pair: pair[0])[1]
