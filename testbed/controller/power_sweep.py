"""Silence, and then each antenna alone at several powers: what the distortion fit works from."""

from collections.abc import Collection
from itertools import product

from fdaf.estimation.hardware import Hardware, characterise
from fdaf.estimation.observation import Observation, SweepPoint
from testbed.controller.bench import Bench
from testbed.files.codec import recast
from testbed.net.messages import MeasureError, MeasureNoise
from testbed.settings.root import SENDERS

SILENT_FRAMES = 2


def listen_to_silence(bench: Bench) -> list[SweepPoint]:
    """Mute the senders, and return what each receiver hears."""
    bench.mute()
    return [
        SweepPoint(None, receiver, 0.0, recast(observation, Observation))
        for _ in range(SILENT_FRAMES * bench.settings.calibration.repeats)
        for receiver, observation in bench.ask(dict.fromkeys(bench.layout.receivers, MeasureNoise())).items()
    ]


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
            points += [
                SweepPoint(sender, receiver, power_db, recast(seen, Observation))
                for receiver, seen in heard.items()
            ]
        bench.mute([sender])
    return characterise(points, {sender: bench.layout.antennas[sender] for sender in SENDERS})
