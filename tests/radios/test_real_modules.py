"""The SoapySDR driver through the makers' own modules: SoapyUHD with libuhd, and SoapyPlutoSDR."""

import math
from contextlib import closing
from time import monotonic, sleep
from unittest.mock import Mock

import numpy as np
import pytest

from testbed.errors import RadioError, Recalibrated, StreamError
from testbed.radios.soapy import clock
from testbed.radios.soapy.opening import open_device
from testbed.settings.drivers import soapy_arguments
from tests.radios.rig import BY_CTYPES, BY_PYTHON, TUNING, assert_carries, eventually

pytestmark = pytest.mark.usefixtures("binding")


def emitted_next(rig):
    """Return the levels that leave the antennas in the next 0.3 s, by the model's own log."""
    levels, start_s = set(), rig.medium.now_s
    end_s = start_s + 0.3
    eventually(lambda: rig.medium.now_s > end_s)
    with rig.medium.lock:
        for burst in rig.device.timeline.bursts:
            first, end = (max(0, math.ceil((at - burst.start_s) * burst.rate_hz)) for at in (start_s, end_s))
            levels |= set(np.round(burst.read(first, end - first).real * 10).tolist())
    return levels - {0}


@pytest.mark.parametrize(
    ("model", "antennas", "rate_hz", "fault"),
    [
        pytest.param("uhd", 1, 5e5, None, marks=BY_CTYPES),
        pytest.param("uhd", 2, 2.5e6, None, marks=BY_PYTHON),
        pytest.param("uhd", 2, 1e6, "late_burst", marks=BY_CTYPES),
        pytest.param("uhd", 2, 1e6, "underflow", marks=BY_PYTHON),
        ("plutosdr", 1, 1e5, None),
        ("plutosdr", 1, 2.5e6, None),
    ],
)
@pytest.mark.long_cases("python-uhd-2-1000000.0-underflow", "ctypes-uhd-2-1000000.0-late_burst")
def test_no_old_sample_leaves_after_transmit_or_mute_has_returned(make_rig, model, antennas, rate_hz, fault):
    rig = make_rig(model, antennas)
    rig.medium.history_s = math.inf
    radio = rig.open()
    radio.configure(**{**TUNING, "sample_rate_hz": rate_hz})
    for level in (1, 2, None, 3, None):
        if fault:
            rig.device.inject(fault, after=2 * (fault == "underflow"))
        if level:
            radio.transmit(np.full((antennas, 100), level / 10))
        else:
            radio.mute()
        assert emitted_next(rig) == {level} - {None}
    assert rig.device.counts["gain_raised_on_air"] == 0
    assert not fault or rig.device.counts[fault] >= 3
    if model == "uhd" and not fault:  # no stray burst trails a block
        assert rig.device.counts["blocks"] == 3


@BY_CTYPES
def test_a_burst_that_came_late_or_ran_dry_is_ended_and_the_next_goes_out_alone(make_rig):
    rig = make_rig("uhd")
    rig.medium.history_s = math.inf
    radio = rig.open()
    radio.configure(**{**TUNING, "sample_rate_hz": 1e6})
    for level, fault, after in ((1, "late_burst", 0), (2, "underflow", 2)):
        rig.device.inject(fault, after=after)
        radio.transmit(np.full((2, 100), level / 10))
        assert (emitted_next(rig), rig.device.counts[fault]) == ({level}, 1)
    radio.mute()
    assert (emitted_next(rig), rig.device.counts["gain_raised_on_air"]) == (set(), 0)


@pytest.mark.parametrize("antennas", [pytest.param(1, marks=BY_PYTHON), pytest.param(2, marks=BY_CTYPES)])
def test_a_spoilt_capture_does_not_recalibrate_the_transmitter(make_rig, antennas):
    rig = make_rig("uhd", antennas)
    radio, counts = rig.ready(), rig.device.counts
    radio.transmit(rig.block())
    calibrations = counts["tx_calibrations"]
    rig.device.inject("overflow", after=2)
    with pytest.raises(StreamError, match="overflow"):
        radio.capture(9000)
    assert_carries(rig.block(), radio.capture(9000))
    rig.device.inject("late")
    assert_carries(rig.block(), radio.capture(9000))
    assert (counts["overflow"], counts["late"], counts["tx_calibrations"]) == (1, 1, calibrations)


@BY_CTYPES
def test_a_receive_stream_that_stays_broken_is_replaced_with_the_transmitter_muted(make_rig):
    rig = make_rig("uhd")
    radio = rig.ready()
    radio.transmit(rig.block())
    calibrations = rig.device.counts["tx_calibrations"]
    rig.device.inject("overflow", times=3)
    with pytest.raises(Recalibrated, match=r"overflow.*recalibrated"):
        radio.capture(9000)
    assert rig.device.counts["tx_calibrations"] > calibrations
    assert (rig.silent, rig.device.counts["calibrated_on_air"]) == (True, 0)
    radio.transmit(rig.block())
    assert_carries(rig.block(), radio.capture(9000))


@BY_CTYPES
def test_the_time_is_latched_at_a_pulse_and_a_missing_pulse_is_named(make_rig, monkeypatch):
    rig = make_rig("uhd", 1)
    radio = rig.ready(time_source="external", timeout_s=5)
    time = rig.device.time
    whole_second = round(time.rate_hz) * round(time.ticks(rig.medium.now_s) / time.rate_hz)
    assert time.seconds(whole_second) == pytest.approx(round(time.seconds(whole_second)), abs=1e-6)
    radio.transmit(rig.block())
    assert_carries(rig.block(), radio.capture(2000))
    rig.device.inject("no_pps", times=1000)
    # For the driver, each pulse that the model leaves out uses up all its patience.
    hurried = Mock(monotonic=lambda: monotonic() + 10 * rig.device.counts["no_pps"], sleep=sleep)
    monkeypatch.setattr(clock, "time", hurried)
    with pytest.raises(RadioError, match=r"no pulse per second.*time_source.*PPS input"):
        radio.configure(**{**TUNING, "sample_rate_hz": 1e6})


def test_the_oscillator_stands_where_the_radio_says_and_tracking_is_truly_off(make_rig, binding):
    rig = make_rig("uhd")
    radio = rig.ready(lo_offset_hz=-3e6, dc_tracking=False, quadrature_tracking=binding == "ctypes")
    for rate_hz in (2.5e6, 1e6):
        radio.configure(**{**TUNING, "sample_rate_hz": rate_hz})
        assert radio.describe()["tx_oscillator_hz"] == pytest.approx(2.437e9, abs=5)
        assert rig.device.chip.lo_hz["tx"] == pytest.approx(2.437e9, abs=5)
    # UHD stops the IQ tracking to calibrate the transmitter, and resumes it, if it is wanted, after a wide retune.
    # A new rate would open new streams, and so calibrate again.
    radio.configure(**{**TUNING, "sample_rate_hz": rate_hz, "frequency_hz": 915e6})
    assert rig.device.chip.tracking == {"dc": False, "quadrature": binding == "ctypes"}


@BY_CTYPES
def test_a_setting_that_uhd_refuses_is_blamed_and_not_the_cable(make_rig):
    rig = make_rig("uhd")
    # SoapySDR hands a device that is open to the next who asks for it, so UHD sets this one up only once.
    rig.callback(open_device(soapy_arguments(rig.uri), rig.module).close)
    for option, words in (
        ({"master_clock_hz": 40e6}, r"soapy\.master_clock_hz = 40000000 is too fast.*two antennas"),
        ({"rx_port": "RX1"}, r"soapy\.rx_port = RX1.*no such connector"),
        ({"clock_source": "gpsdo"}, r"soapy\.clock_source = gpsdo.*no GPSDO"),
        ({"time_source": "gpsdo"}, r"soapy\.time_source = gpsdo.*no GPSDO"),
    ):
        with pytest.raises(RadioError, match=words) as raised, closing(rig.open(**option)) as radio:
            radio.configure(**TUNING)
        assert "cable" not in str(raised.value)


@pytest.mark.parametrize("model", ["plutosdr", "soapy-pluto"])
def test_a_plutos_receive_gains_end_where_its_chip_stops(make_rig, model):
    radio = make_rig(model).ready()
    assert radio.describe()["rx_gain_range_db"] == [0, 71]
    assert radio.configure(**{**TUNING, "rx_gain_db": 71})["rx_gain_db"] == 71


def test_a_plutos_receive_gains_follow_its_band(make_rig):
    radio = make_rig("plutosdr").ready()
    assert radio.configure(**{**TUNING, "frequency_hz": 915e6, "rx_gain_db": 73})["rx_gain_db"] == 73
