"""The way from the host's USB transfers to the converters: two FIFOs, and a state machine for each chain."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from sim_backend.emulators.b210.packets import SEQUENCE_MASK, Packet
from sim_backend.emulators.b210.timekeeper import Timekeeper
from sim_backend.emulators.frontend import Frontend
from sim_backend.timeline import SentBurst, Timeline

STREAMS = (0x50, 0x60)
SHARED_BYTES = 80 << 10  # a packet in each of the FX3's two buffers, and two FIFOs of 32 KiB in the FPGA
CHAIN_BYTES = 16 << 10
NEXT_PACKET, NEXT_BURST = 2, 4


class TxEvent(IntEnum):
    """What a chain reports to the host."""

    BURST_ACK = 1
    UNDERFLOW = 2
    SEQUENCE_ERROR = 4
    LATE_BURST = 8
    SEQUENCE_ERROR_IN_BURST = 32


class Fifo:
    """Whole packets, up to a size in bytes."""

    def __init__(self, capacity: int) -> None:
        self.packets: deque[Packet] = deque()
        self._room = capacity

    def offer(self, packet: Packet) -> bool:
        """Take a packet if it fits."""
        fits = len(packet.payload) <= self._room or not self.packets
        if fits:
            self.packets.append(packet)
            self._room -= len(packet.payload)
        return fits

    def pop(self) -> Packet:
        self._room += len(self.packets[0].payload)
        return self.packets.popleft()


@dataclass
class TxChain:
    """One chain. It is idle, sends a burst, or drops packets after an error, as its policy says."""

    interpolation: int = 1
    policy: int = NEXT_PACKET
    expected: int = 0
    fifo: Fifo = field(default_factory=lambda: Fifo(CHAIN_BYTES))
    burst: SentBurst | None = None
    ending: bool = False
    dropping: bool = False
    free_s: float = 0.0
    """Before this time it could not have begun a burst."""
    samples_due: int = 0
    ends_due: int = 0
    """The samples and the ends of bursts that the host has handed over, and that are still to come."""


class TxPath:
    """Both transmit chains, and the FIFO that they share. `report` is told of each event, with its chain and time."""

    def __init__(
        self,
        device: Frontend,
        timeline: Timeline,
        time: Timekeeper,
        report: Callable[[int, TxEvent, float], None],
    ) -> None:
        self._device, self._timeline, self._time, self._report = device, timeline, time, report
        self.chains = (TxChain(), TxChain())
        self._shared = Fifo(SHARED_BYTES)
        self._transfers: deque[tuple[int, Packet, Callable[[], None]]] = deque()
        self._now_s = 0.0

    def submit(self, transfer: int, packet: Packet, done: Callable[[], None]) -> None:
        """Take a USB transfer. It is `done` once the FIFO has had room for it."""
        self._transfers.append((transfer, packet, done))
        self._count(packet, 1)
        self._move()

    def cancel(self, transfer: int | None = None) -> None:
        """Drop one transfer that still waits in the host, or all of them."""
        for waiting in [one for one in self._transfers if transfer in (None, one[0])]:
            self._transfers.remove(waiting)
            self._count(waiting[1], -1)

    def flush(self) -> None:
        """Empty the FIFOs, as a reset of the FPGA does."""
        self.cancel()
        self._shared = Fifo(SHARED_BYTES)
        for chain in self.chains:
            if chain.burst:
                chain.burst.stop(self._now_s)
        self.chains = (TxChain(), TxChain())

    def horizon_s(self) -> float:
        """Return when the first burst runs dry that the host has not ended."""
        horizon = math.inf
        for chain in self.chains:
            if (chain.burst or chain.fifo.packets) and not (chain.ends_due or chain.ending or chain.dropping):
                due = (chain.samples_due - 1) * chain.interpolation / self._time.rate_hz
                horizon = min(horizon, self._next_s(chain) + due)
        return horizon

    def advance(self, now_s: float) -> None:
        """Let the chains take their steps in the order of time, since each makes room for the other."""
        while True:
            time_s, index = min((self._next_s(chain), index) for index, chain in enumerate(self.chains))
            if time_s > now_s:
                break
            self._now_s = max(self._now_s, time_s)
            self._step(index, time_s)
            self._move()
        self._now_s = now_s

    def _chain_of(self, packet: Packet) -> TxChain:
        return self.chains[packet.stream == STREAMS[1]]

    def _count(self, packet: Packet, sign: int) -> None:
        chain = self._chain_of(packet)
        chain.samples_due += sign * packet.count
        chain.ends_due += sign * packet.end_of_burst

    def _move(self) -> None:
        """A packet that waits for one chain holds up those for the other."""
        shared = self._shared
        while True:
            if shared.packets and (chain := self._chain_of(shared.packets[0])).fifo.offer(shared.packets[0]):
                shared.pop()
                if len(chain.fifo.packets) == 1:
                    chain.free_s = max(chain.free_s, self._now_s)
            elif self._transfers and shared.offer(self._transfers[0][1]):
                self._transfers.popleft()[2]()
            else:
                return

    def _next_s(self, chain: TxChain) -> float:
        if chain.burst:
            return chain.burst.end_s
        if not chain.fifo.packets:
            return math.inf
        time = chain.fifo.packets[0].time
        return chain.free_s if time is None or chain.dropping else max(chain.free_s, self._time.seconds(time))

    def _take(self, chain: TxChain) -> Packet:
        packet = chain.fifo.pop()
        self._count(packet, -1)
        chain.expected = (packet.sequence + 1) & SEQUENCE_MASK
        return packet

    def _step(self, index: int, time_s: float) -> None:
        chain = self.chains[index]
        if chain.dropping:
            ended = self._take(chain).end_of_burst
            chain.dropping = not (chain.policy & NEXT_PACKET or (chain.policy & NEXT_BURST and ended))
        elif event := self._event(index, time_s):
            if chain.burst:
                chain.burst.running = False
            chain.burst, chain.ending, chain.free_s = None, False, time_s
            chain.dropping = event != TxEvent.BURST_ACK
            self._report(index, event, time_s)
        else:
            if chain.burst is None:
                chain.burst = self._begin(index, time_s)
            packet = self._take(chain)
            chain.burst.extend(packet.samples())
            chain.ending = packet.end_of_burst

    def _event(self, index: int, time_s: float) -> TxEvent | None:
        """Return what ends or prevents a burst now. A timestamp counts only at the start of one."""
        chain = self.chains[index]
        if chain.ending:
            return TxEvent.BURST_ACK
        if not chain.fifo.packets or (chain.burst and not index and self._device.strikes("underflow")):
            return TxEvent.UNDERFLOW
        packet = chain.fifo.packets[0]
        if chain.burst is None and packet.time is not None:
            late = self._time.seconds(packet.time) < time_s - 0.5 / self._time.rate_hz
            if late or (not index and self._device.strikes("late_burst")):
                return TxEvent.LATE_BURST
        if packet.sequence != chain.expected:
            return TxEvent.SEQUENCE_ERROR_IN_BURST if chain.burst else TxEvent.SEQUENCE_ERROR
        return None

    def _begin(self, index: int, time_s: float) -> SentBurst:
        """The interpolator starts anew with each burst, on whichever tick that is."""
        self._device.counts["blocks"] += not index
        return self._timeline.begin(index, time_s, self._time.rate_hz / self.chains[index].interpolation)
