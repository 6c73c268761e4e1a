"""The source's frames set the time for all nodes. It keeps a few of them queued."""

from collections import deque

import numpy as np

from fdaf.dsp.faults import Gap
from fdaf.dsp.symbols import Sender
from testbed.net import messages
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.processors.base import FrameProcessor
from testbed.nodes.streaming.streamer import Kept, Streamer, Writes
from testbed.radios.base import Chunk

START = 1  # frames between the stream's start and the queue's end, at which frame 0 begins


class SourceStreamer(Streamer):
    receives = False

    def __init__(self, front_end: FrontEnd, processor: FrameProcessor, order: messages.OpenStream) -> None:
        super().__init__(front_end, processor, order)
        processor.load(self.idle())
        self._next = 0
        self._silence = np.zeros_like(self.sounding_block)
        self._unsent: deque[tuple[int, int]] = deque(maxlen=256)

    def _time_of(self, number: int) -> int:
        return self.lead + (START + number) * self.grid.period

    def wanted(self) -> int:
        return self._time_of(self._next) - self.lead - self.now

    def take(self, chunk: Chunk) -> Writes:
        self._unsent.extend(chunk.unsent)
        writes: Writes = []
        while (time := self._time_of(self._next)) <= self.now + self.lead:
            if time > self.now:  # otherwise the host has slept through it
                writes.append((self._block(self._next, time), time))
            self._next += 1
        return writes

    def _block(self, number: int, time: int) -> np.ndarray:
        if sounder := self.sounder_at(number):
            return self.sounding_block if sounder == "source" else self._silence
        if (frame := self.processor.transmit(number)) is None:
            return self._silence
        self.keep(frame.use, number, Kept(span=(time, time + self.grid.period), sent=frame.sent))
        return frame.samples

    def estimates(self, number: int) -> dict[Sender, messages.Sounded]:
        """It has none. But to a receiver, a chain that has run dry would look like a weak antenna."""
        if any(
            first < self._time_of(number + 1) and self._time_of(number) < end for first, end in self._unsent
        ):
            raise Gap("its sounding frame reached the radio too late to be sent")
        return {}

    def position(self) -> tuple[int, int, bool]:
        return max(self._next - self.order.delay, 0), self._next, self._next > 0

    def is_over(self, number: int) -> bool:
        return self.now >= self._time_of(number + 2)
