"""Nodes in threads of the test, and a controller that sends whatever the test wants."""

import time
from contextlib import ExitStack

import zmq

from fdaf.dsp.probe import Probe
from fdaf.dsp.sync import SyncOptions
from testbed.backend import simulated
from testbed.backend.hosting import FREE_PORT, node_in_thread
from testbed.backend.lab import LabSurroundings
from testbed.controller.bench import Bench
from testbed.net import messages, wire
from testbed.net.client import Client
from testbed.radios.base import Tuning
from testbed.settings import settings_from

PATIENCE_S = 30
TINY = {
    "sim.antennas": 2,
    "waveform.frame_symbols": 1024,
    "sounding.pilot_symbols": 128,
    "calibration.powers_db": [0],
    "design.methods": ["direct"],
    "measurement.frames": 1,
    "measurement.diagnose": False,
}
PREPARE = messages.Prepare(1024, 15, "gaussian", SyncOptions())
TUNE = messages.Tune(Tuning(2.44e9, 2.5e6, -10, 0))


def until(condition, seconds=PATIENCE_S):
    """Wait for `condition` to hold, or fail."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(0.01)


def probe(sender="source", power=0.5):
    return messages.SendProbe(Probe(sender, 1, 2, power, 1024))


class Peer:
    """A controller with no heartbeat, no repeats and no manners."""

    def __init__(self, socket, token):
        self.socket, self.token, self.id = socket, token, 0

    def frames(self, request):
        self.id += 1
        return wire.encode(request, id=self.id, controller=self.token, op=wire.op_name(type(request)))

    def send(self, request):
        self.socket.send_multipart(self.frames(request))

    def reply(self):
        assert self.socket.poll(1000 * PATIENCE_S), "no reply"
        return wire.decode(self.socket.recv_multipart()).header

    def exchange(self, frames):
        self.socket.send_multipart(frames)
        return self.reply()

    def ask(self, request):
        """Return the kind of the refusal, or None."""
        refusal = self.exchange(self.frames(request)).refusal
        return refusal and refusal.kind

    def renew(self):
        self.socket.send_multipart(wire.encode(id=0, controller=self.token, op="renew"))

    def beat(self):
        self.renew()
        assert self.reply().id == 0

    def key_up(self, sender="source"):
        for request in (messages.Acquire(60), PREPARE, TUNE, probe(sender)):
            assert self.ask(request) is None


class Rig(ExitStack):
    """A simulated air, on which the test starts and stops the nodes."""

    def __init__(self, changes):
        super().__init__()
        self.settings = settings_from({}, {**TINY, "network.lease_s": 60, **changes})
        self.air = simulated.make_air(self.settings)
        self.addresses, self.radios = {}, {}
        self._running = {name: self.enter_context(ExitStack()) for name in self.settings.node_names}

    def start(self, *names):
        for name in names or self.settings.node_names:
            self.radios[name], node = simulated.simulated_radio(self.air, name, self.settings.node(name))
            self.addresses[name] = self._running[name].enter_context(
                node_in_thread(
                    name, self.radios[name], node, self.settings.network, self.addresses.get(name, FREE_PORT)
                )
            )
        return self

    def stop(self, name):
        self._running[name].close()

    def peer(self, name="source", token="one"):
        socket = self.enter_context(zmq.Socket(zmq.Context.instance(), zmq.DEALER))
        socket.linger = 0
        socket.connect(self.addresses[name])
        return Peer(socket, token)

    def client(self, **changes):
        network = self.settings.network.model_copy(update=changes)
        return self.enter_context(Client(self.addresses, network))

    def bench(self):
        return Bench(self.client(), self.settings, LabSurroundings(self.air))

    def senders_on_air(self):
        return {name for name in ("source", "relay") if self.air.on_air(name)}
