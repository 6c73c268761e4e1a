import pytest

from testbed.runs import run
from testbed.settings import settings_from
from tests.campaigns.sweeps import sweep
from tests.net.rig import TINY


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """Runs and sweeps that the tests must not change. In `run`, every result of `unaware` is flagged."""
    home = tmp_path_factory.mktemp("results")
    flagged = {
        "design.methods": ["direct", "unaware"],
        "measurement.max_settle_steps": 12,
        "sim.kappa_r_db": -20,
    }
    changes = TINY | {"waveform.payload": "qpsk", "design.streams": 1, "notes": "κ", "trials": 3}
    run.start(settings_from({}, changes | flagged | {"sim.noise_dbm": -60}), home / "run", lambda _: None)
    run.start(settings_from({}, changes | {"sim.noise_dbm": -45}), home / "noisy", lambda _: None)
    sweep(home / "sweep", "sim.noise_dbm=-70,-40", **changes | {"trials": 2})
    axes = "sim.kappa_r_db,sim.beta_r_db=-50:-30:10", "waveform.subbands=1,auto"
    sweep(home / "model", *axes, model_only=True, **{"design.methods": "direct,unaware", "trials": 3})
    return home
