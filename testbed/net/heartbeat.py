"""Renews a controller's leases from a thread and sockets of its own, for as long as the experiment can go on."""

import contextlib
import logging
import threading
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from testbed.net import messages, wire
from testbed.net.connection import Connection
from testbed.progress import is_working
from testbed.settings.lab import NetworkSettings

log = logging.getLogger(__name__)
INTERVAL_S = 0.1


@dataclass(frozen=True)
class Loss:
    """Why the leases cannot go on. node: which is to blame, if any. silent: it does not answer at all."""

    reason: str
    node: str = ""
    silent: bool = False


@dataclass
class _Leases:
    """acquired: the id of the request that took them. unanswered: beats in a row, by node."""

    acquired: int
    unanswered: dict[str, int]
    troubles: dict[str, str] = field(default_factory=dict)
    ended: Loss | None = None


class Heartbeat:
    """Beats are counted, not the clock, so that a suspended controller does not blame its nodes.

    on_air: whether a transmitter may be on. Only then does a loss end the leases without waiting for the controller.
    """

    def __init__(self, addresses: Mapping[str, str], network: NetworkSettings, token: str) -> None:
        self._addresses, self._network, self._token = addresses, network, token
        self._interval_s = min(INTERVAL_S, network.lease_s / 4)
        self._renew = wire.encode(id=0, controller=token, op="renew")
        self._stop = threading.Event()
        self._leases: _Leases | None = None
        self._asker, self._idle_beats = threading.get_ident(), 0
        self.beating = self.on_air = False
        with ExitStack() as stack:
            self._connections = {
                name: stack.enter_context(closing(Connection(name, address, network)))
                for name, address in addresses.items()
            }
            thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._stop.set)
            self.close = stack.pop_all().close

    def listen(self, acquired: int | None) -> None:
        """Start or stop counting unanswered beats. Only a node that has granted the lease answers."""
        self._leases = None if acquired is None else _Leases(acquired, dict.fromkeys(self._connections, 0))

    def note_progress(self) -> None:
        self._asker, self._idle_beats = threading.get_ident(), 0

    def no_answer(self, name: str, seconds: float) -> Loss:
        return Loss(
            f"the {name} at {self._addresses[name]} has not answered for {seconds:g} s; "
            f"check that `testbed node {name}` runs there, and the network",
            name,
            silent=True,
        )

    def lost(self) -> Loss | None:
        """Return what has gone wrong with the leases, if anything."""
        if (leases := self._leases) is None:
            return None
        if leases.ended:
            return leases.ended
        for name, trouble in list(leases.troubles.items()):
            return Loss(f"{name}: {trouble}", name)
        for name, beats in leases.unanswered.items():
            if beats >= round(self._network.lease_s / self._interval_s):
                return self.no_answer(name, self._network.lease_s)
        # A long lease is a wish for patience.
        stall_s = max(self._network.stall_s, self._network.lease_s)
        if self.on_air and self._idle_beats * self._interval_s > stall_s:
            return Loss(
                f"the controller has made no progress for {stall_s:g} s with the transmitters on; "
                "check its disk, or raise network.stall_s"
            )
        return None

    def _run(self) -> None:
        while not self._stop.wait(self._interval_s):
            self._idle_beats = 0 if is_working(self._asker) else self._idle_beats + 1
            beat, leases = self._renew, self._leases
            for name, connection in self._connections.items():
                connection.key_trouble()  # drains its monitor
                replies = connection.take_replies()
                if leases:
                    self._hear(leases, name, replies)
            if leases and not leases.ended and self.on_air and (loss := self.lost()):
                leases.ended = loss
                if self._idle_beats > 2:  # or else the controller says so itself
                    log.warning("%s. Muting the nodes", loss.reason)
            if leases and leases.ended:
                beat = wire.encode(
                    messages.Lease(leases.acquired), id=0, controller=self._token, op=wire.LAPSE
                )
            if self.beating:
                for connection in self._connections.values():
                    connection.send(beat)

    @staticmethod
    def _hear(leases: _Leases, name: str, replies: list[list[bytes]]) -> None:
        leases.unanswered[name] = 0 if replies else leases.unanswered[name] + 1
        for frames in replies:
            with contextlib.suppress(wire.WireError):
                message = wire.decode(frames)
                refusal = message.header.refusal
                if refusal and message.read(message.header.body, messages.Lease).acquired == leases.acquired:
                    leases.troubles[name] = refusal.message
