import io

import numpy as np
import pytest
from rich.console import Console

from fdaf.dsp.spectrum import BINS, spectrum
from sim_backend.air import Air
from testbed import InputError, TestbedError, monitor
from testbed.cli.monitor_view import picture
from testbed.controller.trial import run_trial
from testbed.monitor import open_monitor
from testbed.monitor.reading import Reading
from testbed.net.messages import Sound, Tune
from testbed.nodes.node import Node
from testbed.settings import settings_from
from tests.faults.processes import flags
from tests.net.rig import TINY
from tests.support import cli, cli_json

ROOM = {"sim.noise_dbm": -90, "sim.gain_rr_db": -30, "sim.gain_sd_db": -50, "design.streams": 1}


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(monitor, "INTERVAL_S", 0)


def opened(probe, **changes):
    return open_monitor(settings_from({}, TINY | ROOM | changes), probe=probe)


def true_gain_db(air, sender, receiver):
    return 10 * np.log10(np.mean(np.abs(air.channels()[sender, receiver]) ** 2))


def test_a_tone_lies_in_its_bin_and_the_bins_sum_to_its_power():
    tone = 0.1 * np.exp(2j * np.pi * 40 / BINS * np.arange(4096))
    mean, peak = spectrum(np.stack([tone, tone * (np.arange(4096) < 1100)]).astype(np.complex64))
    assert mean.argmax() == BINS // 2 + 40
    assert (mean.sum(), peak.sum()) == pytest.approx((0.0064, 0.01), rel=0.05)


def test_without_probe_nothing_is_sent_and_wifi_is_seen(monkeypatch):
    sent, send = [], Air.send
    monkeypatch.setattr(Air, "send", lambda air, name, signal: (sent.append(signal), send(air, name, signal)))
    with opened(False, **{"sim.room.wifi_duty_percent": 30, "sim.room.wifi_dbm": -60}) as watching:
        readings = [watching.read() for _ in range(25)]
    assert sent
    assert all(signal is None for signal in sent)
    assert not any(heard.clipped for reading in readings for heard in reading.heard.values())
    for bursts in readings[-1].bursts.values():
        assert bursts.share == pytest.approx(0.3, abs=0.1)
        assert bursts.above_noise_db == pytest.approx(30, abs=4)
    assert readings[-1].figures() == []


def test_the_level_of_silence_is_the_noise_and_has_no_bursts():
    with opened(False, **{"sim.noise_dbm": -40}) as watching:
        reading = watching.read()
        full_scale = watching.bench.tuned["relay"].rx_full_scale
    # The noise is stated within the signal's band, which is half of what is sampled.
    assert reading.heard["relay"].level_dbfs + 10 * np.log10(full_scale) == pytest.approx(-37, abs=0.3)
    assert (str(reading.bursts["relay"]), reading.heard["relay"].clipped) == ("none", False)


@pytest.mark.parametrize("calibrated", [True, False])
def test_the_next_reading_shows_a_turned_antenna(calibrated):
    unknown = {f"nodes.relay.{side}_full_scale_dbm": "off" for side in ("tx", "rx")}
    with opened(True, **({} if calibrated else unknown)) as watching:
        air, readings, errors = watching.bench.surroundings.air, [], []
        for isolation_db in (30, 27, 10, 40):  # the last two move the receive gain
            air.set_isolation(isolation_db)
            readings.append(watching.read())
            errors.append(readings[-1].isolation_db + true_gain_db(air, "relay", "relay"))
            assert not any(map(air.on_air, ("source", "relay")))
        hop_db = true_gain_db(air, "relay", "destination")
    assert [reading.calibrated for reading in readings] == [calibrated] * 4
    assert errors == pytest.approx([0 if calibrated else errors[0]] * 4, abs=0.3)
    assert readings[2].heard["relay"].tuning.rx_gain_db < readings[1].heard["relay"].tuning.rx_gain_db - 10
    assert readings[3].mse < readings[2].mse
    assert readings[2].cancellation_db == pytest.approx(37, abs=2)  # what κ and β of -40 dB leave
    if calibrated:
        assert readings[0].gains_db["relay to destination"] == pytest.approx(hop_db, abs=0.1)


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("jump_db", [3, 12, -12])
def test_a_turned_antenna_shows_before_any_sounding_and_costs_no_new_ramp(jump_db, calibrated, monkeypatch):
    unknown = {f"nodes.relay.{side}_full_scale_dbm": "off" for side in ("tx", "rx")}
    with opened(True, **{"sim.gain_rr_db": -15} | ({} if calibrated else unknown)) as watching:
        first, events, handle = watching.read(), [], Node.handle
        monkeypatch.setattr(
            Node, "handle", lambda node, asked: (events.append(asked), handle(node, asked))[1]
        )
        watching.bench.surroundings.air.set_isolation(15 + jump_db)
        second = watching.read(events.append)
    early = events[: [type(event) for event in events].index(Sound)]
    previewed = [event.isolation_db for event in early if isinstance(event, Reading)][-1]
    assert (previewed, second.isolation_db) == pytest.approx([first.isolation_db + jump_db] * 2, abs=0.3)
    before, after = (reading.heard["relay"].tuning for reading in (first, second))
    assert after.rx_gain_db - before.rx_gain_db == pytest.approx(0 if jump_db == 3 else jump_db, abs=3)
    assert {event.tuning.tx_gain_db for event in events if isinstance(event, Tune)} <= {before.tx_gain_db}
    assert after.frequency_hz == before.frequency_hz


def test_a_level_that_rises_in_the_middle_of_a_reading_is_no_trouble():
    with opened(True) as watching:
        air = watching.bench.surroundings.air
        watching.read()
        reading = watching.read(lambda _: air.set_isolation(10))
        assert reading.trouble == ""
        assert reading.isolation_db == pytest.approx(-true_gain_db(air, "relay", "relay"), abs=0.3)


def test_a_gain_that_is_set_stays_when_the_level_falls():
    with opened(True, **{"sim.gain_rr_db": -15, "nodes.relay.rx_gain_db": 0}) as watching:
        first = watching.read()
        watching.bench.surroundings.air.set_isolation(30)
        second = watching.read()
    assert second.heard["relay"].tuning == first.heard["relay"].tuning
    assert second.isolation_db == pytest.approx(first.isolation_db + 15, abs=0.3)


def test_the_mse_after_new_gains_is_that_of_a_monitor_started_afresh():
    unknown = {"nodes.relay.rx_full_scale_dbm": "off", "sim.noise_dbm": -45}
    with opened(True, **unknown | {"sim.gain_rr_db": -10}) as watching:
        watching.read()
        watching.bench.surroundings.air.set_isolation(30)
        followed = watching.read().mse
    with opened(True, **unknown) as watching:
        assert followed == pytest.approx(watching.read().mse, rel=0.1)


def test_the_mse_is_the_one_that_a_run_then_measures():
    with opened(True, **{"sim.noise_dbm": -50, "measurement.frames": 4}) as watching:
        shown = [watching.read().mse for _ in range(2)]
        measured = run_trial(watching.bench, 0)[0].results[0].measured.mse
    assert shown == pytest.approx([measured] * 2, rel=0.1)


def test_a_link_that_is_lost_is_named_and_found_again(monkeypatch):
    with opened(True) as watching:
        air = watching.bench.surroundings.air
        watching.read()
        with monkeypatch.context() as patch:
            send = Air.send
            patch.setattr(
                Air, "send", lambda air, name, signal: send(air, name, None if name == "source" else signal)
            )
            lost = watching.read()
        assert ("Check the cables" in lost.trouble, lost.mse, air.on_air("relay")) == (True, None, False)
        found = [watching.read() for _ in range(2)][-1]
    assert (found.trouble, found.mse > 0) == ("", True)


def test_a_receiver_that_cannot_take_the_level_stops_the_transmitters():
    with opened(True) as watching:
        air = watching.bench.surroundings.air
        watching.read()
        air.set_isolation(-40)
        with pytest.raises(TestbedError, match="The transmitters were stopped"):
            watching.read()
        assert not any(map(air.on_air, ("source", "relay")))


def test_it_keeps_to_the_bands_and_needs_nodes_that_show_spectra(monkeypatch):
    with (
        pytest.raises(InputError, match="bands_hz"),
        opened(True, **{"nodes.relay.bands_hz": [[5.7e9, 5.8e9]]}),
    ):
        pass


@pytest.mark.parametrize(("width", "height"), [(80, 24), (120, 40), (50, 30)])
def test_the_terminals_view_fits_its_window(width, height):
    with opened(True) as watching:
        reading = watching.read()
    console = Console(file=io.StringIO(), width=width)
    console.print(picture(reading, "Simulated radios.", width, height))
    screen = console.file.getvalue()
    assert len(screen.splitlines()) <= height
    assert all(word in screen for word in ("█", "destination", "Headroom", f"{reading.isolation_db:.1f} dB"))


def test_the_command_prints_its_last_reading_and_leaves_no_file(tmp_path):
    reading = cli_json("monitor", "--probe", "--seconds=0", *flags(ROOM), cwd=tmp_path)
    assert reading["isolation_db"] == pytest.approx(30, abs=3)
    assert (reading["simulated"], reading["readings"], list(tmp_path.iterdir())) == (True, 1, [])
    assert cli("monitor", "--seconds=-1", cwd=tmp_path).returncode == 2
