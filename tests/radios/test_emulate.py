"""`testbed emulate -- COMMAND`"""

import json
import os
import signal
import sys

import pytest

from sim_backend.emulators import stacks
from sim_backend.emulators.build import BuildError
from testbed.backend import isolated
from testbed.errors import TestbedError
from testbed.radios.drivers import open_radio
from testbed.settings import load_settings
from tests.radios.lab import Command, is_silent
from tests.radios.rig import NODES, eventually, need, real_module
from tests.support import COMMAND, cli

PYTHON = (sys.executable, "-c")


def test_the_command_reaches_the_emulators_and_not_the_labs_own_radios(tmp_path):
    need("pluto")
    (tmp_path / "config.yaml").write_text("backend: pluto\nnodes:\n  relay: {uri: 'ip:127.0.0.1:1'}\n")
    done = cli("emulate", "--", *COMMAND, "doctor", "--json", cwd=tmp_path)
    radios = [check["message"] for check in json.loads(done.stdout)["checks"] if check["check"] == "radio"]
    assert (done.returncode, ["emulated" in radio for radio in radios]) == (0, [True] * 3)
    assert not list(tmp_path.glob("emulated*"))


@pytest.mark.parametrize(
    ("code", "status"), [("raise SystemExit(7)", 7), ("import os; os.kill(os.getpid(), 9)", 137)]
)
def test_its_exit_status_is_the_commands(tmp_path, code, status):
    assert cli("emulate", "--", *PYTHON, code, cwd=tmp_path).returncode == status


def test_a_signal_goes_to_the_command_and_the_emulators_outlast_it(tmp_path):
    code = (
        "import os, signal, sys, time\n"
        "signal.signal(15, lambda *_: (time.sleep(0.3), sys.exit(5 + os.path.exists('emulated.yaml'))))\n"
        "print('ready', flush=True); time.sleep(100)"
    )
    with Command(tmp_path, "emulate", "--", *PYTHON, code) as emulator:
        assert emulator.stdout.readline() == b"ready\n"
        emulator.send_signal(signal.SIGTERM)
        assert emulator.finish()[0] == 6


def test_without_a_command_it_serves_until_interrupted_and_shows_what_is_emitted(tmp_path):
    need("pluto")
    with Command(tmp_path, "emulate", "--json") as emulator:
        served = json.loads(emulator.stdout.readline())
        settings, status = load_settings(tmp_path / served["config"]), tmp_path / served["status"]
        assert "tone" in json.loads(status.read_text())["source"]["emitting"]
        for name in NODES:
            assert settings.node(name).uri == served["uris"][name]
            assert served["uris"][name].startswith("ip:127.0.0.1:")
            open_radio("pluto", served["uris"][name], 1).close()
        eventually(lambda: is_silent(json.loads(status.read_text())))
        emulator.send_signal(signal.SIGINT)
        exit_status, errors = emulator.finish()
    assert (exit_status, "source silent, relay silent, destination silent" in errors) == (130, True)
    assert not list(tmp_path.glob("emulated*"))


def test_a_real_stack_runs_in_a_network_of_its_own_with_loopback_alone(tmp_path):
    real_module("uhd")
    code = (
        "import json, os; from sim_backend.emulators.isolation import is_isolated\n"
        "print(json.dumps([os.readlink('/proc/self/ns/net'), is_isolated()]))"
    )
    network, alone = json.loads(cli("emulate", "--stack=uhd", "--", *PYTHON, code, cwd=tmp_path).stdout)
    assert (network != os.readlink("/proc/self/ns/net"), alone) == (True, True)  # noqa: PTH115


def test_where_no_namespace_can_be_made_it_refuses_and_says_why(monkeypatch):
    def refused():
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(isolated, "isolate", refused)
    with pytest.raises(TestbedError, match=r"searches the network.*Operation not permitted.*user namespaces"):
        isolated.leave_network(["uhd"])


def test_every_missing_package_is_named_at_once(monkeypatch):
    monkeypatch.setattr(stacks, "_find", lambda _: None)
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(
        BuildError, match=r"apt-get install --no-install-recommends soapysdr0.8-module-uhd g\+\+"
    ):
        stacks.find_modules(["uhd"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--stack=uhd"], "-- testbed run"),
        (["--stack=udh", "--", "true"], "choose from uhd, plutosdr"),
        (["--stack=uhd", "--backend=pluto", "--", "true"], "no node would use it"),
        (["--json", "--", "true"], "give --json to that command"),
        (["--", "no-such-program"], "cannot run no-such-program"),
    ],
)
def test_a_mistake_is_named(tmp_path, arguments, words):
    if "--backend=pluto" in arguments:
        real_module("uhd")
    done = cli("emulate", *arguments, cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr
