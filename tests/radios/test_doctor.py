"""`testbed doctor` and `testbed emulate`, and the nodes that they meet."""

import json
import signal

import pytest

from testbed.backend.emulate import emulated_lab
from testbed.doctor import examine
from testbed.errors import InputError, RadioError
from testbed.radios.pluto import library as iio_library
from testbed.settings import Settings, settings_from
from tests.radios.lab import MIXED
from tests.radios.rig import BY_CTYPES, BY_PYTHON, NODES
from tests.support import cli


def failures(settings):
    return {(found.node, found.check): found.message for found in examine(settings) if not found.ok}


@pytest.mark.usefixtures("brief_listening")
def test_a_sound_lab_passes_and_ends_muted_with_nothing_sent(binding, make_lab):
    lab = make_lab(*MIXED)
    assert "tone" in lab.devices["source"].emissions()
    findings = examine(lab.settings())
    assert all(finding.ok for finding in findings)
    assert [finding.node for finding in findings if finding.check == "capture"] == list(NODES)
    assert not any(device.counts["blocks"] for device in lab.devices.values())
    lab.assert_silent()


def test_all_failures_are_listed_at_once_each_with_its_remedy(binding, make_lab):
    lab = make_lab(*MIXED, "sim.antennas=1")
    lab.devices["relay"].inject("unlocked", times=10**9)
    changes = (
        "radio.frequency_hz=5.8e9",
        "nodes.source.antennas=2",
        "nodes.relay.max_tx_gain_db=null",
        "nodes.relay.soapy={clock_source: external, timeout_s: 0.05}",
        "network.timeout_s=50",
    )
    done = cli("doctor", "--json", *(f"--set={change}" for change in changes), cwd=lab.folder)
    result = json.loads(done.stdout)
    found = {
        (check["node"], check["check"]): check["message"] for check in result["checks"] if not check["ok"]
    }
    remedies = {
        ("source", "permission"): "change radio.frequency_hz",
        ("source", "timeouts"): "raise network.timeout_s",
        ("source", "radio"): "2r2t.sh",
        ("relay", "permission"): "nodes.relay.max_tx_gain_db",
        ("relay", "reference"): "10 MHz cable",
        ("destination", "timeouts"): "raise network.timeout_s",
        ("destination", "ranges"): "choose 325000000 to 3800000000",
    }
    assert (done.returncode, result["ok"], found.keys()) == (1, False, remedies.keys())
    assert all(remedy in found[key] for key, remedy in remedies.items())
    lab.assert_silent()


@pytest.mark.usefixtures("brief_listening")
def test_a_shared_an_unreachable_and_a_stalling_radio_are_named(make_lab):
    lab = make_lab()
    lab.devices["destination"].inject("timeout")
    found = failures(lab.settings(f"nodes.relay.uri={lab.bench.uris['source']}"))
    assert "same address or uri as the source" in found["relay", "radio"]
    assert "stalled" in found["destination", "radio"]
    lab.bench.servers["relay"].close()
    assert "cannot connect" in failures(lab.settings())["relay", "radio"]


@BY_CTYPES
@pytest.mark.usefixtures("brief_listening")
def test_a_pluto_behind_soapysdr_is_examined_in_a_process_of_its_own(binding, make_lab):
    lab = make_lab(*MIXED)
    uri = f"driver=plutosdr,uri={lab.bench.uris['source']}"  # The tests load no such module.
    found = failures(lab.settings("nodes.source.driver=soapy", f"nodes.source.uri={uri}"))
    assert found.keys() == {("source", "radio")}
    assert "no module for driver=plutosdr" in found["source", "radio"]


def test_a_missing_library_is_named_once_and_the_other_checks_go_on(monkeypatch):
    def missing():
        raise RadioError("install it")

    monkeypatch.setattr(iio_library, "load", missing)
    found = failures(settings_from({"backend": "pluto", "design": {"streams": 2}}))
    assert found.keys() == {
        ("this host", "libraries"),
        ("source", "permission"),
        ("relay", "permission"),
        ("lab", "design"),
        *((name, "radio") for name in NODES),
    }


@pytest.mark.usefixtures("brief_listening")
def test_the_simulator_passes_but_not_in_the_place_of_real_radios(make_lab):
    assert not failures(Settings())
    assert "--backend" in failures(make_lab().settings("backend=sim"))["lab", "backend"]


@BY_PYTHON
@pytest.mark.usefixtures("brief_listening")
def test_a_running_node_is_asked_and_left_alone_and_a_dead_ones_radio_is_muted(binding, make_lab):
    lab = make_lab(*MIXED)
    node, address = lab.start_node("source")
    assert not failures(lab.settings(address))
    assert not lab.devices["source"].counts["rx_tunes"]
    found = failures(lab.settings(address, "nodes.source.antennas=1", "radio.frequency_hz=915e6"))
    assert "2 antennas, not 1" in found["source", "node"]
    assert "bands_hz" in found["source", "permission"]
    assert f"in use by process {node.pid}" in failures(lab.settings())["source", "radio"]

    node.send_signal(signal.SIGKILL)
    node.wait()
    with lab.devices["source"].medium.lock:
        lab.devices["source"].boot()
    assert "testbed node source" in failures(lab.settings(address, "network.timeout_s=0.3"))["source", "node"]
    lab.assert_silent()


def test_wifi_is_heard_through_libiio_and_at_a_running_node_only_when_asked(make_lab):
    bands = [f"nodes.{name}.bands_hz=[[2.435 GHz, 2.458 GHz]]" for name in NODES[:2]]
    wifi = ("sim.room.wifi_duty_percent=30", "sim.room.wifi_dbm=-50")
    lab = make_lab("sim.antennas=1", "sim.noise_dbm=-80", *wifi, *bands)
    chosen = lab.settings(lab.start_node("relay")[1])
    for listen, words in ((False, "--listen"), (True, "2440 MHz is busy")):
        heard = {found.node: found.message for found in examine(chosen, listen) if found.check == "band"}
        assert (words in heard["relay"], "2440 MHz is busy" in heard["destination"]) == (True, True)
        assert heard["lab"].endswith("set radio.frequency_hz to 2455 MHz")
    lab.assert_silent()


@pytest.mark.parametrize(
    ("changes", "fault", "words"),
    [
        ({"sim.antennas": 3}, "", "needs 3 antennas"),
        ({"backend": "pluto", "nodes.relay.driver": "sim"}, "", "only pluto and soapy"),
        ({"sim.fault": "drift"}, "", "use --fault"),
        ({}, "relays:stall", "one of source, relay"),
        ({}, "relay:late_burst", "choose from stall"),
    ],
)
def test_emulate_names_what_it_cannot_do(changes, fault, words):
    with pytest.raises(InputError, match=words), emulated_lab(settings_from({}, changes)) as lab:
        lab.inject([fault])


def test_emulate_overwrites_no_file_of_the_users(tmp_path):
    (tmp_path / "config.yaml").write_text("trials: 3\n")
    done = cli("emulate", "--out", "config.yaml", cwd=tmp_path)
    assert (done.returncode, "--out" in done.stderr) == (2, True)
    assert (tmp_path / "config.yaml").read_text() == "trials: 3\n"
