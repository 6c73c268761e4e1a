"""The way from the converters to the host: each chain's queue of stream commands, its framer, and a FIFO."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from sim_backend.emulators.b210 import packets
from sim_backend.emulators.b210.packets import Packet
from sim_backend.emulators.b210.timekeeper import Timekeeper
from sim_backend.emulators.frontend import Frontend
from sim_backend.propagation import OngoingReception
from sim_backend.timeline import MARGIN

FIFO_BYTES = 112 << 10  # the FX3's two buffers, two FIFOs of 32 KiB in the FPGA, and 16 KiB for each chain
COMMAND_FIFO = 32
BACKLOG = 3  # packets of a chain
_NOW, _CHAIN, _RELOAD, _STOP, _COUNT = 1 << 31, 1 << 30, 1 << 29, 1 << 28, (1 << 28) - 1


class RxError(IntEnum):
    """What a chain sends in place of samples."""

    LATE = 2
    BROKEN_CHAIN = 4
    OVERFLOW = 8


@dataclass(frozen=True)
class _Command:
    word: int
    time: int
    arrived_s: float


class _Run:
    """The samples from one start on. Chains that start together share them."""

    def __init__(self, device: Frontend, start: int, start_s: float, rate_hz: float) -> None:
        self.start, self.start_s, self.rate_hz = start, start_s, rate_hz
        self._device, self._reception = device, OngoingReception(device.name, start_s, timed=True)
        self._first, self._counts = 0, np.zeros((0, device.channels, 2), "<i2")

    def time_s(self, count: int) -> float:
        """Return when this many samples have come through the filters."""
        return self.start_s + (count + MARGIN) / self.rate_hz

    def counts(self, first: int, count: int, ahead: int) -> np.ndarray:
        """Return the converters' counts. If more must be received, go up to the sample `ahead`."""
        if first + count > (received := self._first + len(self._counts)):
            keep = max(self._first, min(first, received))
            new = self._device.sample(ahead - received, self._reception)
            self._first, self._counts = keep, np.concatenate([self._counts[keep - self._first :], new])
        return self._counts[max(0, first - self._first) :][:count]


@dataclass
class RxChain:
    """One chain. `left` is what its command still asks for, which has no end while it is reloaded."""

    decimation: int = 1
    packet_samples: int = 100
    stream: int = 0
    sequence: int = 0
    commands: deque[_Command] = field(default_factory=deque)
    run: _Run | None = None
    word: int = 0
    sent: int = 0
    left: float = 0
    idle_s: float = 0.0


class RxPath:
    """Hands packets to the host's waiting transfers through `send`, which tells whether there was one."""

    def __init__(self, device: Frontend, time: Timekeeper, send: Callable[[bytes], bool]) -> None:
        self._device, self._time, self._send = device, time, send
        self.chains = (RxChain(), RxChain())
        self._fifo: deque[bytes] = deque()
        self._held = self._most_transfers = 0

    def command(self, index: int, word: int, time: int, now_s: float) -> None:
        """Queue a stream command."""
        if len(self.chains[index].commands) < COMMAND_FIFO:
            self.chains[index].commands.append(_Command(word, time, now_s))

    def flush(self) -> None:
        """Stop and forget all, as a reset of the FPGA does."""
        self.chains, self._held = (RxChain(), RxChain()), 0
        self._fifo.clear()

    def horizon_s(self, transfers: int) -> float:
        """Return when the FIFO overflows, if the host has this many transfers waiting and adds none.

        In a stream without end it is when the host falls BACKLOG behind, from where it could still answer in time.
        """
        horizon, self._most_transfers = math.inf, max(self._most_transfers, transfers)
        running = [chain for chain in self.chains if chain.run]
        for chain in running:
            assert chain.run
            size = packets.SAMPLE_BYTES * chain.packet_samples
            free = (transfers + (FIFO_BYTES - self._held) // (size + 16)) // len(running)
            if chain.left == math.inf:
                free = min(free, BACKLOG - (self._most_transfers - transfers) // len(running))
            room = free * chain.packet_samples
            if room < chain.left:
                horizon = min(horizon, chain.run.time_s(chain.sent + room + 1))
        return horizon

    def deliver(self, now_s: float, restarts: bool) -> None:
        """Frame the samples that are due, a packet of each chain in turn.

        restarts: whether the decimator starts anew with each stream. If not, it keeps to a grid.
        """
        for chain in self.chains:
            self._start(chain, now_s, restarts)
        while any([self._frame(index, now_s) for index in range(len(self.chains))]):  # noqa: C419
            pass
        self.drain()

    def drain(self) -> None:
        """Move packets to the host for as long as it has transfers waiting."""
        while self._fifo and self._send(self._fifo[0]):
            self._held -= len(self._fifo.popleft())

    def _queue(self, packet: Packet) -> None:
        self._fifo.append(data := bytes(packet))
        self._held += len(data)
        self.drain()

    def _fail(self, chain: RxChain, error: RxError, now_s: float) -> None:
        chain.run, chain.idle_s = None, now_s
        self._device.counts[f"rx_{error.name.lower()}"] += 1
        self._queue(packets.context(chain.stream, chain.sequence, self._time.ticks(now_s), error << 32))

    def _start(self, chain: RxChain, now_s: float, restarts: bool) -> None:
        while chain.run is None and chain.commands:
            command = chain.commands[0]
            earliest = self._time.ticks(max(command.arrived_s, chain.idle_s))
            start = earliest if command.word & _NOW else command.time
            if not command.word & _STOP and start > self._time.ticks(now_s):
                return
            chain.commands.popleft()
            if command.word & _STOP:
                continue
            if start < earliest or (chain is self.chains[0] and self._device.strikes("late")):
                self._fail(chain, RxError.LATE, now_s)
                continue
            if not restarts:
                start += -start % chain.decimation
            shared = (one.run for one in self.chains if one.run and one.run.start == start and not one.sent)
            rate_hz = self._time.rate_hz / chain.decimation
            chain.run = next(shared, None) or _Run(self._device, start, self._time.seconds(start), rate_hz)
            chain.sent = chain.left = 0
            self._load(chain, command.word)

    @staticmethod
    def _load(chain: RxChain, word: int) -> None:
        chain.word, chain.left = word, math.inf if word & _RELOAD else word & _COUNT

    def _frame(self, index: int, now_s: float) -> bool:
        """Send a chain's next packet if it is due, and tell whether it was."""
        chain = self.chains[index]
        if (run := chain.run) is None:
            return False
        if chain.word & _RELOAD and chain.commands:  # the next command takes over at once
            chain.word, chain.left = _CHAIN, 1
        count = int(min(chain.left, chain.packet_samples))
        if run.time_s(chain.sent + count) > now_s:
            return False
        full = self._held + 16 + packets.SAMPLE_BYTES * count > FIFO_BYTES
        if full or (not index and self._device.strikes("overflow")):
            self._fail(chain, RxError.OVERFLOW, now_s)
            return False
        due = min(chain.left, (now_s - run.time_s(chain.sent)) * run.rate_hz)
        ahead = chain.sent + int(due if due == chain.left else max(count, due // count * count))
        counts = run.counts(chain.sent, count, ahead)[:, index]
        time = run.start + chain.sent * chain.decimation
        chain.sent, chain.left = chain.sent + count, chain.left - count
        broken = not chain.left and bool(chain.word & _CHAIN) and not chain.commands
        if not chain.left and chain.word & _CHAIN and chain.commands:
            self._load(chain, chain.commands.popleft().word)
        self._queue(Packet(chain.stream, chain.sequence, time, packets.payload_of(counts), not chain.left))
        chain.sequence += 1
        if broken:
            self._fail(chain, RxError.BROKEN_CHAIN, now_s)
        elif not chain.left:
            chain.run, chain.idle_s = None, run.start_s + chain.sent / run.rate_hz
        return True
