"""The two-phase pilots: first the source sends and the relay is silent, then the other way round."""

from testbed.controller.bench import Bench
from testbed.net.messages import Sound, Sounded
from testbed.records.trial import Flag, Flagged
from testbed.settings.root import SENDERS

Channels = dict[tuple[str, str], Sounded]
"""By (sender, receiver). The direct link and the loop are absent if they are too weak to be heard."""


def sound(bench: Bench) -> Channels:
    """Sound every link, and leave the senders muted."""
    channels: Channels = {}
    for sender, unwanted in zip(SENDERS, (bench.layout.destinations, ["relay"]), strict=True):
        probe = bench.send_probe(sender, pilot_symbols=bench.settings.sounding.pilot_symbols)
        try:
            heard = bench.ask(dict.fromkeys(bench.layout.receivers, Sound(probe)), may_miss=unwanted)
        except Flagged as failure:
            if failure.flag is not Flag.NO_FRAME:
                raise
            remedy = "Check the cables, antennas and gains, and sync.max_offset_ppm"
            raise Flagged(failure.flag, f"{failure}. {remedy}") from None
        bench.mute([sender])
        channels |= {(sender, receiver): sounded for receiver, sounded in heard.items()}
    return channels
