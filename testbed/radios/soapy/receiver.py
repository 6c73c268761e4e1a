"""Takes finite captures, or samples without end, from a SoapySDR receive stream."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from testbed.errors import RadioError, StreamError
from testbed.radios.base import Samples
from testbed.radios.soapy.clock import DeviceClock
from testbed.radios.soapy.library import END_BURST, HAS_TIME, RX, TIMEOUT, fault_name
from testbed.settings.drivers import SoapyOptions

READ_TIMEOUT_US = 100_000
FLUSH_TIMEOUT_US = 20_000
START_ATTEMPTS = 4
TRIAL_SAMPLES, TRIAL_S = 256, 0.5
LATE = (-2, -6)


class _Late(Exception):
    """The command reached the device after the time that it named."""


class SoapyReceiver:
    """A receive stream. It runs only during a capture, or from `start` to `stop`, so nothing old can wait in it."""

    def __init__(self, device: Any, channels: int, clock: DeviceClock, options: SoapyOptions) -> None:
        self._device, self._channels, self._clock, self._options = device, channels, clock, options
        self._timed = clock.timed
        self._stream: Any = None
        self._block_size = 16384

    def open(self) -> None:
        """Create the stream, if there is none."""
        if self._stream is None:
            # Without timestamps, only the inside of one of the device's blocks is surely free of gaps.
            arguments = {} if self._timed else {"bufflen": str(self._block_size)}
            self._stream = self._device.setupStream(RX, "CF32", list(range(self._channels)), arguments)

    def close(self) -> None:
        """Free the stream."""
        stream, self._stream = self._stream, None
        if stream is not None:
            self._device.closeStream(stream)

    def capture(self, count: int) -> Samples:
        """Return `count` contiguous samples."""
        if not self._timed and count > self._block_size:
            self.close()
            self._block_size = 1 << (count - 1).bit_length()
        self.open()
        for attempt in range(START_ATTEMPTS):
            try:
                return self._attempt(count, self._options.start_delay_s * 2**attempt, self._options.timeout_s)
            except _Late:
                continue
        raise StreamError("every command to start a capture came late; raise soapy.start_delay_s")

    def start(self, start_ns: int) -> None:
        """Receive without end from this time on."""
        self.open()
        if code := self._device.activateStream(self._stream, HAS_TIME, start_ns, 0):
            raise RadioError(f"it refused to start receiving: {fault_name(code)}")

    def take(self, count: int, patience_s: float) -> tuple[int, Samples] | None:
        """Return up to `count` contiguous samples, after their time [ns]; or None. UHD goes on after an overflow."""
        samples = np.empty((self._channels, count), np.complex64)
        result = self._device.readStream(self._stream, list(samples), count, 0, round(1e6 * patience_s))
        if result.ret in LATE:
            self.restart(self._options.start_delay_s)
        return (
            (result.timeNs, samples[:, : result.ret]) if result.ret > 0 and result.flags & HAS_TIME else None
        )

    def restart(self, delay_s: float) -> None:
        """Start again this far ahead, on the grid of the samples."""
        self.stop()
        self.start(self._clock.start_ns(delay_s))

    def stop(self) -> None:
        """End what `start` has begun."""
        self._device.deactivateStream(self._stream, 0, 0)
        self._flush()

    def delivers(self) -> bool:
        """Tell whether the stream works after a fault. The first try may still report the packets it lost."""
        for _ in range(2):
            with suppress(StreamError, _Late):
                self._attempt(TRIAL_SAMPLES, self._options.start_delay_s, TRIAL_S)
                return True
        return False

    def _attempt(self, count: int, delay_s: float, timeout_s: float) -> Samples:
        device, start_ns = self._device, 0
        if self._timed:
            # UHD refuses to start two channels at once unless it is given a time.
            start_ns = self._clock.start_ns(delay_s)
            code = device.activateStream(self._stream, HAS_TIME | END_BURST, start_ns, count)
        else:
            delay_s = self._block_size / self._clock.rate_hz
            code = device.activateStream(self._stream, 0, 0, 0)
        if code:
            raise RadioError(f"it refused to start receiving: {fault_name(code)}")
        try:
            samples = self._read(count, start_ns, delay_s + timeout_s)
        except BaseException as error:
            device.deactivateStream(self._stream, 0, 0)
            if self._timed and isinstance(error, StreamError | _Late):
                self._flush()
            raise
        if not self._timed:
            device.deactivateStream(self._stream, 0, 0)
        return samples

    def _flush(self) -> None:
        """Drop what is left of a spoilt capture. Each channel reports a fault of its own."""
        rows = list(np.zeros((self._channels, self._block_size), np.complex64))
        deadline = time.monotonic() + self._options.timeout_s
        while time.monotonic() < deadline:
            if self._device.readStream(self._stream, rows, len(rows[0]), 0, FLUSH_TIMEOUT_US).ret in (
                0,
                TIMEOUT,
            ):
                return

    def _read(self, count: int, start_ns: int, patience_s: float) -> Samples:
        samples, rate_hz = np.zeros((self._channels, count), np.complex64), self._clock.rate_hz
        filled, first_ns = 0, None
        deadline = time.monotonic() + count / rate_hz + patience_s
        while filled < count:
            if time.monotonic() > deadline:
                raise StreamError(f"the receive stream stalled after {filled} of {count} samples")
            rows = list(samples[:, filled:])
            result = self._device.readStream(self._stream, rows, count - filled, 0, READ_TIMEOUT_US)
            if result.ret in (0, TIMEOUT):
                time.sleep(0.001)
                continue
            if result.ret in LATE and self._timed and not filled:
                raise _Late
            if result.ret < 0:
                raise StreamError(f"receive {fault_name(result.ret)} after {filled} of {count} samples")
            if self._timed and result.flags & HAS_TIME:
                if first_ns is None:
                    if result.timeNs < start_ns - 1e9 / rate_hz:
                        continue  # left from an earlier command
                    first_ns = result.timeNs
                missing = round((result.timeNs - first_ns) * rate_hz / 1e9) - filled
                if missing:
                    raise StreamError(f"a gap of {missing} samples in the capture")
            filled += result.ret
        return samples
