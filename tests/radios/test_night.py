"""A few of the faults of benchmarks/faults.py, on emulated radios."""

import pytest

from tests.faults.night import Lineup, Night
from tests.radios.rig import need

NIGHTS = [
    (
        Lineup("pluto", "blocks", "track", apart=False),
        [[("reboot", "destination")], [("suspend", "source")], [("stall", "controller")]],
        (),
    ),
    (
        Lineup("pluto", "stream", "track", apart=True),
        [[("unplug", "relay")], [("kill", "controller"), ("kill", "source")], [("deaf", "destination")]],
        pytest.mark.long,
    ),
    (
        Lineup("soapy", "blocks", "run", apart=True),
        [[("unplug", "source")], [("wrong reply", "relay")], [("unread output", "controller")]],
        pytest.mark.long,
    ),
]


@pytest.mark.parametrize(
    ("lineup", "faults"),
    [pytest.param(one, faults, marks=marks, id=str(one)) for one, faults, marks in NIGHTS],
)
def test_an_experiment_goes_on_through_a_night(binding, tmp_path, lineup, faults):
    need(lineup.driver)
    with Night(tmp_path, lineup) as night:
        night.begin()
        silences = [night.suffer(together) for together in faults]
        trials, _ = night.end()
    assert trials > 2 * len(faults)
    assert any(silences), "the radios never showed a transmitter that a fault had left on"
