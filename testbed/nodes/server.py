"""A node's end of the wire: one controller at a time, each request taking effect once."""

import contextlib
import secrets
import threading
from collections import deque
from functools import partial

import zmq

from fdaf.dsp.faults import CaptureFault
from testbed.errors import InputError, RadioError, RadioLost, Recalibrated, StreamError
from testbed.net import messages, wire
from testbed.nodes.interlock import Interlock
from testbed.nodes.lease import Lease
from testbed.nodes.node import Node
from testbed.nodes.watched import Watchdog
from testbed.radios import library_log

POLL_MS = 50
MAX_WAITING = 16
CHECK_S = 0.4  # between two looks at the radio, which are also the signs of life that it gets


class NodeServer:
    """Serves a node, whose radio is `interlock`.

    The serving thread reads the socket and carries the requests out. While it is busy with one, a deputy
    reads in its place, so that slow work neither loses the lease nor delays the mute. A third thread looks at
    the radio, since a radio that has gone deaf must hold up neither of them.
    """

    def __init__(
        self,
        node: Node,
        interlock: Interlock,
        socket: zmq.Socket,
        longest_lease_s: float,
        watchdog: Watchdog | None = None,
    ) -> None:
        self._node, self._interlock, self._socket = node, interlock, socket
        self._lease = Lease(node.front_end.name, interlock, longest_lease_s)
        self._watchdog = watchdog
        if watchdog:
            interlock.when_delayed = partial(watchdog.feed, may_be_on=True, stuck=True)
        self._boot = secrets.token_hex(8)
        self._reading = threading.Lock()  # guards the socket and the queue
        self._waiting: deque[tuple[bytes, wire.Message]] = deque()  # the first is being carried out
        self._last_id, self._last_reply = 0, [b""]
        self.address = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def serve(self, stop: threading.Event) -> None:
        """Answer until `stop` is set. However this ends, the radio is muted."""
        done = threading.Event()
        helpers = [
            threading.Thread(target=job, args=[done], name=name, daemon=True)
            for name, job in (("deputy", self._watch), ("pulse", self._check_radio))
        ]
        for helper in helpers:
            helper.start()
        try:
            while not stop.is_set():
                self._serve_one()
        finally:
            self._lease.end()
            with contextlib.suppress(Exception):  # the interlock has warned of a mute that failed
                self._node.end_stream()
            done.set()
            for helper in helpers:
                helper.join()
            self._look_after_radio()

    def _check_radio(self, done: threading.Event) -> None:
        while not done.wait(CHECK_S):
            self._interlock.check()

    def _watch(self, done: threading.Event) -> None:
        while not done.wait(POLL_MS / 1000):
            if self._reading.acquire(blocking=False):
                try:
                    self._read(0)
                finally:
                    self._reading.release()

    def _serve_one(self) -> None:
        with self._reading:
            self._read(0 if self._waiting else POLL_MS)
        if self._waiting:
            peer, message = self._waiting[0]
            reply = self._answer(message)
            with self._reading:
                self._waiting.popleft()
                if reply:
                    self._socket.send_multipart([peer, *reply])
        elif self._interlock.stuck:
            self._lease.end()

    def _read(self, wait_ms: int) -> None:
        """Take in what has arrived, but not without end; and let the lease lapse if its time is up."""
        for _ in range(4 * MAX_WAITING):
            if not self._socket.poll(wait_ms):
                break
            wait_ms, peer = 0, self._socket.recv()
            try:
                self._admit(peer, wire.decode(wire.receive(self._socket)))
            except wire.WireError as error:
                refusal = wire.Refusal("malformed", str(error))
                self._socket.send_multipart([peer, *wire.encode(id=0, boot=self._boot, refusal=refusal)])
        self._look_after_radio()
        self._lease.runs()

    def _look_after_radio(self) -> None:
        if trouble := self._interlock.take_loss() or self._interlock.trouble():
            self._lease.void(trouble)
        if self._watchdog and self._watchdog.feed(
            may_be_on=self._interlock.may_be_on, stuck=self._interlock.overdue
        ):
            self._lease.void("its watchdog has muted its radio, since the node stood still")

    def _admit(self, peer: bytes, message: wire.Message) -> None:
        header = message.header
        if self._is_known(header):
            if header.op == "release" and header.id > self._last_id:
                self._lease.end()  # at once, whatever is still to be done before its turn
            if self._lease.renew() and header.op == "renew":
                self._socket.send_multipart([peer, *wire.encode(id=header.id, boot=self._boot)])
            elif header.op == "renew" and self._lease.voided:
                self._refuse(peer, header, self._lease.voided, messages.Lease(self._lease.acquired))
            elif header.op == wire.LAPSE and self._is_lapse_of_this_lease(message):
                self._lease.end()
        # The serving thread may be the one that is stuck, and the controller must not take the node for dead.
        if header.op in ("acquire", "describe") and (trouble := self._interlock.trouble()):
            self._refuse(peer, header, trouble)
            return
        queued = [(other.header.controller, other.header.id) for _, other in self._waiting]
        if (
            header.op not in ("renew", wire.LAPSE)
            and (header.controller, header.id) not in queued
            and len(queued) < MAX_WAITING
        ):
            self._waiting.append((peer, message))

    def _is_lapse_of_this_lease(self, message: wire.Message) -> bool:
        return (
            self._lease.runs()
            and message.read(message.header.body, messages.Lease).acquired == self._lease.acquired
        )

    def _refuse(self, peer: bytes, header: wire.Header, trouble: str, body: object = None) -> None:
        refusal = wire.Refusal(wire.RADIO_LOST, trouble)
        self._socket.send_multipart(
            [peer, *wire.encode(body, id=header.id, boot=self._boot, refusal=refusal)]
        )

    def _no_lease(self) -> wire.Refusal:
        return wire.Refusal("no_lease", self._lease.voided) if self._lease.voided else wire.NO_LEASE

    def _is_known(self, header: wire.Header) -> bool:
        return bool(header.controller) and header.controller == self._lease.controller

    def _answer(self, message: wire.Message) -> list[bytes] | None:
        header = message.header
        if self._is_known(header) and header.id <= self._last_id:  # a repeat, or one that was overtaken
            return self._last_reply if header.id == self._last_id else None
        try:
            body = self._dispatch(message.request(), header)
        except Exception as error:  # whatever it was, the node lives on
            body = self._refusal(error)
        recorded = self._node.front_end.radio.take_recorded()
        body, refusal = (None, body) if isinstance(body, wire.Refusal) else (body, None)
        log = library_log.take() if self._is_known(header) else ""
        snapshot = self._node.front_end.snapshots.take() if self._is_known(header) else None
        along = {"log": log, "snapshot": snapshot, "bursts": self._node.bursts}
        reply = wire.encode(body, recorded, id=header.id, boot=self._boot, refusal=refusal, **along)
        if self._is_known(header):
            self._last_id, self._last_reply = header.id, reply
        return reply

    def _dispatch(self, request: messages.Request, header: wire.Header) -> object:
        if isinstance(request, messages.Describe):
            description = self._node.front_end.describe()
            description.leased = self._lease.runs()
            return description
        if self._lease.runs() and not self._is_known(header):
            return wire.BUSY
        if isinstance(request, messages.Acquire) and header.controller:
            self._node.reset()
            description = self._node.front_end.describe()
            self._lease.take(header.controller, request.lease_s, header.id)
            return description
        if isinstance(request, messages.Release) and self._is_known(header):
            if self._lease.runs():
                self._lease.end()
            if self._interlock.stuck:
                self._interlock.trip()
            if self._interlock.stuck:
                return wire.Refusal("radio", "its radio cannot be muted, and may still be on; unplug it")
            return messages.Done()
        if not self._lease.runs():
            return self._no_lease()
        try:
            reply = self._node.handle(request)
        except Exception:
            if self._lease.runs():
                raise
        # If the radio was muted meanwhile, neither a result nor a fault means anything.
        return reply if self._lease.runs() else self._no_lease()

    def _refusal(self, error: Exception) -> wire.Refusal:
        match error:
            case wire.WireError():
                return wire.Refusal("malformed", str(error))
            case CaptureFault():
                return wire.Refusal(error.kind, str(error))
            case Recalibrated():
                # Every node's estimates are void. Any controller answers a lost lease with a new trial.
                self._lease.end()
                return wire.Refusal("no_lease", str(error))
            case RadioLost() if self._lease.runs():  # any controller answers a lost lease with a new trial
                self._lease.void(str(error))
                return self._no_lease()
            case RadioLost():
                return wire.Refusal(wire.RADIO_LOST, str(error))
            case StreamError():
                return wire.Refusal("gap", str(error))
            case InputError():
                return wire.Refusal("refused", str(error))
        with contextlib.suppress(Exception):  # a mute that fails is tried again when the node is idle
            self._node.reset()
        if isinstance(error, RadioError | OSError):
            return wire.Refusal("radio", str(error))
        return wire.Refusal("internal", repr(error))
