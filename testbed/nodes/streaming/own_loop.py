"""What a relay that streams knows of its own signal: what it has sent, when that comes back, and through what."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fdaf.dsp.canceller import Canceller, Structure
from fdaf.dsp.faults import Gap
from fdaf.dsp.streaming.cells import GUARD, Cells
from fdaf.dsp.streaming.filters import filters
from fdaf.dsp.streaming.loop import Corrector, Trainer, widened
from fdaf.dsp.streaming.receiver import CLEAR, Heard
from testbed.nodes.streaming.history import History
from testbed.nodes.streaming.plan import Use

NEARBY = 2  # samples by which a search may miss the lag that the canceller was trained at
REMEMBERED = 96  # frames beyond the relay's delay; more than any radio queues


@dataclass(eq=False)
class SentFrame:
    """time: of its first sample. trips: as in `FrameReport`; 0 for a filler, and None if it is no frame of `use`."""

    time: int
    use: Use
    trips: int | None = None
    spectrum: np.ndarray | None = None


class OwnLoop:
    """lag: the samples from a sample's time to its return. sure: whether it has been found since the last gap.

    structure: of the canceller; None if the relay does not hear itself.
    """

    def __init__(
        self,
        cells: Cells,
        sounding_block: np.ndarray,
        structure: Structure | None,
        delay: int,
        follow_terms: int,
    ) -> None:
        self._cells, self._delay = cells, delay
        self.sent = History(len(sounding_block), (delay + 6) * cells.period)
        self.frames: dict[int, SentFrame] = {}
        self.lag, self.sure = 0, structure is None
        self.canceller: Canceller | None = None
        self.unsent: deque[tuple[int, int]] = deque(maxlen=64)
        self.trainer = self._corrector = None
        if structure is not None:
            self.trainer = Trainer(sounding_block[:, GUARD:-GUARD], widened(structure))
            self._corrector = Corrector(cells, widened(structure), follow_terms) if follow_terms else None

    def note(self, number: int, frame: SentFrame) -> None:
        self.frames.pop(number, None)
        self.frames[number] = frame
        if past := self.frames.get(number - self._delay - 1):
            past.spectrum = None
        if len(self.frames) > REMEMBERED + self._delay:
            del self.frames[next(iter(self.frames))]

    def start_of(self, number: int) -> int | None:
        """Return when one of its frames has come back, as `Place.start` counts."""
        return self.frames[number].time + GUARD + self.lag if number in self.frames else None

    def check_sent(self, first: int, end: int) -> None:
        """Raise Gap unless what was written for these times has left."""
        if any(start + self.lag < end and first < stop + self.lag for start, stop in self.unsent):
            raise Gap("the relay's own frame reached its radio too late")

    def expected(self, first: int, end: int) -> np.ndarray | None:
        """Return its own signal at these times, or None without a canceller."""
        if self.canceller is None:
            return None
        structure = self.canceller.structure
        shift = self.lag + structure.first_tap
        return filters().predict(
            self.canceller, self.sent.get(first - shift - structure.taps + 1, end - shift)
        )

    def found(self, lag: int, samples: np.ndarray, first: int) -> None:
        """Take a lag that a search has found in these samples, or the one beside it that the canceller fits best."""
        self.lag, self.sure, count = lag, True, samples.shape[1]
        if (own := self.expected(first - NEARBY, first + count + NEARBY)) is not None:
            matches = [
                np.vdot(own[:, shift : shift + count], samples).real for shift in range(2 * NEARBY + 1)
            ]
            self.lag += NEARBY - int(np.argmax(matches))

    def train(self, body: np.ndarray, fraction: float) -> Canceller:
        """Fit the canceller to one period of the sounding frame, which came back this much after `lag`."""
        assert self.trainer
        self.canceller = self.trainer.fit(body)
        if self._corrector:
            self._corrector.centre_on(fraction)
        return self.canceller

    def follow(self, number: int, heard: Heard) -> None:
        """Correct the canceller from one of the source's frames."""
        frame = self.frames.get(number)
        if self._corrector and self.canceller and frame and frame.spectrum is not None:
            start = frame.time + GUARD + self.lag
            self.canceller = self._corrector.corrected(self.canceller, heard, frame.spectrum, start)


def is_absent(own: np.ndarray, left: np.ndarray) -> bool:
    """Tell whether taking the own signal out has clearly added it, since it was not there."""
    energy, missing = float(np.vdot(own, own).real), -float(np.vdot(own, left).real)
    return (
        missing > energy / 2
        and missing**2 > CLEAR**2 * energy * float(np.vdot(left, left).real) / own.shape[1]
    )
