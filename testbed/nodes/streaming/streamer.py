"""What all three roles do while they stream: run the thread, and take orders between two reads."""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fdaf.dsp.faults import CaptureFault, Gap
from fdaf.dsp.probe import FILL, Probe
from fdaf.dsp.screen import Bursts
from fdaf.dsp.streaming.grid import grid_of
from fdaf.dsp.streaming.kernels import kernels
from fdaf.dsp.streaming.numbering import numbering_of
from fdaf.dsp.symbols import Modulation, Sender, random_symbols
from fdaf.errors import ProblemError
from fdaf.scheme import Scheme
from testbed.errors import InputError, StreamError
from testbed.net import messages
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.streaming.plan import Plan, Use
from testbed.radios.base import Chunk

RECENT_READS = 64
Writes = list[tuple[np.ndarray, int]]
"""Blocks in the node's units, each with its time."""


@dataclass(eq=False)
class Kept:
    """A frame that may be scored. span: when this node sent its part. detail: makes the reply, at leisure."""

    fault: CaptureFault | None = None
    span: tuple[int, int] = (0, 0)
    sent: messages.Sent | None = None
    trips: int = 0
    detail: Callable[[float], messages.Received] | None = field(default=None, repr=False)


class Streamer(ABC):
    """The thread and the requests take turns at the state. Neither holds it while it waits for the radio."""

    receives = transmits = True

    def __init__(self, front_end: FrontEnd, setup: messages.Prepare, order: messages.OpenStream) -> None:
        if not (kind := front_end.radio.describe().get("streams")):
            raise InputError("its radio cannot stream; set measurement.mode to blocks")
        try:
            self.grid = grid_of(setup.frame_symbols, order.subbands)
        except ProblemError as error:
            raise InputError(str(error)) from None
        kernels()  # compiles them, which must not happen between two frames
        self.front_end, self.setup, self.order, self.timed = front_end, setup, order, kind == "timed"
        self._tuning = front_end.tuned.tuning
        self.lead = (order.delay - 1) * self.grid.period
        self.plan = Plan(
            [Use("", Scheme.HALF_DUPLEX, sends=self.even(front_end.antennas, front_end.tuned.power_limit))]
        )
        self.kept: dict[int, Kept] = {}
        self.now = self.lost = 0
        """The stream's time, and the frames that have been missed."""
        self._staged: Use | None = None
        self._rng = np.random.default_rng([order.sequence, self.receives])
        self._reads: deque[tuple[float, int, int, int]] = deque([(0.0, 0, 0, 0)], RECENT_READS)
        """At each: the host's time, and the samples, the faults and the reads so far."""
        self._turn, self._stop = threading.Condition(), threading.Event()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name=f"{front_end.name}-stream", daemon=True)

    def even(self, antennas: int, power: float) -> np.ndarray:
        """Return the precoder that shares a power among independent antennas."""
        return np.tile(
            np.eye(antennas, dtype=np.complex64) * (power / antennas) ** 0.5, (self.grid.subbands, 1, 1)
        )

    def probe_of(self, sender: Sender, antennas: int, power: float) -> Probe:
        """Return a sounding frame. It has orthogonal pilots as far as a frame of this length has room."""
        pilots = min(self.order.pilot_symbols, self.grid.payload.size - FILL)
        frame, pilots = self.setup.frame_symbols, pilots * (pilots >= antennas)
        return Probe(sender, 0, antennas, power, frame, self.setup.modulation, pilot_symbols=pilots)

    @cached_property
    def sounding_block(self) -> np.ndarray:
        """This node's sounding frame, as its converter clips it."""
        front_end, flat = self.front_end, grid_of(self.setup.frame_symbols, 1)
        probe = self.probe_of(
            "relay" if self.receives else "source", front_end.antennas, front_end.tuned.power_limit
        )
        return front_end.clipped(kernels().block(flat, probe.symbols[None])[0])

    def known_symbols(self, sends: np.ndarray, number: int) -> np.ndarray:
        """Return those of one of this node's frames, before their precoder."""
        return numbering_of(self.grid, "relay" if self.receives else "source", sends.shape[-1]).symbols(
            number
        )

    def symbols_of(self, sends: np.ndarray, number: int, payload: np.ndarray | None = None) -> np.ndarray:
        """Return all symbols of one of this node's frames. Without a payload it gets one like its pilots."""
        if payload is None:
            payload = sends @ self.fresh_symbols("gaussian", sends.shape[-1])
        return self.grid.assemble(sends @ self.known_symbols(sends, number), payload)

    def fresh_symbols(self, modulation: Modulation, streams: int) -> np.ndarray:
        """Return a payload (K, streams, count) that has not been sent before."""
        K, count = self.grid.payload.shape
        return random_symbols(self._rng, modulation, K * streams, count).reshape(K, streams, count)

    @abstractmethod
    def wanted(self) -> int:
        """Return how many more samples must pass before there is work."""

    @abstractmethod
    def take(self, chunk: Chunk) -> Writes:
        """Work through what has come."""

    @abstractmethod
    def position(self) -> tuple[int, int, bool]:
        """Return `next`, `free` and `locked`, as `Progress` has them."""

    @abstractmethod
    def is_over(self, number: int) -> bool:
        """Tell whether all is known of a frame."""

    def bursts(self) -> Bursts:
        return Bursts(0, 0, 0.0)

    def estimates(self, number: int) -> dict[Sender, messages.Sounded]:
        """Return the links of a sounding that is over, or raise CaptureFault."""
        return {}

    def bound(self, use: Use) -> Use:
        """Return a design with all that this node needs to hear it."""
        return use

    def start(self) -> None:
        self._stream = self.front_end.radio.open_stream(
            receive=self.receives, transmit=self.transmits, period=self.grid.period, lead=self.lead
        )
        self._thread.start()

    def stop(self) -> None:
        """Mute, which drops what is queued, and wait for the thread."""
        self._stop.set()
        try:
            self.front_end.mute()
        finally:
            self._thread.join()
            if self._failure is None:
                self.front_end.radio.note_request()

    def _run(self) -> None:
        scale = np.float32(self.front_end.tuned.tx_full_scale**-0.5)
        try:
            while not self._stop.is_set():
                if (chunk := self._stream.read(self.wanted())) is not None:
                    for block, time in self._work(chunk):
                        self._stream.write(
                            np.multiply(block.view(np.float32), scale).view(np.complex64), time
                        )
        except Exception as error:  # whatever it was, the next request reports it
            if not self._stop.is_set():
                self._fail(error)

    def _work(self, chunk: Chunk) -> Writes:
        with self._turn:
            self.front_end.radio.note_chunk(chunk)
            self.front_end.snapshots.offer(chunk.samples, self._tuning)
            count = chunk.time - self.now if chunk.samples is None else chunk.samples.shape[1]
            self.now = chunk.time + (0 if chunk.samples is None else count)
            _, samples, faults, reads = self._reads[-1] if self._reads[-1][-1] else self._reads.pop()
            self._reads.append(
                (chunk.clock_s, samples + count, faults + (chunk.overflowed or bool(chunk.unsent)), reads + 1)
            )
            for first, end in chunk.unsent:
                for kept in self.kept.values():
                    if first < kept.span[1] and kept.span[0] < end:
                        kept.fault = Gap("the frame reached the radio too late to be sent")
            writes = self.take(chunk)
            self._turn.notify_all()
            return writes

    def _fail(self, error: Exception) -> None:
        with self._turn:
            self._failure = error
            if isinstance(error, StreamError):
                self.front_end.radio.note_fault(error)
            self._turn.notify_all()
        with contextlib.suppress(Exception):  # the interlock has warned, and the server tries again
            self.front_end.mute()

    @contextlib.contextmanager
    def _between_reads(self, awaited: Callable[[], bool] = bool, wait_s: float = 0.0) -> Iterator[None]:
        with self._turn:
            self._turn.wait_for(lambda: awaited() or self._failure is not None, wait_s)
            if self._failure is not None:
                raise self._failure
            self.front_end.radio.note_request()
            yield

    def _progress(self) -> messages.Progress:
        following, free, locked = self.position()
        seconds, samples, faults, reads = (
            last - first for first, last in zip(self._reads[0], self._reads[-1], strict=True)
        )
        overrun_rate, rate_hz = faults / max(reads, 1), samples / seconds if seconds > 0 else 0.0
        elapsed = self.now // self.grid.period
        return messages.Progress(
            following, free, elapsed, locked, self.lost, self.bursts(), overrun_rate, rate_hz
        )

    def handle(self, request: messages.Request, check: Callable[[messages.Stage], None]) -> object:
        """Return the reply to one of `messages.IN_STREAM`. check: raises unless the node can use a design."""
        match request:
            case messages.AwaitLock(wait_s):
                return self._await_lock(wait_s)
            case messages.PlanSounding(number):
                return self._plan_sounding(number)
            case messages.FetchEstimates(number, wait_s):
                return self._fetch_estimates(number, wait_s)
            case messages.StageInStream():
                return self._stage(request, check)
            case messages.CommitAt():
                return self._commit(request)
        assert isinstance(request, messages.FetchFrame)
        return self._fetch_frame(request)

    def _await_lock(self, wait_s: float) -> messages.Progress:
        with self._between_reads(lambda: self.position()[2], wait_s):
            return self._progress()

    def _plan_sounding(self, number: int) -> messages.Order:
        with self._between_reads():
            if taken := number >= self.position()[1]:
                self.plan.soundings.append(number)
            return messages.Order(taken, self._progress())

    def _fetch_estimates(self, number: int, wait_s: float) -> messages.Estimates:
        with self._between_reads(lambda: self.position()[0] > number + 1, wait_s):
            if self.position()[0] <= number + 1:
                return messages.Estimates(False, self._progress())
            try:
                return messages.Estimates(True, self._progress(), self.estimates(number))
            except CaptureFault as fault:
                return messages.Estimates(True, self._progress(), fault=fault.kind, reason=str(fault))

    def _stage(
        self, request: messages.StageInStream, check: Callable[[messages.Stage], None]
    ) -> messages.Order:
        with self._between_reads():
            use, K = Use(request.design_id, request.scheme), self.grid.subbands
            if (design := request.design) is not None:
                check(design)
                if (len(design.matrix) if design.matrix.ndim == 3 else 1) != K:
                    raise InputError(
                        f"the stream was opened for {K} sub-bands, and the design has another number"
                    )
                use.matrix, use.sends, use.hears = (
                    None
                    if matrix is None
                    else np.array(matrix, np.complex64, order="C").reshape(K, *matrix.shape[-2:])
                    for matrix in (design.matrix, design.sends, design.hears)
                )
                use.sender = "source" if self.transmits else design.sender
            elif not (self.receives and self.transmits and use.scheme is Scheme.NO_RELAY):
                raise InputError("a design is missing; only a relay that stays silent needs none")
            self._staged = use
            return messages.Order(True, self._progress())

    def _commit(self, request: messages.CommitAt) -> messages.Order:
        with self._between_reads():
            if self._staged is None or self._staged.design_id != request.design_id:
                raise InputError(f"design {request.design_id} has not been staged")
            following, free, _ = self.position()
            if taken := request.number >= free:
                kept = range(request.keep_from, request.keep_from + request.keep)
                self.plan.commit(
                    self.bound(replace(self._staged, first=request.number, kept=kept)), following
                )
                self.kept.clear()
            return messages.Order(taken, self._progress())

    def _fetch_frame(self, request: messages.FetchFrame) -> messages.FrameReport:
        number = request.number
        with self._between_reads(lambda: self.is_over(number), request.wait_s):
            ready, progress = self.is_over(number), self._progress()
            kept = self.kept.get(number, Kept(Gap("the frame was lost in a gap")))
        if not ready:
            return messages.FrameReport(False, progress)
        if kept.fault:
            return messages.FrameReport(True, progress, kept.fault.kind, str(kept.fault))
        received = kept.detail(request.pilot_share) if kept.detail else None
        return messages.FrameReport(True, progress, sent=kept.sent, received=received, trips=kept.trips)

    def keep(self, use: Use, number: int, kept: Kept) -> None:
        """Hold on to a frame if it is one that the last commit has asked for."""
        if number in use.kept and use is self.plan.uses[-1]:
            self.kept[number] = kept

    def flat(self, symbols: np.ndarray) -> np.ndarray:
        """Return symbols as replies have them: without the axis of the sub-bands if there is only one."""
        return symbols if self.grid.subbands > 1 else symbols[0]
