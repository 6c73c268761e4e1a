"""What is kept of a run: its folder, its rows and their summary. No radio takes part."""

import csv
import logging
import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fdaf.dsp.bits import Errors
from testbed import InputError, TestbedError, load_run
from testbed.radios.base import Tuning
from testbed.radios.events import Event
from testbed.records import table
from testbed.records.captures import read_recordings
from testbed.records.folder import RunFolder, make_folder
from testbed.records.info import FORMAT, RunInfo
from testbed.records.run import summarise
from testbed.records.trial import Cause, Diagnosis, Figures, Flag, RadioState, Result, Trial

NODES = ("source", "relay", "destination", "destination2", "destination3")
RADIO = RadioState(Tuning(915e6, 1e6, -10, 20), 1.0, 10.0, 100.0, "dBm", "dBm", None, None)
FLAGGED = Result("pdd", Flag.NO_FRAME, "no frame")


def info(users=1, trials=3):
    return RunInfo(
        format=FORMAT,
        kind="run",
        status="running",
        backend="sim",
        simulated=True,
        emulated=False,
        seed=0,
        streams=users,
        started="",
        settings={"trials": trials},
        settings_sha256="",
        versions={},
        radios={name: {"kind": "simulated"} for name in NODES[: users + 2]},
        nodes={},
    )


def result(mse=0.2, users=1, **changes):
    """Return a result whose prediction is 0.1, between 0.08 and 0.125."""
    predicted = Figures(0.1, (0.1, 0.2, 0.3)[:users], 3.0, (0.1, 1.0), (1.0, 0.1))
    measured = Figures(mse, (0.4, 0.5, 0.6)[:users], 2.0, (0.01, 0.1), (0.1, 0.01))
    return replace(Result("pdd", predicted=predicted, low=0.08, high=0.125, measured=measured), **changes)


def trial(number, *results):
    return Trial(number, dict.fromkeys(NODES, RADIO), results=results)


def listed(folder):
    with (folder / "results.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("mse", "high", "inside"),
    [
        (0.079, 0.125, False),
        (0.08, 0.125, True),
        (0.125, 0.125, True),
        (0.126, 0.125, False),
        (0.079, None, False),
        (1e6, None, False),
    ],
)
def test_a_measurement_can_leave_its_interval_on_either_side(mse, high, inside):
    (row,) = table.rows(trial(0, result(mse, high=high)), 1)
    assert (row["in_interval"], row["mse_predicted_high"]) == (inside, high or math.inf)


@pytest.mark.parametrize("users", [1, 2, 3])
def test_each_figure_reaches_its_own_column_in_the_file_and_in_python(tmp_path, users):
    diagnosed = result(users=users, diagnosis=Diagnosis(Cause.DRIFT, ""))
    with RunFolder.create(tmp_path, info(users)) as folder:
        folder.add(trial(0, diagnosed, replace(FLAGGED, method="unaware")), {}, {})
    expected = {
        "mse_predicted": 0.1,
        "mse_measured": 0.2,
        "gap_db": 10 * math.log10(2),
        "rate_predicted": 3,
        "rate_measured": 2,
        "tx_chain_dbfs_predicted": -10,
        "tx_chain_dbfs_measured": -20,
        "rx_chain_dbfs_predicted": -20,
        "rx_chain_dbfs_measured": -30,
    }
    for user in range(1, users + 1) if users > 1 else ():
        expected |= {f"mse_user{user}_predicted": user / 10, f"mse_user{user}_measured": 0.3 + user / 10}
    for (row, flagged), empty in ((load_run(tmp_path).results, None), (listed(tmp_path), "")):
        assert list(row) == list(flagged) == table.columns(users)
        assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
        assert {flagged[key] for key in expected} == {empty}
        assert (row["diagnosis"], flagged["diagnosis"], flagged["flag"]) == ("drift", "", "no_frame")
        receivers = [key.split("_")[1] for key in row if key.startswith("beta_") and key.endswith("_kind")]
        assert receivers == ["r", "d", "d2", "d3"][: users + 1]


def test_a_summary_leaves_flagged_trials_out_of_its_means_and_pools_the_bit_errors():
    def counted(mse, bit_errors, bits):
        errors = Errors(bits=bits, bit_errors=bit_errors, symbols=bits // 2, symbol_errors=bit_errors)
        return result(mse, errors=errors, ber_predicted=0.01, goodput_bps=bits)

    results = counted(0.1, 0, 1000), counted(0.025, 10, 1000), counted(0.2, 30, 4000), FLAGGED
    summary = summarise(table.rows(trial(0, *results, replace(FLAGGED, method="unaware")), 1))
    expected = {
        "trials": 4,
        "flagged": 1,
        "in_interval": 1,
        "mse_predicted": 0.1,
        "mse_measured": 0.325 / 3,
        "mean_ratio": 3.25 / 3,
        "median_gap_db": 10 * math.log10(2),
        "worst_gap_percent": 100,
        "ber_measured": 40 / 6000,
        "goodput_bps": 2000,
    }
    assert {key: summary["pdd"][key] for key in expected} == pytest.approx(expected)
    nothing = dict.fromkeys(expected) | {"trials": 1, "flagged": 1, "in_interval": 0}
    assert nothing.items() <= summary["unaware"].items()


def test_runs_that_start_in_the_same_second_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(time, "strftime", lambda _: "noon")
    made = [make_folder(None, kind) for kind in ("run", "run", "track", "run")]
    assert made == [Path("runs", name) for name in ("noon", "noon-2", "noon-track", "noon-3")]
    assert make_folder(Path("a/b/c"), "run").is_dir()


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot create .*file/run.*--out"):
        make_folder(tmp_path / "file/run", "run")


def test_a_run_that_is_opened_and_not_begun_is_left_as_it_was(tmp_path):
    with pytest.raises(KeyboardInterrupt), RunFolder.create(tmp_path, info()):
        raise KeyboardInterrupt
    before = (tmp_path / "run.json").read_bytes()
    with RunFolder.reopen(tmp_path):
        pass
    with pytest.raises(InputError), RunFolder.reopen(tmp_path):
        raise InputError("the radios have changed")
    assert (tmp_path / "run.json").read_bytes() == before
    assert load_run(tmp_path).status == "aborted"


def test_a_run_is_running_only_while_its_folder_is_held(tmp_path):
    with RunFolder.create(tmp_path, info()):
        running = (tmp_path / "run.json").read_bytes()
        assert load_run(tmp_path).status == "running"
        with pytest.raises(InputError, match="another process is writing"):
            RunFolder.reopen(tmp_path)
    assert load_run(tmp_path).status == "complete"
    (tmp_path / "run.json").write_bytes(running)  # as a kill leaves it
    assert load_run(tmp_path).status == "aborted"


@pytest.mark.parametrize(
    ("kind", "trials", "offered"),
    [("run", 2, True), ("run", 1, False), ("track", 2, True), ("script", 2, False)],
)
def test_resuming_is_offered_only_where_trials_are_missing(tmp_path, caplog, kind, trials, offered):
    def fail_after_one_trial():
        with RunFolder.create(tmp_path, replace(info(trials=trials), kind=kind)) as folder:
            folder.add(trial(0, result()), {}, {})
            raise TestbedError("the cable is out")

    caplog.set_level(logging.INFO, "testbed")
    with pytest.raises(TestbedError):
        fail_after_one_trial()
    assert "1 finished trial is kept" in caplog.text
    assert ("--resume" in caplog.text) == offered


def test_a_trial_that_gains_results_is_counted_once_and_lists_each_row_once(tmp_path):
    first, second = result(), result(method="mine")
    with RunFolder.create(tmp_path, info()) as folder:
        for added in (trial(0, first), trial(0, first, second), trial(1, first)):
            folder.add(added, {}, {})
        assert folder.count == 2
    rows = listed(tmp_path)
    assert [(row["trial"], row["method"]) for row in rows] == [("0", "pdd"), ("0", "mine"), ("1", "pdd")]
    with RunFolder.reopen(tmp_path) as folder:
        folder.begin()
    assert (folder.count, listed(tmp_path)) == (2, rows)


def test_each_capture_returns_to_its_place_among_the_radios_other_answers(tmp_path):
    first, second = (np.full((2, 8), level, np.complex64) for level in (0.25, 0.5j))
    recorded = [
        Event("transmit"),
        Event("capture", "sound", samples=first),
        Event("capture", "sound", fault="overflow"),
        Event("capture", "sound", samples=second),
    ]
    with RunFolder.create(tmp_path, info()) as folder:
        folder.add(trial(0, result()), {}, {"relay": recorded, "source": recorded[:1]})
    read = read_recordings(tmp_path / "captures", 0)
    assert read["source"] == recorded[:1]
    for found, kept in zip(read["relay"], recorded, strict=True):
        assert (found.call, found.fault) == (kept.call, kept.fault)
        np.testing.assert_array_equal(found.samples, kept.samples)
