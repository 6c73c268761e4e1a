"""What the nodes do in each frame: which design is in use, and when they sound."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from fdaf.dsp.streaming.receiver import Receiver
from fdaf.dsp.symbols import Sender
from fdaf.estimation.response import Response
from fdaf.scheme import Scheme


@dataclass(eq=False)
class Use:
    """One node's part of a design, from the frame `first` on. Each matrix has the axis of the sub-bands.

    Without a `matrix` the node sends random symbols through `sends`, and forwards nothing.
    response: of the link from `sender`, as sounded. stopped: why the relay has given this design up.
    """

    design_id: str
    scheme: Scheme
    matrix: np.ndarray | None = None
    sends: np.ndarray | None = None
    hears: np.ndarray | None = None
    sender: Sender = "source"
    response: Response | None = None
    first: int = 0
    kept: range = range(0)
    receiver: Receiver | None = None
    stopped: str = ""

    def is_turn_of(self, sender: str, number: int) -> bool:
        """Tell whether a node sends in this frame."""
        if self.scheme is Scheme.HALF_DUPLEX:
            return (number - self.first) % 2 == (sender == "relay")
        return sender == "source" or self.scheme is Scheme.FULL_DUPLEX


@dataclass
class Plan:
    """uses: in the order of time. soundings: the first frames of the last few."""

    uses: list[Use]
    soundings: deque[int] = field(default_factory=lambda: deque(maxlen=8))

    def use_at(self, number: int) -> Use:
        for use in reversed(self.uses):
            if use.first <= number:
                return use
        return self.uses[0]

    def sounder_at(self, number: int) -> Sender | None:
        """Return the node that sends its sounding frame now, if any."""
        return "source" if number in self.soundings else "relay" if number - 1 in self.soundings else None

    def commit(self, use: Use, present: int) -> None:
        """Add a use in place of any later one, and drop those that are over by the frame `present`."""
        current = self.uses.index(self.use_at(present))
        self.uses = [*(earlier for earlier in self.uses[current:] if earlier.first < use.first), use]
