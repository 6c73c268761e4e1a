"""Tunes the source and the destinations to the relay's carrier.

The frame leaves a gap at DC for the radios' offset and leakage. That helps only if all share one carrier.
"""

from collections.abc import Sequence
from dataclasses import replace

from fdaf.dsp.symbols import Sender
from testbed.controller.bench import Bench
from testbed.net.messages import FindCarrier


def align_carriers(bench: Bench) -> dict[str, float]:
    """Return by how much each node's carrier lay above the relay's [Hz]. A node that was not heard is left out."""
    at_relay = _offsets(bench, "source", ["relay"])
    above = {"source": at_relay["relay"]} if at_relay else {}
    above |= {name: -offset for name, offset in _offsets(bench, "relay", bench.layout.destinations).items()}
    tunings = {name: bench.tuned[name].tuning for name in bench.layout.nodes}
    bench.tune(
        {
            name: replace(tuning, frequency_hz=tuning.frequency_hz - round(above.get(name, 0)))
            for name, tuning in tunings.items()
        }
    )
    return above


def _offsets(bench: Bench, sender: Sender, receivers: Sequence[str]) -> dict[str, float]:
    """One antenna sends at a time, so that the preamble has all the power."""
    offsets: dict[str, float] = {}
    for antenna in range(bench.layout.antennas[sender]):
        if missing := [name for name in receivers if name not in offsets]:
            request = FindCarrier(bench.send_probe(sender, antenna=antenna))
            found = bench.ask(dict.fromkeys(missing, request), may_miss=missing)
            offsets |= {name: carrier.offset_hz for name, carrier in found.items()}
    return offsets
