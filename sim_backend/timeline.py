"""What a streaming transmitter has sent, by the air's time. Nothing in it need repeat."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

MARGIN = 64
"""Samples kept on each side of an excerpt, for interpolating between them."""


@dataclass
class SentBurst:
    """Samples that left one antenna without a break. `rate_hz` is the true rate, with the clock's error."""

    antenna: int
    start_s: float
    rate_hz: float
    length: int = 0
    running: bool = True
    pieces: deque[tuple[int, np.ndarray]] = field(default_factory=deque)
    """Each with the index of its first sample. Old ones are forgotten."""

    @property
    def end_s(self) -> float:
        """When the last sample so far is over."""
        return self.start_s + self.length / self.rate_hz

    def extend(self, samples: np.ndarray) -> None:
        """Add complex64 samples at full scale 1."""
        self.pieces.append((self.length, samples))
        self.length += len(samples)

    def stop(self, now_s: float) -> None:
        """Cut the burst off, in the middle of a piece if need be."""
        self.length = min(self.length, math.ceil((now_s - self.start_s) * self.rate_hz))
        self.running = False

    def read(self, first: int, count: int) -> np.ndarray:
        """Return `count` samples from this index on, with zeros where there are none."""
        found = np.zeros(count, np.complex64)
        for start, piece in self.pieces:
            low, high = max(start, first), min(start + len(piece), first + count, self.length)
            if low < high:
                found[low - first : high - first] = piece[low - start : high - start]
        return found


@dataclass(frozen=True)
class Excerpt:
    """A stretch of a stream, (antennas, n). The moment asked for lies at the sample `position`."""

    samples: np.ndarray
    position: float
    rate_hz: float


class Timeline:
    """The bursts of one transmitter's antennas."""

    def __init__(self, antennas: int) -> None:
        self.bursts: list[SentBurst] = []
        self.gains = np.ones(antennas, np.float32)
        """Of each antenna against the loudest. Further channels of a device lead nowhere."""

    @property
    def running(self) -> bool:
        """Whether samples are leaving now."""
        return any(burst.running for burst in self.bursts)

    def begin(self, antenna: int, start_s: float, rate_hz: float) -> SentBurst:
        """Start a burst."""
        self.bursts.append(SentBurst(antenna, start_s, rate_hz))
        return self.bursts[-1]

    def excerpts(self, start_s: float, duration_s: float, memory: int = 0) -> list[Excerpt]:
        """Return what was sent in this time, and `memory` samples before. Antennas that began together share one."""
        found: dict[tuple[float, float], Excerpt] = {}
        for burst in self.bursts:
            if (
                burst.antenna < len(self.gains)
                and start_s - burst.end_s - memory / burst.rate_hz < 0 < start_s + duration_s - burst.start_s
            ):
                position = (start_s - burst.start_s) * burst.rate_hz
                first = math.floor(position) - MARGIN - memory
                count = round(duration_s * burst.rate_hz) + 2 * MARGIN + memory
                silence = np.zeros((len(self.gains), count), np.complex64)
                excerpt = found.setdefault(
                    (burst.start_s, burst.rate_hz),
                    Excerpt(silence, round(position - first, 4), burst.rate_hz),
                )
                excerpt.samples[burst.antenna] = self.gains[burst.antenna] * burst.read(first, count)
        return list(found.values())

    def forget(self, before_s: float) -> None:
        """Drop the samples that were over by this time."""
        self.bursts = [burst for burst in self.bursts if burst.running or burst.end_s >= before_s]
        for burst in self.bursts:
            oldest = (before_s - burst.start_s) * burst.rate_hz - MARGIN
            while len(burst.pieces) > 1 and burst.pieces[1][0] < oldest:
                burst.pieces.popleft()
