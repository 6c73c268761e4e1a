"""How numbered frames reach the radios: each repeated as a block, or all in one stream. The lab does not ask which."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from fdaf.estimation.problem import Ends
from fdaf.problem import Problem
from fdaf.result import Design
from testbed.controller.schedule import Schedule
from testbed.controller.scoring import Frames
from testbed.controller.sounding import Channels
from testbed.records.trial import Result, Screening

Designers = Sequence[Callable[[], Design]]


@dataclass(frozen=True)
class Counts:
    """What has gone wrong on the way. retries: captures that were repeated, and streams that were opened again.

    screening: None if bursts are not looked for. frames_lost: None where a transport loses none.
    """

    retries: int = 0
    screening: Screening | None = None
    frames_lost: int | None = None

    def __add__(self, later: "Counts") -> "Counts":
        first, second = self.screening, later.screening
        lost = None if later.frames_lost is None else (self.frames_lost or 0) + later.frames_lost
        return Counts(
            self.retries + later.retries, first + second if first and second else first or second, lost
        )


class OnAir(Protocol):
    """A design that the nodes have committed, and whose loop has settled or is settling."""

    design: Design

    def collect(self) -> Frames:
        """Return the next frames that may be scored; or raise Flagged."""

    def sign(self, result: Result) -> Result:
        """Add to a result which design was on the air, and how."""


class Transport(Protocol):
    """Serves one calibration of the lab.

    continuous: whether the radios run on from one design to the next. A sounding then takes two frames, so each
    design gets a new one, and starts from the last design in order to be in time.
    """

    continuous: bool

    def sound(self) -> Channels:
        """Return every link; or raise Flagged."""

    def schedule(self, problem: Problem, designers: Designers, given: Schedule | None) -> Schedule:
        """Return the schedule that the slowest method needs, from a timing dry run of each; or the one given."""

    def sound_repeatedly(self, schedule: Schedule) -> tuple[list[Channels], Mapping[Ends, float] | None]:
        """Return soundings that lie as far apart as the schedule says; or raise Flagged.

        With them comes each link's age at the scored frames, if that is not their spacing.
        """

    def spend(self, problem: Problem, design: Design, design_s: float, schedule: Schedule | None) -> None:
        """Let the time of a design pass in the room, given that it has taken this host so long."""

    def apply(self, problem: Problem, design: Design, schedule: Schedule | None, follow_terms: int) -> OnAir:
        """Stage a design on all nodes and then commit it; or raise Flagged. RxOpt's C is trained first."""

    def take_counts(self) -> Counts:
        """Return the bursts and the lost frames since the last call."""

    def rest(self) -> None:
        """Stop the transmitters between two designs, unless the radios are to run on."""

    def mute(self) -> None:
        """Stop the transmitters."""
