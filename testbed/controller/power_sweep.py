"""Silence, and then each antenna alone at several powers: what the distortion fit works from."""

from collections.abc import Collection
from itertools import product

from fdaf.estimation.hardware import Hardware, characterise
from fdaf.estimation.observation import SweepPoint
from fdaf.estimation.problem import LOOP
from testbed.controller.bench import Bench
from testbed.net.messages import MeasureError, MeasureNoise
from testbed.settings.root import SENDERS

SILENT_FRAMES = 2
IDLE_DB = -30.0  # on each antenna, against the power limit; a floor at -70 dB then equals a κ of -40 dB


def listen_to_silence(bench: Bench) -> list[SweepPoint]:
    """Mute the senders, and return what each receiver hears."""
    bench.mute()
    return [
        SweepPoint(None, receiver, 0.0, noise.observation)
        for _ in range(SILENT_FRAMES * bench.settings.calibration.repeats)
        for receiver, noise in bench.ask(dict.fromkeys(bench.layout.receivers, MeasureNoise())).items()
    ]


def listen_to_idle_relay(bench: Bench) -> list[SweepPoint]:
    """Return what the relay hears of itself while it sends so faintly that its transmitter's noise floor shows."""
    points = []
    for _ in range(SILENT_FRAMES * bench.settings.calibration.repeats):
        probe = bench.send_probe("relay", share=10 ** (IDLE_DB / 10) * bench.layout.antennas["relay"])
        heard = bench.ask({"relay": MeasureError(probe)}, may_miss=["relay"])
        points += [SweepPoint("relay", "relay", IDLE_DB, seen, True) for seen in heard.values()]
    bench.mute(["relay"])
    return points


def sweep(bench: Bench, links: Collection[tuple[str, str]]) -> Hardware:
    """Measure the error vectors on these links, and fit them. A frame too faint to find is left out."""
    settings = bench.settings.calibration
    points = listen_to_silence(bench)
    for sender in SENDERS:
        receivers = [receiver for receiver in bench.layout.receivers if (sender, receiver) in links]
        plan = product(
            sorted(settings.powers_db), range(bench.layout.antennas[sender]), range(settings.repeats)
        )
        for power_db, antenna, _ in plan:
            probe = bench.send_probe(sender, share=10 ** (power_db / 10), antenna=antenna)
            heard = bench.ask(dict.fromkeys(receivers, MeasureError(probe)), may_miss=receivers)
            points += [SweepPoint(sender, receiver, power_db, seen) for receiver, seen in heard.items()]
        bench.mute([sender])
    if LOOP in links:
        points += listen_to_idle_relay(bench)
    return characterise(points, {sender: bench.layout.antennas[sender] for sender in SENDERS})
