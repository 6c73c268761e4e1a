"""Other systems nearby: when they send their bursts, and what a receiver hears of them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import fft

from sim_backend.randomness import gaussian, generator
from sim_backend.tuning import Tuning

WIFI_HZ, BLUETOOTH_HZ = 20e6, 1e6  # the width of a channel
EPOCH_S = 0.25  # each has its own random numbers, so that any moment can be looked up


@dataclass(frozen=True)
class Neighbour(ABC):
    """duty: the share of the time in which it sends. power: within a receiver's band, on each antenna [mW]."""

    NAME: ClassVar[str]
    BURST_S: ClassVar[tuple[float, float]]
    """The shortest and the longest."""

    seed: int
    trial: int
    duty: float
    power: float

    def sending(self, start_s: float, rate_hz: float, count: int) -> np.ndarray:
        """Return for each sample whether it falls into a burst. The pauses are exponential."""
        times, on = start_s + np.arange(count) / rate_hz, np.zeros(count, bool)
        epochs = np.floor(times / EPOCH_S)
        for epoch in range(math.floor(times[0] / EPOCH_S), math.floor(times[-1] / EPOCH_S) + 1):
            own = slice(*np.searchsorted(epochs, [epoch, epoch + 1]))
            since_s = times[own] - epoch * EPOCH_S
            # The first sample after each edge switches the state, and so all that follow it.
            switches = np.searchsorted(since_s, _edges_s(self, epoch), side="right")
            lengths = np.diff(switches, prepend=0, append=len(since_s))
            on[own] = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
        return on

    def received(
        self, receiver: str, antennas: int, tuning: Tuning, occupancy: float, start_s: float, count: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return its samples, which come from one direction, and their power within the band; or None.

        occupancy: the share of the sample rate that the band takes.
        """
        if not (self._reaches(tuning) and (on := self.sending(start_s, tuning.sample_rate_hz, count)).any()):
            return None
        turns = generator(self.seed, self.trial, f"{self.NAME} direction", receiver).random((antennas, 1))
        rng = generator(self.seed, self.trial, f"{self.NAME} signal", receiver, start_s)
        power = (self.power * on).astype(np.float32)
        signal = self._signal(rng, tuning, occupancy, count) * np.sqrt(power)
        return np.exp(2j * np.pi * turns).astype(np.complex64) * signal, power

    def _reaches(self, tuning: Tuning) -> bool:
        return True

    @abstractmethod
    def _signal(self, rng: np.random.Generator, tuning: Tuning, occupancy: float, count: int) -> np.ndarray:
        """Return samples (1, count) with unit power within the band."""


@dataclass(frozen=True)
class AccessPoint(Neighbour):
    """Wi-Fi, which is white over all that a receiver in its channel samples."""

    NAME, BURST_S = "wifi", (0.5e-3, 1.5e-3)

    frequency_hz: float

    def _reaches(self, tuning: Tuning) -> bool:
        return abs(tuning.frequency_hz - self.frequency_hz) <= WIFI_HZ / 2

    def _signal(self, rng: np.random.Generator, tuning: Tuning, occupancy: float, count: int) -> np.ndarray:
        return gaussian(rng, 1, count) / np.float32(occupancy**0.5)


@dataclass(frozen=True)
class Bluetooth(Neighbour):
    """Those of its hops that land inside the band. They leave nothing outside it."""

    NAME, BURST_S = "bluetooth", (126e-6, 366e-6)  # from a poll to a full packet of one slot

    def _signal(self, rng: np.random.Generator, tuning: Tuning, occupancy: float, count: int) -> np.ndarray:
        width = min(BLUETOOTH_HZ / tuning.sample_rate_hz, occupancy)
        inside = np.abs(fft.fftfreq(count) - (occupancy - width) * rng.uniform(-0.5, 0.5)) <= width / 2
        return fft.ifft(gaussian(rng, 1, count) * inside, norm="ortho") / np.float32(width**0.5)


@lru_cache(maxsize=8)
def _edges_s(one: Neighbour, epoch: int) -> np.ndarray:
    """Return when each burst begins and ends, from the start of an epoch."""
    rng, most = generator(one.seed, one.trial, one.NAME, epoch), math.ceil(2 * EPOCH_S / one.BURST_S[0])
    bursts = rng.uniform(*one.BURST_S, most)
    pauses = rng.exponential(np.mean(one.BURST_S) * (1 / one.duty - 1), most)
    return np.cumsum(np.column_stack([pauses, bursts])) - EPOCH_S * rng.random()
