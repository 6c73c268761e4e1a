import html
import re
import shutil
from dataclasses import replace

import pytest
import yaml

from fdaf.dsp.interference import Bursts
from testbed.files.codec import write_json
from testbed.records import spare
from testbed.records.info import read_info, versions
from testbed.records.trial import Screening
from testbed.records.trials import read_trial, trial_path
from testbed.report import methods_text, write_report
from testbed.runs import run
from testbed.settings import settings_from
from tests.net.rig import TINY
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("blank_pictures")


def ending_of(folder, tmp_path):
    page = write_report(folder, out=tmp_path / "report.html").read_text()
    return html.unescape(re.search(r'<p id="methods"[^>]*>([^<]*)</p>\s*</main>', page)[1])


def lacking(text, *parts):
    return [part for part in parts if part not in text]


def test_a_runs_report_ends_with_what_its_record_says(folders, tmp_path):
    assert not lacking(
        ending_of(folders / "run", tmp_path),
        "the source, relay and destination (simulated, profile ideal, 2 antennas). No hardware was used.",
        "2.44 GHz, and the sample rate 2.5 MS/s",
        "1024 symbols carried 1 stream of QPSK symbols on 1 sub-band",
        "direct and unaware ran for 3 trials. An MSE was measured over 1 frame",
        "sim.noise_dbm = -60 and sim.kappa_r_db = -20.",
        "3 of 3 for unaware (unsettled)",
        "no capture that was taken again",
        f"NumPy {versions()['numpy']}",
    )


def test_a_sweep_names_its_grid_and_predictions_say_what_they_are(folders, tmp_path):
    assert "4 trials in all, at 2 points of a grid over sim.noise_dbm (-70 and -40)" in ending_of(
        folders / "sweep", tmp_path
    )
    assert not lacking(
        ending_of(folders / "model", tmp_path),
        "no sample passed through a radio",
        "18 draws in all, at 6 points",
        "sim.antennas = 2",
    )


def test_what_was_taken_again_and_the_kinds_of_radios_are_stated(folders, tmp_path):
    folder = shutil.copytree(folders / "noisy", tmp_path / "run")
    trial, info = read_trial(folder, 1), read_info(folder)
    result = replace(trial.results[0], retries=2, screening=Screening({"relay": Bursts(9, 3, 1.0)}))
    write_json(trial_path(folder, 1), replace(trial, results=(result,), restarts=1))
    radios = {
        name: radio | {"kind": "emulated", "model": "Emulated PlutoSDR"}
        for name, radio in info.radios.items()
    }
    radios["relay"] |= {"kind": "real", "model": "B210"}
    spare.write_twice(folder / "run.json", replace(info, status="aborted", radios=radios))
    text = methods_text.of_run(folder)
    assert "No hardware" not in text
    assert not lacking(
        text,
        "the source and destination (emulated PlutoSDR, 2 antennas) and the relay (B210, 2 antennas)",
        "bursts had hit were taken again in 1 trial",
        "Faulty captures were taken again in 1 trial",
        "the restart of 1 trial",
        "stopped early",
    )


def test_tracking_states_its_designs_and_a_room_that_moves(tmp_path):
    changes = TINY | {"tracking.threshold_db": "off", "sim.room.moving_db": -20, "sounding.repeats": 2}
    run.track(settings_from({}, changes), tmp_path, 1, lambda _: None)
    assert not lacking(
        methods_text.of_run(tmp_path),
        "1 step. ",
        "used 1 design.",
        "moved in 1 step,",
        "tracking.threshold_db = off",
    )


def test_a_released_run_states_its_own_versions():
    folder = ROOT / "tests/fixtures/format-1/run"
    assert f"SciPy {read_info(folder).versions['scipy']}" in methods_text.of_run(folder)


def test_the_citation_names_this_release_and_the_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == versions()["fdaf-testbed"].partition("+")[0]
    assert "2008.06063" in citation["references"][0]["url"]
