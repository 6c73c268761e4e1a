"""The streams of an emulated SoapySDR device with timestamps, while the lab streams.

They then follow the medium's clock, and their samples need never repeat.
"""

import time
from collections.abc import Callable

import numpy as np

from sim_backend.emulators.frontend import CONVERTER_TOP
from sim_backend.emulators.soapy_device import SoapyDevice
from sim_backend.propagation import OngoingReception
from sim_backend.timeline import MARGIN

QUEUE_S = 0.05  # what the device and the host's library hold, in each direction
LOST_S = 0.01  # UHD's pause before it receives again after an overflow


class LiveReception:
    """Samples without end, from a time on the device's clock."""

    def __init__(self, device: SoapyDevice, start_ns: int) -> None:
        self._device, self._start_ns, self._taken, self._most = device, start_ns, 0, 0
        self._reception = OngoingReception(device.name, device.time_s(start_ns), timed=True)
        self._rate_hz = device.medium.air.true_rate_hz(device.name)

    def horizon_s(self) -> float:
        """A patient clock waits for each read, since the samples are made in it."""
        return self._reception.time_s + (self._most + 2 * MARGIN) / self._rate_hz

    def read(self, most: int, timeout_s: float) -> tuple[int, np.ndarray | None] | None:
        """Return a time [ns] with its samples, or with None after an overflow; or None if nothing has come."""
        device, medium, deadline = self._device, self._device.medium, time.monotonic() + timeout_s
        most = self._most = min(most, int(QUEUE_S * self._rate_hz / 2))
        ready_s = self._reception.time_s + (most + MARGIN) / self._rate_hz
        medium.wait_until(lambda: medium.now_s >= ready_s or time.monotonic() > deadline)
        if medium.now_s < ready_s:
            return None
        if medium.now_s > self._reception.time_s + QUEUE_S or device.strikes("overflow"):
            lost = round((medium.now_s + LOST_S - self._reception.time_s) * self._rate_hz)
            self._taken, self._reception.time_s = (
                self._taken + lost,
                self._reception.time_s + lost / self._rate_hz,
            )
            device.counts["rx_overflow"] += 1
            return 0, None
        time_ns, self._taken = self._start_ns + round(self._taken * 1e9 / device.rate_hz), self._taken + most
        counts = device.sample(most, self._reception, offset=device.hidden_dc)
        return time_ns, (counts / np.float32(CONVERTER_TOP)).view(np.complex64)[..., 0].T


class LiveBurst:
    """One burst, from a time on the device's clock. done: is told at its end whether it has run dry."""

    def __init__(
        self, device: SoapyDevice, channels: int, start_ns: int, done: Callable[[bool], None]
    ) -> None:
        self._device, self._done, self.ending = device, done, False
        start = device.time_s(start_ns), device.medium.air.true_rate_hz(device.name)
        self._bursts = [device.timeline.begin(index, *start) for index in range(channels)]

    def extend(self, samples: np.ndarray) -> float:
        """Queue samples, and return how long the call blocks for want of room [s]."""
        for burst, row in zip(self._bursts, samples, strict=True):
            burst.extend(row)
        return max(self._bursts[0].end_s - self._device.medium.now_s - 4 * QUEUE_S, 0.0)

    def horizon_s(self) -> float:
        return np.inf if self.ending else self._bursts[0].end_s - 1 / self._bursts[0].rate_hz

    def advance(self, now_s: float) -> None:
        if self._bursts[0].end_s <= now_s:
            self._done(not self.ending)

    def stop(self) -> None:
        for burst in self._bursts:
            burst.stop(max(self._device.medium.now_s, burst.start_s))
