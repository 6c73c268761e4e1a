"""Tunes the source and the destinations to the relay's carrier, and has each node take out its IQ images.

The frame leaves a gap at DC for the radios' offset and leakage. That helps only if all share one carrier.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fdaf.dsp.symbols import Sender
from fdaf.estimation.images import find_images
from testbed.controller.bench import Bench
from testbed.net.messages import Carrier, CorrectImages, FindCarrier


@dataclass(frozen=True)
class Mixers:
    """By node. above_hz: by how much its carrier lay above the relay's, if it was heard. images: as `find_images`."""

    above_hz: dict[str, float]
    images: dict[str, np.ndarray]


def align_carriers(bench: Bench) -> Mixers:
    """Return what has been corrected. The images must be those of the radios alone, as after `Prepare`."""
    users = bench.layout.destinations
    heard = {("source", name): found for name, found in _carriers(bench, "source", ["relay"], []).items()}
    also = ["relay"] * bench.settings.sync.iq
    heard |= {("relay", name): found for name, found in _carriers(bench, "relay", users, also).items()}
    above = {
        receiver if sender == "relay" else sender: found.offset_hz * (-1 if sender == "relay" else 1)
        for (sender, receiver), found in heard.items()
        if sender != receiver
    }
    tunings = {name: bench.tuned[name].tuning for name in bench.layout.nodes}
    bench.tune(
        {
            name: replace(tuning, frequency_hz=tuning.frequency_hz - round(above.get(name, 0)))
            for name, tuning in tunings.items()
        }
    )
    images = {}
    if bench.settings.sync.iq:
        images = find_images({ends: found.images for ends, found in heard.items()}, bench.layout.antennas)
    if images:
        bench.ask({name: CorrectImages(own) for name, own in images.items()})
    return Mixers(above, images)


def _carriers(bench: Bench, sender: Sender, needed: Sequence[str], also: Sequence[str]) -> dict[str, Carrier]:
    """All antennas send, to show each one's image. If that is too faint, the preamble gets all of one's power."""
    found: dict[str, Carrier] = {}
    for antenna in (None, *range(bench.layout.antennas[sender])):
        if missing := [name for name in needed if name not in found]:
            request = FindCarrier(bench.send_probe(sender, antenna=antenna))
            asked = [*missing, *also] if antenna is None else missing
            found |= bench.ask(dict.fromkeys(asked, request), may_miss=asked)
    return found
