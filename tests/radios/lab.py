"""A whole emulated lab, and the real `testbed` command against it."""

import json
import os
import subprocess
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import yaml

from testbed.backend.emulate import emulated_lab
from testbed.settings import load_settings, settings_from
from testbed.settings.load import parse_changes
from tests.radios.rig import NODES, PATIENT_S, need, real_module
from tests.support import COMMAND

MIXED = ("nodes.relay.driver=soapy",)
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
        self.bench = self.emulated.bench
        self.devices = self.bench.devices
        (folder / "config.yaml").write_text(yaml.safe_dump(self.emulated.tree))

    def settings(self, *overrides):
        return load_settings(self.folder / "config.yaml", overrides)

    def start(self, *arguments):
        return self.enter_context(Command(self.folder, *arguments))

    def start_node(self, name):
        """Return a `testbed node`, and the setting that leads to it."""
        node = self.start("node", name, "--bind", "tcp://127.0.0.1:*", "--json")
        return node, f"nodes.{name}.address={json.loads(node.stdout.readline())['address']}"

    @contextmanager
    def held_on_air(self, command):
        """Wait until both senders are emitting samples, and hold the devices in that state."""
        while True:
            assert command.poll() is None, command.communicate()[1]
            with self.devices["relay"].medium.lock:
                if all("samples" in self.devices[name].emissions() for name in NODES[:2]):
                    yield
                    return
            time.sleep(0.001)

    def assert_silent(self):
        assert is_silent(self.bench.status()), self.bench.status()
        assert not any(self.bench.air.on_air(name) for name in NODES)


class Command(subprocess.Popen):
    """`testbed` in the background. Leaving ends it."""

    def __init__(self, folder, *arguments):
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        super().__init__([*COMMAND, *arguments], cwd=folder, text=True, **pipes)

    def finish(self):
        """Return the exit status and standard error."""
        errors = self.communicate()[1]
        assert "Traceback" not in errors, errors
        return self.returncode, errors

    def __exit__(self, *exception):
        self.terminate()
        super().__exit__(*exception)


def is_silent(status):
    """A silent device also has its gain down, lest a stray block or tone get out."""
    return all(device["silent"] and max(device["tx_gain_db"]) <= -89 for device in status.values())
