"""All that is learnt of the lab before a design: levels, carriers, the distortion fit and the channels."""

from dataclasses import dataclass

from fdaf.estimation.hardware import Hardware, with_fresh_noise
from fdaf.estimation.response import Response
from fdaf.scheme import Scheme
from testbed.controller.bench import Bench
from testbed.controller.carriers import align_carriers
from testbed.controller.levels import set_levels
from testbed.controller.power_sweep import listen_to_silence, sweep
from testbed.controller.sounding import Channels, sound
from testbed.files.codec import recast
from testbed.records.calibration import Calibration
from testbed.records.trial import (
    Cancellation,
    Flag,
    Flagged,
    LinkResponse,
    RadioState,
    Subbands,
    Trial,
    Tuning,
)


@dataclass(frozen=True)
class Survey:
    antennas: dict[str, int]
    radios: dict[str, RadioState]
    hardware: Hardware
    channels: Channels
    flat_only: str = ""

    @property
    def responses(self) -> dict[tuple[str, str], Response]:
        """Those of the links that were heard."""
        return {
            ends: Response(sounded.H[None] if sounded.response is None else sounded.response)
            for ends, sounded in self.channels.items()
        }

    def check_links(self, scheme: Scheme) -> None:
        """Raise Flagged if the scheme needs a direct link that was too weak to be sounded."""
        for name in list(self.antennas)[2:] if scheme is Scheme.NO_RELAY else ():
            if ("source", name) not in self.channels:
                raise Flagged(
                    Flag.NO_LINK,
                    f"the {name} cannot hear the source, so there is no link to measure without the relay",
                )

    def record(self, number: int, subbands: Subbands) -> Trial:
        """Return a trial's record, as yet without results."""
        loop = self.channels.get(("relay", "relay"))
        cancellation = recast(loop.cancellation, Cancellation) if loop and loop.cancellation else None
        responses = [LinkResponse(*ends, response.terms) for ends, response in self.responses.items()]
        kept = () if self.flat_only else tuple(responses)
        return Trial(number, self.radios, self.hardware, cancellation, subbands=subbands, responses=kept)


def survey(bench: Bench, calibration: Calibration | None) -> Survey:
    """Leave the nodes muted and ready for a design."""
    levels = set_levels(bench, calibration.rx_gains_db if calibration else {})
    offsets = align_carriers(bench)
    if calibration:
        hardware = with_fresh_noise(calibration.hardware, listen_to_silence(bench))
    else:
        # The sweep needs the canceller, and to know which links can be heard. It takes a while, so the
        # channels are sounded again after it.
        hardware = sweep(bench, sound(bench))
    radios = {
        name: RadioState(
            tuning=recast(tuned.tuning, Tuning),
            power_limit=tuned.power_limit,
            tx_full_scale=tuned.tx_full_scale,
            rx_full_scale=tuned.rx_full_scale,
            tx_unit="dBFS" if bench.layout.nodes[name].tx_full_scale_dbm is None else "dBm",
            rx_unit="dBFS" if bench.layout.nodes[name].rx_full_scale_dbm is None else "dBm",
            level_dbfs=levels.get(name),
            carrier_offset_hz=offsets.get(name),
        )
        for name, tuned in bench.tuned.items()
    }
    return Survey(bench.layout.antennas, radios, hardware, sound(bench), bench.flat_only)
