"""Stands between a controller and its nodes. It shows each message to a judge, who may lose, delay or repeat it."""

import heapq
import itertools
import math
import queue
import re
import threading
import time
from contextlib import ExitStack

import zmq

from testbed.net import wire
from tests.faults.processes import ANY_PORT

_SHAPE = re.compile(rb'"shape":\[(\d+(?:,\d+)?)\]')


class Proxy(ExitStack):
    """judge(node, header) returns the delay of each copy to deliver: [0] for an undisturbed message.

    It runs in the proxy's thread, as does whatever is given to `later`.
    """

    def __init__(self, nodes, judge):
        super().__init__()
        self._judge, self._nodes = judge, dict(nodes)
        self._context = zmq.Context()
        self.callback(self._context.destroy, 0)
        self._fronts = {name: self._context.socket(zmq.ROUTER) for name in nodes}
        self.addresses = {}
        for name, front in self._fronts.items():
            front.bind(ANY_PORT)
            self.addresses[name] = front.getsockopt_string(zmq.LAST_ENDPOINT)
        self.liar = None
        """The node whose next reply with an array gets another shape."""
        self._backs = {}  # by node and the controller's socket
        self._due, self._order, self._moves = [], itertools.count(), queue.SimpleQueue()
        stop = threading.Event()
        thread = threading.Thread(target=self._run, args=[stop], daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(stop.set)

    def move(self, name, address):
        """Reach a node at another address from now on, or at none."""
        self._moves.put((name, address))

    def later(self, delay, action):
        heapq.heappush(self._due, (time.monotonic() + delay, next(self._order), action))

    def _run(self, stop):
        while not stop.is_set():
            while not self._moves.empty():
                name, self._nodes[name] = self._moves.get()
                for key in [key for key in self._backs if key[0] == name]:
                    self._backs.pop(key).close(0)
            while self._due and self._due[0][0] <= time.monotonic():
                heapq.heappop(self._due)[2]()
            sockets = {front: (name, None) for name, front in self._fronts.items()}
            sockets |= {back: key for key, back in self._backs.items()}
            for socket in zmq.select(list(sockets), [], [], 0.002 if self._due else 0.05)[0]:
                self._pass_on(*sockets[socket], socket.recv_multipart())

    def _pass_on(self, name, peer, frames):
        send = self._to_controller
        if peer is None:
            send, (peer, *frames) = self._to_node, frames
        try:
            header = wire.decode(frames).header
        except wire.WireError:  # from a controller that was interrupted between two frames
            return
        if name == self.liar and not header.op and (shape := _SHAPE.search(frames[0])):
            self.liar, count = None, math.prod(map(int, shape[1].split(b",")))
            frames[0] = frames[0].replace(shape[0], b'"shape":[%d,1,1]' % count, 1)
        for delay in self._judge(name, header):
            self.later(delay, lambda: send(name, peer, frames))

    def _to_controller(self, name, peer, frames):
        self._fronts[name].send_multipart([peer, *frames])

    def _to_node(self, name, peer, frames):
        if self._nodes[name] is None:
            return
        if (name, peer) not in self._backs:
            self._backs[name, peer] = self._context.socket(zmq.DEALER)
            self._backs[name, peer].sndhwm = 0
            self._backs[name, peer].connect(self._nodes[name])
        self._backs[name, peer].send_multipart(frames)
