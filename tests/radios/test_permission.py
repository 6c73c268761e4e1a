"""No transmitter is tuned, and so none calibrates itself, unless it may transmit there today."""

import json
import shutil
from contextlib import nullcontext

import pytest
import yaml

from testbed.backend.limits import Limits
from testbed.doctor import examine
from testbed.errors import InputError, RadioError, TestbedError
from testbed.radios.pluto import bare
from testbed.runs import run
from testbed.settings import settings_from
from testbed.sweep import run as sweep
from testbed.sweep.cluster import Where
from testbed.sweep.plan import Request, make_plan
from tests.radios.lab import MIXED, QUICK
from tests.radios.rig import BY_CTYPES, NODES, TUNING
from tests.support import ROOT, cli, cli_json

ISM = [[2.4e9, 2.4835e9]]
IN_ISM = [f"nodes.{name}.bands_hz={ISM}" for name in NODES[:2]]


def tuned(lab):
    return {
        name: (device.counts["tx_tunes"], len(device.calibrations_hz)) for name, device in lab.devices.items()
    }


@pytest.mark.usefixtures("brief_listening")
def test_the_doctor_tunes_no_transmitter_whose_permission_has_failed(make_lab):
    lab = make_lab(*IN_ISM)
    findings = examine(lab.settings("radio.frequency_hz=1.44 GHz"))
    assert [(one.node, one.check) for one in findings if not one.ok] == [
        ("source", "permission"),
        ("relay", "permission"),
    ]
    assert [one.node for one in findings if one.check == "capture"] == list(NODES)
    assert tuned(lab) == dict.fromkeys(NODES, (0, 0))


@BY_CTYPES
@pytest.mark.usefixtures("brief_listening")
def test_the_oscillator_must_lie_in_the_band_for_the_doctor_and_for_a_run(binding, make_lab):
    lab = make_lab(*QUICK, *MIXED, "nodes.relay.soapy.lo_offset_hz=9e6")
    words = "transmit oscillator, at 2449 MHz, lies outside the relay's bands_hz"
    assert [words in one.message for one in examine(lab.settings()) if not one.ok] == [True]
    with pytest.raises(InputError, match=words):
        lab.run()
    assert not any(device.counts["blocks"] for device in lab.devices.values())
    assert lab.devices["relay"].counts["tx_tunes"] == 0


def test_a_run_calibrates_each_transmitter_once_in_its_band_and_never_the_destinations(make_lab):
    lab = make_lab(*QUICK, "radio.frequency_hz=915 MHz")
    assert cli_json("run", "--backend=pluto", "--trials=2", cwd=lab.folder)["emulated"] is True
    status = lab.bench.status()
    assert [status[name]["calibrations_hz"] for name in NODES] == [[915e6], [915e6], []]
    assert lab.devices["destination"].counts["tx_tunes"] == 0
    assert {device.values["iio:device0", "", "", "calib_mode"] for device in lab.devices.values()} == {"auto"}


def test_the_model_pluto_calibrates_where_adis_driver_does(make_rig):
    rig = make_rig("pluto")
    retune, new_filter = (b"altvoltage1", b"frequency"), (b"voltage0", b"rf_bandwidth", b"2000000")
    assert bare.write(rig.uri, (*retune, b"2400000000"), (*retune, b"1440000000"), new_filter)
    assert rig.device.calibrations_hz == [1.44e9, 1.44e9]
    assert bare.hold_calibration_off(rig.uri, True)
    assert bare.write(rig.uri, (*retune, b"915000000"), new_filter)
    assert rig.device.calibrations_hz == [1.44e9, 1.44e9]


def test_a_pluto_calibrates_again_only_far_from_its_last_calibration(make_rig):
    rig = make_rig("pluto")
    radio = rig.ready()
    for frequency_hz in (2.5e9, 2.56e9, 2.6e9):
        radio.configure(**TUNING | {"frequency_hz": frequency_hz})
    assert rig.device.calibrations_hz == [2.44e9, 2.56e9]


@BY_CTYPES
@pytest.mark.parametrize("model", ["pluto", "b210", "soapy-pluto", "uhd", "plutosdr"])
@pytest.mark.parametrize("transmits", [True, False])
def test_every_driver_leaves_a_receivers_transmitter_alone(binding, make_rig, model, transmits):
    rig = make_rig(model)
    radio = rig.open(transmits=transmits)
    # UHD tunes and calibrates a B210 while it opens it, which no program can prevent.
    tunes, earlier = rig.device.counts["tx_tunes"], len(rig.device.calibrations_hz)
    radio.configure(**TUNING | {"frequency_hz": 915e6})
    radio.capture(1000)
    calibrated = {round(hertz, -3) for hertz in rig.device.calibrations_hz[earlier:]}
    if transmits:
        assert calibrated <= {915e6}
        assert rig.device.counts["tx_tunes"] > tunes
    else:
        assert not calibrated
        if model == "uhd":  # at a new clock UHD locks the oscillator again, where it stood
            assert rig.device.chip.lo_hz["tx"] == pytest.approx(rig.device.calibrations_hz[-1])
        else:
            assert rig.device.counts["tx_tunes"] == tunes
        with pytest.raises(RadioError, match="only to receive"):
            radio.transmit(rig.block())
    assert rig.silent


def ignore(*_):
    pass


def no_progress(*_):
    return nullcontext(ignore)


def begin(command, settings, out):
    """Do as the command does, with the config.yaml of this folder."""
    if command == "run":
        run.start(settings, out, ignore)
    elif command == "track":
        run.track(settings, out, 1, ignore)
    else:
        sweep.start(make_plan(Request(None, None, {}, ["seed=1"], False)), out, Where(0), no_progress)


def resume(command, out):
    if command == "run":
        run.resume(out, ignore)
    elif command == "track":
        run.resume_tracking(out, None, ignore)
    else:
        sweep.resume(out, Request(None, None, {}, (), False), Where(0), no_progress)


@pytest.mark.parametrize("command", ["run", "track", "sweep"])
def test_resuming_keeps_to_todays_limits(make_lab, monkeypatch, command):
    lab = make_lab(*QUICK, "trials=1", "measurement.frames=1", "network.rejoin_s=0")
    config, out, elsewhere = (lab.folder / name for name in ("config.yaml", "out", "elsewhere"))
    elsewhere.mkdir()
    monkeypatch.chdir(lab.folder)
    lab.enter_context(lab.nodes_in_threads())
    lab.devices["destination"].inject("reboot")
    with pytest.raises(TestbedError, match="restarted"):
        begin(command, lab.settings(), out)
    assert not list(out.rglob("trials/*.json"))
    before, tree = tuned(lab), yaml.safe_load(config.read_text())

    def limit_relay(**limits):
        nodes = tree["nodes"] | {"relay": tree["nodes"]["relay"] | limits}
        config.write_text(yaml.safe_dump(tree | {"nodes": nodes}))

    for cwd, limits, words in (
        (lab.folder, {"max_tx_gain_db": -30}, "gain of -10 dB is over the relay's own ceiling of -30 dB"),
        (elsewhere, {"bands_hz": [[902e6, 928e6]]}, "outside the relay's bands_hz (902 MHz to 928 MHz)"),
    ):
        limit_relay(**limits)
        done = cli(command, f"--resume={out}", cwd=cwd)
        assert (done.returncode, tuned(lab)) == (2, before)
        assert "config.yaml no longer allows" in done.stderr
        assert words in done.stderr
    limit_relay(bands_hz=[[2.438e9, 2.442e9]], max_tx_gain_db=-5)
    resume(command, out)
    assert len(list(out.rglob("trials/0000.json"))) == 1


def limited(tmp_path, today):
    """Return the relay of a stored run, under a file with these nodes."""
    own = {"max_tx_gain_db": -20, "bands_hz": ISM}
    nodes = {"source": own | {"uri": "ip:192.0.2.1"}, "relay": own | {"uri": "ip:192.0.2.2"}}
    stored = settings_from({"backend": "pluto", "nodes": nodes})
    (config := tmp_path / "today.yaml").write_text(json.dumps({"nodes": today}))
    changes = Limits.today(stored.model_dump(mode="json"), None, config).changes_to(stored)
    return settings_from(stored, changes).node("relay")


@pytest.mark.parametrize(
    "today",
    [
        {"source": {"uri": "ip:192.0.2.2", "max_tx_gain_db": -40, "bands_hz": ISM}},
        {"relay": {"uri": "driver=plutosdr,uri=ip:192.0.2.2", "max_tx_gain_db": -40, "bands_hz": ISM}},
        {"relay": {"uri": "ip:another-name", "max_tx_gain_db": -40, "bands_hz": ISM}},
        {"destination": {"uri": "ip:192.0.2.2"}},
        {"relay": {"uri": "ip:192.0.2.2", "max_tx_gain_db": -20}},
    ],
    ids=["another role", "another driver", "another address", "now a receiver", "bands withdrawn"],
)
def test_todays_limits_follow_the_radio(tmp_path, today):
    with pytest.raises(InputError, match=r"today\.yaml no longer allows"):
        limited(tmp_path, today)


def test_a_resumed_node_enforces_the_tighter_limits_and_keeps_its_gain(tmp_path):
    relay = limited(tmp_path, {"relay": {"max_tx_gain_db": -5, "bands_hz": [[2.43e9, 2.6e9]]}})
    assert (relay.tx_gain_db, relay.max_tx_gain_db, relay.bands_hz) == (-20, -20, ((2.43e9, 2.4835e9),))


def test_a_folder_with_a_band_from_a_few_hertz_never_transmits_again(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-1-153c95a/emulated", tmp_path / "run")
    (tmp_path / "run/trials/0000.json").unlink()
    done = cli("run", "--resume=run", cwd=tmp_path)
    assert done.returncode == 2
    assert "no radio tunes to 2400 Hz" in done.stderr
