"""Radios that differ in everything, so that no coefficient can pass for another."""

import pytest

from testbed.backend.lab import open_bench
from testbed.controller.trial import run_trial
from tests.lab import settings

TRUTH_DB = {"kappa_s": -36, "kappa_r": -27, "beta_r": -33, "beta_d": -30}


def test_each_fitted_coefficient_reaches_the_problem_under_its_own_name():
    lab = ("sim.antennas=2", "design.methods=direct", "sim.noise_dbm=-75", "measurement.frames=1")
    with open_bench(settings(*lab, *(f"sim.{name}_db={db}" for name, db in TRUTH_DB.items()))) as bench:
        _, arrays = run_trial(bench, 0)
    for name, db in TRUTH_DB.items():
        assert arrays["direct"][name] == pytest.approx(10 ** (db / 10), rel=0.15), name
