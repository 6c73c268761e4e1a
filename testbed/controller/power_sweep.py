"""Silence, and then each antenna alone at several powers: what the distortion fit works from."""

from collections.abc import Collection, Sequence
from itertools import product

from fdaf.dsp.symbols import Sender
from fdaf.estimation.hardware import Hardware, characterise
from fdaf.estimation.observation import SweepPoint
from fdaf.estimation.problem import LOOP
from testbed.controller.bench import Bench
from testbed.net.messages import MeasureErrors, MeasureNoise, Noise, SendTrain, train_length
from testbed.settings.root import SENDERS

SILENT_FRAMES = 2
IDLE_DB = -30.0  # on each antenna, against the power limit; a floor at -70 dB then equals a κ of -40 dB

Stop = tuple[float, int | None]
"""A test frame's power on an antenna [dB against the limit], and that antenna. On all, the transmitter idles."""


def silence(bench: Bench) -> list[dict[str, Noise]]:
    """Mute the senders, and return what each receiver hears, once for each repeat."""
    bench.mute()
    requests = dict.fromkeys(bench.layout.receivers, MeasureNoise(SILENT_FRAMES))
    return [bench.ask(requests) for _ in range(bench.settings.calibration.repeats)]


def listen_to_silence(bench: Bench) -> list[SweepPoint]:
    return [
        SweepPoint(None, receiver, 0.0, seen)
        for heard in silence(bench)
        for receiver, noise in heard.items()
        for seen in noise.observations
    ]


def _idling(bench: Bench) -> list[Stop]:
    return [(IDLE_DB, None) for _ in range(SILENT_FRAMES * bench.settings.calibration.repeats)]


def listen_to_idle_relay(bench: Bench) -> list[SweepPoint]:
    """Return what the relay hears of itself while it sends so faintly that its transmitter's noise floor shows."""
    return _measured(bench, "relay", _idling(bench), ["relay"])


def sweep(bench: Bench, links: Collection[tuple[str, str]], quiet: Sequence[SweepPoint]) -> Hardware:
    """Measure the error vectors on these links, and fit them together with the silence."""
    settings, points = bench.settings.calibration, list(quiet)
    for sender in SENDERS:
        receivers = [receiver for receiver in bench.layout.receivers if (sender, receiver) in links]
        plan = product(
            sorted(settings.powers_db), range(bench.layout.antennas[sender]), range(settings.repeats)
        )
        stops: list[Stop] = [(power_db, antenna) for power_db, antenna, _ in plan]
        points += _measured(
            bench, sender, stops + _idling(bench) * (sender == "relay" and LOOP in links), receivers
        )
    return characterise(points, {sender: bench.layout.antennas[sender] for sender in SENDERS})


def _measured(
    bench: Bench, sender: Sender, stops: Sequence[Stop], receivers: Sequence[str]
) -> list[SweepPoint]:
    """Send the frames in as few trains as hold them. One that is too faint to find is left out."""
    points, length = [], train_length(bench.settings.waveform.frame_symbols)
    for first in range(0, len(stops), length):
        train = stops[first : first + length]
        probes = [
            bench.new_probe(
                sender,
                share=10 ** (power_db / 10) * (bench.layout.antennas[sender] if antenna is None else 1),
                antenna=antenna,
            )
            for power_db, antenna in train
        ]
        bench.send({sender: SendTrain(probes)})
        heard = bench.ask(dict.fromkeys(receivers, MeasureErrors(probes)), may_miss=receivers)
        points += [
            SweepPoint(sender, receiver, power_db, seen, idle=antenna is None)
            for receiver, errors in heard.items()
            for (power_db, antenna), seen in zip(train, errors.observations, strict=True)
            if seen and (antenna is not None or receiver == "relay")
        ]
    return points
