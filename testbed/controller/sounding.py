"""The two-phase pilots: first the source sends and the relay is silent, then the other way round."""

from dataclasses import dataclass

from fdaf.estimation.problem import Ends
from fdaf.estimation.response import Response
from testbed.controller.bench import Bench
from testbed.net.messages import Sound, Sounded
from testbed.records.trial import Flag, Flagged
from testbed.settings.root import SENDERS


@dataclass(frozen=True)
class Channels:
    """links: by (sender, receiver). The direct link and the loop are absent if they are too weak to be heard.

    time_s: the middle of the sounding, on the bench's clock.
    """

    links: dict[Ends, Sounded]
    time_s: float

    @property
    def responses(self) -> dict[Ends, Response]:
        return {ends: sounded.response for ends, sounded in self.links.items()}


def sound(bench: Bench) -> Channels:
    """Sound every link, which leaves the relay on."""
    links: dict[Ends, Sounded] = {}
    times = []
    for sender, unwanted in zip(SENDERS, (bench.layout.destinations, ["relay"]), strict=True):
        probe = bench.send_probe(sender, pilot_symbols=bench.settings.sounding.pilot_symbols)
        times.append(bench.now())
        try:
            heard = bench.ask(dict.fromkeys(bench.layout.receivers, Sound(probe)), may_miss=unwanted)
        except Flagged as failure:
            if failure.flag is not Flag.NO_FRAME:
                raise
            remedy = "Check the cables, antennas and gains, and sync.max_offset_ppm"
            raise Flagged(failure.flag, f"{failure}. {remedy}") from None
        times.append(bench.now())
        links |= {(sender, receiver): sounded for receiver, sounded in heard.items()}
    return Channels(links, sum(times) / len(times))
