"""One burst on a SoapySDR transmit stream, from its first sample until the last has left the device."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.errors import StreamError
from testbed.radios.base import Samples
from testbed.radios.soapy.clock import SECOND_NS, DeviceClock
from testbed.radios.soapy.library import END_BURST, HAS_TIME, NOT_SUPPORTED, TIMEOUT, UNDERFLOW, fault_name
from testbed.settings.drivers import SoapyOptions

WRITE_TIMEOUT_US = 50_000
STATUS_TIMEOUT_US = 20_000
MARK_AGAIN_S = 0.05
LONGEST_QUEUE = 1 << 20  # samples that a host may hold for a device


class Stalled(Exception):
    """The device takes no samples, or does not finish them."""


@dataclass(frozen=True)
class Port:
    """An open transmit stream.

    acknowledges: whether the device reports the end of a burst on each channel, as a USRP does.
    queue: on a device without a clock, the most samples between a write and the antenna.
    """

    device: Any
    stream: Any
    channels: int
    clock: DeviceClock
    options: SoapyOptions
    acknowledges: bool
    queue: int


class TxBurst:
    """One transmit burst. On a device with a clock it starts `delay_s` from now, or at the time `start_ns`."""

    def __init__(self, port: Port, delay_s: float, start_ns: int | None = None) -> None:
        self._port, clock = port, port.clock
        while clock.timed and self._status(0) is not None:
            pass  # news of the burst before
        self._made_ns = clock.now_ns() if clock.timed else 0
        self._start_ns = start_ns or (clock.start_ns(delay_s) if clock.timed else 0)
        self._deadline = time.monotonic() + delay_s + port.options.timeout_s
        self._delay_s = delay_s
        self.written = 0

    def write(self, samples: Samples) -> str | None:
        """Hand over as many as the device takes, and return the fault that broke the burst, if any."""
        flags = HAS_TIME if self._port.clock.timed and not self.written else 0
        taken = self._offer(samples, flags)
        if taken < TIMEOUT:
            return fault_name(taken)
        self.written += max(taken, 0)
        # An underflow or a late start shows nowhere else.
        event = self._status(0)
        return fault_name(event.ret) if event is not None and event.ret else None

    def write_all(self, samples: Samples) -> None:
        """Hand over a whole block. `broke_at` tells whether it has left."""
        while samples.shape[1]:
            if (taken := self._offer(samples, HAS_TIME * (not self.written))) < TIMEOUT:
                raise StreamError(f"transmit {fault_name(taken)}")
            self.written, samples = self.written + max(taken, 0), samples[:, max(taken, 0) :]

    def broke_at(self) -> int | None:
        """Return the time from which the device has dropped this burst's samples, if it has."""
        while (event := self._status(0)) is not None:
            # Each channel reports for itself, so what is older than this burst has been dealt with.
            if event.ret and event.timeNs > self._start_ns - SECOND_NS / self._port.clock.rate_hz:
                return event.timeNs if event.ret == UNDERFLOW else self._start_ns
        return None

    def has_begun(self) -> bool:
        """Tell whether its samples are on the air, and none from before it."""
        port = self._port
        if port.clock.timed:
            return port.clock.now_ns() > self._start_ns + port.options.settle_s * SECOND_NS
        return self.written > port.queue

    def finish(self) -> None:
        """End the burst. On a device with a clock, return when it is off the air."""
        port, clock = self._port, self._port.clock
        self.mark_end()
        if not clock.timed:
            return
        queued_s = min(self.written, LONGEST_QUEUE) / clock.rate_hz
        deadline = time.monotonic() + self._delay_s + queued_s + port.options.timeout_s
        end_ns = self._start_ns + (self.written / clock.rate_hz + port.options.tx_latency_s) * SECOND_NS
        waiting, marked = (1 << port.channels) - 1, time.monotonic()
        while waiting if port.acknowledges else clock.now_ns() < end_ns:
            if time.monotonic() > deadline:
                raise Stalled
            overdue = port.acknowledges and clock.now_ns() > end_ns
            event = self._status(STATUS_TIMEOUT_US)
            if event is None:
                time.sleep(0.001)
                # A chain that was late or ran dry drops the mark with the rest, and acknowledges nothing.
                # Sent any sooner, a spare mark would queue up and go out as a burst after this one.
                if overdue and time.monotonic() > marked + MARK_AGAIN_S:
                    self._offer(self._silence(), END_BURST)
                    marked = time.monotonic()
            elif not event.ret and event.flags & END_BURST and event.timeNs >= self._made_ns:
                waiting &= ~event.chanMask

    def _silence(self) -> Samples:
        return np.zeros((self._port.channels, 1), np.complex64)

    def mark_end(self) -> None:
        """End the burst without waiting. This also flushes a Pluto's partly filled block."""
        self._deadline = max(self._deadline, time.monotonic() + self._port.options.timeout_s)
        while self._offer(self._silence(), END_BURST) in (0, TIMEOUT):
            pass

    def _offer(self, samples: Samples, flags: int) -> int:
        port, rows = self._port, list(samples)  # SoapySDR takes bare addresses of contiguous complex64 rows.
        time_ns = self._start_ns if flags & HAS_TIME else 0
        taken = port.device.writeStream(port.stream, rows, len(rows[0]), flags, time_ns, WRITE_TIMEOUT_US).ret
        if taken > 0:
            self._deadline = max(self._deadline, time.monotonic() + port.options.timeout_s)
        elif taken >= TIMEOUT:
            if time.monotonic() > self._deadline:
                raise Stalled
            time.sleep(0.001)
        return taken

    def _status(self, timeout_us: int) -> Any:
        """Return the next event, or None if there is none."""
        event = self._port.device.readStreamStatus(self._port.stream, timeout_us)
        return None if event.ret in (TIMEOUT, NOT_SUPPORTED) else event
