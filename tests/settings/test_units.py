"""A list or a range in which only some numbers have a unit."""

import pytest

from testbed.errors import InputError
from testbed.radios.guard import Guard
from testbed.settings import load_settings
from testbed.sweep.axes import from_flag
from tests.support import ROOT


def bands(text):
    return load_settings(ROOT / "config.yaml", [f"nodes.relay.bands_hz={text}"]).nodes["relay"].bands_hz


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[2400, 2483.5 MHz]]", "2400 has no unit.*as in 2400 MHz"),
        ("[[2.4, 2.4835 GHz]]", "as in 2.4 GHz"),
        ("[[2400000, 2483500 kHz]]", "as in 2400000 kHz"),
        ("[[902 MHz, 928 MHz], [2.4 GHz, 2.5]]", "as in 2.5 GHz"),
        ("[[2400, 2483.5]]", "no radio tunes to 2400 Hz"),
        ("[[2400, 2.4835 GHz]]", "no radio tunes to 2400 Hz"),
        ("[[2400 Hz, 2.4835 GHz]]", "no radio tunes to 2400 Hz"),
        ("[[2.4 GHz, 2483.5 GHz]]", "no radio tunes to 2.4835e.12 Hz"),
    ],
)
def test_a_band_is_never_wider_than_it_was_meant(text, words):
    with pytest.raises(InputError, match=f"nodes.relay.bands_hz.*{words}"):
        bands(text)


@pytest.mark.parametrize(
    "text", ["[[2400 MHz, 2.4835 GHz]]", "[[2.4e9, 2483.5 MHz]]", "[[2400000000, 2.4835e9]]"]
)
def test_a_band_that_can_mean_one_thing_is_read(text):
    assert bands(text) == ((2.4e9, 2.4835e9),)


def test_the_band_in_a_message_can_be_typed_back():
    with pytest.raises(InputError) as refusal:
        Guard("relay", False, 0, ((2.4e9, 2.4835e9),)).check(1.44e9, 1e6, -10)
    printed = str(refusal.value).partition("(")[2].partition(")")[0]
    assert bands(f"[[{printed.replace(' to', ',')}]]") == ((2.4e9, 2.4835e9),)


@pytest.mark.parametrize(
    "axis",
    [
        "nodes.relay.soapy.lo_offset_hz=0,1,2 MHz",
        "nodes.relay.soapy.lo_offset_hz=0:2:0.5 MHz",
        "sim.room.delay_spread_ns=0.1,0.2 us",
        "sim.room.delay_spread_ns=0.1 us:0.5:0.1 us",
        "measurement.relay_delay_s=auto,0.5,20 ms",
    ],
)
def test_an_axis_with_a_unit_on_some_numbers_is_refused(axis):
    with pytest.raises(InputError, match="has no unit, and stands beside"):
        from_flag(axis)


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ("nodes.relay.soapy.lo_offset_hz=0:2 MHz:1 MHz", (0, 1e6, 2e6)),
        ("sim.noise_dbm=-60:-50:10 dBm", (-60, -50)),
        ("sim.room.delay_spread_ns=10,30 ns", (10, "30 ns")),
    ],
)
def test_an_axis_may_leave_out_the_keys_own_unit(axis, values):
    assert from_flag(axis).values == values
