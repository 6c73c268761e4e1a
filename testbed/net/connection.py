"""One socket from the controller to a node, and what its handshakes say about the keys."""

import contextlib
import itertools

import zmq
from zmq.utils.monitor import parse_monitor_message

from testbed.errors import InputError
from testbed.net import keys, wire
from testbed.settings.lab import NetworkSettings

_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_DROPPED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_DROPS_THAT_TELL = 5  # a node that dies during a handshake drops it too, but only once
_MOST_REPLIES = 64
_NUMBERS = itertools.count()


class Connection:
    """Never blocks. What cannot be sent now is dropped, and the caller repeats it."""

    def __init__(self, name: str, address: str, network: NetworkSettings) -> None:
        self.name, self.address, self._network = name, address, network
        curve = network.keys and (
            keys.public_key(network.keys, name),
            *keys.own_pair(network.keys, network.controller),
        )
        self.socket = zmq.Socket(zmq.Context.instance(), zmq.DEALER)
        self.socket.linger, self.socket.maxmsgsize, self.socket.sndhwm = 0, wire.MAX_MESSAGE_BYTES, 8
        self.socket.rcvhwm = 4
        # After an outage TCP would wait for minutes before it tries again. A new connection does not.
        self.socket.tcp_maxrt = self.socket.connect_timeout = round(2000 * max(network.lease_s, 1))
        if curve:
            self.socket.curve_serverkey, self.socket.curve_publickey, self.socket.curve_secretkey = curve
        events = f"inproc://monitor-{next(_NUMBERS)}"
        self.socket.monitor(events, _FAILURES | _DROPPED | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._monitor = zmq.Socket(zmq.Context.instance(), zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would stop all of ZeroMQ, and so the heartbeat
        self._monitor.connect(events)
        self._drops, self._met = 0, False
        self._trouble: str | None = None
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"nodes.{name}.address: {address} cannot be used: {error.strerror}") from None

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close()

    def send(self, frames: list[bytes]) -> None:
        with contextlib.suppress(zmq.Again):
            self.socket.send_multipart(frames, zmq.NOBLOCK)

    def take_replies(self) -> list[list[bytes]]:
        """Return the headers of those that have come, but not without end."""
        replies: list[list[bytes]] = []
        while len(replies) < _MOST_REPLIES and self.socket.poll(0):
            replies.append([wire.receive(self.socket)[0][: wire.MAX_HEADER_BYTES + 1]])
        return replies

    def key_trouble(self) -> str | None:
        """Return why the node turns this controller away, if it does."""
        while self._monitor.poll(0):
            event = parse_monitor_message(self._monitor.recv_multipart())["event"]
            self._drops += event == _DROPPED
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._met, self._trouble = True, None
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._trouble = (
                    f"does not allow the key {self._network.controller!r}. Copy {self._network.controller}.key to "
                    "the node's network.keys, and list it in its network.allowed_controllers"
                )
            # Once the keys have worked, a dropped handshake is rather a tunnel whose node is down.
            elif event & _FAILURES or (self._drops >= _DROPS_THAT_TELL and not self._met):
                self._trouble = "breaks off the handshake" + (
                    f": {self.name}.key here is not the node's key, or the node uses none. Copy it again, and set "
                    "network.keys on both sides"
                    if self._network.keys
                    else ". If it uses keys, set network.keys here too"
                )
        return self._trouble
