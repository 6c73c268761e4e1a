import numpy as np

from testbed.backend.lab import open_bench
from testbed.custom.designer import Designer
from testbed.runs.tracker import Tracker
from tests.lab import SMALL, settings

DRIFT = (
    "sim.impairments.drift_percent=0.7",
    "design.streams=2",
    "sim.noise_dbm=-55",
    "sim.gain_sd_db=-50",
    "sim.gain_rr_db=-15",
)


def follow(steps, *changes):
    with open_bench(settings(*SMALL, *changes)) as bench:
        tracker = Tracker(bench, None, Designer(bench.settings.design))
        outcomes = [tracker.step(number) for number in range(steps)]
    return [trial.results[0] for trial, _ in outcomes], [bool(arrays) for _, arrays in outcomes]


def test_a_still_channel_keeps_its_design():
    found, saved = follow(8)
    assert len({result.design_id for result in found}) == 1
    assert len({result.measured.mse for result in found}) == 8
    assert saved == [True] + [False] * 7


def test_on_a_drifting_channel_tracking_holds_what_a_fixed_design_loses():
    tracked, saved = follow(30, *DRIFT)
    fixed, _ = follow(30, *DRIFT, "tracking.threshold_db=off")
    assert 1 < len({result.design_id for result in tracked}) == sum(saved) < 20
    assert max(result.ratio for result in tracked) < 10**0.1
    assert np.mean([result.ratio for result in fixed[-10:]]) > 10**0.1


def test_after_a_failed_step_it_sets_the_levels_again():
    found, _ = follow(3, "sim.fault=clipping")
    assert found[0].flag in ("clipped", "runaway")
    assert found[0].measured is None
    assert all(result.inside for result in found[1:])
