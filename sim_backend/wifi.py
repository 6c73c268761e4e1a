"""An access point nearby: when it sends, and what a receiver hears of it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sim_backend.randomness import gaussian, generator

BURST_S = (0.5e-3, 1.5e-3)
CHANNEL_HZ = 20e6
EPOCH_S = 0.25  # each has its own random numbers, so that any moment can be looked up


@dataclass(frozen=True)
class AccessPoint:
    """duty: the share of the time in which it sends. power: within a receiver's band, on each antenna [mW]."""

    seed: int
    trial: int
    duty: float
    power: float
    frequency_hz: float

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
        self, receiver: str, antennas: int, tuned_hz: float, rate_hz: float, start_s: float, count: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return its samples at unit power, white and from one direction, and its power in each; or None."""
        if abs(tuned_hz - self.frequency_hz) > CHANNEL_HZ / 2:
            return None
        if not (on := self.sending(start_s, rate_hz, count)).any():
            return None
        turns = generator(self.seed, self.trial, "wifi direction", receiver).random((antennas, 1))
        signal = gaussian(generator(self.seed, self.trial, "wifi signal", receiver, start_s), 1, count)
        return np.exp(2j * np.pi * turns).astype(np.complex64) * signal, self.power * on


@lru_cache(maxsize=8)
def _edges_s(point: AccessPoint, epoch: int) -> np.ndarray:
    """Return when each burst begins and ends, from the start of an epoch."""
    rng, most = generator(point.seed, point.trial, "wifi", epoch), math.ceil(2 * EPOCH_S / BURST_S[0])
    bursts = rng.uniform(*BURST_S, most)
    pauses = rng.exponential(np.mean(BURST_S) * (1 / point.duty - 1), most)
    return np.cumsum(np.column_stack([pauses, bursts])) - EPOCH_S * rng.random()
