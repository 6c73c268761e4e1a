import pytest

from tests.lab import SMALL, flags
from tests.support import cli


@pytest.fixture(scope="session")
def captured_run(tmp_path_factory):
    """A run with captures on imperfect radios, which the tests must not change."""
    folder = tmp_path_factory.mktemp("captured")
    changes = (
        "sim.profile=pluto",
        "waveform.frame_symbols=1024",
        "sim.impairments.gap_percent=5",
        "design.methods=pdd,half-duplex,dr-high+rxopt",
    )
    done = cli("run", "--trials=2", "--save-captures", "--out=run", *flags(*SMALL, *changes), cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder / "run"
