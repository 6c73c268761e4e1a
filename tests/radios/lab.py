"""A whole emulated lab, and runs against it: by the real `testbed` command, or in the test's own process."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import yaml

from sim_backend.emulators.build import build_usb
from testbed.backend.child import ChildNode
from testbed.backend.emulate import emulated_lab
from testbed.backend.hosting import FREE_PORT, own_node
from testbed.runs import run
from testbed.settings import load_settings, settings_from
from testbed.settings.load import parse_changes
from tests.radios.rig import NODES, PATIENT_S, need, real_module
from tests.support import start

MIXED = ("nodes.relay.driver=soapy",)
QUICK = (
    "sim.antennas=1",
    "design.methods=direct",
    "waveform.frame_symbols=1024",
    "calibration.powers_db=[0]",
)
# The model B210 spends most of a trial waiting for timed starts. The driver doubles a delay that was too short.
PROMPT = tuple(f"nodes.{name}.soapy.start_delay_s=0.04" for name in NODES)
# The lease is long too, so that no test owes its silence to a lapse.
PATIENT = (
    "network.timeout_s=90",
    "network.lease_s=60",
    *(f"nodes.{name}.{driver}.timeout_s={PATIENT_S}" for name in NODES for driver in ("pluto", "soapy")),
)


class Lab(ExitStack):
    """Serves the devices from this process, so that a test can look into them. Writes config.yaml."""

    def __init__(self, folder, *overrides, real=()):
        super().__init__()
        settings = settings_from({"backend": "pluto"}, parse_changes([*PATIENT, *overrides]))
        need(*{settings.node(name).driver for name in NODES})
        for stack in real:
            real_module(stack)
        self.folder, self.emulated = folder, self.enter_context(emulated_lab(settings, real))
        self.enter_context(patch.dict(os.environ, self.emulated.environment))
        if real:
            ctypes.CDLL(build_usb(), ctypes.RTLD_GLOBAL)  # what LD_PRELOAD does for other processes
        self.bench = self.emulated.bench
        self.devices = self.bench.devices
        (folder / "config.yaml").write_text(yaml.safe_dump(self.emulated.tree))

    def settings(self, *overrides):
        return load_settings(self.folder / "config.yaml", overrides)

    @staticmethod
    def nodes_in_threads(children=()):
        """Return a context in which a bench starts child processes only for these nodes, and threads for the rest."""

        def start_node(name, settings):
            return (ChildNode if name in children else NodeInThread)(name, settings)

        return patch("testbed.backend.lab.ChildNode", start_node)

    def run(self, *overrides, children=()):
        """Run one trial into the folder `out`, with the controller in this process."""
        with self.nodes_in_threads(children):
            run.start(self.settings("trials=1", *overrides), self.folder / "out", lambda _: None)

    def start(self, *arguments):
        return self.enter_context(Command(self.folder, *arguments))

    def start_node(self, name):
        """Return a `testbed node`, and the setting that leads to it."""
        node = self.start("node", name, "--bind", "tcp://127.0.0.1:*", "--json")
        return node, f"nodes.{name}.address={json.loads(node.stdout.readline())['address']}"

    def serve(self, *names):
        """Serve these nodes from threads, and return the flags that lead a command to them."""
        nodes = {name: self.enter_context(NodeInThread(name, self.settings())) for name in names}
        return [f"--set=nodes.{name}.address={node.address()}" for name, node in nodes.items()]

    @contextmanager
    def held_on_air(self, command):
        """Wait until both senders are emitting samples, and hold the devices in that state."""
        while True:
            assert command.poll() is None, command.finish()[1]
            with self.devices["relay"].medium.lock:
                if all("samples" in self.devices[name].emissions() for name in NODES[:2]):
                    yield
                    return
            time.sleep(0.001)

    def assert_silent(self):
        assert is_silent(self.bench.status()), self.bench.status()
        assert not any(self.bench.air.on_air(name) for name in NODES)


class NodeInThread(ExitStack):
    """The node that a `ChildNode` runs, with its driver and its watchdog. It saves a process the imports."""

    def __init__(self, name, settings):
        super().__init__()
        self.callback(sys.setswitchinterval, sys.getswitchinterval())
        self._server, stop = self.enter_context(own_node(name, settings, FREE_PORT)), threading.Event()
        thread = threading.Thread(target=self._server.serve, args=[stop], name=name, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(stop.set)

    def address(self):
        return self._server.address

    def check(self, *, frozen=False):
        assert not frozen, "a thread cannot be replaced"


class Command(ExitStack):
    """`testbed` in the background. Leaving ends it."""

    def __init__(self, folder, *arguments):
        super().__init__()
        reading, writing = os.pipe()
        self._errors = self.enter_context(os.fdopen(reading))
        with os.fdopen(writing, "w") as errors:
            process = self.enter_context(start(*arguments, cwd=folder, stdout=subprocess.PIPE, stderr=errors))
        self.callback(process.send_signal, signal.SIGTERM)
        self.pid, self.stdout = process.pid, process.stdout
        self.poll, self.wait, self.send_signal = process.poll, process.wait, process.send_signal

    def finish(self):
        """Return the exit status and standard error, once all processes that share that have ended."""
        errors = self._errors.read()
        assert "Traceback" not in errors, errors
        return self.wait(), errors


def is_silent(status):
    """A silent device also has its gain down, lest a stray block or tone get out."""
    return all(device["silent"] and max(device["tx_gain_db"]) <= -89 for device in status.values())
