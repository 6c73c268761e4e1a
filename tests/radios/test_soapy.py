"""The SoapySDR driver, through the real library."""

import numpy as np
import pytest

from sim_backend.emulators.build import build_module
from sim_backend.emulators.soapy_device import RX, TX
from testbed.errors import InputError, RadioError, Recalibrated, StreamError
from testbed.radios.drivers import open_radio
from testbed.radios.soapy import library as soapy_library
from testbed.radios.soapy import opening as soapy_opening
from testbed.settings.drivers import soapy_arguments
from tests.radios.rig import TUNING, assert_carries, eventually, need

pytestmark = pytest.mark.usefixtures("binding")
IMPATIENT = {"timeout_s": 1, "start_delay_s": 0.05}


@pytest.fixture
def rig(make_rig):
    return make_rig("b210")


@pytest.mark.parametrize("uri", ["", "driver=uhd", "serial=1", "driver=plutosdr,serial=1", "driver=x,serial"])
def test_an_address_that_names_no_single_unit_is_refused_before_the_library_loads(uri, monkeypatch):
    monkeypatch.setattr(soapy_library, "load", lambda: pytest.fail("the library was reached"))
    with pytest.raises(InputError):
        open_radio("soapy", uri, 1)


def test_a_device_that_is_not_there_is_named(rig):
    rig.server.close()
    with pytest.raises(RadioError, match=r"cannot open it.*check the serial"):
        rig.open()


def test_one_device_is_not_shared_by_two_radios(rig):
    first = rig.ready()
    with pytest.raises(RadioError, match="already open"):
        rig.open()
    first.transmit(rig.block())
    assert_carries(rig.block(), first.capture(2000))


def test_a_second_pluto_in_one_process_is_refused(monkeypatch):
    need("soapy")
    monkeypatch.setattr(soapy_opening, "_plutosdr_uri", "ip:127.0.0.1:1")
    with pytest.raises(RadioError, match="each node in its own"):
        open_radio("soapy", "driver=plutosdr,uri=ip:127.0.0.1:2", 1)


def test_report_5_two_channels_start_only_at_a_set_time(rig):
    device = soapy_opening.open_device(soapy_arguments(rig.uri), build_module())
    stream = device.setupStream(RX, "CF32", [0, 1], {})
    with pytest.raises(RuntimeError, match="cannot start now"):
        device.activateStream(stream, 0, 0, 0)
    device.closeStream(stream)
    device.close()
    rig.source.transmit(rig.block())
    assert_carries(rig.block(), rig.ready().capture(5000))


def test_report_6_a_late_start_is_tried_again_and_never_gives_zeros(rig):
    radio = rig.ready()
    rig.source.transmit(rig.block())
    rig.device.inject("late", times=2)
    assert_carries(rig.block(), radio.capture(5000))
    assert rig.device.counts["late"] == 2
    rig.device.inject("late", times=100)
    with pytest.raises(StreamError, match="start_delay_s"):
        radio.capture(5000)


@pytest.mark.parametrize(
    ("fault", "words"),
    [("wedge", "overflow"), ("overflow", "overflow"), ("gap", "gap of 100"), ("stall", "stalled")],
)
def test_report_7_a_spoilt_capture_is_named_and_the_stream_restarted(rig, fault, words):
    radio = rig.ready(**IMPATIENT) if fault == "stall" else rig.ready()
    rig.source.transmit(rig.block())
    rig.device.inject(fault)
    with pytest.raises(StreamError, match=words):
        radio.capture(9000)
    rig.source.transmit(rig.block(1))
    assert_carries(rig.block(1), radio.capture(9000))
    assert radio.describe()["stream_faults"] == 1


@pytest.mark.parametrize(("fault", "new_streams"), [("overflow", 0), ("gap", 0), ("wedge", 1)])
def test_a_b210_gets_a_new_receive_stream_only_if_it_must_and_then_muted(rig, fault, new_streams):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.device.inject(fault)
    with pytest.raises(StreamError) as raised:
        radio.capture(9000)
    assert rig.device.counts["rx_streams"] == 1 + new_streams
    assert isinstance(raised.value, Recalibrated) == rig.silent == bool(new_streams)


@pytest.mark.parametrize("far_retune", [False, True])
def test_report_8_a_far_retune_frees_the_converters_range(rig, far_retune):
    rig.device.inject("hidden_dc")
    radio = rig.ready(far_retune=far_retune)
    rig.source.transmit(rig.block())
    assert radio.capture(2000).real.max() > 0.3 if far_retune else radio.capture(2000).real.max() < 0.11
    assert rig.device.counts["tx_tunes"] == 2  # once for each channel: the transmitter makes no detour


def test_report_9_two_antennas_on_a_pluto_point_to_the_other_driver(make_rig):
    rig = make_rig("soapy-pluto")
    with pytest.raises(RadioError, match="use driver: pluto"):
        rig.open(antennas=2)
    assert rig.silent


def test_report_10_writes_are_sized_by_duration(make_rig):
    rig = make_rig("soapy-pluto")
    radio = rig.open()
    for rate in (1e6, 3e6):
        radio.configure(**{**TUNING, "sample_rate_hz": rate})
        radio.transmit(rig.block())
        assert rig.device.tx.largest_offer == 0.01 * rate


def test_report_12_the_lo_can_stand_aside_and_tracking_be_turned_off(rig, binding):
    if binding == "ctypes":  # its call for this does something else
        with pytest.raises(RadioError, match=r"soapy\.quadrature_tracking cannot be changed.*C library"):
            rig.ready(quadrature_tracking=False)
        rig.radio.close()
    radio = rig.ready(lo_offset_hz=2e6, dc_tracking=False, quadrature_tracking=binding == "ctypes")
    values = rig.device.values
    assert values["Offset", RX, 1] == values["Offset", TX, 1] == 2e6
    assert values["Bandwidth", RX, 0] == 6.5e6
    assert values["DCOffsetMode", RX, 1] == 0
    assert values["IQBalanceMode", RX, 1] == (binding == "ctypes")
    assert radio.describe()["options"]["lo_offset_hz"] == 2e6


def test_report_13_a_block_shorter_than_the_plutos_own_is_not_held_back(make_rig):
    rig = make_rig("soapy-pluto")
    radio = rig.ready()
    for seed in range(3):
        radio.transmit(rig.block(seed, 100))
        assert_carries(rig.block(seed, 100), rig.destination.capture(300))


def test_a_late_burst_starts_again(rig):
    radio = rig.ready()
    rig.device.inject("late_burst", times=2)
    radio.transmit(rig.block())
    assert_carries(rig.block(), rig.destination.capture(2000))
    rig.device.inject("late_burst", times=100)
    with pytest.raises(StreamError, match="late burst at every start"):
        radio.transmit(rig.block())
    assert rig.silent


def test_an_underflow_is_counted_and_the_block_returns(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.device.inject("underflow")
    eventually(lambda: rig.device.counts["blocks"] == 2)
    assert_carries(rig.block(), radio.capture(2000))
    radio.mute()
    assert radio.describe()["stream_faults"] == 1


def test_an_underflow_during_a_capture_spoils_it(rig, monkeypatch):
    radio = rig.ready()
    radio.transmit(rig.block())
    capture = radio._receiver.capture

    def interrupted(*arguments):
        rig.device.inject("underflow")
        eventually(lambda: rig.device.counts["blocks"] == 2)
        return capture(*arguments)

    monkeypatch.setattr(radio._receiver, "capture", interrupted)
    with pytest.raises(StreamError, match="underflow during the capture"):
        radio.capture(2000)


def test_a_stalled_transmit_stream_is_named_and_replaced(rig):
    radio = rig.ready(**IMPATIENT)
    rig.device.inject("tx_stall")
    with pytest.raises(StreamError, match="stalled"):
        radio.transmit(rig.block())
    assert rig.silent
    radio.transmit(rig.block())
    assert_carries(rig.block(), rig.destination.capture(2000))


def test_a_device_that_vanishes_is_named(rig):
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.server.drop_clients()
    with pytest.raises(RadioError, match="Check its cable"):
        radio.capture(100)
    eventually(lambda: rig.silent)


def test_a_coerced_rate_is_reported(rig):
    with pytest.raises(RadioError, match=r"2500000 but reads back as 2560000.*divides"):
        rig.ready(master_clock_hz=30.72e6)


def test_an_unlocked_reference_is_reported(rig):
    radio = rig.ready(clock_source="external", timeout_s=0.05)
    assert radio.describe()["reference_locked"] is True
    rig.device.inject("unlocked", times=10**9)
    assert radio.describe()["reference_locked"] is False
    with pytest.raises(RadioError, match="10 MHz cable"):
        radio.configure(**TUNING)


@pytest.mark.parametrize("model", ["b210", "soapy-pluto"])
def test_a_gain_that_the_module_drops_in_silence_is_reported(make_rig, model):
    rig = make_rig(model)
    radio = rig.ready()
    rig.device.inject("ignore_gain")
    with pytest.raises(RadioError, match="reads back"):
        radio.transmit(rig.block())
    assert rig.silent


def test_a_lost_pluto_whose_gain_reads_as_zero_is_not_taken_for_muted(make_rig):
    rig = make_rig("soapy-pluto")
    radio = rig.ready()
    radio.transmit(rig.block())
    rig.device.inject("lost", times=100)
    with pytest.raises(RadioError, match="MAY STILL BE TRANSMITTING"):
        radio.mute()


def test_a_pluto_gets_gains_from_0_to_89_and_its_hidden_refusals_are_found(make_rig):
    rig = make_rig("soapy-pluto")
    radio = rig.ready()
    radio.transmit(rig.block())
    assert rig.device.values["Gain", TX, 0] == 79
    with pytest.raises(RadioError, match="325 to 3800 MHz"):
        radio.configure(**{**TUNING, "frequency_hz": 5.8e9})
    assert rig.silent


@pytest.mark.parametrize(
    "option",
    [{"clock_source": "external"}, {"dc_tracking": False}, {"lo_offset_hz": 1e6}, {"master_clock_hz": 2e7}],
)
def test_an_option_that_the_module_would_ignore_is_refused(make_rig, option):
    with pytest.raises(RadioError, match=f"soapy.{next(iter(option))}"):
        make_rig("soapy-pluto").ready(**option)


def test_a_block_that_begins_with_silence_and_repeats_within_itself_arrives_whole(rig):
    block = np.hstack([np.zeros((2, 20_000), np.complex64), np.tile(rig.block(), 3), rig.block(1)])
    rig.ready().transmit(block)
    assert_carries(block, rig.destination.capture(30_000))


def test_a_bandwidth_that_was_asked_for_is_set_and_read_back(make_rig):
    rig = make_rig("b210", 1)
    rig.ready(bandwidth_hz=4e6)
    assert rig.device.values["Bandwidth", RX, 0] == 4e6
