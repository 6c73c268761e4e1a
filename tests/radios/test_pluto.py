"""The Pluto driver, through the real pyadi-iio and libiio."""

import gc

import numpy as np
import pytest

from sim_backend.emulators.pluto_context import PHY, RX_CORE, TRACKING, TX_CORE
from sim_backend.world import Impairments
from testbed.errors import InputError, RadioError, StreamError
from testbed.radios.drivers import open_radio
from testbed.radios.pluto import library as iio_library
from tests.radios.rig import TUNING, assert_carries, eventually, gains

IMPATIENT_S = 1.5


@pytest.fixture
def rig(make_rig):
    return make_rig("pluto-2r2t")


@pytest.fixture
def raw(rig):
    """pyadi-iio as another program would use it."""
    sdr = iio_library.load()[1].ad9361(rig.uri)
    yield sdr
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()


@pytest.mark.parametrize("uri", ["", "ip:", "usb:", "local:", "127.0.0.1", "ip:127.0.0.1:99999"])
def test_an_address_that_names_no_single_unit_is_refused_before_the_library_loads(uri, monkeypatch):
    monkeypatch.setattr(iio_library, "load", lambda: pytest.fail("the library was reached"))
    with pytest.raises(InputError, match="ip:HOST"):
        open_radio("pluto", uri, 1)


def test_a_refused_connection_is_named(rig):
    rig.server.close()
    with pytest.raises(RadioError, match=r"cannot connect.*check the address"):
        rig.open()


def test_a_unit_that_does_not_say_it_is_emulated_is_hardware(rig):
    del rig.device.identity["emulated"]
    assert rig.open().describe()["kind"] == "hardware"


def test_report_1_a_tone_stays_on_after_a_program_exits(rig, raw):
    raw.tx_cyclic_buffer = True
    raw.tx([np.ones(8) * 1000] * 2)
    raw.tx_destroy_buffer()
    assert "tone" in rig.device.status()["emitting"]
    rig.open()
    assert rig.silent
    assert rig.device.tone_scales() == [0, 0]
    assert rig.device.tx_gains_db() == [-89.75, -89.75]


@pytest.mark.parametrize("blocks", [1, 4])
def test_report_3_kernel_blocks_are_a_setting_and_captures_stay_whole_and_fresh(rig, blocks):
    radio = rig.ready(kernel_buffers=blocks)
    assert rig.device.kernel_buffers[RX_CORE] == blocks
    for seed in range(3):
        radio.transmit(rig.block(seed))
        assert_carries(rig.block(seed), radio.capture(5000))


def test_the_emulator_serves_stale_blocks_to_a_plain_reader(rig, raw):
    radio = rig.ready(kernel_buffers=4)
    radio.transmit(rig.block(0))
    raw.rx()
    radio.transmit(rig.block(1))
    for seed in (0, 0, 0, 0, 1):
        assert_carries(rig.block(seed), np.array(raw.rx()) / 2048)


def test_report_4_a_partial_push_fails_so_each_block_gets_a_buffer_of_its_size(rig, raw):
    raw.tx([np.ones(64)] * 2)
    with pytest.raises(OSError, match="too large"):
        raw._txbuf.push(32)
    raw.tx_destroy_buffer()
    radio = rig.ready()
    for length in (64, 31):
        radio.transmit(rig.block(length=length))
        assert_carries(rig.block(length=length), rig.destination.capture(500))


def test_report_11_xo_correction_removes_a_units_carrier_offset(make_rig):
    errors = {"source": 0, "relay": 1, "destination": 0}
    rig = make_rig("pluto", impairments=Impairments(carrier_ppm=8), oscillators=errors)
    rig.source.transmit(np.full((1, 8), 0.3, np.complex64))
    for correction, offset_hz in ((None, -19_520), (40_000_320, 0)):
        radio = rig.ready(xo_correction_hz=correction)
        capture = radio.capture(5000)[0]
        found = np.angle(np.vdot(capture[:-10], capture[10:])) / (20 * np.pi) * TUNING["sample_rate_hz"]
        assert found == pytest.approx(offset_hz, abs=20)
        radio.close()


@pytest.mark.parametrize("tracking", [True, False])
def test_report_12_tracking_can_be_turned_off_and_is_logged(rig, tracking):
    rig.device.inject("dc_notch")
    radio = rig.ready(dc_tracking=tracking, quadrature_tracking=tracking)
    rig.source.transmit(np.full((2, 8), 0.3, np.complex64))
    assert np.abs(radio.capture(1000)).mean() == pytest.approx(0 if tracking else 0.3, abs=0.01)
    assert [rig.device.number(PHY, "INPUT", "voltage0", name) for name in TRACKING] == [tracking] * 3
    assert radio.describe()["options"]["dc_tracking"] is tracking


@pytest.mark.parametrize("fault", ["stall", "timeout", "disconnect", "short_read"])
def test_report_14_a_spoilt_capture_is_named_and_the_next_one_works(rig, fault):
    radio = rig.ready(timeout_s=IMPATIENT_S) if fault == "stall" else rig.ready()
    radio.transmit(rig.block())
    rig.device.inject(fault, times=1 if fault == "stall" else 2)  # The second makes the driver reconnect.
    for _ in range(1 if fault == "stall" else 2):
        with pytest.raises(StreamError, match=r"short read|stalled or was cut off"):
            radio.capture(2000)
    assert_carries(rig.block(), radio.capture(2000))
    assert radio.describe()["stream_faults"] == rig.device.counts[fault]


def test_report_15_the_channel_list_decides_and_not_the_model(make_rig):
    rig = make_rig("pluto")
    rig.device.identity["hw_model"] = "PlutoSDR Rev.C (Z7010-AD9361) 2r2t"
    with pytest.raises(RadioError, match=r"1 channel.*2r2t\.sh"):
        rig.open(antennas=2)
    assert rig.silent


def test_report_16_the_loops_phase_holds_while_sending_and_is_new_after_each_start(rig):
    radio, phases = rig.ready(), []
    for _ in range(3):
        radio.transmit(rig.block())
        first, second = (gains(rig.block(), radio.capture(2000))[0] for _ in range(2))
        assert first == pytest.approx(second, abs=1e-3)
        phases.append(first)
        radio.mute()
    # So the runs of test_experiment.py pass only because no phase is carried over.
    assert np.abs(np.diff(phases)).min() > 0.01


def test_the_rate_is_set_once_and_while_muted(rig, monkeypatch):
    radio, write, emitting = rig.open(), rig.device.write, []

    def note(address, text):
        if address[-1] == "filter_fir_config":
            emitting.append(rig.device.emissions())
        write(address, text)

    monkeypatch.setattr(rig.device, "write", note)
    for rate_hz, gain_db in ((2.5e6, -10), (2.5e6, -20), (1e6, -20)):
        radio.configure(**{**TUNING, "sample_rate_hz": rate_hz, "tx_gain_db": gain_db})
        radio.transmit(rig.block())
    assert emitting == [[], []]


def test_a_restart_is_named_and_its_tone_muted(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.device.inject("reboot")
    with pytest.raises(RadioError, match="restarted"):
        radio.capture(1000)
    assert rig.silent
    radio.configure(**TUNING)
    radio.transmit(rig.block())
    assert_carries(rig.block(), radio.capture(2000))


def test_muting_reconnects_if_it_must(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.server.drop_clients()
    radio.mute()
    assert rig.silent


def test_a_radio_out_of_reach_is_reported_as_perhaps_still_on(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.server.close()
    with pytest.raises(RadioError, match="MAY STILL BE TRANSMITTING"):
        radio.mute()


def test_a_stalled_write_ends_muted(rig):
    radio = rig.ready(timeout_s=IMPATIENT_S)
    radio.transmit(rig.block())
    rig.device.inject("tx_stall")
    with pytest.raises(StreamError, match="did not reach"):
        radio.transmit(rig.block(1))
    assert rig.silent


@pytest.mark.parametrize(("fault", "words"), [("refuse_gain", "refused"), ("ignore_gain", "reads back")])
def test_a_gain_that_does_not_take_is_reported(rig, fault, words):
    radio = rig.ready()
    rig.device.inject(fault)
    with pytest.raises(RadioError, match=words):
        radio.transmit(rig.block())
    assert rig.silent


def test_a_refused_gain_does_not_stop_the_other_steps_of_muting(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.device.inject("refuse_gain")
    with pytest.raises(RadioError, match="could not be muted"):
        radio.mute()
    assert rig.silent


def test_the_receive_gain_is_checked_against_the_table_of_the_new_frequency(rig):
    radio = rig.open()
    assert radio.configure(**{**TUNING, "frequency_hz": 900e6, "rx_gain_db": 73})["rx_gain_db"] == 73
    with pytest.raises(RadioError, match=r"rx_gain_db = 65 .* -10 to 62"):
        radio.configure(**{**TUNING, "frequency_hz": 5e9, "rx_gain_db": 65})


def test_gain_control_turned_on_by_another_program_is_noticed(rig, raw):
    radio = rig.ready()
    raw.gain_control_mode_chan1 = "slow_attack"
    with pytest.raises(RadioError, match="not manual"):
        radio.capture(100)


def test_a_receive_oscillator_left_off_by_another_program_is_turned_on(rig, raw):
    raw._ctrl.find_channel("altvoltage0", True).attrs["powerdown"].value = "1"
    rig.source.transmit(rig.block())
    assert_carries(rig.block(), rig.ready().capture(2000))


def test_a_cyclic_buffer_held_by_another_program_is_reported(rig, raw):
    radio = rig.ready()
    raw.tx_cyclic_buffer = True
    raw.tx([np.ones(64)] * 2)
    with pytest.raises(RadioError, match=r"busy.*no other program"):
        radio.transmit(rig.block())


def test_a_receive_buffer_is_shared_with_another_program_as_iiod_does(rig, raw):
    radio = rig.ready()
    rig.source.transmit(rig.block())
    raw.rx()
    assert_carries(rig.block(), radio.capture(2000))


def test_blocks_that_are_not_cyclic_go_out_once_each_in_their_order(rig, raw):
    rig.ready()
    rig.medium.history_s = np.inf
    blocks = [np.round(2047 * rig.block(seed, 4096)) * 16 for seed in range(8)]
    for block in blocks:
        raw.tx(list(block))
    eventually(lambda: rig.medium.now_s > 0 and rig.device.counts["tx_underflow"])
    sent = [burst.read(0, burst.length) for burst in rig.device.timeline.bursts]
    np.testing.assert_allclose(sent, np.hstack(blocks) / 2**15)


def test_the_idle_channel_of_a_two_channel_unit_gets_zeros_at_the_least_gain(make_rig):
    rig = make_rig("pluto-2r2t", 1)
    rig.ready().transmit(rig.block())
    assert not rig.device.buffers[TX_CORE].block[1].any()
    assert rig.device.tx_gains_db() == [-10, -89.75]


def test_a_capture_too_long_for_a_block_or_the_timeout_is_refused(rig):
    radio = rig.ready()
    with pytest.raises(RadioError, match="one block"):
        radio.capture(3_000_000)
    with pytest.raises(RadioError, match=r"pluto\.timeout_s"):
        radio.capture(50_000_000)


def test_a_radio_caught_in_a_reference_cycle_closes_cleanly(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    radio.cycle = radio._link.sdr.cycle = radio
    radio.close()
    gc.collect()
    eventually(lambda: not rig.server._clients)
    assert rig.silent
