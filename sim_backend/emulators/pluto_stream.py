"""A Pluto's transmit buffer when it is not cyclic: the kernel's blocks are sent one after another."""

import math
from collections import deque

import numpy as np

from sim_backend.emulators.frontend import Frontend
from sim_backend.timeline import Burst, Timeline


class Stream:
    """Blocks are (channels, samples). When they run out the converters get zeros, and nothing is reported."""

    def __init__(self, device: Frontend, timeline: Timeline) -> None:
        self._device, self.timeline = device, timeline
        self._queue: deque[np.ndarray] = deque()
        self._bursts: list[Burst] = []

    @property
    def blocks(self) -> int:
        """How many the kernel holds, with the one that is being sent."""
        return len(self._queue) + bool(self._bursts)

    def push(self, block: np.ndarray) -> None:
        """Queue a block."""
        self._queue.append(block)
        if not self._bursts:
            medium = self._device.medium
            rate_hz = medium.air.true_rate_hz(self._device.name)
            self._bursts = [self.timeline.begin(index, medium.now_s, rate_hz) for index in range(len(block))]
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
            if not self._queue:
                self._device.counts["tx_underflow"] += 1
                self.stop()
                return
            for burst, samples in zip(self._bursts, self._queue.popleft(), strict=True):
                burst.extend(samples)
