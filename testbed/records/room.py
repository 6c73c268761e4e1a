"""What a run has found of its room: how far the links moved, and the bursts."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from fdaf.dsp.interference import Bursts
from fdaf.estimation.hardware import decibels
from testbed.records.trials import read_trials


@dataclass
class RoomSummary:
    """moving: in how many of the `trials` the links moved. changes: of each hop and the loop, over its power.

    bursts, units: at each receiver, over the first result of every trial.
    """

    trials: int = 0
    moving: int = 0
    spacings_s: list[float] = field(default_factory=list)
    changes: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    bursts: dict[str, Bursts] = field(default_factory=lambda: defaultdict(lambda: Bursts(0, 0, 0.0)))
    units: dict[str, str] = field(default_factory=dict)

    def sentences(self) -> list[str]:
        """Return none for a room that was still and silent."""
        found = []
        if self.moving:
            hops = ", ".join(
                f"{decibels(fmean(own)):.1f} dB from {hop}"
                if any(own)
                else f"too little to measure from {hop}"
                for hop, own in self.changes.items()
            )
            found.append(
                f"The room moved in {self.moving} of {self.trials} trials. Over {fmean(self.spacings_s):.2g} s "
                f"the channel changed by {hops}; the designs and predictions allow for that."
            )
        hit = [
            f"{own.hit} of {own.captures} captures at the {name}, "
            f"at {decibels(own.power):.0f} {self.units.get(name, 'dB')}"
            for name, own in self.bursts.items()
            if own.hit
        ]
        if hit:
            found.append(
                f"Bursts hit {'; and '.join(hit)}. Those were taken again; the doctor names a quieter frequency."
            )
        return found


def room_of(folder: Path) -> RoomSummary:
    """Return what the records in a run folder say."""
    room = RoomSummary()
    for trial in read_trials(folder):
        room.trials += 1
        room.units |= {name: radio.rx_unit for name, radio in trial.radios.items()}
        if trial.ageing and trial.ageing.links:
            room.moving += 1
            room.spacings_s.append(trial.ageing.spacing_s)
            for link in trial.ageing.links:
                if "relay" in (link.sender, link.receiver):
                    receiver = "itself" if link.sender == link.receiver else link.receiver
                    room.changes[f"{link.sender} to {receiver}"].append(link.movement.power / link.gain)
        # Every result counts the calibration's captures, so one stands for the trial.
        if trial.results and (screening := trial.results[0].screening):
            for name, own in screening.receivers.items():
                room.bursts[name] += own
    return room
