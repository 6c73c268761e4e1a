"""The direct link alone, through the nodes."""

import pytest

from testbed.backend import simulated
from testbed.backend.lab import open_bench
from testbed.controller.blocks import Relaying
from testbed.controller.trial import run_trial
from testbed.records.table import rows
from tests.lab import SMALL, results, settings, trials

ALONE = (*SMALL, "design.methods=no-relay")


@pytest.mark.parametrize(
    "changes", [(), ("sim.profile=pluto",), ("sim.antennas=4", "design.users=2", "sim.kappa_s_db=-15")]
)
@pytest.mark.long_cases("changes2")
def test_it_agrees_with_its_prediction(changes):
    for trial in trials(2, *ALONE, *changes):
        (row,) = rows(trial, len(trial.radios) - 2)
        assert abs(row["gap_db"]) < 0.3
        assert (row["loop_gain"], row["tx_chain_dbfs_measured"], row["rx_chain_dbfs_predicted"]) == (
            0,
            None,
            None,
        )


def test_the_relay_is_silent(monkeypatch):
    air, senders, collect = simulated.make_air(chosen := settings(*ALONE)), [], Relaying.collect

    def watched(self):
        frames = collect(self)
        senders.append((air.on_air("source"), air.on_air("relay")))
        return frames

    monkeypatch.setattr(Relaying, "collect", watched)
    with open_bench(chosen, air) as bench:
        run_trial(bench, 0)
    assert senders == [(True, False)]


def test_a_direct_link_that_cannot_be_heard_flags_only_its_own_row():
    alone, relayed = trials(1, *SMALL, "design.methods=no-relay,direct", "sim.gain_sd_db=-120")[0].results
    assert (alone.flag, alone.diagnosis, relayed.flag) == ("no_link", None, "")
    assert "cannot hear the source" in alone.reason


@pytest.mark.parametrize("fault", ["drift", "interferer"])
def test_a_fault_on_the_direct_link_is_named(fault):
    assert results(1, *ALONE, f"sim.fault={fault}")[0].diagnosis.cause == fault
