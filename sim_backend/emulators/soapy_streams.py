"""The streams of an emulated SoapySDR device. A call returns its result and how long it blocks [s]."""

import math
import time
from collections import deque

import numpy as np

from sim_backend.emulators.frontend import CONVERTER_TOP
from sim_backend.emulators.medium import PATIENCE_S
from sim_backend.emulators.period import Period
from sim_backend.emulators.soapy_device import RX, SoapyDevice, SoapyPluto
from sim_backend.emulators.soapy_live import LiveBurst, LiveReception

TIMEOUT, STREAM_ERROR, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -1, -2, -4, -5, -6, -7
END_BURST, HAS_TIME = 2, 4
USRP_PACKET = 2040
PLUTO_TX_BLOCK = 4096
PLUTO_RX_BLOCKS = 4
LONGEST_CAPTURE = 1 << 22


def _duration_ns(count: int, rate_hz: float) -> int:
    return round(count * 1e9 / rate_hz)


def _converted(samples: np.ndarray) -> np.ndarray:
    """Nothing clips on the way to the converter: what is too large wraps round."""
    parts = np.ascontiguousarray(samples).view(np.float32)
    return ((np.rint(parts * 32767).astype(np.int64).astype(np.int16) >> 4) / np.float32(CONVERTER_TOP)).view(
        np.complex64
    )


class RxStream:
    """Delivers a packet at a time. Left running, it queues samples, which then grow old."""

    def __init__(self, device: SoapyDevice, channels: int, block_size: int) -> None:
        self._device, self.channels = device, channels
        self._block_size = min(block_size, LONGEST_CAPTURE)
        self._queue: deque[tuple[int, int, np.ndarray | None]] = deque()  # result, time, samples
        self._running = False
        self._wedged = False
        self._live: LiveReception | None = None

    @property
    def is_live(self) -> bool:
        return self._live is not None

    def horizon_s(self) -> float:
        return self._live.horizon_s() if self._live else math.inf

    def activate(self, flags: int, time_ns: int, count: int) -> int:
        device = self._device
        if not device.timed and flags & HAS_TIME:
            return NOT_SUPPORTED
        if self.channels > 1 and not flags & HAS_TIME:
            raise ValueError("a stream of several channels cannot start now; give it a time")
        if device.tx is not None and device.tx.channels != self.channels:
            raise ValueError("2 RX with 1 TX, and 1 RX with 2 TX, are not possible")
        if count > LONGEST_CAPTURE:
            raise ValueError(f"the emulator captures at most {LONGEST_CAPTURE} samples")
        if flags & HAS_TIME and (device.strikes("late") or time_ns <= device.now_ns):
            self._queue.append((STREAM_ERROR, 0, None))
        elif flags & HAS_TIME and not count:
            self._live = LiveReception(device, time_ns)
        elif not self._wedged and not device.strikes("stall"):
            device.now_ns = max(device.now_ns, time_ns)
            self._running = not count
            if count:
                self._take(count)
        return 0

    def deactivate(self) -> int:
        self._running, self._live = False, None
        if not self._device.timed:  # A USRP's packets stay in the transport.
            self._queue.clear()
        return 0

    def _take(self, count: int) -> None:
        device = self._device
        counts = device.sample(count, offset=device.hidden_dc)[:, : self.channels]
        samples = (counts / np.float32(CONVERTER_TOP)).view(np.complex64)[..., 0].T
        if device.values["Antenna", RX, 0] == "TX/RX" and device.emissions():
            samples = np.zeros_like(samples)  # The switch gives that connector to the transmitter.
        self._wedged = device.strikes("wedge")
        overflows, lost = self._wedged or device.strikes("overflow"), 100 * device.strikes("gap")
        size = USRP_PACKET if device.timed else count
        for start in range(0, count, size):
            late = start + size > count // 2
            if overflows and late:
                self._queue.append((OVERFLOW, 0, None))
                break
            time_ns = device.now_ns + _duration_ns(start + lost * (late and start > 0), device.rate_hz)
            self._queue.append((0, time_ns, samples[:, start : start + size]))
        device.now_ns += _duration_ns(count, device.rate_hz)

    def fill_queue(self) -> None:
        while self._running and len(self._queue) < PLUTO_RX_BLOCKS:
            self._take(self._block_size)

    def read(self, most: int, timeout_s: float) -> tuple[str, bytes, float]:
        if self._live and not self._queue:
            if (found := self._live.read(most, timeout_s)) is None:
                return f"{TIMEOUT} 0 0", b"", 0
            time_ns, samples = found
            self._queue.append(
                (OVERFLOW, 0, None) if samples is None else (0, time_ns, samples[: self.channels])
            )
        if self._running and not self._queue and not self._wedged:
            self._take(self._block_size)
        if not self._queue:
            return f"{TIMEOUT if self._device.timed else 0} 0 0", b"", timeout_s * self._device.timed
        result, time_ns, samples = self._queue.popleft()
        if samples is None:
            return f"{result} 0 0", b"", 0
        if samples.shape[1] > most:
            self._queue.appendleft((0, time_ns + _duration_ns(most, self._device.rate_hz), samples[:, most:]))
        taken = samples[:, :most]
        return f"{taken.shape[1]} {HAS_TIME * self._device.timed} {time_ns}", taken.tobytes(), 0


class TxStream:
    """Takes part of what is offered, and once the burst repeats, no faster than the sample rate."""

    def __init__(self, device: SoapyDevice, channels: int) -> None:
        self._device, self.channels = device, channels
        self.block: np.ndarray | None = None
        self.largest_offer = 0
        self._period: Period | None = None
        self._waiting = np.zeros((channels, 0), np.complex64)
        self._events: deque[str] = deque(maxlen=100)
        self._dropping = False
        self._stalled = False
        self._fed_until = 0.0
        self._live: LiveBurst | None = None
        if isinstance(device, SoapyPluto):
            device.lo_on = True
            device.relock("tx")

    @property
    def in_burst(self) -> bool:
        return self._period is not None or self.is_live

    @property
    def is_fed(self) -> bool:
        """A burst forgives a busy host, but not one that has stopped writing."""
        return time.monotonic() < self._fed_until

    @property
    def is_live(self) -> bool:
        return self._live is not None

    def horizon_s(self) -> float:
        return self._live.horizon_s() if self._live else math.inf

    def advance(self, now_s: float) -> None:
        """The lab streams. A burst that began before it did cannot go on, since it has had no place in time."""
        if self._live:
            self._live.advance(now_s)
        elif self._period is not None:
            self._break(UNDERFLOW)

    def _live_done(self, ran_dry: bool) -> None:
        if ran_dry:
            self._device.counts["tx_underflow"] += 1
            self._break(UNDERFLOW)
        else:
            self._report(0, END_BURST)
            self.deactivate()

    def _write_live(self, samples: np.ndarray, flags: int, time_ns: int) -> float:
        device = self._device
        if flags & HAS_TIME and (device.strikes("late_burst") or time_ns <= device.now_ns):
            self._break(TIME_ERROR, max(time_ns, device.now_ns))
        elif flags & HAS_TIME:
            self.deactivate()
            self._live = LiveBurst(device, self.channels, time_ns, self._live_done)
            device.counts["blocks"] += 1
            device.update()
        elif device.strikes("underflow"):
            self._live_done(ran_dry=True)
        if self._live is None:
            return 0.0
        self._live.ending = bool(flags & END_BURST)
        return self._live.extend(_converted(samples))

    def activate(self, flags: int, _time_ns: int, _count: int) -> int:
        return NOT_SUPPORTED if flags & HAS_TIME and not self._device.timed else 0

    def deactivate(self) -> int:
        live, self._live = self._live, None
        if live:
            live.stop()
        self._period, self.block, self._waiting = None, None, self._waiting[:, :0]
        self._device.update()
        return 0

    def status(self, timeout_us: int) -> str:
        """Return the next event's result, channel mask, flags and time. Waiting in vain takes the device's time."""
        if not self._device.timed:
            return str(NOT_SUPPORTED)
        if self._events:
            return self._events.popleft()
        self._device.now_ns += 1000 * timeout_us * (not self._live)
        return str(TIMEOUT)

    def _report(self, result: int, flags: int = 0, time_ns: int = 0) -> None:
        for channel in range(self.channels):
            self._events.append(
                f"{result} {1 << channel} {flags | HAS_TIME} {time_ns or self._device.now_ns}"
            )

    def _break(self, event: int, time_ns: int = 0) -> None:
        self._report(event, time_ns=time_ns)
        self._dropping = True
        self.deactivate()

    def write(
        self, data: bytes, offered: int, flags: int, time_ns: int, timeout_s: float
    ) -> tuple[int, float]:
        device = self._device
        self._fed_until = time.monotonic() + offered / device.rate_hz + PATIENCE_S
        self.largest_offer = max(self.largest_offer, offered)
        self._stalled = self._stalled or device.strikes("tx_stall")
        if self._stalled:
            self.deactivate()
            return TIMEOUT, timeout_s
        samples = np.frombuffer(data, np.complex64).reshape(self.channels, -1)
        samples = samples if device.timed else samples[:, :PLUTO_TX_BLOCK]
        count = samples.shape[1]
        if not self._dropping and (
            self._live or (flags & HAS_TIME and device.timed and device.medium.streaming)
        ):
            blocks_s = self._write_live(samples, flags, time_ns)
            self._dropping &= not flags & END_BURST
            return count, blocks_s
        if flags & END_BURST and count == offered:
            if not self._dropping:
                self._report(0, END_BURST)  # the acknowledgement
            self._dropping = False
            self.deactivate()
            return count, 0
        if device.timed and not self._dropping:
            if flags & HAS_TIME and (device.strikes("late_burst") or time_ns <= device.now_ns):
                self._break(TIME_ERROR, max(time_ns, device.now_ns))
            elif self.block is not None and device.strikes("underflow"):
                self._break(UNDERFLOW)
            elif flags & HAS_TIME:
                device.now_ns = time_ns
        if self._dropping:
            return count, 0
        device.now_ns += _duration_ns(count, device.rate_hz)
        return count, count / device.rate_hz * self._emit(samples)

    def _emit(self, samples: np.ndarray) -> bool:
        """Put samples on the air, and tell whether they only repeat what is there."""
        device = self._device
        if not device.timed:  # A partly filled block waits for more.
            waiting = np.hstack([self._waiting, samples])
            whole = waiting.shape[1] // PLUTO_TX_BLOCK * PLUTO_TX_BLOCK
            samples, self._waiting = waiting[:, :whole], waiting[:, whole:]
            if not whole:
                return False
        if self._period is None:
            self._period = Period(self.channels)
            device.counts["blocks"] += 1
        if self._period.extend(samples):
            return True
        self.block = None
        if self._period.block is not None:
            self.block = np.zeros((device.channels, self._period.block.shape[1]), np.complex64)
            self.block[: self.channels] = _converted(self._period.block)
        device.update()
        return False
