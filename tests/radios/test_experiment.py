"""The whole experiment, through the real libraries, against the emulators."""

import csv
import json
import math
import signal

import psutil
import pytest

from testbed.backend.lab import open_bench
from testbed.errors import InputError, TestbedError
from tests.lab import flags
from tests.radios.lab import MIXED, PATIENT, QUICK, Command, is_silent
from tests.radios.rig import BY_CTYPES, BY_PYTHON, NODES, eventually, need
from tests.support import cli, cli_json

# At the paper's levels most of the error is thermal noise, which would hide a driver's faults.
CLEAR = ("sim.noise_dbm=-55", "sim.gain_sd_db=-50", "sim.gain_rr_db=-15")
PDD = "design.methods=pdd"
ONE_TRIAL = ("--trials", 1, "--set", PDD, "--out", "out")
ENDLESS = ("run", "--trials", "10000", "--out", "out")


def record(folder):
    return json.loads((folder / "out/run.json").read_text())


def assert_agrees(folder, drivers, antennas):
    info = record(folder)
    assert (info["status"], info["emulated"], info["simulated"]) == ("complete", True, False)
    radios = [info["radios"][name] for name in NODES]
    assert [(radio["driver"], radio["kind"], radio["antennas"]) for radio in radios] == [
        (driver, "emulated", antennas) for driver in drivers
    ]
    assert all({"pluto": "libiio", "soapy": "SoapySDR"}[r["driver"]] in r["libraries"] for r in radios)
    (row,) = csv.DictReader((folder / "out/results.csv").read_text().splitlines())
    measured, predicted = float(row["mse_measured"]), float(row["mse_predicted"])
    assert measured < 0.15 * antennas  # A dead link has 1 for each stream, and predicts that well too.
    assert abs(10 * math.log10(measured / predicted)) < 0.5


@pytest.mark.parametrize(
    ("backend", "antennas", "profile", "faults"),
    [
        ("pluto", 1, "pluto", ["relay:timeout:10:2", "destination:dc_notch:0:1000"]),
        ("pluto", 2, "ideal", ["relay:short_read:12", "destination:disconnect:20"]),
        pytest.param(
            "soapy",
            2,
            "usrp",
            ["relay:wedge:12", "destination:gap:20", "source:late_burst:9"],
            marks=BY_PYTHON,
        ),
    ],
)
@pytest.mark.long_cases("python-pluto-2-ideal-faults1")
def test_measured_mse_is_within_half_a_decibel_despite_faults(
    binding, make_lab, backend, antennas, profile, faults
):
    lab = make_lab(
        f"backend={backend}",
        f"sim.antennas={antennas}",
        f"sim.profile={profile}",
        *CLEAR,
        "sim.noise_dbm=-63",
    )
    lab.emulated.inject(faults)
    lab.run(PDD)
    assert_agrees(lab.folder, [backend] * 3, antennas)
    for name, fault, *_ in (text.split(":") for text in faults):
        assert lab.devices[name].counts[fault]
    lab.assert_silent()


@BY_CTYPES
def test_a_trial_starts_again_when_a_radio_has_had_to_recalibrate(binding, make_lab, caplog):
    lab = make_lab(*MIXED, *CLEAR)
    lab.emulated.inject(["relay:wedge:16"])
    lab.run(PDD)
    assert "the relay has voided its estimates" in caplog.text
    assert "start the trial again" in caplog.text
    assert_agrees(lab.folder, ["pluto", "soapy", "pluto"], 2)


@BY_PYTHON
@pytest.mark.long
def test_a_mixed_lab_from_init_is_rehearsed_on_testbed_emulate(binding, tmp_path):
    need("pluto", "soapy")
    cli_json("init", "mixed", cwd=tmp_path)
    overrides = [f"--set={override}" for override in (*PATIENT, *CLEAR)]
    with Command(tmp_path, "emulate", "--config", "config.yaml", "--json", *overrides) as emulator:
        served = json.loads(emulator.stdout.readline())
        assert all("127.0.0.1:" in served["uris"][name] for name in NODES)
        assert "192.168" not in (tmp_path / served["config"]).read_text()
        status = tmp_path / served["status"]
        assert "tone" in json.loads(status.read_text())["source"]["emitting"]
        cli_json("run", "--config", served["config"], *ONE_TRIAL, cwd=tmp_path)
        eventually(lambda: is_silent(json.loads(status.read_text())))
        emulator.send_signal(signal.SIGINT)
        exit_status, errors = emulator.finish()
    assert_agrees(tmp_path, ["pluto", "soapy", "pluto"], 2)
    assert (exit_status, "source silent, relay silent, destination silent" in errors) == (130, True)
    assert not list(tmp_path.glob("emulated*"))


@pytest.mark.parametrize(
    "name", [pytest.param("SIGINT", marks=BY_PYTHON), pytest.param("SIGTERM", marks=BY_CTYPES)]
)
def test_a_signal_to_the_run_silences_every_transmitter(binding, make_lab, name):
    lab = make_lab(*MIXED)
    run = lab.start(*ENDLESS, *lab.serve("destination"))
    with lab.held_on_air(run):
        run.send_signal(signal.Signals[name])
    assert run.finish()[0] == 130
    lab.assert_silent()
    assert record(lab.folder)["status"] == "aborted"


def test_sigterm_to_a_node_of_its_own_silences_its_pluto(make_lab):
    lab = make_lab()
    node, address = lab.start_node("source")
    run = lab.start(*ENDLESS, "--set", address, *lab.serve("relay", "destination"))
    with lab.held_on_air(run):
        node.send_signal(signal.SIGTERM)
    assert node.finish()[0] == 130
    assert is_silent({"source": lab.devices["source"].status()})


@BY_CTYPES
def test_an_exception_in_one_node_silences_every_transmitter(binding, make_lab):
    lab = make_lab(*MIXED)
    lab.emulated.inject(["destination:reboot:2"])  # at a capture, with both senders on
    status, errors = lab.start(*ENDLESS, "--set=network.rejoin_s=0").finish()
    assert (status, "destination" in errors, "restarted" in errors) == (1, True, True)
    assert all(lab.devices[name].counts["blocks"] for name in NODES[:2])
    lab.assert_silent()
    assert record(lab.folder)["status"] == "failed"


def test_the_power_ramp_stops_short_of_the_ceiling_when_a_receiver_would_clip(make_lab, monkeypatch):
    lab = make_lab("sim.gain_rr_db=45")
    air, gains_on_air = lab.bench.air, []
    listen = air.receive

    def note_gain(*arguments):
        gains_on_air.append(max(lab.devices["relay"].tx_gains_db()))
        return listen(*arguments)

    monkeypatch.setattr(air, "receive", note_gain)
    with pytest.raises(TestbedError, match=r"relay's receiver.*clip") as raised:
        lab.run(PDD)
    assert raised.value.exit_status == 1
    assert -89 < max(gains_on_air) <= lab.settings().node("relay").max_tx_gain_db - 10
    lab.assert_silent()


def test_a_radio_sends_nothing_until_its_ceiling_and_bands_are_stated(make_lab):
    lab = make_lab()
    with (
        pytest.raises(InputError, match=r"relay\.bands_hz"),
        open_bench(lab.settings("nodes.relay.bands_hz=[]")),
    ):
        pass
    assert not any(device.counts["blocks"] for device in lab.devices.values())


def test_doctor_silences_the_pluto_of_a_killed_node(make_lab):
    lab = make_lab()
    run = lab.start(*ENDLESS)
    with lab.held_on_air(run):
        (source,) = (child for child in psutil.Process(run.pid).children() if "source" in child.cmdline())
        for process in (*source.children(), source):  # its watchdog first
            process.kill()
        run.send_signal(signal.SIGKILL)  # so that nothing but the doctor can mute it
    run.finish()  # The other nodes share its standard error, so this waits for them too.
    eventually(lambda: lab.devices["source"].status()["emitting"] == ["carrier"])
    assert is_silent({name: lab.devices[name].status() for name in NODES[1:]})
    assert cli_json("doctor", cwd=lab.folder)["ok"]
    lab.assert_silent()


def test_without_radio_libraries_sim_works_and_pluto_says_what_to_install(tmp_path):
    (tmp_path / "hidden").mkdir()
    for module in ("adi", "iio", "SoapySDR"):
        (tmp_path / f"hidden/{module}.py").write_text(
            f"open('imported', 'w').close()\nraise ModuleNotFoundError('No module named {module}')"
        )
    env = {"PYTHONPATH": str(tmp_path / "hidden")}
    simulated = cli_json("run", "--backend", "sim", *flags(*QUICK), *ONE_TRIAL, cwd=tmp_path, env=env)
    assert simulated["status"] == "complete"
    assert not (tmp_path / "imported").exists()
    done = cli("run", "--backend", "pluto", cwd=tmp_path / "hidden")  # Python looks in that folder first.
    (message,) = done.stderr.splitlines()
    assert (done.returncode, "libiio0" in message, "fdaf-testbed[pluto]" in message) == (1, True, True)
    assert not (tmp_path / "hidden/runs").exists()
