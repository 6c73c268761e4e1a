"""What a node may emit, at the very edges."""

import pytest

from testbed.errors import InputError
from testbed.radios.guard import Guard, lo_offset_of

BANDS = ((902e6, 928e6), (2400e6, 2483.5e6))


@pytest.mark.parametrize(("start", "stop"), BANDS)
@pytest.mark.parametrize("rate_hz", [0.5e6, 20e6])
def test_the_whole_width_of_the_signal_must_lie_in_one_band(start, stop, rate_hz):
    guard = Guard("relay", False, -20, BANDS)
    for edge, outwards in ((start + rate_hz / 2, -1), (stop - rate_hz / 2, 1)):
        guard.check(edge, rate_hz, -20)
        with pytest.raises(
            InputError, match=r"outside the relay's bands_hz \(902 MHz to 928 MHz, 2400 MHz to 2483.5 MHz\)"
        ):
            guard.check(edge + outwards, rate_hz, -20)


def test_a_signal_may_not_bridge_the_gap_between_two_bands():
    with pytest.raises(InputError, match=r"2438\.5 MHz to 2441\.5 MHz, lies outside"):
        Guard("relay", False, -20, ((2400e6, 2439e6), (2441e6, 2483e6))).check(2440e6, 3e6, -20)


@pytest.mark.parametrize(
    ("inside_hz", "mirrored_hz", "outside_hz"), [(21.5e6, 21.6e6, 43.6e6), (-19.75e6, -19.8e6, -40.1e6)]
)
def test_the_oscillator_and_the_image_must_lie_in_a_band_on_their_own_side(
    inside_hz, mirrored_hz, outside_hz
):
    def check(offset_hz):
        Guard("relay", False, -20, BANDS, lo_offset_of({"options": {"lo_offset_hz": offset_hz}})).check(
            2440e6, 1e6, -20
        )

    check(inside_hz)
    with pytest.raises(InputError, match=f"IQ image, at {2439.5 + 2 * mirrored_hz / 1e6:g} MHz to"):
        check(mirrored_hz)
    with pytest.raises(InputError, match=f"oscillator, at {2440 + outside_hz / 1e6:g} MHz, lies outside"):
        check(outside_hz)
    assert lo_offset_of({}) == 0


@pytest.mark.parametrize("ceiling_db", [-20, 0])
def test_the_ceiling_is_allowed_and_nothing_above_it(ceiling_db):
    guard = Guard("source", False, ceiling_db, BANDS)
    for gain_db in (ceiling_db, ceiling_db - 30):
        guard.check(915e6, 1e6, gain_db)
    with pytest.raises(InputError, match="over the source's own ceiling"):
        guard.check(915e6, 1e6, ceiling_db + 0.001)


@pytest.mark.parametrize(
    ("ceiling_db", "bands", "words"),
    [
        (None, BANDS, "max_tx_gain_db$"),
        (0, (), "state nodes.source.bands_hz"),
        (None, (), "max_tx_gain_db and"),
    ],
)
def test_only_a_simulated_radio_may_send_without_stated_limits(ceiling_db, bands, words):
    Guard("source", True, ceiling_db, bands).check(915e6, 1e6, 0)
    with pytest.raises(InputError, match=words):
        Guard("source", False, ceiling_db, bands).check(915e6, 1e6, 0)
