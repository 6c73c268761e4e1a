"""What a relay that streams knows of its own signal: what it has sent, when that comes back, and through what."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fdaf.dsp.canceller import Cancellation, Canceller, Structure
from fdaf.dsp.faults import Gap
from fdaf.dsp.streaming.grid import GUARD, ResourceGrid
from fdaf.dsp.streaming.kernels import kernels
from fdaf.dsp.streaming.loop import Corrector, Trainer, widened
from fdaf.dsp.streaming.receiver import Heard
from fdaf.dsp.waveform import Frame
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
    symbols: np.ndarray | None = None


class SelfInterference:
    """lag: the samples from a sample's time to its return. sure: whether it has been found since the last gap.

    structure: of the canceller; None if the relay does not hear itself.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        sounding_block: np.ndarray,
        structure: Structure | None,
        delay: int,
        follow_terms: int,
    ) -> None:
        self._grid, self._delay = grid, delay
        self.sent = History(len(sounding_block), (delay + 4) * grid.period)
        self.frames: dict[int, SentFrame] = {}
        self.lag, self.sure = 0, structure is None
        self.canceller: Canceller | None = None
        self._training: np.ndarray | None = None
        self.cancellation: Callable[[], Cancellation | None] = lambda: None
        """Works out what the last training has achieved, which must not hold the stream up."""
        self.unsent: deque[tuple[int, int]] = deque(maxlen=64)
        self.trainer = self._corrector = None
        if structure is not None:
            self.trainer = Trainer(sounding_block[:, GUARD:-GUARD], widened(structure))
            self._corrector = Corrector(grid, widened(structure), follow_terms) if follow_terms else None

    def note(self, number: int, frame: SentFrame) -> None:
        self.frames.pop(number, None)
        self.frames[number] = frame
        if past := self.frames.get(number - self._delay - 1):
            past.symbols = None
        if len(self.frames) > REMEMBERED + self._delay:
            del self.frames[next(iter(self.frames))]

    def start_of(self, number: int) -> int | None:
        """Return when one of its frames has come back, as `Place.start` counts."""
        return self.frames[number].time + GUARD + self.lag if number in self.frames else None

    def check_sent(self, first: int, end: int) -> None:
        """Raise Gap unless what was written for these times has left."""
        while self.unsent and self.unsent[0][1] + self.lag <= first:
            self.unsent.popleft()
        if self.unsent and any(
            start + self.lag < end and first < stop + self.lag for start, stop in self.unsent
        ):
            raise Gap("the relay's own frame reached its radio too late")

    def cancelled(
        self, samples: np.ndarray, first: int, lag: int | None = None
    ) -> tuple[np.ndarray, float, float]:
        """Return samples less its own signal, with that signal's energy and the energy that is left along it."""
        if self._training is not None:
            assert self.trainer
            self.canceller, self._training = self.trainer.fit(self._training), None
        if self.canceller is None:
            return samples, 0.0, 0.0
        structure = self.canceller.structure
        first -= (self.lag if lag is None else lag) + structure.first_tap
        return kernels().cancel(
            self.canceller, self.sent.get(first - structure.taps + 1, first + samples.shape[1]), samples
        )

    def found(self, lag: int, samples: np.ndarray, first: int) -> None:
        """Take a lag that a search has found in these samples, or the one beside it that the canceller fits best."""
        lags = range(lag - NEARBY, lag + NEARBY + 1) if self.trained else [lag]
        self.lag, self.sure = max(lags, key=lambda lag: sum(self.cancelled(samples, first, lag)[1:])), True

    @property
    def trained(self) -> bool:
        return self.canceller is not None or self._training is not None

    def train(self, body: np.ndarray, fraction: float) -> None:
        """Take one period of the sounding frame, which came back this much after `lag`.

        It is fitted at the next frame, since the controller is waiting for the estimates.
        """
        assert self.trainer
        self._training = body
        self.cancellation = cache(
            partial(self.trainer.cancellation, Frame(self._grid.frame.symbols), body, fraction)
        )
        if self._corrector:
            self._corrector.centre_on(fraction)

    def follow(self, number: int, heard: Heard) -> None:
        """Correct the canceller from one of the source's frames."""
        frame = self.frames.get(number)
        if self._corrector and self.canceller and frame and frame.symbols is not None:
            start = frame.time + GUARD + self.lag
            self.canceller = self._corrector.corrected(self.canceller, heard, frame.symbols, start)
