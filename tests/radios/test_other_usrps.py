"""What UHD's source says of the N210 and the X310, played by the emulated SoapySDR device."""

import pytest

from sim_backend.emulators.soapy_device import RX, TX
from testbed.doctor import examine
from testbed.errors import InputError, RadioError, TestbedError
from testbed.radios.soapy.opening import device_arguments
from testbed.settings.drivers import SoapyOptions, soapy_arguments
from tests.radios.rig import BY_CTYPES, BY_PYTHON

pytestmark = pytest.mark.usefixtures("binding")
DAUGHTERBOARDS = ("backend=soapy", "sim.antennas=1", "design.methods=direct")


def turn_into(device, driver, clock_hz):
    """Give an emulated B210 another USRP's name and clock, and a daughterboard's 31.5 dB of transmit gain."""
    device.INFO = {**device.INFO, "driver": driver}
    device.SPANS = {**device.SPANS, ("Gain", TX): (0, 31.5, 0.5)}
    device.values |= {("Gain", TX, channel): 0.0 for channel in (0, 1)}
    device.values |= {("MasterClockRate", side, channel): clock_hz for side in (TX, RX) for channel in (0, 1)}


@pytest.fixture
def make_n210_lab(make_lab):
    def make(*changes):
        lab = make_lab(*DAUGHTERBOARDS, *changes)
        for device in lab.devices.values():
            turn_into(device, "usrp2", 25e6)
        return lab

    return make


@pytest.mark.parametrize("driver", ["usrp2", "x300"])
def test_a_master_clock_that_the_device_does_not_have_is_refused_and_never_written(make_rig, driver):
    rig = make_rig("b210", 1)
    turn_into(rig.device, driver, 25e6)
    with pytest.raises(
        RadioError, match=r"soapy\.master_clock_hz was set to 20000000 but reads back as 25000000"
    ):
        rig.ready(master_clock_hz=20e6)
    assert rig.device.values["MasterClockRate", RX, 0] == 25e6


def test_an_x310_gets_its_master_clock_in_the_address():
    options = SoapyOptions(master_clock_hz=184.32e6)
    x310, b210 = (soapy_arguments(f"driver=uhd,type={kind},serial=1") for kind in ("x300", "b200"))
    assert device_arguments(x310, options) == {**x310, "master_clock_rate": "184320000"}
    assert (device_arguments(b210, options), device_arguments(x310, SoapyOptions())) == (b210, x310)


def test_an_x310s_dc_tracking_is_turned_off_though_its_module_does_not_list_it(make_rig):
    rig = make_rig("b210", 1)
    turn_into(rig.device, "x300", 25e6)
    rig.device.has = lambda *_: 0
    rig.ready(dc_tracking=False)
    assert rig.device.values["DCOffsetMode", RX, 0] == 0


@BY_PYTHON
@pytest.mark.usefixtures("brief_listening")
def test_a_ramp_that_the_gain_range_cuts_short_is_announced_and_a_gain_below_it_refused(
    make_n210_lab, caplog
):
    lab = make_n210_lab("nodes.source.tx_gain_db=-20")
    words = "goes down only to -31.5 dB, so the ramp starts 11.5 dB below"
    assert any(found.node == "source" and words in found.message for found in examine(lab.settings()))
    with pytest.raises(
        InputError, match=r"nodes.relay.tx_gain_db: the relay's radio goes down only to -31.5 dB"
    ):
        lab.run("nodes.relay.tx_gain_db=-40")
    assert words in caplog.text
    assert not any(device.counts["blocks"] for device in lab.devices.values())


@BY_CTYPES
def test_a_short_ramp_stops_before_the_step_that_would_clip(make_n210_lab):
    gains = (f"nodes.{name}.tx_gain_db=-21.5" for name in ("source", "relay"))
    lab = make_n210_lab(*gains, "sim.gain_rr_db=37.5")
    with pytest.raises(TestbedError, match="would clip at the next step") as raised:
        lab.run()
    assert (raised.value.exit_status, "-31.5 dB at the relay" in str(raised.value)) == (1, True)
