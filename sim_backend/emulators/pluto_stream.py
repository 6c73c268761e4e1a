"""A Pluto's buffers while they stream: the kernel's blocks are sent, or filled, one after another."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from sim_backend.emulators.frontend import Frontend
from sim_backend.propagation import OngoingReception
from sim_backend.timeline import MARGIN, SentBurst, Timeline


def _last_tick_s(device: Frontend) -> tuple[float, float]:
    """Return the time of the latest sample, and the rate. Both converters keep to one clock."""
    rate_hz = device.medium.air.true_rate_hz(device.name)
    return math.floor(device.medium.now_s * rate_hz) / rate_hz, rate_hz


class TxQueue:
    """The blocks, (channels, samples), that the kernel holds for sending.

    When they run out the converters get zeros, and `underflowed` is set.
    """

    def __init__(self, device: Frontend, timeline: Timeline) -> None:
        self._device, self.timeline = device, timeline
        self._queue: deque[np.ndarray] = deque()
        self._bursts: list[SentBurst] = []
        self.underflowed = False

    @property
    def blocks(self) -> int:
        """How many the kernel holds, with the one that is being sent."""
        return len(self._queue) + bool(self._bursts)

    def push(self, block: np.ndarray) -> None:
        """Queue a block."""
        self._queue.append(block)
        if not self._bursts:
            medium = self._device.medium
            self._bursts = [
                self.timeline.begin(index, *_last_tick_s(self._device)) for index in range(len(block))
            ]
            self._device.counts["blocks"] += 1
            self.advance(medium.now_s)

    def stop(self) -> None:
        """Drop all that has not been sent."""
        self._queue.clear()
        for burst in self._bursts:
            burst.stop(self._device.medium.now_s)
        self._bursts = []

    def horizon_s(self) -> float:
        """Return when the blocks run out."""
        if not self._bursts:
            return math.inf
        left = sum(block.shape[1] for block in self._queue) - 1
        return self._bursts[0].end_s + left / self._bursts[0].rate_hz

    def advance(self, now_s: float) -> None:
        """Begin the blocks that are due."""
        while self._bursts and self._bursts[0].end_s <= now_s:
            if not self._queue or (self._bursts[0].length and self._device.strikes("underflow")):
                self._device.counts["tx_underflow"] += 1
                self.underflowed = True
                self.stop()
                return
            for burst, samples in zip(self._bursts, self._queue.popleft(), strict=True):
                burst.extend(samples)


class RxQueue:
    """A receive buffer that is read again and again. While the kernel's blocks are full, new samples are lost.

    take: returns the next block of a reception. on_overflow: is told of each block that is lost.
    """

    def __init__(
        self,
        device: Frontend,
        queue: deque[np.ndarray],
        shape: tuple[int, int],
        take: Callable[[OngoingReception], np.ndarray],
        on_overflow: Callable[[], None],
    ) -> None:
        """shape: the blocks that the queue holds, and the samples of each."""
        start_s, rate_hz = _last_tick_s(device)
        self._device, self._queue, self._take, self._on_overflow = device, queue, take, on_overflow
        self._reception, self._blocks = OngoingReception(device.name, start_s, timed=True), shape[0]
        self._block_s, self._filters_s = shape[1] / rate_hz, MARGIN / rate_hz
        self._losing = False
        device.medium.start_clock()

    def horizon_s(self) -> float:
        """Return when the next block is lost, unless the host has let that happen already."""
        room = self._blocks - len(self._queue)
        return math.inf if self._losing else self._reception.time_s + (room + 1) * self._block_s

    def deliver(self, now_s: float) -> None:
        """Fill the blocks that are due."""
        while self._reception.time_s + self._block_s + self._filters_s <= now_s:
            self._losing = len(self._queue) >= self._blocks
            if self._losing or self._device.strikes("overflow"):
                self._reception.time_s += self._block_s
                self._device.counts["rx_overflow"] += 1
                self._on_overflow()
            else:
                self._queue.append(self._take(self._reception))
