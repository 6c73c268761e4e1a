"""Counts the frames that the receivers have lost, and those that bursts have hit."""

from dataclasses import dataclass, field

from fdaf.dsp.screen import Bursts
from testbed.net.messages import Progress


@dataclass
class Tally:
    lost: int = 0
    bursts: dict[str, Bursts] = field(default_factory=dict)

    def add(self, name: str, before: Progress | None, now: Progress) -> None:
        """Add what has happened at a receiver between two of its replies."""
        self.lost += now.lost - (before.lost if before else 0)
        old, new = before.bursts if before else Bursts(0, 0, 0.0), now.bursts
        hit, energy = new.hit - old.hit, new.hit * new.power - old.hit * old.power
        since = Bursts(new.captures - old.captures, hit, energy / hit if hit else 0.0)
        self.bursts[name] = self.bursts.get(name, Bursts(0, 0, 0.0)) + since
